"""What stochastic L-BFGS adds when it is given a closure: snapshots, and a way back into the loss's domain."""

import math
from dataclasses import dataclass

from torch import Tensor

from nnopt.core.flat import norm
from nnopt.core.objective import Objective
from nnopt.core.point import Point
from nnopt.core.records import Record
from nnopt.quasi_newton.stochastic.step_size import adapted_step_factor


@dataclass
class Snapshot(Record):
    """The point x̃ of variance reduction, with the gradient and the loss of all the data there."""

    key = "snapshot"

    x: Tensor | None = None
    gradient: Tensor | None = None
    loss: float = math.inf
    pace: float = 1.0
    """A factor of the step. It falls when the full loss rises."""

    def renew(self, point: Point, eps: float) -> None:
        has_risen = point.loss > self.loss + eps**0.5 * abs(point.loss)
        self.x, self.gradient, self.loss = point.x, point.gradient, point.loss
        self.pace = adapted_step_factor(self.pace, has_risen)

    def corrected(self, objective: Objective, point: Point) -> Tensor:
        """Return the variance-reduced gradient g(x) − g(x̃) + ∇f(x̃), or g(x) before the first snapshot."""
        if self.x is None or self.gradient is None:
            return point.gradient
        return point.gradient - objective.evaluate(self.x).gradient + self.gradient


@dataclass
class LastMove(Record):
    """The last step, which was taken unchecked. If the next call shows that it left the loss's domain, it is undone."""

    key = "last_move"

    start: Tensor | None = None
    end_norm: float = 0.0
    """The norm of the weights after the step, by which that point is recognised."""
    factor: float = 1.0
    """A factor of the step. It falls with each step that is undone."""

    def examine(self, objective: Objective) -> Point:
        objective.start_is_trial = self.start is not None and norm(objective.start) == self.end_norm
        point = objective.evaluate(objective.start)
        if point.finite:
            self.factor = adapted_step_factor(self.factor, is_worse=False)
        elif self.start is not None and objective.has_left_domain():
            point = objective.evaluate(self.start)
            objective.raise_if_no_trial_succeeded()
            self.factor = adapted_step_factor(self.factor, is_worse=True)
        return point
