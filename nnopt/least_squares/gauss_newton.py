import math
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from nnopt.core.descent import LineSearchMethod
from nnopt.core.memory import DEFAULT_BUDGET
from nnopt.core.objective import Objective, Point
from nnopt.core.options import Check, nonnegative, options_of
from nnopt.least_squares.base import LeastSquaresMethod
from nnopt.least_squares.systems import System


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
        process_group: Any = None,
    ) -> None:
        super().__init__(params, options_of(locals()))

    def _needs_precision(self) -> bool:
        return not self._options["damping"] or super()._needs_precision()

    def _direction(self, objective: Objective, point: Point) -> Tensor:
        system: System = point.curvature.system
        damping, eps, step = float(self._options["damping"]), torch.finfo(point.x.dtype).eps, None
        if math.isfinite(system.trace) and not damping:
            step = system.shortest_step(min(max(point.curvature.rows, point.curvature.weights) * eps, 0.5))
        elif math.isfinite(system.trace):
            self._memory["precise"] = damping < 10 * eps * system.trace
            # Damping that is lost in the rounding of the matrix is raised until it shows.
            for least in (0.0, *(10**power * eps * system.trace for power in range(4))):
                if (step := system.step(max(damping, least))) is not None:
                    break
        self.stats["cg_iterations"] = system.cg_iterations
        return torch.full_like(point.x, math.nan) if step is None else step.to(point.x.dtype)
