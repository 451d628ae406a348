from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor

from nnopt.core.closure_method import Closure
from nnopt.core.memory import DEFAULT_BUDGET
from nnopt.core.objective import Objective
from nnopt.core.options import Check, nonnegative, options_of
from nnopt.least_squares.base import LeastSquaresMethod
from nnopt.line_search.method import LineSearchMethod


class GaussNewton(LeastSquaresMethod, LineSearchMethod):
    """The Gauss-Newton direction, and a line search along it.

        x ← x + α·s,   (JᵀJ + damping·I)s = −g

    Without damping, s is the solution of least norm, and singular values of J below max(m, n)·eps of the
    largest count as zero, unless the parameters' units alone make them so small. JᵀJ is scaled like the
    Hessian of the closure's loss. The closure is as for `LevenbergMarquardt`, which is the better choice for
    networks: their Jacobians are nearly singular, so the undamped direction is far too long.

    Args:
        damping: a fixed number, added to the diagonal.

    The other arguments are those of `LBFGS` and `LevenbergMarquardt`.

    Example:
        >>> import nnopt, torch
        >>> t = torch.linspace(0, 1, 10, dtype=torch.float64)
        >>> p = t.new_ones(2).requires_grad_()
        >>> optimizer = nnopt.GaussNewton([p])
        >>> outcome = nnopt.minimize(optimizer, lambda: p[0] * torch.exp(-p[1] * t) - 2 * torch.exp(-3 * t))
        >>> p.round(decimals=6).tolist()
        [2.0, 3.0]
    """

    _checks: ClassVar[Mapping[str, Check]] = {
        **LeastSquaresMethod._checks,
        **LineSearchMethod._checks,
        "damping": nonnegative,
    }
    _has_trust_region = False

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

    def _begin(self, closure: Closure | None) -> Objective:
        self._line_search()  # which checks the option, and turns an object into plain data
        return super()._begin(closure)
