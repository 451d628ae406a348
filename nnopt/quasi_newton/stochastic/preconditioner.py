"""What the loop of stochastic L-BFGS asks of one parameter's block of the initial matrix H₀."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from nnopt.core.flat import norm
from nnopt.core.records import Record
from nnopt.quasi_newton.stochastic.scalars import Scalar, is_known, times, where, widened

BASE_RATE = 0.015
"""How far a full step moves a weight of the usual size, if its gradient never changes."""
# A weight of the usual size has this root mean square.
_USUAL_WEIGHT = 0.05
# The weights' size counts as at least this over the root of a row's length, for a layer that starts at zero.
_LEAST_WEIGHT = 0.3

MOMENTUM = 0.8
"""The share of its old value that the running mean of the gradients keeps in a step."""


@dataclass
class Gradient:
    """A parameter's gradient, as a real and dense tensor of at least float32."""

    values: Tensor
    norm: Scalar = 0.0
    """Where it is 0, the parameter rests: its weights and its means stay as they are."""
    rows: Tensor | None = None
    """The rows of the parameter that the values are for, or None for all of it."""
    was_sparse: bool = False

    touched: Tensor | None = None
    """Which of the rows are not zero, if they have not been picked out."""

    def scaled(self, factor: Scalar) -> "Gradient":
        if is_known(factor) and factor == 1:
            return self
        length = where(factor != 0, self.norm * abs(factor), 0.0)
        return Gradient(times(self.values, factor), length, self.rows, self.was_sparse, self.touched)


class Slopes(NamedTuple):
    """How fast the batch's loss falls along two full steps, for its gradient g."""

    along_last_step: Scalar = 0.0
    """The slope gᵀH₀m, where m is from the earlier batches. Its noise has the mean zero."""
    along_own_step: Scalar = 0.0
    """The slope gᵀH₀g, which noise raises."""


@dataclass
class Preconditioner(Record):
    """One parameter's block of H₀ and its running mean m.

    The methods get the parameter as ``weights``, a real tensor.
    """

    rate: float = BASE_RATE
    """The learning rate that AdamW would need for steps of this length."""
    steps: Scalar = 0
    is_warming_up: bool = True
    """Whether the parameter has yet to take a step of full length."""
    made_for: list[int | str] = field(default_factory=list)
    """The shape and the options from which this kind was chosen."""

    @property
    def has_begun(self) -> bool:
        """Whether it has observed a gradient."""
        return not is_known(self.steps) or self.steps > 0

    def steps_without_refresh(self) -> float:
        """Return how many of the next steps surely need none of its numbers on the host."""
        return math.inf if self.has_begun else 0

    def gather(self, gradient: Tensor, is_deferred: bool) -> Gradient:
        """Return the part of ``.grad`` that the other methods need, without its norm. It changes no state."""
        raise NotImplementedError

    def observe(self, weights: Tensor, gradient: Gradient) -> Slopes:
        """Add a gradient to the running means. The slopes are zero once the warm-up is over."""
        raise NotImplementedError

    def adapt_rate(self, weights: Tensor, lr: float) -> None:
        """Change ``rate`` if it does not suit the weights."""

    def direction(self, gradient: Gradient) -> Tensor:
        """Return H₀m/rate, in the shape of the gradient's values."""
        raise NotImplementedError

    def move(self, weights: Tensor, gradient: Gradient, direction: Tensor, length: Scalar) -> None:
        """Subtract length·direction from the weights, wherever the gradient is not exactly zero."""
        raise NotImplementedError

    def decay(self, weights: Tensor, gradient: Gradient, share: Scalar) -> None:
        """Shrink the weights by this share. It comes before `move`, as in AdamW."""
        weights.mul_(1 - share)


def unset() -> Tensor:
    """Return an empty tensor, which fills a field until the first step."""
    return torch.empty(0)


def root_mean_square(weights: Tensor) -> float:
    return norm(weights.reshape(-1).to(torch.promote_types(weights.dtype, torch.float32))) / math.sqrt(
        weights.numel()
    )


def matrix_rate(weights: Tensor) -> float:
    """Return a weight matrix's first rate, which goes with the square root of the size of its weights."""
    row_length = weights.numel() / len(weights)
    size = max(root_mean_square(weights), _LEAST_WEIGHT / math.sqrt(row_length))
    return BASE_RATE * math.sqrt(size / _USUAL_WEIGHT)


def newest_weight(memory: float, steps: Scalar) -> Scalar:
    """Return the weight of the last term in a running mean that is corrected for its start at zero."""
    return (1 - memory) / (1 - memory ** widened(steps))
