"""A CountSketch of the Jacobian: SJ, where S assigns the rows to a few buckets and sums them with random signs.

(SJ)ᵀSJ is JᵀJ on average. It is close to it, beside the damping, once the buckets are a few times the effective
dimension (Clarkson and Woodruff, 2013). The terms are taken one at a time, and nothing of their factors is kept.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, SupportsFloat

import torch
from torch import Tensor

from nnopt.core.devices import add_at_
from nnopt.core.flat import FlatView
from nnopt.core.host import later
from nnopt.core.memory import large_zeros
from nnopt.least_squares.jacobian.blocks import Block, Origin
from nnopt.least_squares.jacobian.buckets import BucketRange, BucketSums, bucket_ranges
from nnopt.least_squares.jacobian.uses import Factors, Use

_GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples keep the furthest apart, however many there are


class Hash(NamedTuple):
    """Where S sends some rows. Both tensors are in the order of the origins' residuals."""

    origins: Sequence[Origin]
    buckets: Tensor
    signs: Tensor


class RowSketch:
    """The sketch of the terms that have been added so far.

    Attributes:
        rows: SJ.
        residual: Sr.
        gradient: Jᵀr, which is exact.
        residual_squares: the parts of ‖r‖².
        count: the rows of J.
        pass_cost: roughly the work of a backward pass, in multiplications.
        mixing_cost: the work of summing rows that mix their samples.
        general_passes: the backward passes that the general path has taken.
    """

    def __init__(self, flat: FlatView, buckets: int, generator: torch.Generator) -> None:
        self._flat, self._generator = flat, generator
        self.rows = large_zeros(buckets, flat.size, flat.dtype, flat.device)
        self.residual = self.rows.new_zeros(buckets)
        self.gradient = self.rows.new_zeros(flat.size)
        self.residual_squares: list[SupportsFloat] = []
        self.pass_cost = self.mixing_cost = self.general_passes = 0.0
        self.count = 0
        self._hashes: list[Hash] = []
        self._large_terms = 0
        self._free_below = buckets

    @property
    def residual_square(self) -> float:
        return sum(map(float, self.residual_squares), 0.0)

    def add_block(self, block: Block) -> None:
        """Add rows that have been made in full, as for a dense solver."""
        count = len(block.residual)
        rows = torch.arange(count, device=self._flat.device)
        buckets, signs = torch.empty_like(rows), self.draw_signs((count,)).to(self.residual)
        weights = []
        for part in block.parts:
            delta = (part.delta * signs.view(*part.delta.shape[:2], 1)).unsqueeze(2)
            inputs = None if part.inputs is None else part.inputs.unsqueeze(1)
            factors = Factors(Use((None, 0), delta.shape[1], flipped=part.flipped), delta, inputs)
            weights.append(BucketSums([factors], part.size, delta.shape[1]))
        for assigned in self.assign(rows, None, weights):
            assigned.write_into(buckets)
            for part, weight in zip(block.parts, weights):
                self.rows[assigned.buckets, part.span] += weight.of(assigned, None)
        self.gradient += block.rmatvec(block.residual)
        self.add_residuals(Hash(block.origins, buckets, signs), block.residual)

    def residual_at(self, term_gradients: Sequence[Tensor]) -> Tensor:
        """Sr at another point, where the loss has these gradients in the terms' tensors."""
        total = torch.zeros_like(self.residual)
        for origins, buckets, signs in self._hashes:
            residual = torch.cat([origin.residual(term_gradients) for origin in origins]).to(total)
            add_at_(total, 0, buckets, residual * signs)
        return total

    def assign(
        self, rows: Tensor, factors: Sequence[Factors] | None, weights: Sequence[BucketSums]
    ) -> Iterator[BucketRange]:
        """Assign these rows to buckets.

        Two rows in one bucket hide a direction, if each is the only one to know its own. Such rows lie at shocks
        and boundaries. So small terms get buckets to themselves, and the longest rows of a large one are assigned in
        the same round.
        """
        size = len(self.rows)
        if len(rows) <= size:
            if len(rows) > self._free_below:
                self._free_below = size  # none are left to itself, so it starts again from the top
            self._free_below -= len(rows)
            return bucket_ranges(rows[self._permutation(len(rows))], self._free_below, len(rows), weights)

        order = rows[self._permutation(len(rows))]
        if factors is not None:  # one layer's Δ is enough to rank the rows
            squares = sum(torch.linalg.vector_norm(each.delta.flatten(2), dim=2).square() for each in factors)
            longest = torch.as_tensor(squares, device=rows.device).flatten()[order].topk(size // 2).indices
            order = torch.cat([order[longest], _without(order, longest)])
            # Each large term puts its longest rows into other buckets than the last one did.
            order[:size] = order[:size].roll(int(self._large_terms * _GOLDEN_RATIO % 1 * size))
        self._large_terms += 1
        return bucket_ranges(order, 0, size, weights)

    def draw_buckets(self, count: int) -> Tensor:
        """A bucket for each of so many rows, of whose lengths nothing is known."""
        rows = torch.arange(count, device=self._flat.device)
        buckets = torch.empty_like(rows)
        for assigned in self.assign(rows, None, []):
            assigned.write_into(buckets)
        return buckets

    def add_columns(self, target: Tensor, columns: dict[int, Tensor]) -> None:
        for index, own in columns.items():
            target[:, self.span(index)].add_(own.to(target))

    def add_residuals(self, where: Hash, residual: Tensor) -> None:
        self._hashes.append(where)
        add_at_(self.residual, 0, where.buckets, residual * where.signs)
        self.residual_squares.append(later(residual.dot(residual)))
        self.count += len(residual)

    def span(self, index: int) -> slice:
        return slice(*self._flat.offsets[index : index + 2])

    def draw_signs(self, shape: Sequence[int]) -> Tensor:
        return random_signs(shape, self._generator)

    def _permutation(self, count: int) -> Tensor:
        return torch.randperm(count, generator=self._generator, device="cpu").to(self._flat.device)


def _without(items: Tensor, places: Tensor) -> Tensor:
    """The items that are not at these places, in their order. A mask as an index would wait for a GPU."""
    is_kept = torch.ones_like(items).index_fill_(0, places, 0)
    ranks = is_kept.cumsum(0).mul_(is_kept)  # from 1, so the others all land in one spare element
    return items.new_empty(len(items) - len(places) + 1).scatter_(0, ranks, items)[1:]


def random_signs(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    """Random ±1. They are drawn on the CPU, so that they do not depend on the device."""
    return torch.randint(2, tuple(shape), generator=generator, dtype=torch.int8, device="cpu").mul_(2).sub_(1)
