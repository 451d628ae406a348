"""The Jacobian of one term: layer by layer where that is exact, and by the general path for the other parameters."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from nnopt.core.autograd.graph import Edge, shape_of
from nnopt.least_squares.jacobian.blocks import TILE_ELEMENTS, Block, Origin, Part
from nnopt.least_squares.jacobian.derived import pull_back
from nnopt.least_squares.jacobian.general import GeneralRows
from nnopt.least_squares.jacobian.gram import tiles
from nnopt.least_squares.jacobian.interface import Jacobian, Structure, TermGraph
from nnopt.least_squares.jacobian.layerwise_sketch import add_layerwise
from nnopt.least_squares.jacobian.layout import Layout
from nnopt.least_squares.jacobian.samples import layer_gradients
from nnopt.least_squares.jacobian.sketch import RowSketch
from nnopt.least_squares.jacobian.uses import Factors, summed_products

_ROWS_SHARE = 4  # rows that are being made may take this fraction of the budget; the rest is the solver's
_PASS_COPIES = 4  # a backward pass holds a few temporaries for each gradient that it returns


def _most_elements(memory_budget: float, dtype: torch.dtype) -> int:
    return int(memory_budget) // (_ROWS_SHARE * dtype.itemsize)


class LayerwiseJacobian(Jacobian):
    """The Jacobian of any term, since the general path takes the parameters that no layer explains."""

    @classmethod
    def of(cls, graph: TermGraph) -> "LayerwiseJacobian":
        return cls(graph)

    def __init__(self, graph: TermGraph) -> None:
        super().__init__(graph)
        self.term, self._flat = graph.term, graph.flat

    @cached_property
    def layout(self) -> Layout:
        graph = self.graph
        return Layout(self.term, self._flat, graph.parameters, graph.consumers, graph.dependence)

    def structure(self) -> Structure:
        return Structure(self.layout.rows, self.layout.widths, self.layout.obstacles)

    def add_to_sketch(self, sketch: RowSketch, memory_budget: float) -> None:
        add_layerwise(sketch, self, memory_budget)

    def general_rows(self) -> GeneralRows:
        return GeneralRows(
            self.term, self._flat, self.layout.general, self.graph.consumers, self.graph.custom_nodes
        )

    def by_sample(self) -> tuple[Tensor, Tensor]:
        """The term's scale and residual, as (samples, columns)."""
        samples = self.layout.samples
        return self.term.scale.reshape(samples, -1), self.term.residual.reshape(samples, -1)

    def pass_tiles(self, passes: int, dtype: torch.dtype, memory_budget: float) -> list[slice]:
        """Ranges of backward passes whose factors fit in the budget together."""
        edges = {use.edge for own in self.layout.uses.values() for use in own}
        elements = sum(math.prod(shape_of(edge)) for edge in edges) + self.term.scale.numel()
        return tiles(passes, _most_elements(memory_budget, dtype) // (_PASS_COPIES * elements))

    def signed_factors(
        self, signs: Tensor, pass_of_column: Tensor, passes: slice, dtype: torch.dtype
    ) -> dict[int, list[Factors]]:
        """The factors of each sample's sum of signed rows, over the columns of each of these passes."""
        layout = self.layout
        if not layout.uses:
            return {}
        if layout.columns == 1 and layout.tested_deltas:  # multiplying them costs less than another pass
            return self._factors(layout.tested_deltas, dtype, signs)
        picks = (
            pass_of_column == torch.arange(passes.start, passes.stop, device=pass_of_column.device)[:, None]
        )
        seeds = picks[:, None].to(signs) * (self.by_sample()[0] * signs)
        return self._factors(layer_gradients(self.term, seeds, layout.uses), dtype)

    def blocks(self, dtype: torch.dtype, memory_budget: float, streaming: bool) -> Iterator[Block]:
        """The rows, a range of the columns and of the samples at a time; in small blocks if ``streaming``."""
        flat, layout = self._flat, self.layout
        most = _most_elements(memory_budget, dtype)
        scale, residual = self.by_sample()
        general = self.general_rows()
        for columns in self.pass_tiles(layout.columns, dtype, memory_budget):
            count = columns.stop - columns.start
            factors = self._factors(self._deltas(scale, columns), dtype)
            slab_size = most // (count * general.size) if general.size else layout.samples
            tile_size = layout.samples
            if streaming and layout.summed_width:
                tile_size = max(TILE_ELEMENTS // (count * layout.summed_width), 1)
            for slab in tiles(layout.kept_samples, slab_size):
                pieces = general.pieces(scale, layout.among_kept(slab.start, slab.stop), columns)
                for tile in tiles(slab.stop - slab.start, tile_size):
                    samples = layout.among_kept(slab.start + tile.start, slab.start + tile.stop)
                    parts = self._layer_parts(factors, samples)
                    for index, piece in zip(layout.general, pieces):
                        parts.append(Part(flat.offsets[index], piece[:, tile].to(flat.device, dtype)))
                    origin = Origin(self.graph.number, scale, (samples, columns))
                    yield Block(
                        parts, residual[samples, columns].T.to(flat.device, dtype), flat.size, [origin]
                    )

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

    def _factors(
        self, deltas: dict[Edge, Tensor], dtype: torch.dtype, signs: Tensor | None = None
    ) -> dict[int, list[Factors]]:
        device, samples = self._flat.device, self.layout.samples
        shared: dict[Any, Tensor] = {}  # a weight and its bias have the same Δ
        factors: dict[int, list[Factors]] = {index: [] for index in self.layout.uses}
        for index, own in self.layout.uses.items():
            for use in own:
                key = use.edge, use.to_delta, use.by_columns, use.interleaved, use.places
                if key not in shared:
                    delta = use.rows_first(deltas[use.edge])
                    if use.to_delta is not None:
                        delta = use.to_delta(delta)
                    shared[key] = use.by_sample(delta.to(device, dtype), samples, 1)
                    if signs is not None:
                        shared[key] = shared[key] * signs.to(device).view(-1, *[1] * (shared[key].dim() - 2))
                inputs = None
                if use.inputs is not None:
                    inputs = use.by_sample(use.inputs.to(device, dtype), samples, 0)
                factors[index].append(Factors(use, shared[key], inputs))
        return factors

    def _layer_parts(self, factors: dict[int, list[Factors]], samples: slice | Tensor) -> list[Part]:
        parts, shared = [], dict[Tensor, Tensor]()
        computed = {}
        for index, own in factors.items():
            if index in self.layout.computed:
                computed[index] = summed_products([each.of_samples(samples) for each in own])
                continue
            start = self._flat.offsets[index]
            if index in self.layout.factored:
                use, delta, inputs = own[0]
                if delta not in shared:
                    shared[delta] = delta[:, samples, 0]
                if inputs is not None:
                    # It may be a parameter, or a buffer that is filled again.
                    inputs = inputs[samples, 0].clone()
                parts.append(Part(start, shared[delta], inputs, use.flipped))
            else:
                parts.append(Part(start, summed_products([each.of_samples(samples) for each in own])))
        if computed:
            grid = next(iter(computed.values())).shape[:2]
            by_weight = {index: rows.flatten(0, 1) for index, rows in computed.items()}
            for index, rows in self.by_parameter(by_weight).items():
                parts.append(Part(self._flat.offsets[index], rows.unflatten(0, grid)))
        return parts

    def by_parameter(self, rows: dict[int, Tensor]) -> dict[int, Tensor]:
        """Turn rows by the layout's weights, each as (rows, elements), into rows by the parameters."""
        layout = self.layout
        direct = {index: own for index, own in rows.items() if index not in layout.computed}
        if not layout.computed:
            return direct
        params = [self._flat.params[index] for index in layout.derived]
        derived = pull_back(
            list(layout.computed.values()), [rows[index] for index in layout.computed], params
        )
        return direct | dict(zip(layout.derived, derived))
