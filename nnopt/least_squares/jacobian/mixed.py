"""The Jacobian of residuals that mix the samples of a point-wise network: a weak form, a quadrature, a stencil.

The residuals are r = h(u), where u holds the network's outputs and the head h has no layers. So J = M·Jᵤ, where M is
the Jacobian of the head, and Jᵤ takes the layer-wise path. Rows of J, or their sums SJ, are made in one of three ways:

    gather: backward passes through the head alone give SM, and the few rows of Jᵤ that it names are summed;
    multiply: SM is found likewise, and multiplied by all of Jᵤ, which suits a dense M and few rows;
    push: each column of Jᵤ is pushed forward through the head, which suits a dense M that is quick to apply.

Each of these goes through all of u, so it would take quadratic work to make many rows a tile at a time. A sparse M is
then found once, and each tile gathers from it.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.graph import GradientEdge

from nnopt.core.autograd.derivatives import batch_width, batched
from nnopt.core.autograd.graph import Edge, device_of, dtype_of, shape_of
from nnopt.core.devices import add_at_
from nnopt.least_squares.jacobian.blocks import Block, dense_block, origin_of_elements
from nnopt.least_squares.jacobian.buckets import BucketSums, bucket_ranges
from nnopt.least_squares.jacobian.costs import Costs, elementwise_cost, pass_costs
from nnopt.least_squares.jacobian.cut import Cut, cut_of
from nnopt.least_squares.jacobian.factors import WeightFactors, by_parameter
from nnopt.least_squares.jacobian.gram import tiles
from nnopt.least_squares.jacobian.interface import Jacobian, Structure, TermGraph, most_elements
from nnopt.least_squares.jacobian.layerwise import LayerwiseJacobian, passes_that_fit
from nnopt.least_squares.jacobian.products import Products
from nnopt.least_squares.jacobian.samples import FEW_WEIGHTS
from nnopt.least_squares.jacobian.sketch import Hash, RowSketch, random_signs
from nnopt.least_squares.jacobian.sparse import Entries, entries_of, probed_entries
from nnopt.least_squares.jacobian.uses import dense_columns, is_multiplied_whole
from nnopt.least_squares.loss.terms import Term

_FEW_PASSES = 8  # looking for a quicker way than this many backward passes costs as much as they do
_PROBED_ROWS = 3  # they tell a stencil from an integral
_TYPICAL_BUCKETS = 256
_MOST_BRANCHES = 16  # each tensor at the cut takes its own passes through the networks
_COST_OF_GATHERED = 10  # the small products of gathered rows take this many times as long as large ones
_COST_OF_FILLING = 20  # multiplications to add one product into a dense Jᵤ
_MIXING_COPIES = 4  # rows of SM are held this often while they are gathered
_KEPT_COLUMNS = (
    4  # the factors of this many columns of u take no more than one backward pass, and may always be kept
)
_KEPT_ENTRIES = (
    32  # and so may this many entries in each row of M, which are as many as a narrow layer's outputs
)
_PUSHED_ELEMENTS = 2**19  # this many numbers of Jᵤ are pushed at a time, to stay near the cache
_MULTIPLIED_ELEMENTS = 2**21  # and this many are multiplied at a time


class _Sums(NamedTuple):
    """Some sums of rows of J: each of these elements of the term goes into one bucket, with a sign."""

    elements: slice
    buckets: Tensor
    signs: Tensor
    bucket_count: int


_Columns = tuple[slice, WeightFactors, dict[int, Tensor]]
"""A range of the columns of u, the factors of their rows of Jᵤ, and those rows' parts from the general path."""
_Way = Callable[[_Sums, slice, WeightFactors, dict[int, Tensor]], dict[int, Tensor]]


class _CutVector:
    """One tensor at the cut as a vector, which `Products` can take in the place of the parameters."""

    def __init__(self, edge: Edge, like: Tensor) -> None:
        self.params = [GradientEdge(*edge)]
        self.size, self.dtype, self.device = like.numel(), like.dtype, like.device
        self.sizes, self.eps = [self.size], torch.finfo(self.dtype).eps

    def join(self, tensors: Sequence[Any]) -> Tensor:
        if tensors[0] is None:
            return torch.zeros(self.size, dtype=self.dtype, device=self.device)
        return tensors[0].reshape(-1).to(self.device)


class _Branch:
    """The part of J that passes through one tensor u at the cut."""

    def __init__(self, graph: TermGraph, edge: Edge, head: Sequence[Any]) -> None:
        ones = graph.term.scale.new_ones(shape_of(edge), dtype=dtype_of(edge))
        below = Term(
            edge, ones, torch.zeros_like(ones), leading=len(ones) if ones.dim() else 1, device=device_of(edge)
        )
        self.inner = LayerwiseJacobian(
            TermGraph(below, graph.number, graph.dependence, graph.flat, graph.loss)
        )
        self._head = Products(graph.term, _CutVector(edge, ones), graph.custom_nodes)
        self._flat, self._rows, self._size = graph.flat, graph.term.scale.numel(), ones.numel()
        self._head_pass = pass_costs(head)[1] + elementwise_cost(self._size)
        self._batch = batch_width(head, self._size + self._rows)
        self._weights = sum(graph.flat.sizes[index] for index in self.inner.graph.parameters)

    @cached_property
    def _named_by_row(self) -> int:
        """How many elements of u one residual depends on."""
        places = torch.linspace(0, self._rows - 1, _PROBED_ROWS + 2, device=self._flat.device)[1:-1].long()
        return int(self._head.rows(places, ()).count_nonzero(1).max())

    @property
    def is_dense(self) -> bool:
        """Whether one residual depends on most of u, so that the term has no independent samples."""
        return self._size > self._rows**0.5 and 2 * self._named_by_row > self._size

    @property
    def _products(self) -> int:
        """The multiplications that make one row of Jᵤ from its factors."""
        layout = self.inner.layout
        return sum(
            use.repeats(layout.samples) * layout.sizes[i] for i, own in layout.uses.items() for use in own
        )

    def cost(self, rows: int, buckets: int) -> float:
        """The cost of summing so many rows into so many buckets."""
        return self.inner.costs().rows + self._cheapest_way(rows, buckets)[0]

    def _cheapest_way(self, rows: int, buckets: int, room: float = math.inf) -> tuple[float, _Way]:
        """The cost and the function of the cheapest way that holds no more numbers of Jᵤ than ``room``."""
        layout, products = self.inner.layout, self._products
        gathered = min(rows * self._named_by_row, buckets * self._size)
        pulling, filling = buckets * self._head_pass, _COST_OF_FILLING * self._size * products
        ways: list[tuple[float, _Way]] = [
            (pulling + _COST_OF_GATHERED * gathered * products, self._gathered),
            (pulling + filling + buckets * self._size * self._weights, self._multiplied),
        ]
        whole = [
            layout.sizes[i] for i, own in layout.uses.items() if is_multiplied_whole(own, layout.samples)
        ]
        pushing = (
            filling + self._weights * self._head_pass
            if max(whole, default=0) * self._size < room
            else math.inf
        )
        if all(pushing < cost for cost, _ in ways) and self._head.has_matvec:
            return pushing, self._pushed
        return min(ways, key=lambda way: way[0])

    def add_to(self, out: Tensor, sums: _Sums, blocked: Callable[[], Any], memory_budget: float) -> None:
        """Add the sums to the rows of ``out``. The head is differentiated within the context ``blocked``."""
        with blocked():
            way = self._cheapest_way(
                len(sums.buckets), sums.bucket_count, self._room(out.dtype, memory_budget)
            )[1]
        self._add(out, sums, way, self._columns(out.dtype, memory_budget), blocked)

    def tile_adder(
        self, count: int, dtype: torch.dtype, blocked: Callable[[], Any], memory_budget: float, branches: int
    ) -> Callable[[Tensor, _Sums], None]:
        """`add_to` for the rows of J in ``count`` tiles. What these have in common is found once."""
        rows, layout = math.ceil(self._rows / count), self.inner.layout
        room = self._room(dtype, memory_budget)
        with blocked():
            cost, way = self._cheapest_way(rows, rows, room)
            if count > 1 and (entries := self._sparse_head(count * cost, room)):
                way = partial(self._from_entries, entries)
        fit = passes_that_fit(layout, self._size, dtype, memory_budget / branches)
        is_kept = count > 1 and layout.columns <= max(fit, _KEPT_COLUMNS)
        kept = list(self._columns(dtype, memory_budget)) if is_kept else None
        return lambda out, sums: self._add(
            out, sums, way, kept or self._columns(dtype, memory_budget), blocked
        )

    def _sparse_head(self, rival_cost: float, room: int) -> Entries | None:
        """The entries of M, if they are few, and it costs less than this to find them and to gather from them."""
        entries = self._named_by_row * self._rows
        passes = (rival_cost - _COST_OF_GATHERED * entries * self._products) / self._head_pass
        if passes <= 0 or self._named_by_row > max(_KEPT_ENTRIES, room / self._rows):
            return None
        return probed_entries(
            self._head, dtype_of(self.inner.term.edge), math.ceil(entries / self._size), passes
        )

    def _room(self, dtype: torch.dtype, memory_budget: float) -> int:
        """The numbers that may be held. The batches of passes through the head are narrowed to that."""
        room = most_elements(memory_budget, dtype)
        self._batch = max(1, min(self._batch, room // (_MIXING_COPIES * (self._size + self._rows))))
        return room

    def _columns(self, dtype: torch.dtype, memory_budget: float) -> Iterator[_Columns]:
        inner, layout = self.inner, self.inner.layout
        for columns in inner.pass_tiles(layout.columns, dtype, memory_budget):
            factors = inner.factors(columns, dtype)
            general = inner.general_rows().pieces(inner.by_sample()[0], slice(None), columns)
            yield columns, factors, dict(zip(layout.general, general))

    def _add(
        self, out: Tensor, sums: _Sums, way: _Way, parts: Iterable[_Columns], blocked: Callable[[], Any]
    ) -> None:
        for columns, factors, general in parts:
            with blocked():
                by_weight = way(sums, columns, factors, general)
            direct = {index: by_weight.pop(index) for index in general}
            for index, rows in (by_parameter(self.inner.layout, by_weight) | direct).items():
                out[:, self._flat.offsets[index] : self._flat.offsets[index + 1]] += rows.to(out)

    def _pushed(
        self, sums: _Sums, columns: slice, factors: WeightFactors, general: dict[int, Tensor]
    ) -> dict[int, Tensor]:
        layout = self.inner.layout

        def push(dense: Tensor) -> Tensor:
            """From (weights, columns, samples) to (weights, buckets)."""
            tangents = dense.mT
            if dense.shape[1] < layout.columns:
                tangents = F.pad(tangents, (columns.start, layout.columns - columns.stop))
            images = batched(lambda tangent: [self._head.matvec(tangent)], tangents.flatten(1))[0]
            signed = images[:, sums.elements].to(dense) * sums.signs
            return add_at_(dense.new_zeros(len(dense), sums.bucket_count), 1, sums.buckets, signed)

        return _by_columns(push, factors, general, min(self._batch, _PUSHED_ELEMENTS // self._size))

    def _multiplied(
        self, sums: _Sums, columns: slice, factors: WeightFactors, general: dict[int, Tensor]
    ) -> dict[int, Tensor]:
        samples = self.inner.layout.samples

        def rows_of(mixing: Tensor, own: slice) -> dict[int, Tensor]:
            """The part that these samples add."""
            picked = mixing.view(len(mixing), -1, samples)[:, :, own].flatten(1)
            return _by_columns(
                lambda dense: dense.flatten(1) @ picked.T.to(dense),
                {index: [each.of_samples(own) for each in uses] for index, uses in factors.items()},
                {index: dense[:, own] for index, dense in general.items()},
                _PUSHED_ELEMENTS // picked.shape[1],
            )

        pieces = []
        for tile in tiles(sums.bucket_count, self._batch):
            mixing, total = self._mixing(sums, tile, columns), dict[int, Tensor]()
            for own in tiles(samples, _MULTIPLIED_ELEMENTS * samples // (self._size * self._weights)):
                total = {
                    index: rows.add_(total.get(index, 0)) for index, rows in rows_of(mixing, own).items()
                }
            pieces.append(total)
        return _joined(pieces)

    def _mixing(self, sums: _Sums, buckets: slice, columns: slice) -> Tensor:
        """These rows of SM, as (buckets, columns of u × samples)."""
        seeds = sums.signs.new_zeros(buckets.stop - buckets.start, self._rows)
        is_inside = (buckets.start <= sums.buckets) & (sums.buckets < buckets.stop)
        seeds[:, sums.elements][sums.buckets[is_inside] - buckets.start, is_inside] = sums.signs[is_inside]
        mixing = batched(lambda seed: [self._head.rmatvec(seed)], seeds)[0].to(self._flat.device, seeds.dtype)
        return mixing.view(len(seeds), self.inner.layout.samples, -1)[:, :, columns].mT.flatten(1)

    def _gathered(
        self, sums: _Sums, columns: slice, factors: WeightFactors, general: dict[int, Tensor]
    ) -> dict[int, Tensor]:
        weights, pieces = self._bucket_sums(factors), []
        for tile in tiles(sums.bucket_count, self._batch):
            mixing = self._mixing(sums, tile, columns)
            direct = {index: mixing @ dense.flatten(0, 1).to(mixing) for index, dense in general.items()}
            pieces.append(_weighted_sums(weights, *entries_of(mixing)) | direct)
        return _joined(pieces)

    def _from_entries(
        self,
        entries: Entries,
        sums: _Sums,
        columns: slice,
        factors: WeightFactors,
        general: dict[int, Tensor],
    ) -> dict[int, Tensor]:
        """Gather a tile of the rows of J, each of which is its own bucket."""
        layout = self.inner.layout
        elements, values = (each[:, sums.elements] for each in entries)
        column = elements % layout.columns
        is_inside = (columns.start <= column) & (column < columns.stop)
        rows = ((column - columns.start) * layout.samples + elements // layout.columns) * is_inside
        values = values.to(sums.signs) * is_inside
        direct = {
            index: torch.einsum("er,erw->rw", values, dense.flatten(0, 1)[rows].to(values))
            for index, dense in general.items()
        }
        return _weighted_sums(self._bucket_sums(factors), rows, values) | direct

    def _bucket_sums(self, factors: WeightFactors) -> dict[int, BucketSums]:
        layout = self.inner.layout
        return {index: BucketSums(own, layout.sizes[index], layout.samples) for index, own in factors.items()}


def _weighted_sums(weights: dict[int, BucketSums], rows: Tensor, multipliers: Tensor) -> dict[int, Tensor]:
    """The sums of these rows of Jᵤ times their multipliers, both of which are (entries, buckets)."""
    return _joined(
        [
            {
                index: weight.of(assigned, None, multipliers[:, assigned.buckets].flatten())
                for index, weight in weights.items()
            }
            for assigned in bucket_ranges(rows.flatten(), 0, rows.shape[1], list(weights.values()))
        ]
    )


def _joined(pieces: Sequence[dict[int, Tensor]]) -> dict[int, Tensor]:
    """The rows of all tiles, for each weight."""
    if len(pieces) == 1:
        return pieces[0]
    return {index: torch.cat([piece[index] for piece in pieces]) for index in pieces[0]}


def _by_columns(
    function: Callable[[Tensor], Tensor], factors: WeightFactors, general: dict[int, Tensor], width: int
) -> dict[int, Tensor]:
    """Make rows from the columns of Jᵤ, by a function from (weights, columns, samples) to (weights, buckets)."""
    width = max(width, 1)
    pieces = {index: dense_columns(own, width) for index, own in factors.items()}
    pieces |= {index: iter(dense.permute(2, 0, 1).split(width)) for index, dense in general.items()}
    return {index: torch.cat([function(dense) for dense in own]).T for index, own in pieces.items()}


class MixedJacobian(Jacobian):
    name = "mixed"

    @classmethod
    def of(cls, graph: TermGraph) -> Jacobian | None:
        """If the head turns out to keep the samples apart, or the cut saves nothing, this is the layer-wise one."""
        cut = cut_of(graph) if graph.has_rows and graph.flat.size > 2 * FEW_WEIGHTS else None
        if cut is None or len(cut.edges) > _MOST_BRANCHES or any(dtype_of(e).is_complex for e in cut.edges):
            return None
        mixed, rows = cls(graph, cut), graph.term.scale.numel()
        if rows > _FEW_PASSES and mixed._is_dense:  # then the samples need no test
            passes, uncut_cost = rows, rows * pass_costs(graph.consumers)[1]
            uncut = None
        else:
            uncut = LayerwiseJacobian(graph)
            passes = uncut.structure().passes
            if passes <= max(
                _FEW_PASSES + 2 * min(uncut.layout.general_weights, FEW_WEIGHTS), len(cut.edges)
            ):
                return uncut
            uncut_cost = uncut.costs().rows
        if any(branch.inner.layout.general_weights > FEW_WEIGHTS for branch in mixed._branches):
            return uncut
        return mixed if mixed._inner_passes < passes and mixed.costs().rows < uncut_cost else uncut

    def __init__(self, graph: TermGraph, cut: Cut) -> None:
        super().__init__(graph)
        self._branches = [_Branch(graph, edge, cut.head) for edge in cut.edges]
        self._rows = graph.term.scale.numel()
        inners = [branch.inner.graph for branch in self._branches]
        self._nested = {
            inner.term.edge[0]
            for inner in inners
            if any(other is not inner and other.term.edge[0] in inner.consumers for other in inners)
        }

    @property
    def _is_dense(self) -> bool:
        with self._blocked():
            return any(branch.is_dense for branch in self._branches)

    @contextmanager
    def _blocked(self) -> Iterator[None]:
        """Stop gradients at the cut. One tensor there may be computed from another, and that path is in its Jᵤ."""
        with ExitStack() as hooks:
            for node in self._nested:
                hooks.enter_context(node.register_prehook(lambda gradients: (None,) * len(gradients)))
            yield

    def structure(self) -> Structure:
        inner = [branch.inner.structure() for branch in self._branches]
        obstacles = {index: cause for each in inner for index, cause in each.obstacles.items()}
        widths = {index: self.graph.flat.sizes[index] for index in self.graph.parameters}
        return Structure(self._rows, widths, obstacles, self._inner_passes + self._rows)

    @property
    def _inner_passes(self) -> int:
        """The passes through the networks. Each row takes one more through the head."""
        return sum(branch.inner.structure().passes for branch in self._branches)

    def costs(self) -> Costs:
        def cost(buckets: int) -> float:
            return sum(branch.cost(self._rows, buckets) for branch in self._branches)

        alone = pass_costs(self.graph.consumers)[0]
        with self._blocked():
            bucket = cost(_TYPICAL_BUCKETS) / _TYPICAL_BUCKETS
            return Costs(alone, cost(self._rows), bucket, sampled_row=bucket)

    def blocks(self, dtype: torch.dtype, memory_budget: float, streaming: bool) -> Iterator[Block]:
        flat, term = self.graph.flat, self.graph.term
        # The rows are held once by weight, and once by parameter.
        row_tiles = tiles(self._rows, most_elements(memory_budget, dtype) // (2 * flat.size))
        adders = [
            branch.tile_adder(len(row_tiles), dtype, self._blocked, memory_budget, len(self._branches))
            for branch in self._branches
        ]
        for tile in row_tiles:
            rows = torch.zeros(tile.stop - tile.start, flat.size, dtype=dtype, device=flat.device)
            own = _Sums(
                tile, torch.arange(len(rows), device=flat.device), rows.new_ones(len(rows)), len(rows)
            )
            for add in adders:
                add(rows, own)
            origin = origin_of_elements(self.graph.number, term.scale, tile)
            yield dense_block(rows, flat.offsets, term.residual.flatten()[tile], [origin])

    def sample(self, count: int, generator: torch.Generator, memory_budget: float) -> Iterator[Block]:
        """A CountSketch of its own."""
        flat = self.graph.flat
        rows = torch.zeros(count, flat.size, dtype=flat.dtype, device=flat.device)
        buckets = torch.randperm(self._rows, generator=generator, device="cpu").to(flat.device) % count
        signs = random_signs((self._rows,), generator).to(rows)
        self._add(rows, _Sums(slice(0, self._rows), buckets, signs, count), memory_budget)
        yield dense_block(rows, flat.offsets)

    def add_to_sketch(self, sketch: RowSketch, memory_budget: float) -> None:
        term, everything = self.graph.term, slice(0, self._rows)
        buckets, signs = sketch.draw_buckets(self._rows), sketch.draw_signs((self._rows,)).to(sketch.rows)
        self._add(sketch.rows, _Sums(everything, buckets, signs, len(sketch.rows)), memory_budget)
        sketch.gradient += self.products().rmatvec(term.residual)
        costs = self.costs()
        sketch.pass_cost += costs.backward
        sketch.mixing_cost += costs.of_sketch(_TYPICAL_BUCKETS)
        origin = origin_of_elements(self.graph.number, term.scale, everything)
        sketch.add_residuals(Hash([origin], buckets, signs), term.residual.flatten().to(sketch.residual))

    def _add(self, out: Tensor, sums: _Sums, memory_budget: float) -> None:
        for branch in self._branches:
            branch.add_to(out, sums, self._blocked, memory_budget)
