"""The loop that Gauss-Newton and Levenberg-Marquardt share.

It has the form of algorithm 4.1 in Nocedal and Wright, Numerical Optimization. A strategy proposes a step from the
model at x, the step is tried on the true loss, and the strategy is told whether it was accepted. The loop knows nothing
of the kind of strategy, solver or Jacobian, which `chooser` picks.
"""

from collections.abc import Mapping
from typing import ClassVar

from nnopt.core.box import bounds_option
from nnopt.core.closure_method import ClosureMethod
from nnopt.core.objective import Objective
from nnopt.core.options import Check, integer, positive
from nnopt.core.point import Point
from nnopt.core.status import Status
from nnopt.core.stopping import StoppingRule
from nnopt.least_squares.chooser import Chooser, solver_option
from nnopt.least_squares.linearizer import Linearizer
from nnopt.least_squares.loss.objective import ResidualCaller, ResidualObjective
from nnopt.least_squares.model.model import ModelPoint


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
    _chooser: Chooser

    def describe_jacobian(self) -> str:
        """Say which paths the last step's Jacobian took, and which operation kept any weights off the fast one."""
        paths = self._chooser.paths if hasattr(self, "_chooser") else None
        return "No step has made a Jacobian yet." if paths is None else paths.description()

    def _iterate(self, objective: Objective, point: ModelPoint) -> Point | Status:
        assert isinstance(objective, ResidualObjective)
        strategy = self._chooser.strategy_for(objective, point)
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

    def _objective_class(self) -> type[ResidualObjective]:
        return ResidualObjective

    def _linearizer_class(self) -> type[Linearizer]:
        return Linearizer

    def _evaluator(self, objective: Objective) -> Linearizer:
        assert isinstance(objective, ResidualObjective)
        self._chooser = Chooser(objective, self._options, self._records, self._has_trust_region)
        return self._linearizer_class()(objective, self._chooser, self.stats)

    def _stopping_rule(self, objective: Objective) -> StoppingRule:
        rule = super()._stopping_rule(objective)
        rule.judges_by_gradient = False
        return rule

    def _note_new_loss(self, point: Point) -> None:
        self._chooser.note_new_loss(point)
