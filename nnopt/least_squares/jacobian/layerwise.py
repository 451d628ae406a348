"""The Jacobian of one term: layer by layer where that is exact, and by the general path for the other parameters."""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from nnopt.core.autograd.graph import Edge, shape_of
from nnopt.core.devices import add_at_
from nnopt.least_squares.jacobian.blocks import TILE_ELEMENTS, Block, Origin, Part
from nnopt.least_squares.jacobian.costs import Costs, elementwise_cost, pass_costs
from nnopt.least_squares.jacobian.factors import WeightFactors, factors_of, parts_of
from nnopt.least_squares.jacobian.general import GeneralRows
from nnopt.least_squares.jacobian.gram import tiles
from nnopt.least_squares.jacobian.interface import Jacobian, Structure, TermGraph, most_elements
from nnopt.least_squares.jacobian.layerwise_sketch import add_general, add_layers
from nnopt.least_squares.jacobian.layout import Layout
from nnopt.least_squares.jacobian.samples import FEW_WEIGHTS, layer_gradients
from nnopt.least_squares.jacobian.sketch import Hash, RowSketch, random_signs

_PASS_COPIES = 4  # a backward pass holds a few temporaries for each gradient that it returns
# The columns of a sample share a backward pass, and so a bucket, as long as each bucket still gets this many samples.
_SAMPLES_PER_BUCKET = 8


def passes_that_fit(layout: Layout, term_elements: int, dtype: torch.dtype, memory_budget: float) -> int:
    """The backward passes whose factors fit in the budget together."""
    edges = {use.edge for own in layout.uses.values() for use in own}
    elements = sum(math.prod(shape_of(edge)) for edge in edges) + term_elements
    return most_elements(memory_budget, dtype) // (_PASS_COPIES * elements)


class LayerwiseJacobian(Jacobian):
    """The Jacobian of any term, since the general path takes the parameters that no layer explains."""

    name = "layer-wise"

    @classmethod
    def of(cls, graph: TermGraph) -> "LayerwiseJacobian":
        return cls(graph)

    def __init__(self, graph: TermGraph) -> None:
        super().__init__(graph)
        self.term, self._flat = graph.term, graph.flat

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.graph)

    def structure(self) -> Structure:
        layout = self.layout
        passes = self._general_passes + (layout.columns if layout.uses else 0)
        return Structure(layout.rows, layout.widths, layout.obstacles, passes)

    @property
    def _general_passes(self) -> int:
        """One for each row, or two for each weight."""
        return min(self.layout.rows, 2 * self.layout.general_weights)

    @property
    def is_mostly_general(self) -> bool:
        return self.layout.general_weights > FEW_WEIGHTS or not self.layout.uses

    def costs(self) -> Costs:
        layout, (alone, in_batch) = self.layout, pass_costs(self.graph.consumers)
        rows = self.structure().passes * in_batch
        if self.is_mostly_general:
            return Costs(alone, rows, bucket=in_batch, sampled_row=in_batch)
        one_row = in_batch / max(layout.kept_samples, 1) + elementwise_cost(layout.summed_width)
        return Costs(alone, rows, bucket=_SAMPLES_PER_BUCKET * one_row, sampled_row=one_row)

    def sample(self, count: int, generator: torch.Generator, memory_budget: float) -> Iterator[Block]:
        """Each row is a sum with random signs over some columns of one sample, so one pass makes many."""
        if self.is_mostly_general:
            yield from super().sample(count, generator, memory_budget)
            return
        flat, layout, scale = self._flat, self.layout, self.by_sample()[0]
        order = torch.randperm(layout.kept_samples, generator=generator, device="cpu").to(flat.device)
        chosen = layout.kept_indices[order[:count]]
        passes = min(count // len(chosen), layout.columns)
        pass_of_column = torch.arange(layout.columns, device=flat.device) % passes
        signs = random_signs(scale.shape, generator).to(scale) * (layout.kept_samples / len(chosen)) ** 0.5
        general = [
            add_at_(
                piece.new_zeros(passes, *piece.shape[1:]),
                0,
                pass_of_column,
                piece * signs[chosen].T[..., None].to(piece),
            )
            for piece in self.general_rows().pieces(scale, chosen, slice(None))
        ]
        for tile in self.pass_tiles(passes, flat.dtype, memory_budget):
            parts = parts_of(layout, self.signed_factors(signs, pass_of_column, tile, flat.dtype), chosen)
            parts += [Part(flat.offsets[index], piece[tile]) for index, piece in zip(layout.general, general)]
            yield Block(parts, parts[0].delta.new_zeros(parts[0].delta.shape[:2]), flat.size, [])

    def add_to_sketch(self, sketch: RowSketch, memory_budget: float) -> None:
        flat, layout = self.graph.flat, self.layout
        if not layout.rows:
            return
        scale, residual = self.by_sample()
        kept = layout.kept_indices
        passes = layout.columns
        if layout.uses:
            passes = min(passes, math.ceil(_SAMPLES_PER_BUCKET * len(sketch.rows) / len(kept)))
        pass_of_column = torch.arange(layout.columns, device=flat.device) % passes
        signs = sketch.draw_signs(scale.shape).to(scale.device, scale.dtype)
        # Where rows share a pass, their residuals cannot be told apart, so the gradient takes a pass of its own.
        signed_residual = (
            (residual * signs).T.to(flat.device, flat.dtype) if passes == layout.columns else None
        )

        buckets = kept.new_zeros(passes, layout.samples)
        for tile in self.pass_tiles(passes, flat.dtype, memory_budget):
            factors = self.signed_factors(signs, pass_of_column, tile, flat.dtype)
            rows = (
                torch.arange(tile.stop - tile.start, device=flat.device)[:, None] * layout.samples + kept
            ).flatten()
            own_residual = None if signed_residual is None else signed_residual[tile].flatten()
            add_layers(sketch, layout, factors, rows, own_residual, buckets[tile].view(-1))
        if signed_residual is None:
            sketch.gradient += self.products().rmatvec(residual)

        buckets = buckets[pass_of_column].T
        if layout.general:
            add_general(
                sketch, layout, self.general_rows(), buckets, signs, with_gradient=signed_residual is not None
            )
        origin = Origin(self.graph.number, scale, (kept, slice(None)))
        where = Hash([origin], buckets[kept].T.flatten(), signs[kept].T.flatten().to(sketch.residual))
        sketch.add_residuals(where, residual[kept].T.flatten().to(sketch.residual))

    def general_rows(self) -> GeneralRows:
        return GeneralRows(self.graph, self.layout.general)

    def by_sample(self) -> tuple[Tensor, Tensor]:
        """The term's scale and residual, as (samples, columns)."""
        samples = self.layout.samples
        return self.term.scale.reshape(samples, -1), self.term.residual.reshape(samples, -1)

    def pass_tiles(self, passes: int, dtype: torch.dtype, memory_budget: float) -> list[slice]:
        """Ranges of backward passes whose factors fit in the budget together."""
        return tiles(passes, passes_that_fit(self.layout, self.term.scale.numel(), dtype, memory_budget))

    def signed_factors(
        self, signs: Tensor, pass_of_column: Tensor, passes: slice, dtype: torch.dtype
    ) -> WeightFactors:
        """The factors of each sample's sum of signed rows, over the columns of each of these passes."""
        layout = self.layout
        if not layout.uses:
            return {}
        if layout.columns == 1 and layout.tested_deltas:  # multiplying them costs less than another pass
            return factors_of(layout, layout.tested_deltas, dtype, signs)
        picks = (
            pass_of_column == torch.arange(passes.start, passes.stop, device=pass_of_column.device)[:, None]
        )
        seeds = picks[:, None].to(signs) * (self.by_sample()[0] * signs)
        return factors_of(layout, layer_gradients(self.term, seeds, layout.uses), dtype)

    def blocks(self, dtype: torch.dtype, memory_budget: float, streaming: bool) -> Iterator[Block]:
        """The rows, a range of the columns and of the samples at a time; in small blocks if ``streaming``."""
        flat, layout = self._flat, self.layout
        most = most_elements(memory_budget, dtype)
        scale, residual = self.by_sample()
        general = self.general_rows()
        for columns in self.pass_tiles(layout.columns, dtype, memory_budget):
            count = columns.stop - columns.start
            factors = self.factors(columns, dtype)
            slab_size = most // (count * general.size) if general.size else layout.samples
            tile_size = layout.samples
            if streaming and layout.summed_width:
                tile_size = max(TILE_ELEMENTS // (count * layout.summed_width), 1)
            for slab in tiles(layout.kept_samples, slab_size):
                pieces = general.pieces(scale, layout.among_kept(slab.start, slab.stop), columns)
                for tile in tiles(slab.stop - slab.start, tile_size):
                    samples = layout.among_kept(slab.start + tile.start, slab.start + tile.stop)
                    parts = parts_of(layout, factors, samples)
                    for index, piece in zip(layout.general, pieces):
                        parts.append(Part(flat.offsets[index], piece[:, tile].to(flat.device, dtype)))
                    origin = Origin(self.graph.number, scale, (samples, columns))
                    yield Block(
                        parts, residual[samples, columns].T.to(flat.device, dtype), flat.size, [origin]
                    )

    def factors(self, columns: slice, dtype: torch.dtype) -> WeightFactors:
        """The factors of the rows of these columns."""
        return factors_of(self.layout, self._deltas(self.by_sample()[0], columns), dtype)

    def _deltas(self, scale: Tensor, columns: slice) -> dict[Edge, Tensor]:
        """Δ at each use, with one backward pass for each of these columns."""
        layout, width = self.layout, scale.shape[1]
        if not layout.uses:
            return {}
        if width == 1:
            return layout.tested_deltas or layer_gradients(self.term, scale, layout.uses)
        picks = torch.eye(columns.stop - columns.start, dtype=scale.dtype, device=scale.device)
        picks = F.pad(picks, (columns.start, width - columns.stop))
        return layer_gradients(self.term, picks[:, None] * scale, layout.uses)
