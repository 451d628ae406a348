"""The loop that Gauss-Newton and Levenberg-Marquardt share.

It has the form of algorithm 4.1 in Nocedal and Wright, Numerical Optimization. A strategy proposes a step from the
model at x, the step is tried on the true loss, and the strategy is told whether it was accepted. The loop knows nothing
of the kind of strategy, solver or Jacobian, which `chooser` picks.
"""

from collections.abc import Mapping, Sequence
from typing import ClassVar

from nnopt.core.box import bounds_option
from nnopt.core.closure_method import ClosureMethod, Path
from nnopt.core.evaluator import Evaluator
from nnopt.core.objective import Objective
from nnopt.core.options import Check, integer, positive
from nnopt.core.point import Point
from nnopt.core.status import Status
from nnopt.core.stopping import Progress, StoppingRule
from nnopt.least_squares.adjustments.detached import DetachedWeights
from nnopt.least_squares.adjustments.interface import Adjustment
from nnopt.least_squares.chooser import Chooser, solver_option
from nnopt.least_squares.ending import Ending
from nnopt.least_squares.linearizer import Linearizer
from nnopt.least_squares.loss.objective import ResidualCaller, ResidualObjective
from nnopt.least_squares.model.model import ModelPoint
from nnopt.least_squares.step.damped import is_new_problem

_CALLS_OF_ITERATION = 2  # the model and one trial


class LeastSquaresMethod(ClosureMethod):
    """A closure method with a Gauss-Newton model at each point. Each subclass has the option ``damping``."""

    _checks: ClassVar[Mapping[str, Check]] = {
        **ClosureMethod._checks,
        "solver": solver_option,
        "memory_budget": positive,
        "max_cg_iter": integer(1),
        "bounds": bounds_option,
    }
    _group_options = frozenset({"bounds"})
    _caller_class = ResidualCaller
    _has_trust_region: ClassVar[bool]
    """Whether the method shortens a step by damping it. Otherwise it searches along a line."""
    _kinds_of_adjustment: ClassVar[tuple[type[Adjustment], ...]] = (DetachedWeights,)
    _chooser: Chooser
    _adjustments: Sequence[Adjustment]

    def describe_jacobian(self) -> str:
        """Say which paths the last step's Jacobian took, and which operation kept any weights off the fast one."""
        paths = self._chooser.paths if hasattr(self, "_chooser") else None
        return "No step has made a Jacobian yet." if paths is None else paths.description()

    def _iterate(self, objective: Objective, point: ModelPoint) -> Point | Status:
        strategy = self._chooser.strategy_for(point)
        for proposal in strategy.proposals():
            trial = strategy.trial(proposal)
            if strategy.is_acceptable(trial):
                strategy.step_accepted(proposal, trial)
                self._chooser.step_accepted(proposal.solution)
                self.stats.update(proposal.solution.stats | strategy.stats)
                return trial
            strategy.step_rejected(proposal, trial)
            del proposal  # to make room for the next factorisation
        return strategy.status

    def _descend(self, objective: Objective, evaluator: Evaluator, path: Path) -> Status:
        """After the end, a step only looks whether the loss is still the same. That needs no Jacobian."""
        ending = self._records[Ending]
        if ending.status is not None and objective.remaining > _CALLS_OF_ITERATION:
            point = path.visit(evaluator.with_gradient(objective.start))
            path.first_loss = objective.closure_loss(point)
            if ending.holds_at(point, self._options, self._records[Progress]):
                self.stats.update(ending.stats, solve_size=0)
                return Status(ending.status)
        ending.reset()
        status = super()._descend(objective, evaluator, path)
        if status not in (Status.RUNNING, Status.NON_FINITE) and objective.remaining > 0:
            # A gradient of mere rounding must come by the way that the next step's will. A first call has no such one.
            end = path.last if objective.evaluations == 1 else evaluator.with_gradient(path.last.x)
            ending.note(status, end, self._options, self.stats)
        return status

    def _objective_class(self) -> type[ResidualObjective]:
        return ResidualObjective

    def _evaluator(self, objective: Objective) -> Linearizer:
        assert isinstance(objective, ResidualObjective)
        groups = self.param_groups
        objective.adjustments = self._adjustments = [
            kind(objective, groups, self._records)
            for kind in self._kinds_of_adjustment
            if kind.applies(objective, groups)
        ]
        self._chooser = Chooser(objective, self._options, self._records, self._has_trust_region)
        return Linearizer(objective, self._chooser, self._adjustments, self.stats)

    def _stopping_rule(self, objective: Objective) -> StoppingRule:
        rule = super()._stopping_rule(objective)
        rule.judges_by_gradient = False
        return rule

    def _note_new_loss(self, point: Point) -> None:
        if is_new_problem(self._records):
            for adjustment in self._adjustments:
                adjustment.note_new_problem()
        self._chooser.note_new_loss(point)

    def _more_stats(self) -> dict[str, float]:
        return {name: value for adjustment in self._adjustments for name, value in adjustment.stats.items()}
