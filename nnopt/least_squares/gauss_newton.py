import math
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from nnopt.core.memory import DEFAULT_BUDGET
from nnopt.core.objective import Objective
from nnopt.core.options import Check, nonnegative, options_of
from nnopt.core.point import Point
from nnopt.core.status import Status
from nnopt.least_squares.base import LeastSquaresMethod, Step
from nnopt.least_squares.model.chooser import Linearization
from nnopt.least_squares.model.linearizer import Linearizer, ModelPoint
from nnopt.least_squares.solvers.interface import Shift, Solution, Solver, SolveReport
from nnopt.least_squares.step.bounded import step_in_box
from nnopt.line_search.method import LineSearchMethod
from nnopt.line_search.ray import Ray

# Of the largest singular value, which a huge float32 problem would otherwise cut off too.
_LARGEST_CUTOFF = 0.5
_ROUNDING_MARGIN = 10  # a damping within this factor of the rounding of JᵀJ needs the precise solve
_MOST_BOUNDED_DAMPINGS, _BOUNDED_GROWTH = 20, 100  # from below any rounding to far above JᵀJ
_LEAST_DAMPINGS = (0, 1, 10, 100, 1000)  # in units of that rounding, tried until the factorisation succeeds


class GaussNewton(LeastSquaresMethod, LineSearchMethod):
    """The Gauss-Newton direction, and a line search along it.

        x ← x + α·s,   (JᵀJ + damping·I)s = −g

    Without damping, s is the solution of least norm, and singular values of J below max(m, n)·eps of the
    largest count as zero. JᵀJ is scaled like the Hessian of the closure's loss. The closure is as for
    `LevenbergMarquardt`, which is the better choice for networks: their Jacobians are nearly singular, so
    the undamped direction is far too long.

    Args:
        damping: a fixed number, added to the diagonal.

    The other arguments are those of `LBFGS` and `LevenbergMarquardt`.
    """

    _checks: ClassVar[Mapping[str, Check]] = {
        **LeastSquaresMethod._checks,
        **LineSearchMethod._checks,
        "damping": nonnegative,
    }

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        line_search_fn: Any = "armijo",
        *,
        damping: float = 0.0,
        solver: str = "auto",
        memory_budget: float = DEFAULT_BUDGET,
        max_cg_iter: int = 100,
        bounds: tuple[Any, Any] | None = None,
        maximize: bool = False,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, options_of(locals()))

    def _step_from(self, linearizer: Linearizer, point: ModelPoint) -> Step | Status:
        self._report(SolveReport())
        outcome = self._iterate(linearizer.objective, point)
        return Step(outcome, self._last_report) if isinstance(outcome, Point) else outcome

    def _report(self, report: SolveReport) -> None:
        self._last_report = report
        self.stats.update(report.stats())

    def _attempt(self, objective: Objective, point: ModelPoint) -> Point | Status:
        """In a box, a damping near rounding stands in for the least norm, and grows until a step descends."""
        if point.box is None:
            return super()._attempt(objective, point)
        solver = point.curvature.solver
        columns: Shift = solver.trace
        if (diagonal := solver.cheap_diagonal) is not None:
            columns = torch.where(diagonal > 0, diagonal, solver.trace)
        rounding = point.curvature.residuals * torch.finfo(point.x.dtype).eps ** 2
        damping = float(self._options["damping"]) + rounding * columns
        for _ in range(_MOST_BOUNDED_DAMPINGS):
            if (found := step_in_box(point.box, point, damping)) is not None:
                self._report(found.factorization.report)
                return self._search(Ray.in_box(objective, point, found.step.to(point.x.dtype)))
            damping = damping * _BOUNDED_GROWTH
        return Status.SEARCH_FAILED

    def _direction(self, objective: Objective, point: ModelPoint) -> Tensor:
        model, eps = point.curvature, torch.finfo(point.x.dtype).eps
        if not math.isfinite(model.solver.trace):
            solution = None
        elif self._options["damping"]:
            solution = self._damped_step(model.solver, eps)
        else:
            cutoff = min(max(model.residuals, model.weights) * eps, _LARGEST_CUTOFF)
            solution = model.solver.shortest_step(cutoff)
        if solution is None:
            return torch.full_like(point.x, math.nan)
        self._report(solution.report)
        return solution.step.to(point.x.dtype)

    def _damped_step(self, solver: Solver, eps: float) -> Solution | None:
        """Damping that is lost in the rounding of the matrix is raised until it shows."""
        damping = float(self._options["damping"])
        self._records[Linearization].needs_precision = damping < _ROUNDING_MARGIN * eps * solver.trace
        for least in _LEAST_DAMPINGS:
            if (solution := solver.factor(max(damping, least * eps * solver.trace))) is not None:
                return solution
        return None
