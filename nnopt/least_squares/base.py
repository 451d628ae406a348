"""What Gauss-Newton and Levenberg-Marquardt share: closures that may return residuals, and a model at each point."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

from nnopt.core.box import bounds_option
from nnopt.core.closure_method import ClosureMethod
from nnopt.core.evaluator import Evaluator
from nnopt.core.objective import Objective
from nnopt.core.options import Check, integer, one_of, positive
from nnopt.core.point import Point
from nnopt.core.status import Status
from nnopt.core.stopping import StoppingRule
from nnopt.least_squares.loss.objective import ResidualCaller, ResidualObjective
from nnopt.least_squares.model.chooser import SolverChooser
from nnopt.least_squares.model.linearizer import Linearizer, ModelPoint
from nnopt.least_squares.solvers.interface import SolveReport
from nnopt.least_squares.solvers.registry import ASSEMBLERS


class Step(NamedTuple):
    """An accepted point, and the solve that led there."""

    point: Point
    report: SolveReport


class LeastSquaresMethod(ClosureMethod):
    """Each subclass has the option ``damping``."""

    _checks: ClassVar[Mapping[str, Check]] = {
        **ClosureMethod._checks,
        "solver": one_of("auto", *ASSEMBLERS),
        "memory_budget": positive,
        "max_cg_iter": integer(1),
        "bounds": bounds_option,
    }
    _group_options = frozenset({"bounds"})
    _caller_class = ResidualCaller
    _objective_class = ResidualObjective
    _sketches_unasked: ClassVar[bool] = False
    """Whether ``solver="auto"`` may take a sketch."""

    def _evaluator(self, objective: Objective) -> Linearizer:
        assert isinstance(objective, ResidualObjective)
        chooser = SolverChooser(self._options, self._records, self._sketches_unasked)
        return Linearizer(objective, chooser, self.stats)

    def _stopping_rule(self, objective: Objective) -> StoppingRule:
        rule = super()._stopping_rule(objective)
        rule.judges_by_gradient = False
        return rule

    def _next_point(self, evaluator: Evaluator, point: ModelPoint) -> Point | Status:
        """Only J itself may end a run. Where a provisional model's step would, it is taken again with another."""
        assert isinstance(evaluator, Linearizer)
        chooser = evaluator.chooser
        while chooser.begin_step(point.curvature):
            step = self._step_from(evaluator, point) if point.curvature.solver.can_solve else Status.STALLED
            if isinstance(step, Step) and not self._would_end_run(evaluator.objective, point, step.point):
                chooser.note_provisional_step(point.curvature, step.report, _progress(point, step.point))
                return step.point
            chooser.note_provisional_failure(point.curvature)
            if not evaluator.renew(point):
                return Status.NON_FINITE

        step = self._step_from(evaluator, point)
        chooser.note_exact_step()
        return step.point if isinstance(step, Step) else step

    def _would_end_run(self, objective: Objective, before: Point, after: Point) -> bool:
        is_idle = not (after.is_significant and after.loss < before.loss)
        return is_idle or self._stopping_rule(objective).is_slight(before, after)

    def _step_from(self, linearizer: Linearizer, point: ModelPoint) -> Step | Status:
        """One iteration with the point's model."""
        raise NotImplementedError


def _progress(before: Point, after: Point) -> float:
    """The share of the loss that a step gained."""
    return (before.loss - after.loss) / abs(before.loss) if before.loss else 0.0
