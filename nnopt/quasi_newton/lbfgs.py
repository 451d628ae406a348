from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor

from nnopt.core.flat import FlatView
from nnopt.core.method import Group, State
from nnopt.core.objective import Point
from nnopt.core.options import Check, integer, options_of
from nnopt.quasi_newton.base import QuasiNewtonMethod
from nnopt.quasi_newton.history import CurvatureHistory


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
        process_group: the ranks whose mean loss is minimised, or ``"local"``.

    Liu and Nocedal, "On the limited memory BFGS method for large scale optimization", 1989.
    """

    _checks: ClassVar[Mapping[str, Check]] = {**QuasiNewtonMethod._checks, "history_size": integer(1)}
    _twin_options = frozenset({"history_size", "line_search_fn", "tolerance_change"})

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
        process_group: Any = None,
    ) -> None:
        super().__init__(params, options_of(locals()))

    @property
    def _history(self) -> CurvatureHistory:
        return CurvatureHistory(self._memory, self._options["history_size"])

    def _has_pairs(self) -> bool:
        return (
            self._memory.get("pairs", 0) > 0 and self._memory["history_size"] == self._options["history_size"]
        )

    def _inverse_times(self, point: Point) -> Tensor:
        memory, history = self._memory, self._history
        if memory.get("products_cpu") is None or memory["products_at"] != (point.loss, point.gradient_norm):
            memory.update(
                products_cpu=history.s_times(point.gradient), products_at=(point.loss, point.gradient_norm)
            )
        return history.times(point.gradient, memory["gamma"], memory["products_cpu"])

    def _add_pair(self, s: Tensor, y: Tensor, after: Point) -> bool:
        memory, ends = self._memory, (self._memory["products_cpu"], after) if self._has_pairs() else None
        gamma = (history := self._history).add(s, y, ends)
        memory.update(products_cpu=history.products, products_at=(after.loss, after.gradient_norm))
        if gamma is not None:
            memory["gamma"] = gamma
        return gamma is not None

    def _forget(self) -> bool:
        had_pairs = self._has_pairs()
        self._history.clear()
        return had_pairs

    def _more_stats(self) -> dict[str, float]:
        return {"pairs": len(self._history), **super()._more_stats()}

    def _restored_state(self, param: Tensor, saved: State, groups: list[Group]) -> State:
        if "layout" in saved:
            return super()._restored_state(param, saved, groups)
        # The state of torch's LBFGS, whose vectors also span the frozen parameters.
        params = groups[0]["params"]
        whole, state = FlatView(params), {"layout": self._layout(params)}
        trainable = whole.mask([p.requires_grad for p in params])
        history = CurvatureHistory(state, groups[0]["history_size"])
        for pair in zip(saved.get("old_stps") or (), saved.get("old_dirs") or ()):
            if len(pair[0]) != whole.size:
                raise ValueError(
                    f"the state is for parameters of another shape, with {len(pair[0])} elements in place of "
                    f"{whole.size}; load it with the model that it belongs to"
                )
            s, y = (vector.to(whole.device, whole.dtype) for vector in pair)
            gamma = (
                history.add(s, y) if trainable is None else history.add(s[trainable > 0], y[trainable > 0])
            )
            state["gamma"] = gamma or state.get("gamma")  # type: ignore[assignment]
        return state
