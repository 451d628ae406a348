"""The columns of a term's Jacobian for the parameters that are off the layer-wise path."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from nnopt.core.autograd.derivatives import batch_width, batched
from nnopt.core.flat import FlatView
from nnopt.least_squares.jacobian.interface import TermGraph
from nnopt.least_squares.jacobian.products import Products

_MOST_DENSE_ELEMENTS = 2**24  # if whole columns would be larger, the buckets are summed by backward passes


class GeneralRows:
    """Rows of J for some parameters, by plain backward passes. Each result has one piece for each parameter."""

    def __init__(self, graph: TermGraph, indices: list[int]) -> None:
        flat = graph.flat
        self._sizes = [flat.sizes[index] for index in indices]
        self.size = sum(self._sizes)
        self._nodes = graph.consumers
        self.passes = 0
        """The backward passes that `bucket_sums` has taken."""
        if indices:
            own = FlatView([flat.params[index] for index in indices])
            self._products = Products(graph.term, own, graph.custom_nodes)

    def pieces(self, scale: Tensor, samples: slice | Tensor, columns: slice) -> Sequence[Tensor]:
        """These rows, as (columns, samples, weights)."""
        if not self.size:
            return ()
        indices = torch.arange(scale.numel(), device=scale.device).view(scale.shape)[samples, columns]
        return self.of_elements(indices.T)

    def of_elements(self, indices: Tensor) -> Sequence[Tensor]:
        """The rows for these elements of the flattened term, in the shape of the indices."""
        if not self.size:
            return ()
        rows = self._products.rows(indices.flatten(), self._nodes)
        return rows.unflatten(0, indices.shape).split(self._sizes, -1)

    def gradients(self) -> Sequence[Tensor]:
        """Jᵀr, as one row."""
        return self._products.rmatvec(self._products.residual)[None].split(self._sizes, 1)

    def bucket_sums(self, buckets: Tensor, signs: Tensor) -> Iterator[tuple[Tensor, Sequence[Tensor]]]:
        """Signed rows, with the bucket to which each is to be added. ``buckets`` has one for each row of J.

        It takes a backward pass for each bucket; or for a few weights, as in an inverse problem, one for each weight.
        """
        products, filled = self._products, buckets.unique()
        is_narrow = 2 * self.size < len(filled) and self.size * len(buckets) <= _MOST_DENSE_ELEMENTS
        if is_narrow and products.has_matvec:
            rows = products.rows(torch.arange(len(buckets), device=buckets.device), self._nodes)
            self.passes += self.size
            yield buckets, (rows * signs[:, None].to(rows)).split(self._sizes, 1)
            return
        self.passes += len(filled)
        for chosen in filled.split(batch_width(self._nodes, self.size + len(buckets))):
            seeds = (buckets == chosen[:, None]).to(signs) * signs
            yield chosen, batched(lambda seed: [products.rmatvec(seed)], seeds)[0].split(self._sizes, 1)
