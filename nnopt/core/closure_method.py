"""The loop and the rules that every method calling a closure shares.

A step examines the starting point, and then iterates until ``max_iter`` or until there is a reason to stop. A method
writes one iteration. It may also exchange the loop's two collaborators: the `Evaluator`, which finds what an
iteration needs to know at a point, and the `StoppingRule`.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, SupportsFloat

from torch import Tensor

from nnopt.core.closure.global_state import Scope, guarded, on_exit
from nnopt.core.closure.libraries import (
    SeesGradScaler,
    refuse_unsuitable_callers,
    showing_no_default,
)
from nnopt.core.closure.replay import Drawers
from nnopt.core.evaluator import CurvatureEvaluator, Evaluator
from nnopt.core.flat import is_small_fit, norm_later
from nnopt.core.joint_method import Closure, JointMethod
from nnopt.core.minimum.of_closure import has_met_tolerance_on_plateau, verdict_on
from nnopt.core.minimum.prober import Prober
from nnopt.core.objective import BudgetSpent, Objective
from nnopt.core.options import Check, flag, integer, nonnegative, optional
from nnopt.core.point import Point
from nnopt.core.records import Records, layout_of
from nnopt.core.status import Status
from nnopt.core.stopping import Progress, StoppingRule, is_stationary

_BASES = ("ClosureMethod", "LineSearchMethod")  # a user's method on one of these owns every key of its state


class Path:
    """Where a step has got to, so that it can end there whatever interrupts it."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self.first_loss = math.nan
        """The closure's own loss, without any weight decay."""
        self.last: Point = Point(objective.start, math.nan)
        self.last_with_gradient = self.last
        self.step_length: SupportsFloat = 0.0

    def visit(self, point: Point) -> Point:
        self.last = point
        self._objective.accept(point)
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

    def _verify_solution(self, evaluator: Evaluator, point: Point, status: Status) -> Point | Status:
        """A run has come to rest with this status. This may give another, or a lower point from which to go on."""
        has_failed, normals = status is Status.SEARCH_FAILED, self._active_normals(point)
        evaluator = Prober(evaluator, self._records[Progress])
        if status is Status.CONVERGED and not is_stationary(point, None):
            is_false = has_met_tolerance_on_plateau(evaluator, point, is_constrained=normals is not None)
            return Status.SATURATED if is_false else status
        outcome = verdict_on(evaluator, point, self._records[Progress], has_failed, normals)
        return status if outcome is Status.STALLED and status is Status.CONVERGED else outcome

    def _active_normals(self, point: Point) -> Tensor | None:
        """The rows of the linear constraints that hold with equality, in float64 on the CPU. None if there are none."""
        return None

    def _note_new_loss(self, point: Point) -> None:
        """Called when a step does not start where the last one ended, with the same loss."""

    def _more_stats(self) -> dict[str, float]:
        return {}

    # One step

    @guarded
    @showing_no_default
    def step(self, closure: Closure | None = None) -> Any:  # type: ignore[override]
        """Take up to ``max_iter`` iterations. Returns the loss at the start."""
        objective = self._begin(closure)
        self.status = Status.RUNNING
        self.stats = {"iterations": 0, "step_length": 0.0}
        path = Path(objective)
        try:
            with Scope():
                on_exit(lambda: objective.settle(path.last.x, path.last_with_gradient))
                evaluator = self._evaluator(objective)
                objective.prepare()
                evaluator.prepare()
                self.status = self._descend(objective, evaluator, path)
        except BudgetSpent:
            self.status = Status.RUNNING if self.stats["iterations"] else Status.SEARCH_FAILED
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

    def _descend(self, objective: Objective, evaluator: Evaluator, path: Path) -> Status:
        stopping = self._stopping_rule(objective)
        stopping.repeats_gradient = not isinstance(evaluator, CurvatureEvaluator)
        # Only the path holds a point, so that its vectors and its model are freed when the next is accepted.
        path.visit(objective.examine_with_fallbacks(evaluator.examine, objective.start))
        path.first_loss = objective.closure_loss(path.last)
        status = stopping.status_at(path.last)
        if path.last.finite:
            self._resume(stopping.progress, path.last, objective)
            status = Status(stopping.progress.untested or status)

        iterations = self._options.get("max_iter", 1) if self._options["lr"] else 0
        while True:
            status = self._iterate_to_rest(evaluator, stopping, path, status, iterations)
            if status not in (Status.RUNNING, Status.NON_FINITE) and evaluator.puts_off_end():
                stopping.progress.idle = stopping.progress.slight = 0
                path.visit(path.last.without_curvature())
                status = Status.RUNNING
                if objective.remaining > 1:
                    continue
            outcome = self._confirmed(evaluator, stopping.progress, path.last, status)
            if isinstance(outcome, Status):
                return outcome
            self._start_afresh(stopping, self._move_on(objective, path, outcome))
            status = Status.RUNNING

    def _iterate_to_rest(
        self, evaluator: Evaluator, stopping: StoppingRule, path: Path, status: Status, iterations: int
    ) -> Status:
        objective, point = evaluator.objective, path.last
        while self.stats["iterations"] < iterations:
            if status is Status.RUNNING and not evaluator.is_complete(point):
                point = path.visit(objective.examine_with_fallbacks(evaluator.examine, point.x))
                status = stopping.status_at(point)
            if status is not Status.RUNNING:
                break
            if stopping.is_exhausted():
                return Status.STALLED

            point = path.visit(evaluator.revised(point))
            stopping.progress.follow(point)
            objective.begin_trials(point.loss)
            outcome = self._iterate(objective, point)
            point = path.visit(point.without_curvature())  # so that two models are never held at once
            if evaluator.asks_to_repeat(point, outcome, stopping):
                continue
            if isinstance(outcome, Status):
                objective.raise_if_no_trial_succeeded()
                return outcome
            status = stopping.status_after_step(
                point, self._move_on(objective, path, outcome), path.step_length
            )
            point = path.last
        return status

    def _move_on(self, objective: Objective, path: Path, point: Point) -> Point:
        self.stats["iterations"] += 1
        path.step_length = norm_later(objective.flat.difference(point.x, path.last.x))
        return path.visit(point)

    def _confirmed(
        self, evaluator: Evaluator, progress: Progress, point: Point, status: Status
    ) -> Point | Status:
        """A run that has come to rest is put to the test once. The verdict stands until it makes progress again."""
        if status not in (Status.CONVERGED, Status.STALLED, Status.SEARCH_FAILED):
            return status
        if progress.verdict is not None and status is not Status.CONVERGED:
            return Status(progress.verdict)
        probes = len(progress.probes)
        try:
            outcome = self._verify_solution(evaluator, point, status)
        except BudgetSpent:
            if self.stats["iterations"] or len(progress.probes) > probes:
                progress.untested = status.value  # the next step goes on with the test
                return Status.RUNNING
            outcome = status if status is Status.CONVERGED else Status.SEARCH_FAILED
        progress.end_test()
        if isinstance(outcome, Status):
            progress.verdict = None if outcome is Status.CONVERGED else outcome.value
        return outcome

    def _start_afresh(self, stopping: StoppingRule, point: Point) -> None:
        """Go on from a lower point that the test has found. What the method had learnt has misled it."""
        stopping.progress.last_loss = None
        self._note_new_loss(point)
        stopping.progress.start(point, stopping.objective.closure_loss(point))
        if not stopping.repeats_gradient:
            stopping.progress.last_gradient_norm = None

    def _resume(self, progress: Progress, point: Point, objective: Objective) -> None:
        closure_loss = objective.closure_loss(point)
        if progress.continues_at(point, closure_loss):
            progress.follow(point)
        else:
            self._note_new_loss(point)
            progress.start(point, closure_loss)
            progress.first_weights = point.x if is_small_fit(objective.flat.shapes) else None
        progress.note_options(f"{float(self._options['lr'])} {self._options.get('line_search_fn')}")

    def _begin(self, closure: Closure | None) -> Objective:
        """Check the circumstances, and open the state."""
        name = self._name()
        refuse_unsuitable_callers(self, closure, name)
        if not callable(closure):
            raise TypeError(f"{name} needs a closure that computes the loss: call optimizer.step(closure)")
        objective = self._objective(closure)
        self._records = Records(self._memory, layout_of(self._all_params), objective.flat.device)
        objective.replay.drawers = self._records[Drawers].of_library
        return objective
