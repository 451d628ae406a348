"""A closure as a function of one vector, for the length of one step."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, SupportsFloat, TypeVar

import torch
from torch import Tensor

from nnopt.core.autograd.indeterminate import ZeroTimesInfinity
from nnopt.core.box import Box
from nnopt.core.closure.caller import Caller, Consume
from nnopt.core.closure.device_mode import act_like_the_cpu
from nnopt.core.closure.global_state import Scope, enter_mode, leave_mode
from nnopt.core.closure.libraries import is_domain_error
from nnopt.core.closure.replay import Replay
from nnopt.core.closure.statistics import TrialStatistics, begin_counted_call, end_counted_call
from nnopt.core.flat import FlatView, gradient_dtype, norm_later
from nnopt.core.point import Point
from nnopt.core.ranks import Ranks

AnyPoint = TypeVar("AnyPoint", bound=Point[Any])

_MOST_REPEATS = 2


class BudgetSpent(Exception):
    """``max_eval`` allows no further call of the closure."""


def mean_gradient(flat: FlatView, ranks: Ranks, grads: list[Tensor | None]) -> tuple[Tensor, list[bool]]:
    """The ranks' mean gradient as one vector, and for each parameter whether any rank has a gradient for it."""
    users = ranks.totals([grad is not None for grad in grads])
    return ranks.mean(flat.join(grads).detach()), [count > 0 for count in users]


class Objective:
    """The closure as a function of x. It counts every call, and replays the random numbers.

    Call `prepare` first, in a `guarded` function. It is always minimised: with ``maximize``, it is the negative of
    the closure's loss.
    """

    def __init__(
        self,
        caller: Caller,
        flat: FlatView,
        ranks: Ranks,
        max_eval: int | None,
        maximize: bool,
        box: Box | None = None,
    ) -> None:
        self.caller, self.flat, self.ranks, self._max_eval = caller, flat, ranks, max_eval
        self.box = box
        self.sign = -1 if maximize else 1
        self.evaluations = 0
        self.moves = 0
        """How often the parameters have been written. Each time invalidates the graphs that were made before."""
        self.counts_statistics = self.replays = True
        self.start_is_trial = False
        """Whether the last step went there without calling the closure."""
        self.replay = Replay(flat.devices, caller.cache.drawers)
        self._first: tuple[Tensor, SupportsFloat] | None = None
        """Where the first call was, and its loss, until the second."""
        self._is_repeating = False
        self._statistics = TrialStatistics()
        self._called_at: Tensor | None = None
        self._held: Tensor | None = flat.read()
        self.start: Tensor = self._held if ranks.count == 1 else self.move(ranks.adopt_first(flat.read()))
        if box is not None and not torch.equal(box.nearest(self.start), self.start):
            self.start = self.move(box.nearest(self.start))
        self._gradient_of: Tensor | None = None
        self._own_losses: dict[float, float] = {}
        """The closure's loss for each value of the objective that differs from it. A difference would lose digits."""
        self._is_zeroing = False
        self._loss_before_trials = math.nan
        self._has_finite_trial = False
        self._domain_error: Exception | None = None

    def prepare(self) -> None:
        """Adapt torch to the closure's calls, for the rest of the scope."""
        self.caller.precision.use_full()
        self.caller.layer_norms.watch()
        self._statistics.watch()
        if not self.flat.is_on_cpu:
            act_like_the_cpu()

    @property
    def eps(self) -> float:
        """The relative precision of the loss."""
        return self.caller.eps

    @property
    def remaining(self) -> float:
        return math.inf if self._max_eval is None else self._max_eval - self.evaluations

    def move(self, x: Tensor) -> Tensor:
        """Put x into the parameters. Whatever a method asks for, the weights stay in the box."""
        if x is not self._held:
            x = x if self.box is None else self.box.nearest(x)
            self._held = None  # in case the writing is interrupted
            self._held = self.flat.write(x)
            self.moves += 1
            torch.clear_autocast_cache()  # an autocast block around the step would go on using the old weights
        return self._held

    def accept(self, point: Point) -> None:
        """The method goes on from this point. If the last call was there, what it did to running statistics stays."""
        if point.x is self._called_at and math.isfinite(point.loss):
            self._statistics.keep()

    @torch.no_grad()
    def settle(self, x: Tensor, with_gradient: Point) -> None:
        """End the step at x. ``.grad`` is left at the gradient of this point, and not at that of a rejected trial."""
        self.move(x)
        flat, gradient = self.flat, with_gradient.known_gradient
        if gradient is None or gradient is self._gradient_of:
            return
        own = torch.mul(gradient, self.sign, out=flat.new_vector())
        for param, grad, start in zip(flat.params, flat.split(own), flat.offsets):
            param.grad = grad.to(gradient_dtype(param)) if with_gradient.uses_parameter_at(start) else None

    def closure_loss(self, point: Point) -> float:
        """The closure's own value, from that of what is minimised."""
        return self.sign * self._own_losses.get(point.loss, point.loss)

    def revalued(self, point: Point, change: float) -> float:
        """The loss at a point after the objective has changed by this much there, and the closure's has not."""
        self._own_losses[point.loss + change] = self.sign * self.closure_loss(point)
        return point.loss + change

    def loss_to_return(self, first_loss: float) -> Any:
        """What the closure first returned, as torch has it, unless that is not the loss of the whole objective."""
        returned = self.caller.first_return
        is_number = isinstance(returned, float) or (isinstance(returned, Tensor) and returned.numel() == 1)
        if is_number and self.ranks.count == 1:
            return returned
        return torch.tensor(first_loss, dtype=self.flat.dtype, device=self.flat.device)

    def evaluate(self, x: Tensor, meanwhile: Callable[[Tensor], None] | None = None) -> Point:
        """The loss and the gradient. The closure's own ``backward()`` runs as it is.

        ``meanwhile`` gets the gradient before the loss is read, so that the numbers it asks for come in the same read.
        """
        return self.examine_with_fallbacks(partial(self._evaluate, meanwhile), x)

    def _evaluate(self, meanwhile: Callable[[Tensor], None] | None, x: Tensor) -> Point:
        x, loss = self._call(x, None)
        grads = [param.grad for param in self.flat.params]
        if self.sign < 0:
            grads = [None if grad is None else -grad for grad in grads]
        gradient, mask = self._gradient(x, grads)
        gradient_norm = norm_later(gradient) if self.box is None else None
        if meanwhile is not None:
            meanwhile(gradient)
        point: Point = Point(x, self._read(x, loss), gradient, mask, box=self.box)
        if gradient_norm is not None:
            point.note_gradient_norm(float(gradient_norm))
        self._gradient_of = gradient
        return point

    def examine_with_fallbacks(self, examine: Callable[[Tensor], AnyPoint], x: Tensor) -> AnyPoint:
        """Examine x. Where only the derivatives are not finite, there are two more ways to find them."""
        point = examine(x)
        for fallback in (self._from_inside, self._with_zero_times_infinity):
            if point.finite or not math.isfinite(point.loss) or self.remaining <= 0:
                break
            point = fallback(examine, point)
        return point

    def _from_inside(self, examine: Callable[[Tensor], AnyPoint], point: AnyPoint) -> AnyPoint:
        """Replace an infinite slope at a bound, as that of a root, by the slope just inside."""
        if self.box is None or not self.box.count_active(point.x):
            return point
        inside = examine(self.box.just_inside(point.x, self.flat.eps))
        return dataclasses.replace(inside, x=point.x, loss=point.loss) if inside.finite else point

    def _with_zero_times_infinity(self, examine: Callable[[Tensor], AnyPoint], point: AnyPoint) -> AnyPoint:
        """Take a derivative of 0 · ∞ as 0. If that helps, it holds for the rest of the step."""
        if self._is_zeroing:
            return point
        enter_mode(zeroing := ZeroTimesInfinity())
        point = examine(point.x)
        if point.finite:
            self._is_zeroing = True
        else:
            leave_mode(zeroing)
        return point

    def point(self, x: Tensor, loss: float, grads: list[Tensor | None]) -> Point:
        """The point at which this rank has these gradients."""
        return Point(x, loss, *self._gradient(x, grads), box=self.box)

    def _gradient(self, x: Tensor, grads: list[Tensor | None]) -> tuple[Tensor, Tensor | None]:
        """The ranks' mean gradient, and the mask of the weights that the loss uses."""
        gradient, is_used = mean_gradient(self.flat, self.ranks, grads)
        return gradient, self.flat.mask(is_used)

    def run(self, x: Tensor, consume: Consume | None = None) -> tuple[Tensor, float]:
        """Call the closure at x. Returns x as the parameters hold it, and the mean loss of the ranks.

        With ``consume``, each loss is handed to it with its graph, in place of the backward pass.
        """
        x, loss = self._call(x, consume)
        return x, self._read(x, loss)

    def _call(self, x: Tensor, consume: Consume | None) -> tuple[Tensor, SupportsFloat]:
        """The first half of `run`. The loss is the closure's own, and may not have been read yet."""
        if self.remaining <= 0:
            raise BudgetSpent
        if self._first is not None:
            first, self._first = self._first, None
            if self.replay.end_first_call() and self.ranks.count == 1 and self.remaining > _MOST_REPEATS:
                self._see_who_draws(*first, holds_backward=consume is not None)
        x = self.move(x)
        for param in self.flat.params:
            param.grad = None
        self._gradient_of = None
        self._statistics.undo()
        self._called_at = x
        self.evaluations += 1
        is_counted = self.evaluations == 1 and self.counts_statistics
        with self.ranks.agreeing() as total, Scope(), torch.enable_grad():
            if self.replays:
                self.replay.begin_call(self._is_repeating)
            if is_counted:
                begin_counted_call()
            loss = self._local_loss(consume)
            if is_counted:
                end_counted_call()
            if self.evaluations == 1 and self.replays:
                self._first = x, loss
            if self.ranks.count == 1:
                return x, loss
            total[0] = float(loss)
        return x, total[0] / self.ranks.count

    def _see_who_draws(self, x: Tensor, loss: SupportsFloat, holds_backward: bool) -> None:
        """Repeat the first call. If another thread shares the closure's generator, only the repeats can agree."""
        self._is_repeating, consume = True, (lambda loss: None) if holds_backward else None
        for _ in range(_MOST_REPEATS):
            earlier, loss = float(loss), self._call(x.clone(), consume)[1]
            if math.isclose(earlier, float(loss), rel_tol=self.eps**0.75):
                break
        else:
            self.replay.include_other_threads()
        self._is_repeating = False

    def _read(self, x: Tensor, closure_loss: SupportsFloat) -> float:
        """The second half of `run`: the value of what is minimised."""
        addition = self._addition(x)
        own = self.sign * float(closure_loss)
        loss = own + addition
        if addition:
            self._own_losses[loss] = own
        self._has_finite_trial |= math.isfinite(loss) and loss != self._loss_before_trials
        return loss

    def _addition(self, x: Tensor) -> float:
        """What is minimised beside the closure's loss, at the point of the last call."""
        return 0.0

    def _local_loss(self, consume: Consume | None) -> SupportsFloat:
        """The closure's loss on this rank. It is NaN at a trial point that is outside the loss's domain."""
        try:
            if consume is None or self.sign > 0:
                return self.caller.loss(consume)
            return self.caller.loss(lambda loss: consume(self._negated(loss)))
        except Exception as error:
            if (self.evaluations == 1 and not self.start_is_trial) or not is_domain_error(error):
                raise
            self._domain_error = error
            return math.nan

    def _negated(self, loss: Any) -> Tensor:
        return -loss

    def begin_trials(self, loss: float) -> None:
        """A search starts from this loss. A trial with the very same loss has not moved, and does not count."""
        self._loss_before_trials = loss
        self._has_finite_trial, self._domain_error = False, None

    def has_left_domain(self) -> bool:
        """Whether the closure has raised a domain error in these trials, on any rank."""
        return bool(self.ranks.totals([self._domain_error is not None])[0])

    def raise_if_no_trial_succeeded(self) -> None:
        """After a search that found no step, raise the closure's domain error if no trial had a finite loss."""
        if self._has_finite_trial:
            return
        with self.ranks.agreeing():
            if self._domain_error is not None:
                raise self._domain_error
