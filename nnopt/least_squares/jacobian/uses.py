"""The layer-wise fast path: a weight's Jacobian as outer products of output gradients and inputs.

For a use Z = A Wᵀ of a weight, the row of the Jacobian for one residual of sample n is Σ Δᵣ ⊗ Aᵣ over the rows r
of Z that belong to n, where Δ is that residual's gradient at Z. If each residual depends on the rows of its own
sample alone, one backward pass gives Δ for a residual of every sample at once.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nnopt.core.autograd.graph import Edge
from nnopt.core.flat import real_pairs
from nnopt.least_squares.jacobian.gram import tiles

_FEW_PRODUCTS = 8  # up to this many outer products are summed faster one by one than by small matrix products


class Use(NamedTuple):
    """One place where a parameter enters the graph."""

    edge: Edge
    """Z, at which Δ is taken."""
    rows: int
    inputs: Tensor | None = None
    """A, with the rows first. None for a bias or a gain."""
    to_delta: Callable[[Tensor], Tensor] | None = None
    """Turns a stack of gradients at Z into a stack of Δ, if they are not that already."""
    flipped: bool = False
    """Whether the parameter is stored as (inputs, outputs)."""
    multiply: Callable[[Tensor, Tensor], Tensor] | None = None
    """For a layer whose rows of J are no plain outer products, makes them from the `Factors`' Δ and A."""
    row_dim: int = 0
    """The dimension of Z that holds the rows of the formula. It is 1 for Z = W Aᵀ."""
    interleaved: bool = False
    """Whether the rows go through all samples for each position, as in a sequence with time first."""
    places: Tensor | None = None
    """For rows in any other order, those of each sample. A place past the last row stands for zeros."""
    axis: int = 0
    """The dimension of the term along which those samples lie."""

    def repeats(self, samples: int) -> int:
        """The rows of one sample."""
        return self.rows // samples if self.places is None else self.places.shape[1]

    def rows_first(self, deltas: Tensor) -> Tensor:
        """A stack of gradients at Z, with the rows first in each, and complex numbers as real pairs."""
        return real_pairs(deltas.movedim(1 + self.row_dim, 1) if self.row_dim else deltas)

    def by_sample(self, tensor: Tensor, samples: int, dim: int) -> Tensor:
        """Split the dimension of the rows into (samples, rows of a sample)."""
        if self.places is not None:
            padded = torch.cat([tensor, torch.zeros_like(tensor.narrow(dim, 0, 1))], dim)
            return padded.index_select(dim, self.places.flatten()).unflatten(dim, self.places.shape)
        if self.interleaved:
            return tensor.unflatten(dim, (-1, samples)).transpose(dim, dim + 1)
        return (
            tensor.unsqueeze(dim + 1)
            if tensor.shape[dim] == samples
            else tensor.unflatten(dim, (samples, -1))
        )


class Factors(NamedTuple):
    """A use's Δ as (columns, samples, rows of a sample, ...), and its A as (samples, rows of a sample, ...)."""

    use: Use
    delta: Tensor
    inputs: Tensor | None

    def of_samples(self, tile: slice | Tensor) -> "Factors":
        return Factors(self.use, self.delta[:, tile], None if self.inputs is None else self.inputs[tile])

    @property
    def matrix_shape(self) -> tuple[int, int] | None:
        """The shape in which the weight is stored, if its rows of J are plain outer products."""
        if self.inputs is None or self.use.multiply is not None:
            return None
        outputs, inputs = self.delta.shape[3], self.inputs.shape[2]
        return (inputs, outputs) if self.use.flipped else (outputs, inputs)

    def along_samples(self) -> Iterator[tuple[Tensor, Tensor]]:
        """For each row of a sample, the two factors of that matrix, as (side, columns or 1, samples)."""
        assert self.inputs is not None
        deltas, inputs = self.delta.permute(2, 3, 0, 1), self.inputs.permute(1, 2, 0)[:, :, None]
        pair = deltas.contiguous(), inputs.contiguous()
        return zip(*(pair[::-1] if self.use.flipped else pair))


def summed_products(factors: Sequence[Factors]) -> Tensor:
    """Σ Δ ⊗ A over the uses of a parameter and the rows of a sample, as (columns, samples, weights)."""
    terms = []
    linear: dict[bool, list[tuple[Tensor, Tensor]]] = {}
    for use, delta, inputs in factors:
        if inputs is None:
            terms.append(delta.sum(2) if delta.shape[2] > 1 else delta[:, :, 0])
        elif use.multiply is not None:
            terms.append(use.multiply(delta, inputs))
        else:
            linear.setdefault(use.flipped, []).append((delta, inputs))
    for flipped, pairs in linear.items():  # joined, so that one product sums over all the uses
        delta, inputs = torch.cat([pair[0] for pair in pairs], 2), torch.cat([pair[1] for pair in pairs], 1)
        columns, samples, repeats, outputs = delta.shape
        products = delta.permute(1, 0, 3, 2).reshape(samples, -1, repeats) @ inputs
        products = products.view(samples, columns, outputs, -1)
        terms.append((products.mT if flipped else products).flatten(2).transpose(0, 1))
    return sum(terms[1:], terms[0])


def is_multiplied_whole(uses: Sequence[Use], samples: int) -> bool:
    """Whether `dense_columns` makes all of a weight's columns before it hands out the first."""
    return any(use.multiply for use in uses) or sum(use.repeats(samples) for use in uses) > _FEW_PRODUCTS


def dense_columns(factors: Sequence[Factors], most: int) -> Iterator[Tensor]:
    """`summed_products` as (weights, columns, samples), in pieces of about ``most`` weights."""
    shapes = {each.matrix_shape for each in factors}
    is_whole = is_multiplied_whole([each.use for each in factors], factors[0].delta.shape[1])
    if len(shapes) > 1 or (shape := shapes.pop()) is None or is_whole:
        yield from summed_products(factors).permute(2, 0, 1).split(most)
        return
    pairs = [pair for each in factors for pair in each.along_samples()]
    for tile in tiles(shape[0], most // shape[1]):
        total = pairs[0][0][tile, None] * pairs[0][1]
        for left, right in pairs[1:]:
            total.addcmul_(left[tile, None], right)
        yield total.flatten(0, 1)
