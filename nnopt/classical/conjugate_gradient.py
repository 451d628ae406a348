from collections.abc import Mapping
from contextlib import suppress
from typing import Any, ClassVar

from torch import Tensor

from nnopt.classical.gradient_method import GradientMethod
from nnopt.core.flat import norm
from nnopt.core.objective import BudgetSpent, Objective, Point
from nnopt.core.options import Check, integer, one_of, optional, options_of
from nnopt.core.status import Status
from nnopt.line_search import StrongWolfe
from nnopt.line_search.line import LineSearch

_ACCURATE_WOLFE = StrongWolfe(c2=0.1)


class ConjugateGradient(GradientMethod):
    """Nonlinear conjugate gradients.

        x ← x + α·d,   d ← −g + β·d

    β is gᵀ(g − g⁻)/‖g⁻‖² for ``"polak-ribiere"`` and ‖g‖²/‖g⁻‖² for ``"fletcher-reeves"``. ``"partan"`` takes a
    steepest-descent step to y, then searches along the line through y from the point before x. With exact
    searches on a quadratic, all three visit the same points.

    A restart is a steepest-descent step. It comes periodically, when d does not descend, after a failed search,
    and on a new batch. The search ``"strong_wolfe"`` has c2 = 0.1 here, since conjugacy needs accurate steps.

    Args:
        restart_interval: the iterations between restarts; by default the number of weights.

    The other arguments are those of `LBFGS`. Luenberger and Ye, Linear and Nonlinear Programming, chapter 9.
    """

    _checks: ClassVar[Mapping[str, Check]] = {
        **GradientMethod._checks,
        "rule": one_of("polak-ribiere", "fletcher-reeves", "partan"),
        "restart_interval": optional(integer(1)),
    }

    def __init__(
        self,
        params: Any,
        rule: str = "polak-ribiere",
        *,
        restart_interval: int | None = None,
        lr: float | Tensor = 1,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        line_search_fn: Any = "strong_wolfe",
        process_group: Any = None,
    ) -> None:
        super().__init__(params, options_of(locals()))

    def _line_search(self) -> LineSearch | None:
        search = super()._line_search()
        return _ACCURATE_WOLFE if self._options["line_search_fn"] == "strong_wolfe" else search

    def _direction(self, objective: Objective, point: Point) -> Tensor:
        memory, gradient, rule = self._memory, point.gradient, self._options["rule"]
        self._heading, self._run = -gradient, memory.get("run", 0)
        if self._run >= (self._options["restart_interval"] or len(point.used(gradient))):
            self._run = 0
        if self._run and rule != "partan":
            size = norm(memory["gradient"])
            change = gradient - memory["gradient"] if rule == "polak-ribiere" else gradient
            conjugate = point.masked((gradient / size).dot(change) / size * memory["direction"] - gradient)
            if (gradient / size).dot(conjugate) < 0:
                self._heading = conjugate
            else:
                self._run = 0
        return self._heading

    def _iterate(self, objective: Objective, point: Point) -> Point | Status:
        memory, outcome = self._memory, super()._iterate(objective, point)
        if isinstance(outcome, Status):
            return outcome
        if self._run and self._options["rule"] == "partan" and self._descends():
            with suppress(BudgetSpent):
                further = self._along(objective, outcome, outcome.x - memory["x"])
                outcome, self._run = (further, self._run) if isinstance(further, Point) else (outcome, 0)
        memory.update(x=point.x, gradient=point.gradient, direction=self._heading, run=self._run + 1)
        memory["restarts"] = memory.get("restarts", -1) + (not self._run)
        return outcome

    def _forget(self) -> bool:
        self._memory.pop("run", None)
        return super()._forget()

    def _more_stats(self) -> dict[str, float]:
        return {"restarts": self._memory.get("restarts", 0)}
