"""Curvature pairs that need no second evaluation, and the L-BFGS direction that they give.

The weights and the gradients are averaged over windows of a few steps. On a quadratic loss, the mean gradient is the
gradient at the mean weights, with less noise. So two windows give a pair: s and y are the differences of their means.

Pairs from one symmetric Hessian have s₁ᵀy₂ = s₂ᵀy₁, and pairs made of noise do not. They are used only while that
nearly holds. While it clearly does not, no means are taken for a time, so noisy training pays next to nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nnopt.core.records import Record, Records
from nnopt.quasi_newton.history import CurvatureHistory
from nnopt.quasi_newton.stochastic.blocks import ParameterBlock
from nnopt.quasi_newton.stochastic.dense import Diagonal
from nnopt.quasi_newton.stochastic.scalars import Scalar, is_known, minimum, norms_of, reaches, times, where
from nnopt.quasi_newton.stochastic.step_size import adapted_step_factor

PAIR_INTERVAL = 5
_HISTORY_SIZE = 10
# The pairs and the windows may take this many bytes together.
_MEMORY_BUDGET = 2**28
# The windows hold this many vectors of all the weights.
_WINDOW_VECTORS = 6

# Pairs are used below the first asymmetry, and no means are taken for a time above the second. Minibatches of a few
# dozen samples give 0.3 to 0.5.
_LOW_ASYMMETRY, _HIGH_ASYMMETRY = 0.15, 0.3
# The asymmetry and γ keep this share of their old values at each pair.
_MEMORY = 0.75
# γ is this many times sᵀy/yᵀH₀y. That ratio reflects the steep directions, and momentum keeps a longer step stable.
_GAMMA_FACTOR = 3.0
# These are the first and the largest trust radius, in full steps.
_FIRST_TRUST, _MOST_TRUST = 0.3, 3.0


@dataclass
class PairCounts(Record):
    """The counts and the trust radius. They outlast a pause, or a change of the parameters that have gradients."""

    key = "pair_counts"

    steps: Scalar = 0
    resting_until: int = 0
    """The step at which means are taken again, or 0 while they are."""
    kept: int = 0
    skipped: int = 0
    trust: float = _FIRST_TRUST
    """The longest step that the pairs may ask for."""

    def steps_without_refresh(self) -> float:
        return self.resting_until - 1 - self.steps if self.resting_until else math.inf


@dataclass
class Windows(Record):
    """The averages of the weights and the gradients over windows of steps, from which the pairs are made."""

    key = "windows"

    steps: Scalar = 0
    x_sum: Tensor | None = None
    gradient_sum: Tensor | None = None
    """The sums of the weights and of the gradients over the current window."""
    x: Tensor | None = None
    gradient: Tensor | None = None
    """The means of the weights and of the gradients over the last full window."""
    s: Tensor | None = None
    y: Tensor | None = None
    """The last pair."""
    asymmetry: float = (_LOW_ASYMMETRY + _HIGH_ASYMMETRY) / 2
    gamma: float = 1.0
    """The factor γ of H₀. It lets the steps shrink with the gradient, which H₀ alone does not."""


def history_size(blocks: Sequence[ParameterBlock], asked: int | None) -> int:
    if asked is not None:
        return asked
    vector = sum(block.gradient.values.nbytes for block in blocks)
    return min(_HISTORY_SIZE, max(0, (_MEMORY_BUDGET // vector - _WINDOW_VECTORS) // 2))


class SecantPairs:
    """Makes and applies the curvature pairs during one step.

    The blocks make up one vector, and their preconditioners are `Diagonal` or extend it.
    """

    def __init__(
        self,
        blocks: Sequence[ParameterBlock],
        moves: Scalar,
        records: Records,
        counts: PairCounts,
        capacity: int,
    ) -> None:
        """``moves`` says whether any of the blocks does."""
        self._blocks, self._moves, self._counts = blocks, moves, counts
        self._initial = [
            block.preconditioner for block in blocks if isinstance(block.preconditioner, Diagonal)
        ]
        self._windows, self._history = records[Windows], records[CurvatureHistory].with_capacity(capacity)

    def observe_and_correct(self, interval: int, is_noise_free: bool) -> dict[Tensor, Tensor]:
        """Learn from this step, and return the direction of each parameter, if the pairs affect them."""
        self._observe(interval, is_noise_free)
        return dict(zip((block.param for block in self._blocks), self._directions() or ()))

    def _observe(self, interval: int, is_noise_free: bool) -> None:
        """Add this step's weights and gradients to the window, if any weight moves. A full window makes a pair."""
        windows, moves = self._windows, self._moves
        x = self._joined([block.weights for block in self._blocks])
        x = x if is_known(moves) else x.mul_(moves)
        gradient = self._joined([block.gradient.values for block in self._blocks])
        if windows.x_sum is not None and windows.gradient_sum is not None:
            x, gradient = x.add_(windows.x_sum), gradient.add_(windows.gradient_sum)
        windows.x_sum, windows.gradient_sum = x, gradient
        windows.steps = windows.steps + moves
        if not reaches(windows.steps, interval):
            return

        last_x, last_gradient = windows.x, windows.gradient
        windows.x, windows.gradient = x.div_(windows.steps), gradient.div_(windows.steps)
        windows.steps, windows.x_sum, windows.gradient_sum = 0, None, None
        if last_x is not None and last_gradient is not None:
            s = x - last_x
            has_risen = (
                s.dot(gradient + last_gradient).item() > 0
            )  # the trapezoid rule for the change of loss
            self._learn(s, gradient - last_gradient, has_risen, is_noise_free)

    def steps_without_refresh(self, interval: int) -> int:
        return interval - 1 - self._windows.steps

    def _learn(self, s: Tensor, y: Tensor, has_risen: bool, is_noise_free: bool) -> None:
        windows, counts = self._windows, self._counts
        if windows.s is not None and windows.y is not None:
            windows.asymmetry += (1 - _MEMORY) * (_asymmetry(windows.s, windows.y, s, y) - windows.asymmetry)
        windows.s, windows.y = s, y

        if windows.asymmetry < _LOW_ASYMMETRY or is_noise_free:
            counts.trust = adapted_step_factor(counts.trust, has_risen, _MOST_TRUST)
            if self._history.add(s, y) is None:
                counts.skipped += 1
                return
            # With a snapshot the noise grows with the steps, and longer ones would keep it up.
            factor = 1.0 if is_noise_free else _GAMMA_FACTOR
            gamma = factor * s.dot(y).item() / (y.dot(self._times_initial(y)).item() or math.inf)
            windows.gamma = min(1.0, windows.gamma**_MEMORY * (gamma or windows.gamma) ** (1 - _MEMORY))
            return

        self._history.clear()
        counts.skipped, counts.trust = counts.skipped + 1, _FIRST_TRUST
        windows.gamma = min(1.0, 2 * windows.gamma)  # not at once: the noise may be rounding, at a minimum
        if windows.asymmetry > _HIGH_ASYMMETRY and windows.gamma == 1:
            counts.resting_until = counts.steps + counts.steps // 2
            windows.reset()

    def _directions(self) -> list[Tensor] | None:
        """Return Hm for each block, divided by its rate, or None if the pairs change nothing."""
        gamma, self._counts.kept = self._windows.gamma, len(self._history)
        if not len(self._history) and gamma == 1:
            return None
        mean = self._joined([initial.mean_gradient() for initial in self._initial])
        step = self._history.matvec(mean, lambda vector: self._times_initial(vector).mul_(gamma))
        (length,) = norms_of([step], are_read=is_known(self._counts.steps))
        if is_known(length) and not math.isfinite(length):
            self._history.clear()
            return None
        full_length = math.hypot(*(initial.rate * initial.mean.numel() ** 0.5 for initial in self._initial))
        cut = minimum(1.0, self._counts.trust * full_length / where(length > 0, length, 1.0))
        cut = where(length < math.inf, cut, 0.0)
        parts = zip(self._split(step), self._blocks)
        return [
            times(part, cut / block.preconditioner.rate, out=part).view_as(block.weights)
            for part, block in parts
        ]

    def _times_initial(self, vector: Tensor) -> Tensor:
        return self._joined(
            [initial.times(part) for initial, part in zip(self._initial, self._split(vector))]
        )

    def _joined(self, tensors: Sequence[Tensor]) -> Tensor:
        """Join the tensors into one vector of at least float32, on the first block's device."""
        like = self._blocks[0].gradient.values
        return torch.cat([tensor.flatten().to(like) for tensor in tensors])

    def _split(self, vector: Tensor) -> list[Tensor]:
        parts = vector.split_with_sizes([block.weights.numel() for block in self._blocks])
        return [part.to(block.gradient.values) for part, block in zip(parts, self._blocks)]


def _asymmetry(last_s: Tensor, last_y: Tensor, s: Tensor, y: Tensor) -> float:
    """Return how far s₁ᵀy₂ is from s₂ᵀy₁. It is 0 for pairs from one symmetric matrix, and at most 1."""
    mismatch = abs(s.dot(last_y).item() - last_s.dot(y).item())
    curvature = abs(s.dot(y).item()) + abs(last_s.dot(last_y).item())
    return mismatch / max(curvature, mismatch) if mismatch else 0.0
