from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from torch import Tensor

from nnopt.core.box import bounds_option
from nnopt.core.closure.libraries import ITERATION_COUNT
from nnopt.core.flat import FlatView
from nnopt.core.method import Group, State
from nnopt.core.objective import Objective
from nnopt.core.options import Check, integer, options_of
from nnopt.core.point import Point
from nnopt.core.records import LAYOUT_KEY, Record, Records, layout_of
from nnopt.core.status import Status
from nnopt.line_search.method import unit_trial
from nnopt.line_search.ray import Ray
from nnopt.quasi_newton.base import QuasiNewtonMethod
from nnopt.quasi_newton.bounded import direction_in_box, free_change_of_gradient
from nnopt.quasi_newton.history import CurvatureHistory

# A run with bounds often ends before a large block of pairs is full, and a product pays for the empty rows too.
_MANY_WEIGHTS, _BOUNDED_BLOCK_ROWS = 10_000, 12
_WIDEST_CLOSED_BOX = 100  # bounds that are further apart than this many times a weight only stand for none


@dataclass
class InitialMatrix(Record):
    """The scale γ of the initial matrix H₀ = γI."""

    key = "initial_matrix"

    gamma: float = 1.0


@dataclass
class GradientProducts(Record):
    """The products sᵢᵀg of the stored steps with one point's gradient.

    Adding a pair finds them, and the next direction needs them.
    """

    key = "projection"

    products: Tensor | None = None
    point: tuple[float, float] | None = None
    """The loss and the gradient's norm, by which that point is recognised."""

    def keep(self, products: Tensor | None, point: Point) -> None:
        self.products = products
        self.point = point.loss, point.gradient_norm

    def is_at(self, point: Point) -> bool:
        return self.products is not None and self.point == (point.loss, point.gradient_norm)


class LimitedMemoryInverseHessian:
    def __init__(self, records: Records, history_size: int) -> None:
        self.history = records[CurvatureHistory].with_capacity(history_size)
        self._initial, self._projection = records[InitialMatrix], records[GradientProducts]

    @property
    def has_pairs(self) -> bool:
        return self.history.added > 0

    def times_gradient(self, point: Point) -> Tensor:
        if not self._projection.is_at(point):
            self._projection.keep(self.history.s_times(point.gradient), point)
        return self.history.matvec(point.gradient, self._initial.gamma, self._projection.products)

    def update(self, s: Tensor, y: Tensor, after: Point) -> bool:
        before = self._projection.products
        ends = (before, after) if self.has_pairs and before is not None else None
        if after.box is not None and len(s) > _MANY_WEIGHTS:
            addition = self.history.add(s, y, most_rows=_BOUNDED_BLOCK_ROWS)
        else:
            addition = self.history.add(s, y, ends)
        if addition is None:
            self._projection.reset()
            return False
        self._projection.keep(addition.products, after)
        self._initial.gamma = addition.gamma
        return True

    def clear(self) -> None:
        self.history.clear()


class LBFGS(QuasiNewtonMethod):
    """Full-batch limited-memory BFGS, in place of ``torch.optim.LBFGS``.

        x ← x − α·Hg

    H is γI updated by BFGS with the last ``history_size`` pairs s = x⁺ − x, y = g⁺ − g, and γ = sᵀy/yᵀy of the
    newest. A pair without positive curvature is skipped. After a failed search the history is dropped, and
    the search is tried once more along −g.

    Args:
        lr: multiplies the first trial of the search, or is α when ``line_search_fn`` is None.
        max_iter: iterations in one ``step``.
        max_eval: a hard limit on closure calls in one ``step``.
        tolerance_grad: converged when no element of the gradient is larger.
        tolerance_change: converged when the loss, or every parameter, changes by less. Without tolerances
            the method goes on until the dtype's precision allows no more progress.
        line_search_fn: ``"strong_wolfe"``, ``"wolfe"``, ``"armijo"``, ``"goldstein"``, ``"exact"``, an
            object from `nnopt.line_search`, or None for a plain step.
        bounds: ``(lower, upper)``, which may differ between groups. Each side is None, a number, or a tensor that
            broadcasts to each parameter. The closure is never called outside them.
        maximize: whether the closure's value is raised, and not lowered.
        process_group: the ranks whose mean loss is minimised, or ``"local"``.

    Example:
        >>> import nnopt, torch
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = nnopt.LBFGS([x])
        >>> outcome = nnopt.minimize(optimizer, lambda: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2)
        >>> x.round(decimals=6).tolist()
        [1.0, 1.0]

    Liu and Nocedal, "On the limited memory BFGS method for large scale optimization", 1989.
    """

    _checks: ClassVar[Mapping[str, Check]] = {
        **QuasiNewtonMethod._checks,
        "history_size": integer(1),
        "bounds": bounds_option,
    }
    _group_options = frozenset({"bounds"})
    _torch_group_keys = frozenset({"history_size", "line_search_fn", "tolerance_change"})

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int = 100,
        line_search_fn: Any = "strong_wolfe",
        *,
        bounds: tuple[Any, Any] | None = None,
        maximize: bool = False,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, options_of(locals()))

    def _inverse_hessian(self) -> LimitedMemoryInverseHessian:
        return LimitedMemoryInverseHessian(self._records, self._options["history_size"])

    def _attempt(self, objective: Objective, point: Point) -> Point | Status:
        if point.box is None:
            return super()._attempt(objective, point)
        self._records[GradientProducts].reset()  # the direction is not made from the whole gradient
        history, gamma = self._inverse_hessian().history, self._records[InitialMatrix].gamma
        if not len(history):
            gamma = max(1.0, unit_trial(point, point.projected_gradient))
        direction = direction_in_box(point.box, point, gamma, partial(history.matvec, initial=gamma))
        return self._search(Ray.in_box(objective, point, direction))

    def _first_trial(self, point: Point, direction: Tensor, slope: float) -> float:
        """Return the first trial.

        Within bounds and without pairs it follows L-BFGS-B: a closed box gives the step its scale, and an open one does
        not.
        """
        trial = super()._first_trial(point, direction, slope)
        if point.box is None or trial == 1:
            return trial
        is_closed = (
            point.box.upper - point.box.lower <= _WIDEST_CLOSED_BOX * point.x.abs().clamp_min(1)
        ).all()
        return 1.0 if is_closed else min(trial, 1.0)

    def _change_of_gradient(self, before: Point, after: Point) -> Tensor:
        if after.box is None:
            return super()._change_of_gradient(before, after)
        return free_change_of_gradient(before, after)

    def _more_stats(self) -> dict[str, float]:
        return {"pairs": len(self._inverse_hessian().history), **super()._more_stats()}

    def _restored_state(self, param: Tensor, saved: State, groups: list[Group]) -> State:
        if LAYOUT_KEY in saved:
            return super()._restored_state(param, saved, groups)
        return _state_from_torch(saved, groups[0])


def _state_from_torch(saved: State, group: Group) -> State:
    """Take over the pairs of torch's LBFGS, whose vectors also span the frozen parameters."""
    params = group["params"]
    whole = FlatView(params)
    trainable = whole.mask([param.requires_grad for param in params])
    state: State = {}
    records = Records(state, layout_of(params), whole.device)
    state[ITERATION_COUNT] = saved.get(ITERATION_COUNT, 0)
    history = records[CurvatureHistory].with_capacity(group["history_size"])
    for pair in zip(saved.get("old_stps") or (), saved.get("old_dirs") or ()):
        if len(pair[0]) != whole.size:
            raise ValueError(
                f"the state is for parameters of another shape, with {len(pair[0])} elements in place of "
                f"{whole.size}; load it with the model that it belongs to"
            )
        s, y = (vector.to(whole.device, whole.dtype) for vector in pair)
        if trainable is not None:
            s, y = s[trainable > 0], y[trainable > 0]
        if (addition := history.add(s, y)) is not None:
            records[InitialMatrix].gamma = addition.gamma
    return state
