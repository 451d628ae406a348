"""Methods whose direction says nothing about how far to go."""

from dataclasses import dataclass

from torch import Tensor

from nnopt.core.point import Point
from nnopt.core.records import Record
from nnopt.line_search import Armijo
from nnopt.line_search.method import LineSearchMethod, unit_trial


@dataclass
class LastStep(Record):
    key = "last_step"

    predicted_decrease: float | None = None
    """The decrease that the gradient predicted for the last accepted step, divided by ``lr``."""


class GradientMethod(LineSearchMethod):
    """A line search method whose first trial predicts as much decrease as the last accepted step did."""

    def _first_trial(self, point: Point, direction: Tensor, slope: float) -> float:
        predicted = self._records[LastStep].predicted_decrease
        if predicted is None:
            return unit_trial(point, direction)
        if isinstance(self._line_search(), Armijo):
            predicted *= 2  # backtracking cannot lengthen a step, so it starts from twice as far
        return predicted / -slope

    def _learn(self, before: Point, after: Point) -> None:
        predicted = before.gradient.dot(before.x - after.x).item() / float(self._options["lr"])
        if predicted > 0:
            self._records[LastStep].predicted_decrease = predicted

    def _forget(self) -> bool:
        last_step = self._records[LastStep]
        had_step = last_step.predicted_decrease is not None
        last_step.reset()
        return had_step

    def _note_new_loss(self, point: Point) -> None:
        super()._note_new_loss(point)
        self._forget()
