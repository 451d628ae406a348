"""Sum rows of a Jacobian into buckets, straight from their factors.

The rows of a bucket are Δ ⊗ A for a few samples and uses, so their sum is one small matrix product. All buckets
together cost about one backward pass, however many they are.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nnopt.least_squares.jacobian.gram import tiles
from nnopt.least_squares.jacobian.uses import Factors, summed_products

# The factors of one tile of buckets, and its sums, are this small so that they are still in the cache when used.
_GATHERED_ELEMENTS = 2**19
_SUMMED_ELEMENTS = 2**21


class BucketRange(NamedTuple):
    """The rows that were assigned to a range of buckets, the same number to each."""

    buckets: slice
    rows: Tensor
    """Their numbers, as (rounds, buckets). Row j·samples + n is that of pass j and sample n."""

    def write_into(self, bucket_of_row: Tensor) -> None:
        bucket_of_row[self.rows] = torch.arange(
            self.buckets.start, self.buckets.stop, device=self.rows.device
        )


def bucket_ranges(
    order: Tensor, first_bucket: int, count: int, weights: Sequence["BucketSums"]
) -> Iterator[BucketRange]:
    """Assign the rows in this order, round robin, to ``count`` buckets; in tiles that suit these weights."""
    rounds, extra = divmod(len(order), count)
    whole = order[: rounds * count].view(rounds, count)
    row_elements = max((weight.row_elements for weight in weights), default=1)
    size = max((weight.size for weight in weights), default=1)
    most = max(2, min(_GATHERED_ELEMENTS // ((rounds + 1) * row_elements), _SUMMED_ELEMENTS // size))
    longer = torch.cat([whole[:, :extra], order[None, rounds * count :]])
    for start, rows in ((first_bucket, longer), (first_bucket + extra, whole[:, extra:])):
        for tile in tiles(rows.shape[1], most):
            yield BucketRange(slice(start + tile.start, start + tile.stop), rows[:, tile].contiguous())


class _Side(NamedTuple):
    """One factor of one use, as a matrix with ``repeats`` rows in a row for each sample."""

    matrix: Tensor
    repeats: int
    is_delta: bool
    """Whether it is Δ, which has rows for each pass. A has them once."""


class BucketSums:
    """One weight's columns of the sums, and its part of Jᵀr on the way."""

    def __init__(self, factors: Sequence[Factors], size: int, samples: int) -> None:
        self.size, self._samples = size, samples
        self.gradient = factors[0].delta.new_zeros(size)
        self._multiplied = [each for each in factors if each.use.multiply is not None]
        self._vectors: list[_Side] = []
        self._products: dict[int, tuple[list[_Side], list[_Side]]] = {}  # by the width of the left factor
        self.row_elements = size * len(self._multiplied)
        for use, delta, inputs in factors:
            if use.multiply is not None:
                continue
            repeats = delta.shape[2]
            sides = [_Side(delta.reshape(-1, delta.shape[3]), repeats, True)]
            if inputs is None:
                self._vectors += sides
            else:
                sides.insert(0 if use.flipped else 1, _Side(inputs.flatten(0, 1), repeats, False))
                for found, side in zip(self._products.setdefault(sides[0].matrix.shape[1], ([], [])), sides):
                    found.append(side)
            self.row_elements += repeats * sum(side.matrix.shape[1] for side in sides)

    def of(
        self, assigned: BucketRange, residuals: Tensor | None, multipliers: Tensor | None = None
    ) -> Tensor:
        """The sums, as (buckets, size), of the rows times their ``multipliers``.

        With the rows' residuals, it adds those rows' part to `gradient`.
        """
        rows, buckets = assigned.rows.flatten(), assigned.rows.shape[1]
        samples = rows % self._samples
        sums = []
        for lefts, rights in self._products.values():
            left, right = (_gathered(sides, rows, samples) for sides in (lefts, rights))
            narrower = left if left.shape[2] < right.shape[2] else right
            if multipliers is not None:
                narrower.mul_(multipliers[:, None])
            by_bucket = [side.view(-1, buckets, side.shape[2]).transpose(0, 1) for side in (left, right)]
            sums.append(torch.bmm(by_bucket[0].mT, by_bucket[1]).flatten(1))
            if residuals is not None:
                narrower.mul_(residuals[:, None])
                self.gradient.view(left.shape[2], -1).addmm_(left.flatten(0, 1).T, right.flatten(0, 1))
        for dense in self._dense_rows(rows, samples):
            if multipliers is not None:
                dense = dense * multipliers[:, None]
            sums.append(dense.reshape(-1, buckets, self.size).sum(0))
            if residuals is not None:
                self.gradient.addmv_(dense.T, residuals)
        return sum(sums[1:], sums[0])

    def _dense_rows(self, rows: Tensor, samples: Tensor) -> Iterator[Tensor]:
        if self._vectors:
            gathered = _gathered(self._vectors, rows, samples)
            yield gathered[0] if len(gathered) == 1 else gathered.sum(0)
        for use, delta, inputs in self._multiplied:
            assert inputs is not None
            yield summed_products([Factors(use, delta.flatten(0, 1)[rows][None], inputs[samples])])[0]


def _gathered(sides: Sequence[_Side], rows: Tensor, samples: Tensor) -> Tensor:
    """These rows of the factors, as (uses and repeats, rows, width)."""
    repeats = [side.repeats for side in sides]
    gathered = sides[0].matrix.new_empty(sum(repeats), len(rows), sides[0].matrix.shape[1])
    for side, own in zip(sides, gathered.split(repeats)):
        places = rows if side.is_delta else samples
        if side.repeats > 1:
            places = (
                places * side.repeats + torch.arange(side.repeats, device=rows.device)[:, None]
            ).flatten()
        torch.index_select(side.matrix, 0, places, out=own.flatten(0, 1))
    return gathered
