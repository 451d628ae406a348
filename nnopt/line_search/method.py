"""Methods that pair a direction with a line search."""

from collections.abc import Mapping
from typing import ClassVar

from torch import Tensor

from nnopt.core.closure_method import ClosureMethod
from nnopt.core.evaluator import Evaluator
from nnopt.core.flat import norm
from nnopt.core.objective import Objective
from nnopt.core.options import Check
from nnopt.core.point import Point
from nnopt.core.status import Status
from nnopt.core.stopping import StoppingRule
from nnopt.line_search.line import LineSearch
from nnopt.line_search.ray import Ray, Retreat
from nnopt.line_search.registry import search_of, search_option

_LEAST_RELATIVE_STEP = 1e-3  # even float32 and a flat loss will show a step of this share of ‖x‖


class LineSearchMethod(ClosureMethod):
    """A method that searches along its `_direction`. One with a memory also writes `_learn` and `_forget`."""

    _checks: ClassVar[Mapping[str, Check]] = {**ClosureMethod._checks, "line_search_fn": search_option}

    def _direction(self, objective: Objective, point: Point) -> Tensor:
        raise NotImplementedError

    def _first_trial(self, point: Point, direction: Tensor, slope: float) -> float:
        """The search starts at ``lr`` times this. It must not change when the loss is scaled."""
        return 1.0

    def _learn(self, before: Point, after: Point) -> None:
        """Take note of an accepted step."""

    def _forget(self) -> bool:
        """Drop what was learnt, after a failed search. Returns whether that is worth another try."""
        return False

    def _iterate(self, objective: Objective, point: Point) -> Point | Status:
        outcome = self._attempt(objective, point)
        if isinstance(outcome, Status) and self._forget():
            outcome = self._attempt(objective, point)
        if isinstance(outcome, Point):
            self._learn(point, outcome)
        return outcome

    def _attempt(self, objective: Objective, point: Point) -> Point | Status:
        return self._search(Ray(objective, point, self._direction(objective, point)))

    def _search(self, ray: Ray) -> Point | Status:
        lr, rule = float(self._options["lr"]), self._line_search()
        if rule is None:
            return ray.plain_step(lr)
        if not ray.descends:
            return ray.why_no_descent()
        return ray.search(
            rule, lr * self._first_trial(ray.start, ray.direction, ray.slope), self._records[Retreat]
        )

    def _line_search(self) -> LineSearch | None:
        for group in self.param_groups:  # the user may have put an object there
            group["line_search_fn"] = search_option("line_search_fn", group["line_search_fn"])
        return search_of(self._options["line_search_fn"])

    @property
    def _has_search(self) -> bool:
        return self._options["line_search_fn"] is not None

    def _stopping_rule(self, objective: Objective) -> StoppingRule:
        rule = super()._stopping_rule(objective)
        rule.descends = self._has_search
        return rule

    def _verify_solution(self, evaluator: Evaluator, point: Point, status: Status) -> Point | Status:
        """Without a search, the method takes no steps but those that the user has prescribed."""
        outcome = super()._verify_solution(evaluator, point, status)
        return outcome if self._has_search or isinstance(outcome, Status) else Status.SEARCH_FAILED

    def _note_new_loss(self, point: Point) -> None:
        self._records[Retreat].reset()


def unit_trial(point: Point, direction: Tensor) -> float:
    """A first trial for when nothing is known: a step of length 1, or more if x is too large to feel that."""
    return max(1.0, _LEAST_RELATIVE_STEP * norm(point.x)) / norm(direction)
