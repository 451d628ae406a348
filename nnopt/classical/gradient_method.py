"""Methods whose direction says nothing about how far to go."""

from torch import Tensor

from nnopt.core.descent import LineSearchMethod, unit_trial
from nnopt.core.objective import Point
from nnopt.line_search import Armijo


class GradientMethod(LineSearchMethod):
    """The first trial is the step that promises as much as the last accepted one did."""

    def _first_trial(self, point: Point, direction: Tensor, slope: float) -> float:
        if "promised" not in self._memory:
            return unit_trial(point, direction)
        # Backtracking cannot lengthen a step, so it starts from twice as far.
        return (2 if isinstance(self._line_search(), Armijo) else 1) * self._memory["promised"] / -slope

    def _learn(self, before: Point, after: Point) -> None:
        promised = before.gradient.dot(before.x - after.x).item() / float(self._options["lr"])
        if promised > 0:
            self._memory["promised"] = promised

    def _forget(self) -> bool:
        return self._memory.pop("promised", None) is not None

    def _note_new_loss(self, point: Point) -> None:
        self._forget()
