from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor

from nnopt.classical.gradient_method import GradientMethod
from nnopt.classical.hessian import HessianEvaluator
from nnopt.core.evaluator import Evaluator
from nnopt.core.flat import largest, norm
from nnopt.core.method import Group
from nnopt.core.objective import Objective
from nnopt.core.options import Check, diagonal, flag, options_of
from nnopt.core.point import Point
from nnopt.line_search import Armijo


class SteepestDescent(GradientMethod):
    """Move against the gradient.

        x ← x − α·D∇f(x)

    Simple, and slow on badly scaled problems: prefer `LBFGS` unless you need this as a baseline. With Armijo's
    rule the first trial is ``lr`` itself, as in the books.

    Args:
        normalize: make the direction one unit long.
        scaling: the diagonal D, as a number or tensor for each parameter of the group; or ``"hessian"`` for
            1/|∂²f/∂xᵢ²|, which costs a Hessian product for each weight.

    The other arguments are those of `LBFGS`.

    Example:
        >>> import nnopt, torch
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = nnopt.SteepestDescent([x])
        >>> outcome = nnopt.minimize(optimizer, lambda: (x[0] - 1) ** 2 + (x[1] - x[0] - 1) ** 2)
        >>> x.round(decimals=6).tolist()
        [1.0, 2.0]
    """

    _checks: ClassVar[Mapping[str, Check]] = {**GradientMethod._checks, "normalize": flag}
    _group_options = frozenset({"scaling"})

    def __init__(
        self,
        params: Any,
        normalize: bool = False,
        *,
        scaling: Any = None,
        lr: float | Tensor = 1,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        line_search_fn: Any = "strong_wolfe",
        maximize: bool = False,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, options_of(locals()))

    def _prepare_group(self, group: Group) -> None:
        super()._prepare_group(group)
        if isinstance(group["scaling"], str) and group["scaling"] != "hessian":
            raise ValueError(f'scaling must be "hessian", a diagonal or None, got {group["scaling"]!r}')
        if not isinstance(group["scaling"], str | None):
            group["scaling"] = diagonal("scaling", group["scaling"], group["params"])

    def _check_groups(self, groups: list[Group]) -> None:
        super()._check_groups(groups)
        if len({isinstance(group["scaling"], str) for group in groups}) > 1:
            raise ValueError('scaling="hessian" must be set for every group or for none')

    @property
    def _scales_by_hessian(self) -> bool:
        return isinstance(self._options["scaling"], str)

    def _evaluator(self, objective: Objective) -> Evaluator:
        return HessianEvaluator(objective, "diagonal") if self._scales_by_hessian else Evaluator(objective)

    def _direction(self, objective: Objective, point: Point) -> Tensor:
        direction = -point.gradient
        if self._scales_by_hessian:
            curvatures = point.curvature.dense(point).abs().nan_to_num_(0, 0)
            flat = curvatures <= objective.eps * largest(curvatures)  # no length follows from no curvature
            direction /= curvatures.masked_fill_(flat, largest(curvatures) or point.gradient_norm)
        elif any(group["scaling"] is not None for group in self.param_groups):
            given = {
                p: d for group in self.param_groups for p, d in zip(group["params"], group["scaling"] or ())
            }
            for param, piece in zip(objective.flat.params, direction.split(objective.flat.sizes)):
                if param in given and param.numel():
                    piece.view(*param.shape, -1).mul_(given[param].to(piece)[..., None])
        return direction / norm(direction) if self._options["normalize"] else direction

    def _first_trial(self, point: Point, direction: Tensor, slope: float) -> float:
        if isinstance(self._line_search(), Armijo) or (
            self._scales_by_hessian and not self._options["normalize"]
        ):
            return 1.0
        return super()._first_trial(point, direction, slope)

    def _forget(self) -> bool:
        return super()._forget() and not isinstance(self._line_search(), Armijo)
