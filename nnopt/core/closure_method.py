"""The loop and the rules that every method calling a closure shares.

A step examines the starting point, and then iterates until ``max_iter`` or until there is a reason to stop. A method
writes one iteration. It may also exchange the loop's two collaborators: the `Evaluator`, which finds what an
iteration needs to know at a point, and the `StoppingRule`.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, SupportsFloat

import torch
from torch import Tensor

from nnopt.core.evaluator import CurvatureEvaluator, Evaluator
from nnopt.core.flat import norm_later
from nnopt.core.joint_method import Closure, JointMethod
from nnopt.core.libraries import (
    SeesGradScaler,
    refuse_unsuitable_callers,
    showing_no_default,
)
from nnopt.core.objective import BudgetSpent, Objective
from nnopt.core.options import Check, flag, integer, nonnegative, optional
from nnopt.core.plateau import is_plateau
from nnopt.core.point import Point
from nnopt.core.records import Records, layout_of
from nnopt.core.status import Status
from nnopt.core.stopping import Progress, StoppingRule, is_stationary

_BASES = ("ClosureMethod", "LineSearchMethod")  # a user's method on one of these owns every key of its state


class _Path:
    """Where a step has got to, so that it can end there whatever interrupts it."""

    def __init__(self, start: Tensor) -> None:
        self.first_loss = math.nan
        """The closure's own loss, without any weight decay."""
        self.last: Point = Point(start, math.nan)
        self.last_with_gradient = self.last
        self.step_length: SupportsFloat = 0.0

    def visit(self, point: Point) -> Point:
        self.last = point
        if point.known_gradient is not None:
            self.last_with_gradient = point
        return point


class ClosureMethod(JointMethod, SeesGradScaler):
    """An optimizer that calls a closure. All its state sits under the first parameter."""

    _checks: ClassVar[Mapping[str, Check]] = {
        "lr": nonnegative,
        "max_iter": integer(1),
        "max_eval": optional(integer(1)),
        "tolerance_grad": optional(nonnegative),
        "tolerance_change": optional(nonnegative),
        "maximize": flag,
    }

    _records: Records
    """The typed state, from the start of a step on. ``_memory`` is the same as a plain dict."""

    # What a method writes

    def _iterate(self, objective: Objective, point: Point) -> Point | Status:
        """The next accepted point, or why there is none."""
        raise NotImplementedError

    def _evaluator(self, objective: Objective) -> Evaluator:
        return Evaluator(objective)

    def _stopping_rule(self, objective: Objective) -> StoppingRule:
        is_solution = partial(is_stationary, tolerance=self._options.get("tolerance_grad"))
        return StoppingRule(
            objective, self._records[Progress], is_solution, self._options.get("tolerance_change")
        )

    def _verify_solution(self, objective: Objective, point: Point, status: Status) -> Point | Status:
        """A run is about to end as solved. This may give another status, or a lower point from which to go on."""
        return Status.SATURATED if is_plateau(objective, point) else status

    def _note_new_loss(self, point: Point) -> None:
        """Called when a step does not start where the last one ended, with the same loss."""

    def _more_stats(self) -> dict[str, float]:
        return {}

    # One step

    @torch.no_grad()
    @showing_no_default
    def step(self, closure: Closure | None = None) -> Any:  # type: ignore[override]
        """Take up to ``max_iter`` iterations. Returns the loss at the start."""
        objective = self._begin(closure)
        self.status = Status.RUNNING
        self.stats = {"iterations": 0, "step_length": 0.0}
        path = _Path(objective.start)
        try:
            evaluator = self._evaluator(objective)
            with objective, evaluator.closure_mode():
                status = self._descend(objective, evaluator, path)
                if status in (Status.CONVERGED, Status.STALLED):
                    status = self._confirm(objective, path, status)
                self.status = status
        except BudgetSpent:
            self.status = Status.RUNNING if self.stats["iterations"] else Status.SEARCH_FAILED
        finally:
            objective.settle(path.last.x, path.last_with_gradient)
        self.stats["loss"] = objective.closure_loss(path.last)
        if objective.box is not None:
            self.stats["active_bounds"] = objective.box.count_active(path.last.x)
        self.stats["evaluations"] = objective.evaluations
        self.stats["gradient_norm"] = path.last_with_gradient.gradient_norm
        self.stats.update(self._more_stats())
        if self._name() not in _BASES:
            self._count_iterations()
        self._note_stats(step_length=path.step_length)
        return objective.loss_to_return(path.first_loss)

    def _descend(self, objective: Objective, evaluator: Evaluator, path: _Path) -> Status:
        stopping = self._stopping_rule(objective)
        stopping.repeats_gradient = not isinstance(evaluator, CurvatureEvaluator)
        point = path.visit(objective.examine_with_fallbacks(evaluator.examine, objective.start))
        path.first_loss = objective.closure_loss(point)
        status = stopping.status_at(point)
        if point.finite:
            self._resume(stopping.progress, point)

        iterations = self._options.get("max_iter", 1) if self._options["lr"] else 0
        while self.stats["iterations"] < iterations:
            if status is Status.RUNNING and not evaluator.is_complete(point):
                point = path.visit(objective.examine_with_fallbacks(evaluator.examine, point.x))
                status = stopping.status_at(point)
            if status is not Status.RUNNING:
                break
            if stopping.is_exhausted():
                return Status.STALLED

            objective.begin_trials(point.loss)
            point = path.visit(evaluator.with_adapted_loss(point, stopping))
            outcome = self._iterate(objective, point)
            point = path.visit(point.without_curvature())  # so that two models are never held at once
            if evaluator.asks_to_repeat(point, outcome, stopping):
                continue
            if isinstance(outcome, Status):
                objective.raise_if_no_trial_succeeded()
                return stopping.status_without_step(point, outcome)
            before, point = point, self._move_on(objective, path, outcome)
            status = stopping.status_after_step(before, point, path.step_length)
        return status

    def _move_on(self, objective: Objective, path: _Path, point: Point) -> Point:
        self.stats["iterations"] += 1
        path.step_length = norm_later(objective.flat.difference(point.x, path.last.x))
        return path.visit(point)

    def _confirm(self, objective: Objective, path: _Path, status: Status) -> Status:
        try:
            outcome = self._verify_solution(objective, path.last, status)
        except BudgetSpent:
            return status
        if isinstance(outcome, Status):
            return outcome
        before, after = path.last, self._move_on(objective, path, outcome)
        self._stopping_rule(objective).status_after_step(before, after, path.step_length)
        return Status.RUNNING

    def _resume(self, progress: Progress, point: Point) -> None:
        if not progress.continues_at(point):
            self._note_new_loss(point)
            progress.start(point)
        progress.note_options(f"{float(self._options['lr'])} {self._options.get('line_search_fn')}")

    def _begin(self, closure: Closure | None) -> Objective:
        """Check the circumstances, and open the state."""
        name = self._name()
        if not callable(closure):
            raise TypeError(f"{name} needs a closure that computes the loss: call optimizer.step(closure)")
        refuse_unsuitable_callers(self, closure, name)
        objective = self._objective(closure)
        self._records = Records(self._memory, layout_of(self._all_params), objective.flat.device)
        return objective
