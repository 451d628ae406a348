from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from nnopt.core.objective import Objective
from nnopt.core.options import Check, one_of, options_of
from nnopt.core.point import Point
from nnopt.core.records import Record
from nnopt.core.status import Status
from nnopt.core.stopping import StoppingRule
from nnopt.line_search.method import LineSearchMethod, unit_trial
from nnopt.line_search.ray import Ray


@dataclass
class SweepPosition(Record):
    key = "sweep"

    place: int = 0
    """Where in the sweep the next iteration starts."""


class CoordinateDescent(LineSearchMethod):
    """Minimise along one coordinate in each iteration.

        xᵢ ← xᵢ − α·∂f/∂xᵢ

    ``"cyclic"`` takes i = 1, …, n again and again. ``"double-sweep"`` (Aitken's) goes up to n and back down.
    ``"gauss-southwell"`` takes the largest partial derivative. A coordinate along which nothing can be gained is
    passed over. Each trial costs a whole gradient, so this is a method to study, not to train with.

    The other arguments are those of `LBFGS`; ``tolerance_change`` must hold for a whole sweep.
    Luenberger and Ye, Linear and Nonlinear Programming, chapter 8.

    Example:
        >>> import nnopt, torch
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = nnopt.CoordinateDescent([x])
        >>> outcome = nnopt.minimize(optimizer, lambda: (x[0] - 1) ** 2 + (x[1] - x[0] - 1) ** 2)
        >>> x.round(decimals=6).tolist()
        [1.0, 2.0]
    """

    _checks: ClassVar[Mapping[str, Check]] = {
        **LineSearchMethod._checks,
        "order": one_of("cyclic", "double-sweep", "gauss-southwell"),
    }

    def __init__(
        self,
        params: Any,
        order: str = "cyclic",
        *,
        lr: float | Tensor = 1,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        line_search_fn: Any = "exact",
        maximize: bool = False,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, options_of(locals()))

    def _candidates(self, point: Point) -> Iterator[tuple[int, int]]:
        """Yield each coordinate that has a slope, with its place in the sweep, in the order in which they are due."""
        n, order, first = len(point.x), self._options["order"], self._records[SweepPosition].place
        period = max(2 * n - 2, 1) if order == "double-sweep" else n
        places = (torch.arange(period, device=point.x.device) + first) % period
        indices = torch.where(places < n, places, period - places)
        if order == "gauss-southwell":
            indices = point.gradient.abs().argsort(descending=True, stable=True)
        for due in (point.gradient[indices] != 0).nonzero()[:, 0]:
            yield int(indices[due]), int(places[due])

    def _iterate(self, objective: Objective, point: Point) -> Point | Status:
        status, tried = Status.STALLED, set()
        for index, place in self._candidates(point):
            if index in tried:
                continue
            tried.add(index)
            direction = torch.zeros_like(point.x)
            direction[index] = -point.gradient[index]
            outcome = self._search(Ray(objective, point, direction))
            if isinstance(outcome, Point):
                self._records[SweepPosition].place = place + 1
                self.stats["coordinate"] = index
                return outcome
            if outcome is Status.SEARCH_FAILED:
                status = outcome
        return status

    def _first_trial(self, point: Point, direction: Tensor, slope: float) -> float:
        return unit_trial(point, direction)

    def _stopping_rule(self, objective: Objective) -> StoppingRule:
        rule = super()._stopping_rule(objective)
        rule.sweep = objective.flat.size * (2 if self._options["order"] == "double-sweep" else 1)
        return rule
