"""The preconditioners for a parameter whose gradient is mostly not zero.

`Diagonal` is Adam's. `Kronecker` is the same in the eigenvectors of a weight matrix's two Kronecker factors, as in SOAP
(Vyas et al., 2024). The eigenvectors change slowly, so they are refreshed seldom, and the diagonal follows each step.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from nnopt.quasi_newton.stochastic.eigenbasis import Eigenbasis, blockwise
from nnopt.quasi_newton.stochastic.preconditioner import (
    MOMENTUM,
    Gradient,
    Preconditioner,
    Slopes,
    newest_weight,
    root_mean_square,
    unset,
)
from nnopt.quasi_newton.stochastic.scalars import (
    Scalar,
    add_product_,
    is_known,
    is_multiple,
    maximum,
    may_hold,
    minimum,
    reaches,
    scalar_of,
    where,
)

# The mean square keeps this share of its old value in a step.
_SQUARE_MEMORY = 0.95
# The divisor is at least this share of the parameter's typical gradient, so that rounding errors get no long step.
_DIAGONAL_FLOOR = 1e-3

# The Kronecker factors are updated once in this many steps.
_FACTOR_INTERVAL = 2
# The eigenvectors are refreshed once in this many steps. Early in a run, the interval is half the steps so far.
_REFRESH_INTERVAL = 40
# Each time that this many steps have passed, both intervals grow by their first length.
_INTERVAL_GROWTH_STEPS = 250
# The intervals grow to at most this many times their first length.
_MOST_INTERVAL_MULTIPLIER = 4

# The rate changes once in this many steps, which is about the memory of the running mean.
_RATE_INTERVAL = 5
# Beyond this many steps, the rate falls like 1/√steps.
_RATE_HORIZON = 500
# The rate grows while mean²/square exceeds this. Pure noise gives a little less, (1 − MOMENTUM)/(1 + MOMENTUM).
_NOISE_SIGNAL_SHARE = 0.12
# Until the weights have grown to this many times their first size, that size is taken to show their scale.
_LEAST_WEIGHT_GROWTH = 3.0
# The rate stays below this, so that a loss without a lower bound does not overflow the weights.
_MOST_RATE = 1e4


@dataclass
class Diagonal(Preconditioner):
    """Adam's preconditioner, which divides each element by the root of its running mean square."""

    key = "diagonal"

    mean: Tensor = field(default_factory=unset)
    square: Tensor = field(default_factory=unset)
    """Running means of the gradient and of its square, in the coordinates that `_rotate` gives."""
    typical_square: Scalar = 0.0
    highest_square: Scalar = 0.0
    """The mean of ``square``, and the highest that it has been."""
    first_rate: float = 0.0
    first_size: float = 0.0
    """The rate and the weights' root mean square at the first step."""

    def steps_without_refresh(self) -> float:
        return min(super().steps_without_refresh(), _RATE_INTERVAL - 1 - self.steps % _RATE_INTERVAL)

    def gather(self, gradient: Tensor, is_deferred: bool) -> Gradient:
        return Gradient(gradient.to_dense() if gradient.is_sparse else gradient)

    def observe(self, weights: Tensor, gradient: Gradient) -> Slopes:
        if not self.has_begun:
            self._allocate(gradient.values)
            self.first_rate, self.first_size = self.rate, root_mean_square(weights)
        moves = gradient.norm > 0
        self.steps = self.steps + moves
        rotated = self._adapt_coordinates(gradient.values, moves)

        weight = newest_weight(_SQUARE_MEMORY, self.steps) * moves
        add_product_(self.square.mul_(1 - weight), rotated, rotated, weight)
        mean_square = gradient.norm**2 / rotated.numel()
        self.typical_square = self.typical_square + weight * (mean_square - self.typical_square)
        self.highest_square = maximum(self.highest_square, self.typical_square)
        slopes = self._slopes(rotated) if self.is_warming_up else Slopes()
        newest = where(moves, 1 - MOMENTUM, 0.0)
        self.mean.lerp_(rotated, newest if is_known(newest) else newest.to(rotated.dtype))
        return slopes

    def adapt_rate(self, weights: Tensor, lr: float) -> None:
        """Let the rate fall slowly, as a stepsize must in noise.

        Weights that have outgrown their first size get a higher one, for as long as their gradients agree. It is at
        most the way that they have come, times the share of the gradient that is left. So it stays low in a classifier
        that fits its data, whose gradients agree for ever.
        """
        if self.is_warming_up or not is_multiple(self.steps, _RATE_INTERVAL):
            return
        share_left = math.sqrt(self.typical_square / (self.highest_square or 1.0))
        most = min(
            (root_mean_square(weights) - _LEAST_WEIGHT_GROWTH * self.first_size) * share_left, _MOST_RATE
        )
        least = self.first_rate / math.sqrt(1 + self.steps / _RATE_HORIZON)
        if most > least:
            signal_share = root_mean_square(self._divided(self.mean)) ** 2
            self.rate *= (signal_share / _NOISE_SIGNAL_SHARE) ** min(lr, 1.0)
        self.rate = max(least, min(self.rate, most))

    def _slopes(self, rotated: Tensor) -> Slopes:
        scaled = self._divided(rotated).flatten()
        return Slopes(
            *(
                self.rate * scalar_of(scaled.dot(each.flatten()), like=self.steps)
                for each in (self.mean, rotated)
            )
        )

    def _divided(self, rotated: Tensor) -> Tensor:
        floor = maximum(_DIAGONAL_FLOOR * self.typical_square**0.5, torch.finfo(rotated.dtype).tiny ** 0.5)
        divisor = self.square.sqrt().add_(floor)
        return torch.div(rotated, divisor, out=divisor)

    def direction(self, gradient: Gradient) -> Tensor:
        return self._rotate_back(self._divided(self.mean)).view_as(gradient.values)

    def move(self, weights: Tensor, gradient: Gradient, direction: Tensor, length: Scalar) -> None:
        add_product_(weights, direction, gradient.values.sign().abs_(), -length)

    def mean_gradient(self) -> Tensor:
        """Return the running mean m of the gradients, as a vector in the parameter's own coordinates."""
        return self._rotate_back(self.mean).flatten()

    def times(self, vector: Tensor) -> Tensor:
        """Return H₀·vector."""
        return self._rotate_back(self._divided(self._rotate(vector))).flatten().mul_(self.rate)

    # The coordinates, which a subclass may rotate

    def _allocate(self, like: Tensor) -> None:
        self.mean, self.square = like.new_zeros(like.shape), like.new_zeros(like.shape)

    def _adapt_coordinates(self, gradient: Tensor, moves: Scalar) -> Tensor:
        """Learn from the gradient if the parameter moves, and return it in the new coordinates."""
        return gradient

    def _rotate(self, tensor: Tensor) -> Tensor:
        return tensor.view_as(self.mean)

    def _rotate_back(self, rotated: Tensor) -> Tensor:
        return rotated


@dataclass
class Kronecker(Diagonal):
    """Adam's preconditioner in the eigenvectors of two Kronecker factors. A convolution's kernels count as rows.

    The rotated G is Q_columnsᵀ·(Q_rowsᵀ·G)ᵀ. It is transposed, so that neither product has to copy it.
    """

    key = "kronecker"

    rows: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, Any] = field(default_factory=dict)
    """The fields of each side's `Eigenbasis`, which changes them in place."""
    next_refresh: int = 1

    @property
    def _interval_multiplier(self) -> Scalar:
        return minimum(1 + self.steps // _INTERVAL_GROWTH_STEPS, _MOST_INTERVAL_MULTIPLIER)

    def steps_without_refresh(self) -> float:
        return min(super().steps_without_refresh(), self.next_refresh - 1 - self.steps)

    def _allocate(self, like: Tensor) -> None:
        rows = next(length for length in like.shape if length > 1)
        columns = like.numel() // rows
        self.rows = vars(Eigenbasis.identity(rows, like))
        self.columns = vars(Eigenbasis.identity(columns, like))
        self.mean, self.square = like.new_zeros(columns, rows), like.new_zeros(columns, rows)

    def _adapt_coordinates(self, gradient: Tensor, moves: Scalar) -> Tensor:
        rotated, is_due = self._rotate(gradient), reaches(self.steps, self.next_refresh)
        observes = is_due or (moves & (self.steps % (_FACTOR_INTERVAL * self._interval_multiplier) == 0))
        if may_hold(observes):
            Eigenbasis(**self.rows).observe(rotated.T, observes)
            Eigenbasis(**self.columns).observe(rotated, observes)
        return self._refresh(rotated) if is_due else rotated

    def _refresh(self, rotated: Tensor) -> Tensor:
        """Find new eigenvectors, and carry the means over. Returns the gradient in the new coordinates."""
        self.next_refresh = self.steps + min(
            _REFRESH_INTERVAL * self._interval_multiplier, max(1, self.steps // 2)
        )
        row_rotation, column_rotation = (
            Eigenbasis(**self.rows).refresh(),
            Eigenbasis(**self.columns).refresh(),
        )

        def in_new_basis(matrix: Tensor, power: int = 1) -> Tensor:
            return blockwise(column_rotation**power, blockwise(row_rotation**power, matrix.T).T)

        self.mean = in_new_basis(self.mean)
        self.square = in_new_basis(self.square, power=2)  # variances of uncorrelated numbers add up so
        return in_new_basis(rotated)

    def _rotate(self, tensor: Tensor) -> Tensor:
        shape = self.mean.shape[::-1]
        matrix = tensor if tensor.shape == shape else tensor.reshape(*shape)
        return blockwise(self.columns["vectors"].mT, blockwise(self.rows["vectors"].mT, matrix).t())

    def _rotate_back(self, rotated: Tensor) -> Tensor:
        return blockwise(self.rows["vectors"], blockwise(self.columns["vectors"], rotated).t())
