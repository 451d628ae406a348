"""Tell when a closure method should stop, and why.

A run has converged when a tolerance of the user's is met. Without one, it goes on to the end of its dtype's
precision. Near a minimum the searches accept steps on the evidence of slopes, since losses differ only by rounding.
Once the gradient is rounding too, that could go on for ever. So a run of idle iterations, which lower neither the
least loss nor the least gradient norm, brings it to rest. Whether that is at a minimum is for `minimum` to say.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, SupportsFloat

import torch
from torch import Tensor

from nnopt.core.flat import largest, norm
from nnopt.core.objective import Objective
from nnopt.core.point import Point
from nnopt.core.records import Record
from nnopt.core.status import Status

# Losses within this many eps of each other count as the same, since kernels need not repeat every bit.
_SAME_LOSS = 8
# A gradient norm is progress if it is below this share of the least so far. Rounding alone lowers it by less.
_FLATTER = 0.999
# This many idle iterations are allowed beyond one sweep, since a method may need a few to find its scale again.
_IDLE_ITERATIONS = 4
# One more idle iteration is allowed for this many productive ones, since a long run converges slowly.
_PRODUCTIVE_PER_IDLE = 10

# A predicted decrease above this many times eps·loss must show in the loss's dtype.
_CLEAR_DECREASE = 100
# One quantity counts as far larger than another if it exceeds it by this factor.
_WIDE_MARGIN = 10


@dataclass
class Progress(Record):
    """How far the minimisation of one loss has come. A new batch starts it afresh."""

    key = "progress"

    first_loss: float = math.inf
    first_gradient_norm: float = math.inf
    least_loss: float = math.inf
    least_gradient_norm: float = math.inf
    last_loss: float | None = None
    last_closure_loss: float | None = None
    """The closure's own part of the last loss. It tells a revised objective from new data."""
    last_gradient_norm: float | None = None
    """The gradient's norm where the last step ended.

    It is None if the next step finds the gradient in another way, so that the two cannot be compared.
    """
    last_options: str = ""
    productive: int = 0
    idle: int = 0
    """The iterations in a row that made no progress."""
    slight: int = 0
    """The iterations in a row that changed less than ``tolerance_change``."""
    first_weights: Tensor | None = None
    """Where a small fit began, which tells whether its parameters have run off."""
    verdict: str | None = None
    """What the test of a minimum has said, if no progress has been made since."""
    untested: str | None = None
    """The status with which the run came to rest, while ``max_eval`` spreads that test over several steps."""
    probes: list[dict[str, Any]] = field(default_factory=list)
    """What that test has found so far."""

    def has_loss_of(self, point: Point) -> bool:
        return _is_same(self.last_loss, point.loss, torch.finfo(point.x.dtype).eps)

    def continues_at(self, point: Point, closure_loss: float) -> bool:
        """Whether this is the point at which the last step ended, with the same data."""
        eps = torch.finfo(point.x.dtype).eps
        if not self.has_loss_of(point):
            return _is_same(self.last_closure_loss, closure_loss, eps)
        if self.last_gradient_norm is None:
            return True
        return math.isclose(self.last_gradient_norm, point.gradient_norm, rel_tol=eps**0.5)

    def follow(self, point: Point) -> None:
        """If the objective has changed here and the data have not, measure progress in the new one from now on."""
        if not self.has_loss_of(point):
            self.least_loss = self.last_loss = point.loss
            self.last_gradient_norm = self.verdict = None

    def start(self, point: Point, closure_loss: float) -> None:
        self.last_closure_loss = closure_loss
        self.productive = self.idle = self.slight = 0
        self.verdict = None
        self.end_test()
        self.first_loss = self.least_loss = self.last_loss = point.loss
        self.first_gradient_norm = self.least_gradient_norm = self.last_gradient_norm = point.gradient_norm

    def end_test(self) -> None:
        self.untested, self.probes = None, []

    def note_options(self, options: str) -> None:
        """Reset the idle count if the options have changed, since earlier idle iterations then prove nothing."""
        if options != self.last_options:
            self.last_options = options
            self.idle, self.verdict = 0, None

    @property
    def has_iterated(self) -> bool:
        return bool(self.productive or self.idle)


def _is_same(last: float | None, loss: float, eps: float) -> bool:
    return last is not None and math.isclose(last, loss, rel_tol=_SAME_LOSS * eps)


@dataclass
class StoppingRule:
    """Gives the status after each iteration of one step. A method sets the fields in which it is unusual."""

    objective: Objective
    progress: Progress
    is_solution: Callable[[Point], bool]
    """The test of optimality, at a finite point."""
    tolerance_change: float | None
    sweep: float = 1
    """The iterations that it takes to move every weight."""
    descends: bool = True
    """Whether accepted steps lower the loss, up to rounding."""
    judges_by_gradient: bool = True
    """Whether every accepted point comes with its gradient."""
    repeats_gradient: bool = True
    """Whether examining an accepted point gives the gradient that it came with. Two ways differ by rounding."""

    def status_at(self, point: Point) -> Status:
        if not point.finite:
            return Status.NON_FINITE
        return Status.CONVERGED if self.is_solution(point) else Status.RUNNING

    def is_exhausted(self) -> bool:
        patience = _IDLE_ITERATIONS + self.sweep + self.progress.productive // _PRODUCTIVE_PER_IDLE
        return self.progress.idle >= patience

    def status_after_step(self, before: Point, after: Point, step_length: SupportsFloat) -> Status:
        self._note_progress(before, after, step_length)
        self.progress.slight = self.progress.slight + 1 if self.is_slight(before, after) else 0
        status = self.status_at(after)
        return Status.CONVERGED if self.progress.slight >= self.sweep else status

    def _note_progress(self, before: Point, after: Point, step_length: SupportsFloat) -> None:
        progress, eps, limits = self.progress, self.objective.eps, torch.finfo(after.x.dtype)
        is_lower = after.is_significant and after.loss < progress.least_loss
        is_flatter = self.judges_by_gradient and (
            eps**2 * progress.first_gradient_norm
            < after.gradient_norm
            < _FLATTER * progress.least_gradient_norm
        )
        underflows = abs(after.loss) < limits.tiny / limits.eps
        # An exact fit can go on shrinking a parameter whose true value is zero, far below the others' rounding.
        has_vanished = abs(after.loss) <= eps * abs(progress.first_loss)
        is_exact_fit = has_vanished and float(step_length) <= limits.eps * norm(after.x)
        # A plain step may go uphill, so there any clear change of the loss counts.
        has_moved = not self.descends and abs(after.loss - before.loss) > eps**0.5 * abs(before.loss)
        if has_moved or (not (underflows or is_exact_fit) and (is_lower or is_flatter)):
            progress.productive += 1
            progress.idle, progress.verdict = 0, None
        else:
            progress.idle += 1
        progress.least_loss = min(progress.least_loss, after.loss)
        if is_flatter:
            progress.least_gradient_norm = after.gradient_norm
        progress.last_loss, progress.last_closure_loss = after.loss, self.objective.closure_loss(after)
        progress.last_gradient_norm = after.gradient_norm if self.repeats_gradient else None

    def is_slight(self, before: Point, after: Point) -> bool:
        tolerance = self.tolerance_change
        if not tolerance:
            return False
        return abs(after.loss - before.loss) < tolerance or largest(after.x - before.x) <= tolerance


def is_stationary(point: Point, tolerance: float | None) -> bool:
    """Whether the gradient is known, and is zero or within the tolerance."""
    if point.known_gradient is None:
        return False
    return point.gradient_norm == 0 or bool(tolerance and largest(point.projected_gradient) <= tolerance)


class Rejection(NamedTuple):
    """A trial step that was not accepted."""

    length: float
    predicted_decrease: float
    rise: float
    """How much higher the loss was at the trial than at the start."""


def why_no_step(objective: Objective, point: Point, rejections: Sequence[Rejection]) -> Status:
    """Tell rounding from trouble, after a search in which every trial was rejected.

    At a minimum, a trial that predicts a decrease well above rounding overshoots, and the loss rises by far
    more than was predicted. If it does not, or if the loss jumps, the gradient does not describe the loss.
    """
    half_digits = objective.eps**0.5
    least_length = half_digits * norm(point.x)
    for length, predicted, rise in rejections:
        should_show = predicted > _CLEAR_DECREASE * objective.eps * abs(point.loss)
        if rise == 0 and should_show and length > _WIDE_MARGIN * half_digits * least_length:
            return Status.STALLED  # a real move left no trace, so the loss is coarser than its dtype

    tiny_steps = [trial for trial in rejections if trial.length <= least_length]
    noise = max([0.0, *(trial.rise - _WIDE_MARGIN * trial.predicted_decrease for trial in tiny_steps)])
    for length, predicted, rise in rejections:
        if not math.isfinite(rise) and length <= max(least_length, min(rejections).length):
            return Status.SEARCH_FAILED
        is_clear = length > least_length and predicted > max(
            half_digits * abs(point.loss), _WIDE_MARGIN * noise
        )
        if is_clear and rise <= _WIDE_MARGIN * predicted:
            return Status.SEARCH_FAILED
    return Status.STALLED
