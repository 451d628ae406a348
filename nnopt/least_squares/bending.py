"""Geodesic acceleration: bend a step so that it follows a curved valley.

A trial at x + s shows how far the residuals depart from their linear model, d = r(x + s) − r(x) − Js. The step
v − (JᵀJ + λD)⁻¹Jᵀd, where v is the straight step, cancels that departure. Repeating it adds higher orders. Each
round costs one call of the closure and two triangular solves, and no new factorisation.
"""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from nnopt.core.objective import Objective, Point
from nnopt.least_squares.damping import GOOD_RATIO
from nnopt.least_squares.linearization import Linearization, reading_mode
from nnopt.least_squares.reading import terms_of
from nnopt.least_squares.systems import Shift
from nnopt.least_squares.terms import Dependence

_MOST_ROUNDS = 8
_LONGEST_BEND = 0.4  # of the straight step
_LEAST_GAIN = 0.3  # of what was missing to the promised decrease


class Trial:
    """The loss at x + step, and the gradient of the loss in the tensor of each term."""

    def __init__(self, objective: Objective, point: Point, step: Tensor) -> None:
        self._flat, self._pending, self._shapes = objective.flat, list[Any](), point.curvature.shapes
        # One buffer: a small tensor kept from each chunk would stop the allocator from reusing the rest.
        sizes = [shape.numel() for shape in self._shapes]
        self._slopes, self._found = point.x.new_empty(sum(sizes)).split(sizes), list[Any]()
        # One graph can wait until it is needed. The graphs of chunks must not pile up.
        consume = self._pending.append if point.curvature.chunks == 1 else self._read
        self.step = step
        self.x, self.loss = objective.run(point.x + point.masked(step.to(point.x.dtype)), consume)

    def _read(self, loss: Any) -> None:
        with reading_mode(self._flat.device):
            for term in terms_of(loss, Dependence(self._flat.params)):
                number, shape = len(self._found), term.scale.shape
                self._found.append(shape)
                if self._shapes[number : number + 1] == [shape]:
                    self._slopes[number].copy_((term.scale * term.residual).flatten())

    def slopes(self) -> Sequence[Tensor] | None:
        """None if the closure made other terms than at x."""
        while self._pending:
            self._read(self._pending.pop(0))
        return self._slopes if self._found == self._shapes else None


def bent(objective: Objective, point: Point, straight: Tensor, metric: Shift, promised: float) -> Point:
    """The best point found, which is x + straight if that keeps enough of its promise."""
    linearization: Linearization = point.curvature
    best = Trial(objective, point, straight)
    for _ in range(_MOST_ROUNDS):
        missing = best.loss - (point.loss - promised)
        if (
            not (1 - GOOD_RATIO) * promised < missing < math.inf
            or objective.remaining < linearization.bend_cost
        ):
            break
        with objective.ranks.agreeing():
            slopes = best.slopes()
        bend = linearization.bend(objective, point.x, best.step, slopes)
        if not 0 < bend.dot(metric * bend) <= _LONGEST_BEND**2 * straight.dot(metric * straight):
            break
        before, trial = best.loss, Trial(objective, point, straight + bend)
        best = trial if trial.loss < before else best
        if before - best.loss < _LEAST_GAIN * missing:
            break
    return Point(best.x, best.loss)
