"""Levenberg-Marquardt's λ: how it changes from trial to trial, from iteration to iteration, and from batch to batch."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from nnopt.core.records import Record
from nnopt.core.stopping import Rejection

GOOD_RATIO = 0.5  # above this gain ratio, the model deserves more trust
_POOR_RATIO = 0.25
_DECREASE, _INCREASE = 3, 2  # unequal, so that λ does not swing between two values
_LEAST = 1e-30  # far below any rounding, and yet a positive float32

_MOST_TRIALS = 50  # by then λ has grown by forty orders of magnitude or more
_SINGULAR_GROWTH = 10  # a failed factorisation tells nothing of how far off λ is
_HIDING_DECREASE = 1000  # a λ that hides every decrease is too large by orders of magnitude
_ROUNDING_MARGIN = 6  # the rounding of JᵀJ is this times eps·√n times its mean diagonal

# The floor for minibatches follows the gap log(loss of a new batch / loss to which the last one was fitted).
_GAP_ALLOWED = 0.5  # batches differ by this much without any overfitting
_GAP_CLIP = 1.5  # so that one odd batch cannot throw the floor
_GAP_GAIN = 0.3  # the share of the excess by which the floor's logarithm moves
_FLOOR_START = 10  # a floor that has to rise starts no further than this below the last λ
_CLEAR_FALL = 0.8  # by chance alone, a new batch's loss seldom falls below this share of the lowest so far
_STRIDE_ALLOWED = 0.1  # longer steps, as a share of the weights, walk a network into saturation
_TINY_LOSS = 1e-300  # keeps the logarithm finite


@dataclass
class Damping(Record):
    key = "damping"

    next: float | None = None
    """Where the next search starts, or None for the user's option."""
    last: float | None = None
    """The λ of the last accepted step."""
    floor: float = 0.0
    """The least λ at which a search starts. It keeps a step from fitting one minibatch too closely."""
    record_loss: float | None = None
    """The last loss on a new batch that was clearly below those before it."""
    stride: float = 0.0
    """The length of the last step on a minibatch, over that of the weights."""
    overfit: float = 0.0
    """By how much the last step was too bold for a minibatch, as a logarithm. Below zero, it could be bolder."""
    has_ended: bool = True
    """Whether the last loss was minimised as far as it goes. Then nothing carries over to a new one."""

    def start_of_search(self, first: float, is_new_batch: bool) -> float:
        """The first λ to try, which is at least the floor. Each further iteration on one batch lowers that floor."""
        if not is_new_batch:
            self.floor /= _DECREASE
        return max(first if self.next is None else self.next, self.floor)

    def accept(self, damping: float, gain_ratio: float) -> float:
        """Take note of an accepted step, and return the λ at which the next search starts."""
        self.last = damping
        if gain_ratio > GOOD_RATIO:
            damping *= 1 / _DECREASE
        elif not gain_ratio > _POOR_RATIO:
            damping *= _INCREASE
        self.next = max(damping, _LEAST)
        return self.next

    def forget(self) -> None:
        self.next, self.floor, self.record_loss = None, 0.0, None
        self.stride = self.overfit = 0.0

    def note_batch(self, fitted_loss: float, fresh_loss: float) -> None:
        """Move the floor, from a new batch's loss and the loss to which the last batch was fitted.

        Both are heights above the loss's natural zero, so that a constant in it changes nothing.

        The gain ratio cannot see that a step fits its own batch and spoils the rest. So the floor rises for as long
        as new batches have a clearly higher loss than the old ones were left with, and falls otherwise. A narrow or
        saturated network shows no such gap, and its weights run away, so long steps raise the floor too. But while
        the loss on new batches keeps setting records, the steps do no harm, however closely each fits its own.
        """
        if self.record_loss is None:
            self.record_loss = fresh_loss
        if fresh_loss < _CLEAR_FALL * self.record_loss:
            self.record_loss, self.overfit = fresh_loss, 0.0
            self.floor /= _DECREASE
            return
        ratio = (fresh_loss + _TINY_LOSS) / (fitted_loss + _TINY_LOSS)
        self.overfit = _clipped_log(ratio) - _GAP_ALLOWED
        if self.stride > _STRIDE_ALLOWED:
            self.overfit = max(self.overfit, _clipped_log(self.stride / _STRIDE_ALLOWED))
        if self.overfit > 0 and self.last is not None:
            self.floor = max(self.floor, self.last / _FLOOR_START)
        self.floor *= math.exp(_GAP_GAIN * self.overfit)


def _clipped_log(ratio: float) -> float:
    return min(max(math.log(ratio or _TINY_LOSS), -_GAP_CLIP), _GAP_CLIP)


def is_lost_in_rounding(damping: float, eps: float, weights: int) -> bool:
    """Whether the normal equations in this precision would be singular."""
    return damping < _ROUNDING_MARGIN * eps * weights**0.5


class DampingSearch:
    """The values of λ that one iteration tries. After each, the caller says what went wrong."""

    def __init__(self, damping: float, eps: float) -> None:
        self.damping, self._eps = damping, eps
        self.rejections: list[Rejection] = []
        self.was_singular = False
        self._growth = float(_INCREASE)

    def __iter__(self) -> Iterator[float]:
        for _ in range(_MOST_TRIALS):
            yield self.damping

    def raise_for_singular_matrix(self) -> None:
        self.damping = max(_SINGULAR_GROWTH * self.damping, self._eps**2)
        self.was_singular = True

    def raise_for(self, rejection: Rejection) -> None:
        """Nielsen's rule: the growth itself doubles with each rejection."""
        self.rejections.append(rejection)
        self.damping *= self._growth
        self._growth *= 2

    def lower_if_possible(self, is_small_fit: bool) -> bool:
        """Lower λ after a step that predicts only rounding, since the damping alone may hide a decrease.

        Below eps, a slope of mere rounding along redundant parameters would get a long step. In a small fit
        λ stays above that, and the test of a minimum looks beyond it.
        """
        least = _HIDING_DECREASE * self._eps if is_small_fit else _LEAST
        if self.was_singular or self.damping <= least:
            return False
        self.damping /= _HIDING_DECREASE
        return True
