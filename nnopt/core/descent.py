"""Methods that pair a direction with a line search."""

import math
from collections.abc import Mapping
from typing import ClassVar

from torch import Tensor

from nnopt.core.closure_method import ClosureMethod
from nnopt.core.flat import norm
from nnopt.core.objective import BudgetSpent, Objective, Point
from nnopt.core.options import Check
from nnopt.core.status import Status
from nnopt.line_search.line import Line, LineSearch
from nnopt.line_search.registry import search_of, search_option


class LineSearchMethod(ClosureMethod):
    """A subclass writes `_direction`. One with a memory also writes `_learn` and `_forget`."""

    _checks: ClassVar[Mapping[str, Check]] = {**ClosureMethod._checks, "line_search_fn": search_option}

    def _direction(self, objective: Objective, point: Point) -> Tensor:
        raise NotImplementedError

    def _first_trial(self, point: Point, direction: Tensor, slope: float) -> float:
        """The search starts at ``lr`` times this. It must not change when the loss is scaled."""
        return 1.0

    def _moved(self, point: Point, step: Tensor) -> Tensor:
        return point.x + step

    def _learn(self, before: Point, after: Point) -> None:
        """Take note of an accepted step."""

    def _forget(self) -> bool:
        """Drop what was learnt, after a failed search. Returns whether that is worth another try."""
        return False

    def _line_search(self) -> LineSearch | None:
        for group in self.param_groups:  # the user may have put an object there
            group["line_search_fn"] = search_option("line_search_fn", group["line_search_fn"])
        return search_of(self._options["line_search_fn"])

    def _descends(self) -> bool:
        return self._options["line_search_fn"] is not None

    def _iterate(self, objective: Objective, point: Point) -> Point | Status:
        outcome = self._attempt(objective, point)
        if isinstance(outcome, Status) and self._forget():
            outcome = self._attempt(objective, point)
        if isinstance(outcome, Point):
            self._learn(point, outcome)
        return outcome

    def _attempt(self, objective: Objective, point: Point) -> Point | Status:
        return self._along(objective, point, self._direction(objective, point))

    def _along(
        self,
        objective: Objective,
        point: Point,
        direction: Tensor,
        limit: float = math.inf,
        normal: Tensor | None = None,
    ) -> Point | Status:
        """Search up to the step ``limit``. ``normal`` is a part of the gradient to which the direction is orthogonal
        but for rounding. It is left out of the slopes, which it would drown.
        """

        def slope_at(reached: Point) -> float:
            return (reached.gradient if normal is None else reached.gradient - normal).dot(direction).item()

        direction, lr = point.masked(direction), float(self._options["lr"])
        search, slope = self._line_search(), slope_at(point)
        if search is None:
            if not math.isfinite(norm(direction)):
                return Status.SEARCH_FAILED
            reached = objective.evaluate(self._moved(point, min(lr, limit) * direction))
            return reached if reached.finite else Status.SEARCH_FAILED
        if not -math.inf < slope < 0:
            return Status.STALLED if math.isfinite(slope) else Status.SEARCH_FAILED
        points: dict[float, Point] = {}

        def evaluate(step: float) -> tuple[float, float]:
            for old in points.keys() - {line.best.step}:  # keeps the memory at a few vectors
                del points[old]
            x = self._moved(point, direction if step == 1 else step * direction)
            if not math.isfinite(norm(x)):
                return math.inf, math.nan
            trial = points[step] = objective.evaluate(x)
            return trial.loss, slope_at(trial)

        def resolution() -> float:
            ratios = (point.x / direction).abs_().nan_to_num_(math.inf)
            return objective.flat.eps / 2 * ratios.min().item()

        line = Line(evaluate, point.loss, slope, objective.eps, objective.remaining, resolution, limit)
        first, retreat = lr * self._first_trial(point, direction, slope), self._memory["retreat"]
        found = search.search(line, first * retreat)
        self._memory["retreat"] = 1.0
        if found is not None:
            return points[found.step]
        if objective.remaining <= 0:  # the next step must not repeat these trials
            self._memory["retreat"] = min(line.trials).step / first / 4 if line.trials else retreat
            raise BudgetSpent
        length = norm(direction)
        return why_no_step(
            objective, point, [(t.step * length, -t.step * slope, t.value - point.loss) for t in line.trials]
        )


def unit_trial(point: Point, direction: Tensor) -> float:
    """A first trial for when nothing is known: a step of length 1, or more if x is too large to feel that."""
    return max(1.0, 1e-3 * norm(point.x)) / norm(direction)


def why_no_step(objective: Objective, point: Point, trials: list[tuple[float, float, float]]) -> Status:
    """Tell rounding from trouble, given each rejected trial's (length, promised decrease, actual rise).

    At a minimum, a trial that promises a decrease well above rounding overshoots, and the loss rises by far
    more than was promised. If it does not, or if the loss jumps, the gradient does not describe the loss.
    """
    clear = objective.eps**0.5
    least_length = clear * norm(point.x)
    for length, promised, rise in trials:
        if (
            rise == 0
            and promised > 100 * objective.eps * abs(point.loss)
            and length > 10 * clear * least_length
        ):
            return Status.STALLED  # a real move left no trace, so the loss is coarser than its dtype
    noise = max([0.0, *(rise - 10 * promised for length, promised, rise in trials if length <= least_length)])
    for length, promised, rise in trials:
        if not math.isfinite(rise) and length <= max(least_length, min(trials)[0]):
            return Status.SEARCH_FAILED
        if (
            length > least_length
            and promised > max(clear * abs(point.loss), 10 * noise)
            and rise <= 10 * promised
        ):
            return Status.SEARCH_FAILED
    return Status.STALLED
