"""The Jacobian of one term: layer by layer where that is exact, and by the general path for the other parameters."""

import math
from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from nnopt.core import graph
from nnopt.core.derivatives import refuse_reentrant
from nnopt.core.flat import FlatView
from nnopt.core.graph import kind
from nnopt.least_squares.blocks import TILE_ELEMENTS, Block, Origin, Part
from nnopt.least_squares.gram import tiles
from nnopt.least_squares.layers import Factors, summed_products, uses_of
from nnopt.least_squares.products import Products
from nnopt.least_squares.samples import divide, layer_gradients
from nnopt.least_squares.terms import Dependence, Term


class TermGraph:
    """The graph below a term, and the parameters in it by their index."""

    def __init__(self, term: Term, dependence: Dependence) -> None:
        self.consumers = graph.consumers_below(term.edge[0])
        refuse_reentrant(self.consumers)
        leaves = {index: node for node in self.consumers if (index := dependence.index(node)) is not None}
        self.leaves = dict(sorted(leaves.items()))
        self.has_fused_rnn = any(kind(node) in ("MkldnnRnnLayer", "CudnnRnn") for node in self.consumers)


class Jacobian:
    """The term's elements are seen as samples, each with the same number of columns."""

    def __init__(self, term: Term, below: TermGraph, flat: FlatView, number: int) -> None:
        self._term, self._flat, self._nodes, self._number = term, flat, below.consumers, number
        used = [index for index in below.leaves if flat.sizes[index]]
        weights: set[Any] = set()
        uses = {
            index: own
            for index in (used if graph.READABLE else ())
            if (own := uses_of(flat.params[index], below.leaves[index], below.consumers, weights))
        }
        self._samples, self._uses, self._first_deltas = divide(term, uses, flat.sizes, weights)
        self.general = [index for index in used if index not in self._uses]
        self._factored = {
            index
            for index, own in self._uses.items()
            if len(own) == 1 and own[0].rows == self._samples and own[0].patches is None
        }
        self._kept = term.scale.reshape(self._samples, -1).any(1).nonzero()[:, 0] if term.is_picked else None
        self._count = self._samples if self._kept is None else len(self._kept)
        self.rows = term.scale.numel() // self._samples * self._count

    def _among_kept(self, start: int, stop: int) -> slice | Tensor:
        return slice(start, stop) if self._kept is None else self._kept[start:stop]

    @property
    def widths(self) -> dict[int, int]:
        """How many numbers a row holds for each parameter."""
        widths = {index: self._flat.sizes[index] for index in [*self.general, *self._uses]}
        for index in self._factored:
            if (inputs := self._uses[index][0].inputs) is not None:
                widths[index] = min(widths[index], widths[index] // inputs.shape[1] + inputs.shape[1])
        return widths

    def blocks(self, dtype: torch.dtype, most: int, streaming: bool) -> Iterator[Block]:
        """The rows, made so that about ``most`` numbers are held at a time; in small blocks if ``streaming``."""
        term, flat, samples = self._term, self._flat, self._samples
        scale, residual = term.scale.reshape(samples, -1), term.residual.reshape(samples, -1)
        others = FlatView([flat.params[index] for index in self.general]) if self.general else None
        products = others and Products(term, others)
        dense_width = sum(flat.sizes[index] for index in self._uses.keys() - self._factored)
        columns = scale.shape[1]
        edges = {use.edge for own in self._uses.values() for use in own}
        per_column = sum(math.prod(graph.shape_of(edge)) for edge in edges) + scale.numel()
        for chosen in tiles(columns, most // (4 * per_column)):
            count, deltas = chosen.stop - chosen.start, self._first_deltas
            if self._uses and columns == 1 and not deltas:
                deltas = layer_gradients(term, scale, self._uses)
            elif self._uses and columns > 1:
                picks = torch.eye(count, dtype=scale.dtype, device=scale.device)
                picks = F.pad(picks, (chosen.start, columns - chosen.stop))
                deltas = layer_gradients(term, picks[:, None] * scale, self._uses)
            factors = self._factors(deltas, dtype)
            tile_size = (
                max(TILE_ELEMENTS // (count * dense_width), 1) if streaming and dense_width else samples
            )
            for slab in tiles(self._count, most // (count * others.size) if others else samples):
                general: Any = ()
                if others and products:
                    indices = torch.arange(scale.numel(), device=scale.device).view(scale.shape)
                    indices = indices[self._among_kept(slab.start, slab.stop), chosen]
                    rows = products.rows(indices.T.flatten(), self._nodes)
                    general = rows.unflatten(0, (count, -1)).split(others.sizes, 2)
                for tile in tiles(slab.stop - slab.start, tile_size):
                    own = self._among_kept(slab.start + tile.start, slab.start + tile.stop)
                    parts = self._layer_parts(factors, own) + [
                        Part(flat.offsets[index], piece[:, tile].to(flat.device, dtype))
                        for index, piece in zip(self.general, general)
                    ]
                    origin = Origin(self._number, scale, (own, chosen))
                    yield Block(parts, residual[own, chosen].T.to(flat.device, dtype), flat.size, [origin])

    def _factors(self, deltas: dict[graph.Edge, Tensor], dtype: torch.dtype) -> dict[int, list[Factors]]:
        device, samples = self._flat.device, self._samples
        shared: dict[Any, Tensor] = {}
        factors: dict[int, list[Factors]] = {index: [] for index in self._uses}
        for index, own in self._uses.items():
            for use in own:
                key = use.edge, use.to_delta, use.by_columns, use.interleaved
                if key not in shared:
                    delta = use.rows_first(deltas[use.edge])
                    delta = delta if use.to_delta is None else use.to_delta(delta)
                    shared[key] = use.by_sample(delta.to(device, dtype), samples, 1)
                inputs = (
                    None if use.inputs is None else use.by_sample(use.inputs.to(device, dtype), samples, 0)
                )
                factors[index].append(Factors(use, shared[key], inputs))
        return factors

    def _layer_parts(self, factors: dict[int, list[Factors]], tile: slice | Tensor) -> list[Part]:
        parts, shared = [], dict[Tensor, Tensor]()
        for index, own in factors.items():
            start = self._flat.offsets[index]
            if index in self._factored:
                use, delta, inputs = own[0]
                if delta not in shared:
                    shared[delta] = delta[:, tile, 0]
                # A copy, since the inputs may be a parameter or a buffer that the user fills again.
                inputs = None if inputs is None else inputs[tile, 0].clone()
                parts.append(Part(start, shared[delta], inputs, use.flipped))
            else:
                parts.append(Part(start, summed_products([each.of_samples(tile) for each in own])))
        return parts
