"""The Jacobian of a product of networks, as in a DeepONet or a separable PINN.

The term is a grid, and each network is run once for each index of one axis: element (f, p) is Σₖ bₖ(f)·tₖ(p). So the
elements share their layers' rows, and are no independent samples. But those on a diagonal of the grid share none. One
backward pass from a diagonal gives the layer-wise factors of all its rows of J, and shifted diagonals cover the grid.

One network is enough for that. So this also serves samples that lie along a later axis of the term, as when the states
of an unrolled solver are stacked with time first.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from nnopt.core.autograd.graph import READABLE, kind, shape_of
from nnopt.least_squares.jacobian.blocks import TILE_ELEMENTS, Block, Part, origin_of_elements
from nnopt.least_squares.jacobian.costs import Costs, elementwise_cost, pass_costs
from nnopt.least_squares.jacobian.derived import MATRIX_INPUTS
from nnopt.least_squares.jacobian.factors import WeightFactors, factors_of, parts_of
from nnopt.least_squares.jacobian.general import GeneralRows
from nnopt.least_squares.jacobian.gram import tiles
from nnopt.least_squares.jacobian.interface import Jacobian, Structure, TermGraph
from nnopt.least_squares.jacobian.layerwise import passes_that_fit
from nnopt.least_squares.jacobian.layout import Layout
from nnopt.least_squares.jacobian.samples import (
    FEW_WEIGHTS,
    Division,
    Uses,
    all_passing,
    layer_gradients,
    tracer,
)
from nnopt.least_squares.jacobian.uses import Factors, Use
from nnopt.least_squares.loss.terms import Dependence, Term


class SeparableJacobian(Jacobian):
    name = "separable"

    @classmethod
    def of(cls, graph: TermGraph) -> "SeparableJacobian | None":
        if not (axes := _likely_axes(graph)):
            return None
        layout = Layout(graph, partial(_divide_by_axes, axes))
        if _axes_in(layout.uses) <= {0} or layout.general_weights > FEW_WEIGHTS:
            return None
        return cls(graph, layout)

    def __init__(self, graph: TermGraph, layout: Layout) -> None:
        super().__init__(graph)
        self._layout, self._shape = layout, graph.term.scale.shape
        self._short_axis = min(_axes_in(layout.uses), key=self._shape.__getitem__)
        self._length = self._shape[self._short_axis]
        self._diagonals = self._shape.numel() // self._length
        # Each block keeps a flat view of the scale, which must not be a copy.
        self._scale = graph.term.scale.contiguous()

    def structure(self) -> Structure:
        layout = self._layout
        return Structure(self._shape.numel(), layout.widths, layout.obstacles, self._diagonals)

    def costs(self) -> Costs:
        alone, in_batch = pass_costs(self.graph.consumers)
        one_row = in_batch / self._length + elementwise_cost(self._layout.summed_width)
        rows = self._shape.numel() * one_row
        return Costs(alone, rows, bucket=rows, sampled_row=one_row)

    def blocks(self, dtype: torch.dtype, memory_budget: float, streaming: bool) -> Iterator[Block]:
        device = self.graph.term.scale.device
        shifts_shape = [1 if axis == self._short_axis else size for axis, size in enumerate(self._shape)]
        places = torch.arange(self._length, device=device)
        for tile in self._tiles(self._diagonals, dtype, memory_budget):
            shifts = torch.unravel_index(torch.arange(tile.start, tile.stop, device=device), shifts_shape)
            yield self._block(
                [(shift[:, None] + places) % size for shift, size in zip(shifts, self._shape)], dtype
            )

    def sample(self, count: int, generator: torch.Generator, memory_budget: float) -> Iterator[Block]:
        """Diagonals of the grid after each axis has been shuffled."""
        dtype, scale = self.graph.flat.dtype, self.graph.term.scale
        diagonals = min(math.ceil(count / self._length), self._diagonals)
        length = min(count // diagonals, self._length)
        weight = (scale.numel() / (diagonals * length)) ** 0.5

        def shuffled(size: int, rows: int) -> Tensor:
            order = torch.rand(rows, size, generator=generator, device="cpu").argsort(1)
            return order[:, torch.arange(length, device="cpu") % size].to(scale.device)

        for tile in self._tiles(diagonals, dtype, memory_budget):
            yield self._block([shuffled(size, tile.stop - tile.start) for size in self._shape], dtype, weight)

    def _tiles(self, diagonals: int, dtype: torch.dtype, memory_budget: float) -> list[slice]:
        most = passes_that_fit(self._layout, self._shape.numel(), dtype, memory_budget)
        row_width = sum(self._layout.widths.values())
        return tiles(diagonals, min(most, TILE_ELEMENTS // (self._length * row_width)))

    def _block(self, indices: Sequence[Tensor], dtype: torch.dtype, weight: float = 1.0) -> Block:
        """The rows of some diagonals, times a weight. Each axis has its indices as (diagonals, length)."""
        graph, layout, term, flat = self.graph, self._layout, self.graph.term, self.graph.flat
        diagonals = torch.arange(len(indices[0]), device=indices[0].device)[:, None]
        seeds = term.scale.new_zeros(len(diagonals), *self._shape)
        seeds[(diagonals, *indices)] = weight * term.scale[tuple(indices)]
        factors = factors_of(layout, layer_gradients(term, seeds, layout.uses), dtype)
        parts = parts_of(layout, _on_diagonals(factors, diagonals, indices), slice(None))

        strides = [self._shape[axis + 1 :].numel() for axis in range(len(indices))]
        elements = torch.stack([index * stride for index, stride in zip(indices, strides)]).sum(0).flatten()
        for index, piece in zip(
            layout.general, GeneralRows(graph, layout.general).of_elements(elements[None])
        ):
            parts.append(Part(flat.offsets[index], weight * piece.to(flat.device, dtype)))
        residual = term.residual.flatten()[elements].to(flat.device, dtype)
        return Block(
            parts, residual[None], flat.size, [origin_of_elements(graph.number, self._scale, elements)]
        )


def _on_diagonals(factors: WeightFactors, diagonals: Tensor, indices: Sequence[Tensor]) -> WeightFactors:
    """From factors with a column for each diagonal and a sample for each index, those with a sample for each row."""
    shared: dict[Tensor, Tensor] = {}  # a weight and its bias have the same Δ

    def picked(use: Use, delta: Tensor, inputs: Tensor | None) -> Factors:
        own = indices[use.axis].to(delta.device)
        if delta not in shared:
            shared[delta] = delta[diagonals.to(delta.device), own].flatten(0, 1)[None]
        return Factors(use, shared[delta], None if inputs is None else inputs[own.flatten()])

    return {index: [picked(*each) for each in own] for index, own in factors.items()}


def _likely_axes(graph: TermGraph) -> list[int]:
    """The axes of the term that may have a network of their own. None if only the first may, as usual.

    Those that are as long as some layer has rows come first. Along the others, a network's rows may have been picked.
    """
    shape = graph.term.scale.shape
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    if len(axes) < 2 or not READABLE:
        return []
    rows = {_rows_of(node) for node in graph.consumers if kind(node) in MATRIX_INPUTS}
    matching = [axis for axis in axes if shape[axis] in rows]
    if not matching or (matching == [0] and len(rows) == 1):
        return []
    return matching + [axis for axis in axes if axis not in matching]


def _rows_of(layer: Any) -> int:
    """A linear layer that is one node has not flattened its leading dimensions."""
    shape = shape_of((layer, 0))
    return math.prod(shape[:-1]) if kind(layer).startswith("Linear") else shape[0]


def _axes_in(uses: Uses) -> set[int]:
    return {use.axis for own in uses.values() for use in own}


def _divide_by_axes(
    axes: Sequence[int], term: Term, uses: Uses, sizes: Sequence[int], weights: Collection[Any], _: Dependence
) -> Division:
    """Give each use the first axis whose indices do not share its rows."""
    test_along = cache(partial(tracer, term, uses))

    def passing(use: Use) -> Use | None:
        return next((placed for axis in axes if (placed := test_along(axis)(use)) is not None), None)

    return Division(term.scale.shape[axes[0]], all_passing(uses, passing), {})
