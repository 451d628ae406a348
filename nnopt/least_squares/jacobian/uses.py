"""The layer-wise fast path: a weight's Jacobian as outer products of output gradients and inputs.

For a use Z = A Wᵀ of a weight, the row of the Jacobian for one residual of sample n is Σ Δᵣ ⊗ Aᵣ over the rows r
of Z that belong to n, where Δ is that residual's gradient at Z. If each residual depends on the rows of its own
sample alone, one backward pass gives Δ for a residual of every sample at once.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nnopt.core.autograd.graph import Edge
from nnopt.least_squares.jacobian.gram import tiles

# The windows of a convolution are copied out this many elements at a time, to stay near the cache.
_PATCH_ELEMENTS = 2**21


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
    patches: Callable[[Tensor], Tensor] | None = None
    """For a convolution, turns inputs into (rows, groups, weights of a channel, positions)."""
    kernel: int = 1
    """The elements of a convolution's window."""
    by_columns: bool = False
    """Whether Z = W Aᵀ, whose columns are the rows of the formula."""
    interleaved: bool = False
    """Whether the rows go through all samples for each position, as in a sequence with time first."""
    places: Tensor | None = None
    """For rows in any other order, those of each sample. A place past the last row stands for zeros."""

    def repeats(self, samples: int) -> int:
        """The rows of one sample."""
        return self.rows // samples if self.places is None else self.places.shape[1]

    def rows_first(self, deltas: Tensor) -> Tensor:
        return deltas.mT if self.by_columns else deltas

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


def summed_products(factors: Sequence[Factors]) -> Tensor:
    """Σ Δ ⊗ A over the uses of a parameter and the rows of a sample, as (columns, samples, weights)."""
    terms = []
    linear: dict[bool, list[tuple[Tensor, Tensor]]] = {}
    for use, delta, inputs in factors:
        if inputs is None:
            terms.append(delta.sum(2) if delta.shape[2] > 1 else delta[:, :, 0])
        elif use.patches is not None:
            patch_elements = delta[0, 0].numel() // delta.shape[3] * inputs.shape[2] * use.kernel
            pieces = [
                _convolution_products(delta[:, tile], use.patches(inputs[tile].flatten(0, 1)))
                for tile in tiles(len(inputs), _PATCH_ELEMENTS // patch_elements)
            ]
            terms.append(pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1))
        else:
            linear.setdefault(use.flipped, []).append((delta, inputs))
    for flipped, pairs in linear.items():  # joined, so that one product sums over all the uses
        delta, inputs = torch.cat([pair[0] for pair in pairs], 2), torch.cat([pair[1] for pair in pairs], 1)
        columns, samples, repeats, outputs = delta.shape
        products = delta.permute(1, 0, 3, 2).reshape(samples, -1, repeats) @ inputs
        products = products.view(samples, columns, outputs, -1)
        terms.append((products.mT if flipped else products).flatten(2).transpose(0, 1))
    return sum(terms[1:], terms[0])


def _convolution_products(delta: Tensor, patches: Tensor) -> Tensor:
    (columns, samples, repeats), (rows, groups, _, positions) = delta.shape[:3], patches.shape
    grouped = delta.reshape(columns, rows, groups, -1, positions).permute(1, 2, 0, 3, 4)
    products = grouped.reshape(rows, groups, -1, positions) @ patches.mT
    products = products.view(samples, repeats, groups, columns, -1).permute(3, 0, 1, 2, 4)
    return (products.sum(2) if repeats > 1 else products).reshape(columns, samples, -1)
