from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from nnopt.classical.gradient_method import GradientMethod
from nnopt.core.flat import norm
from nnopt.core.objective import BudgetSpent, Objective
from nnopt.core.options import Check, integer, one_of, optional, options_of
from nnopt.core.point import Point
from nnopt.core.records import Record
from nnopt.core.status import Status
from nnopt.line_search import StrongWolfe
from nnopt.line_search.line import LineSearch
from nnopt.line_search.ray import Ray

# The constant c2 is the one that Nocedal and Wright give for this method.
_ACCURATE_WOLFE = StrongWolfe(c2=0.1)


@dataclass
class Conjugacy(Record):
    """The last iteration's starting point, gradient and direction."""

    key = "conjugacy"

    x: Tensor | None = None
    gradient: Tensor | None = None
    direction: Tensor | None = None
    since_restart: int = 0
    """The iterations since the last restart, or 0 if the next one is a restart."""
    restarts: int = 0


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

    Example:
        >>> import nnopt, torch
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = nnopt.ConjugateGradient([x])
        >>> outcome = nnopt.minimize(optimizer, lambda: (x[0] - 1) ** 2 + (x[1] - x[0] - 1) ** 2)
        >>> x.round(decimals=6).tolist()
        [1.0, 2.0]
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
        maximize: bool = False,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, options_of(locals()))

    def _line_search(self) -> LineSearch | None:
        search = super()._line_search()
        return _ACCURATE_WOLFE if self._options["line_search_fn"] == "strong_wolfe" else search

    def _direction(self, objective: Objective, point: Point) -> Tensor:
        """Return the conjugate direction, or −g at a restart.

        The choice enters the record once the step is accepted.
        """
        self._since_restart = self._records[Conjugacy].since_restart
        if self._since_restart >= (self._options["restart_interval"] or len(point.used(point.gradient))):
            self._since_restart = 0
        self._search_direction = -point.gradient
        if self._since_restart and self._options["rule"] != "partan":
            conjugate = self._conjugate_direction(point)
            if conjugate is None:
                self._since_restart = 0
            else:
                self._search_direction = conjugate
        return self._search_direction

    def _conjugate_direction(self, point: Point) -> Tensor | None:
        """Return −g + β·d, or None if that direction does not descend."""
        last, gradient = self._records[Conjugacy], point.gradient
        assert last.gradient is not None and last.direction is not None
        size = norm(last.gradient)  # dividing by it twice keeps the squares from overflowing
        change = gradient - last.gradient if self._options["rule"] == "polak-ribiere" else gradient
        beta = (gradient / size).dot(change) / size
        direction = point.masked(beta * last.direction - gradient)
        return direction if (gradient / size).dot(direction) < 0 else None

    def _iterate(self, objective: Objective, point: Point) -> Point | Status:
        last, outcome = self._records[Conjugacy], super()._iterate(objective, point)
        if isinstance(outcome, Status):
            return outcome
        if self._since_restart and self._options["rule"] == "partan" and self._has_search:
            outcome = self._parallel_tangent_step(objective, outcome)
        if last.x is not None and not self._since_restart:
            last.restarts += 1
        last.x, last.gradient, last.direction = point.x, point.gradient, self._search_direction
        last.since_restart = self._since_restart + 1
        return outcome

    def _parallel_tangent_step(self, objective: Objective, reached: Point) -> Point:
        earlier = self._records[Conjugacy].x
        assert earlier is not None
        with suppress(BudgetSpent):
            further = self._search(Ray(objective, reached, reached.x - earlier))
            if isinstance(further, Point):
                return further
            self._since_restart = 0
        return reached

    def _forget(self) -> bool:
        self._records[Conjugacy].since_restart = 0
        return super()._forget()

    def _more_stats(self) -> dict[str, float]:
        return {"restarts": self._records[Conjugacy].restarts}
