"""How many buckets a sketch gets, and what it costs. Costs are counted, not timed, so that runs can be repeated."""

from dataclasses import dataclass
from typing import NamedTuple

import torch

from nnopt.core.records import Record

LEAST_BUCKETS = 128  # fewer would save nothing beside the passes through the network
_FIRST_BUCKETS = 256
_BUCKETS_PER_DIMENSION = (
    6  # with this many for each effective dimension, a step's error is a sixth of its gain
)
_CROWDED = 0.5  # with more effective dimensions to a bucket, the sketch is what limits the step
_FEW_RESIDUALS = 10  # with fewer residuals to an effective dimension, a step can overfit them
_SLOW_PROGRESS = 0.25  # an iteration that gains more than this share of the loss is worth its price
_GROWTH = 1.2  # a sketch that is larger by this factor makes the solve nearly twice as dear
_PASSES_OF_ITERATION = 6  # the closure, Δ, the buckets and the trials, in backward passes

_COLUMNS_PER_BUCKET = 6  # with fewer, the columns that are left out slow the run down more than they save
_FREE_GRAM_COST = 2e9  # a Gram matrix that takes fewer multiplications keeps every column
_COST_OF_ENTRY = 500  # multiplications to write and rotate one entry of SJ
_SQUARE_MATRICES = 3  # the Gram matrix, its factor and their workspace
_BUDGET_FOR_SKETCH = 0.75  # the rest of the memory is for the factors of the term that is being added


def kept_columns(buckets: int, weights: int) -> int:
    return min(weights, max(_COLUMNS_PER_BUCKET * buckets, int(_FREE_GRAM_COST / buckets**2)))


def sketch_cost(buckets: int, weights: int) -> float:
    """The multiplications of the solve."""
    return _COST_OF_ENTRY * buckets * weights + buckets**2 * kept_columns(buckets, weights) + buckets**3 / 3


def sketch_bytes(buckets: int, weights: int, dtype: torch.dtype) -> float:
    solve = buckets * kept_columns(buckets, weights) + _SQUARE_MATRICES * buckets**2
    return (buckets * weights * dtype.itemsize + solve * torch.float64.itemsize) / _BUDGET_FOR_SKETCH


def is_crowded(buckets: int, dimension: float) -> bool:
    return dimension > _CROWDED * buckets


class Work(NamedTuple):
    """The work of making a sketch of one Jacobian."""

    weights: int
    pass_cost: float
    """The multiplications that take as long as a backward pass."""
    general_passes: float
    """The backward passes for the weights that are off the layer-wise path."""
    mixing_cost: float = 0.0
    """The multiplications for the rows that mix their samples."""


@dataclass
class Sketching(Record):
    key = "sketching"

    buckets: int = _FIRST_BUCKETS
    """The rows that the next sketch should have. The budget may allow fewer."""
    draws: int = 0
    """The sketches used so far. It seeds the next, and so is all the state that their random numbers have."""
    can_overfit: bool = False

    def note_step(self, residuals: int, dimension: float) -> None:
        self.draws += 1
        self.can_overfit = residuals < _FEW_RESIDUALS * dimension

    def resize(self, used: int, dimension: float, work: Work, progress: float) -> None:
        """Choose the next size, after a step with ``used`` buckets that gained the share ``progress`` of the loss.

        The sketch follows the effective dimension for as long as its solve costs less than the rest of an iteration.
        It grows beyond that only when it holds the run back.
        """
        affordable, rest = LEAST_BUCKETS, _PASSES_OF_ITERATION * work.pass_cost + work.mixing_cost
        while sketch_cost(int(affordable * _GROWTH), work.weights) <= rest:
            affordable = int(affordable * _GROWTH)
        is_limiting = is_crowded(used, dimension) and progress < _SLOW_PROGRESS
        most = max(affordable, used * _GROWTH if is_limiting else used)
        self.buckets = int(max(LEAST_BUCKETS, min(_BUCKETS_PER_DIMENSION * dimension, most)))
