"""Diminishing steps for an energy on new points.

An energy has a linear part, so on one batch it can fall without end, and its values on two batches cannot be compared.
Its minimum is found by averaging the batches' steps, with a step-size factor that falls like 1/k (Robbins and Monro,
1951). As in Kesten's rule (1958), only those batches count that pull back against the last move. A new load on the
same points is no new batch, and nor is a change that comes after the last problem was solved.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from nnopt.core.records import Record
from nnopt.least_squares.model.model import ModelPoint

_FLOOR = 1e-3  # with a smaller damping, the network bends between the points, however short its steps are
_RATE = 0.5  # the factor is 1/(1 + this × count)
_RELIEF = 0.5  # a batch that goes on in the same direction takes back this fraction of its iterations
_SOLVED = 1e-3  # a batch was minimised if its last iteration gained less than this fraction of what all did
_RELEASE = 3  # on a batch that is kept longer than the last, each iteration divides the count by this


@dataclass
class Averaging(Record):
    key = "averaging"

    start: Tensor | None = None
    """Where the iterations on this batch began, if the loss is an energy."""
    iterations: int = 0
    earlier_iterations: int = 0
    """The iterations on this batch, and on the last."""
    gain: float = 0.0
    last_gain: float = 0.0
    """What this batch's iterations have gained, and what the last of them did."""
    count: float = 0.0
    """The iterations that later batches have pulled back against."""

    @property
    def step_factor(self) -> float:
        return 1 / (1 + _RATE * self.count)

    @property
    def floor(self) -> float:
        return _FLOOR * min(self.count, 1)

    def note_batch(self, point: ModelPoint, fitted_squares: float | None) -> None:
        """``fitted_squares`` is what the energy's squares were here before it changed, if that is known."""
        rounding = torch.finfo(point.x.dtype).eps ** 0.75
        has_same_points = fitted_squares is not None and math.isclose(
            fitted_squares, float(point.curvature.height_of_squares), rel_tol=rounding
        )
        if has_same_points or self.last_gain < _SOLVED * self.gain:
            self.count = 0.0
        elif self.start is not None:
            pulls_back = point.gradient.dot(point.x - self.start).item() > 0
            self.count = max(self.count + self.iterations * (1 if pulls_back else -_RELIEF), 0.0)
        self.start, self.iterations, self.earlier_iterations = point.x, 0, self.iterations
        self.gain = self.last_gain = 0.0

    def note_iteration(self, gain: float) -> None:
        self.iterations, self.gain, self.last_gain = self.iterations + 1, self.gain + gain, gain
        if self.iterations > self.earlier_iterations:
            self.count /= _RELEASE
