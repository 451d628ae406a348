"""The objective along one direction: it gives a rule its function of one scalar, and turns the answer into a point."""

import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import SupportsFloat

import torch
from torch import Tensor

from nnopt.core.flat import norm, norm_later
from nnopt.core.host import later
from nnopt.core.objective import BudgetSpent, Objective
from nnopt.core.point import Point
from nnopt.core.records import Record
from nnopt.core.status import Status
from nnopt.core.stopping import Rejection, why_no_step
from nnopt.line_search.line import Line, LineSearch

_RETREAT_DIVISOR = 4  # the next search starts this far below the shortest trial that failed


@dataclass
class Retreat(Record):
    """Why a search starts short: ``max_eval`` cut the last one off, or the problem looks solved."""

    key = "retreat"

    factor: float = 1.0
    """Multiplies the first trial of the next search."""
    stalled_loss: float | None = None
    """The loss at which a search last found only rounding."""


class Ray:
    """The points start + t·direction, for 0 < t ≤ limit.

    Args:
        normal: a part of the gradient to which the direction is orthogonal but for rounding. It is left out of
            the slopes, which it would drown.
        move: adds a step to x. A method with constraints also removes the rounding that would cross them.
    """

    def __init__(
        self,
        objective: Objective,
        start: Point,
        direction: Tensor,
        limit: float = math.inf,
        normal: Tensor | None = None,
        move: Callable[[Tensor, Tensor], Tensor] = torch.add,
    ) -> None:
        self._objective, self._limit, self._normal, self._move = objective, limit, normal, move
        self.start = start
        self.direction = start.masked(direction)
        length, slope = norm_later(self.direction), self._slope_of(start.gradient)
        self._length, self.slope = float(length), float(slope)

    @classmethod
    def in_box(cls, objective: Objective, start: Point, direction: Tensor) -> "Ray":
        """The ray for a direction whose whole step stays in the start's box."""
        assert start.box is not None
        limit = max(1.0, start.box.longest_step(start.x, direction))
        return cls(objective, start, direction, limit, move=start.box.moved)

    @property
    def descends(self) -> bool:
        return -math.inf < self.slope < 0

    def why_no_descent(self) -> Status:
        return Status.STALLED if math.isfinite(self.slope) else Status.SEARCH_FAILED

    def plain_step(self, step: float) -> Point | Status:
        if not math.isfinite(self._length):
            return Status.SEARCH_FAILED
        reached = self._objective.evaluate(self._move(self.start.x, min(step, self._limit) * self.direction))
        return reached if reached.finite else Status.SEARCH_FAILED

    def _longest_first_step(self, retreat: Retreat) -> float:
        """Until the loss clearly falls again, a solved problem gets only small trials. A search may lengthen them."""
        half_digits, stalled = self._objective.eps**0.5, retreat.stalled_loss
        if stalled is None or self.start.loss < stalled - half_digits * abs(stalled):
            return math.inf
        return half_digits * (norm(self.start.x) or 1.0) / self._length

    def search(self, rule: LineSearch, first_step: float, retreat: Retreat) -> Point | Status:
        """Search along a direction that descends. The first trial is shorter if ``retreat`` has a reason."""
        objective, start = self._objective, self.start
        first_step = min(first_step, self._longest_first_step(retreat))
        points: dict[float, Point] = {}
        limits = torch.finfo(start.x.dtype)
        harmless_move = limits.max * limits.eps / 4  # even the largest number absorbs it without overflowing

        def evaluate(step: float) -> tuple[float, float]:
            for old in points.keys() - {searched.best.step}:  # keeps the memory at a few vectors
                del points[old]
            x = self._move(start.x, self.direction if step == 1 else step * self.direction)
            if not step * self._length < harmless_move and not math.isfinite(norm(x)):
                return math.inf, math.nan
            slopes: list[SupportsFloat] = []
            points[step] = objective.evaluate(x, lambda gradient: slopes.append(self._slope_of(gradient)))
            return points[step].loss, float(slopes[-1])

        line = Line(
            evaluate,
            start.loss,
            self.slope,
            objective.eps,
            objective.remaining,
            self._resolution,
            self._limit,
        )
        searched: Line = weakref.proxy(line)  # a cycle of references would keep the trials' vectors alive
        found = rule.search(line, first_step * retreat.factor)
        if found is None and objective.remaining <= 0:
            if line.trials:
                retreat.factor = min(line.trials).step / first_step / _RETREAT_DIVISOR
            raise BudgetSpent
        retreat.factor = 1.0
        if found is not None:
            return points[found.step]
        rejections = [
            Rejection(t.step * self._length, -t.step * self.slope, t.value - start.loss) for t in line.trials
        ]
        status = why_no_step(objective, start, rejections)
        if status is Status.STALLED:
            retreat.stalled_loss = start.loss
        return status

    def _slope_of(self, gradient: Tensor) -> SupportsFloat:
        return later((gradient if self._normal is None else gradient - self._normal).dot(self.direction))

    def _resolution(self) -> float:
        """The least step that changes a weight."""
        ratios = (self.start.x / self.direction).abs_().nan_to_num_(math.inf)
        return self._objective.flat.eps / 2 * ratios.min().item()
