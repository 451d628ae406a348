"""What the solvers ask of the Jacobian of one term of the loss.

A kind of Jacobian exploits one kind of structure in the model. It extends `Jacobian`, and is listed in `chooser`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import torch

from nnopt.core.autograd import graph
from nnopt.core.autograd.derivatives import (
    WRONG_UNDER_VMAP,
    batch_width,
    batched,
    keep_out_of_vmap,
    refuse_reentrant,
)
from nnopt.core.flat import FlatView
from nnopt.least_squares.jacobian.blocks import Block, dense_block
from nnopt.least_squares.jacobian.costs import Costs, pass_costs
from nnopt.least_squares.jacobian.gram import tiles
from nnopt.least_squares.jacobian.products import Products
from nnopt.least_squares.jacobian.sketch import RowSketch, random_signs
from nnopt.least_squares.loss.chunk import Chunk
from nnopt.least_squares.loss.terms import Dependence, Loss, Term

_ROWS_SHARE = 4  # rows that are being made may take this fraction of the budget; the rest is the solver's


def most_elements(memory_budget: float, dtype: torch.dtype) -> int:
    """The numbers that a Jacobian may hold while it makes rows."""
    return int(memory_budget) // (_ROWS_SHARE * dtype.itemsize)


class TermGraph:
    """One term, and the autograd graph between it and the parameters."""

    def __init__(self, term: Term, number: int, dependence: Dependence, flat: FlatView, loss: Loss) -> None:
        self.flat, self.loss, self.dependence = flat, loss, dependence
        self.term = term.to(flat.device)
        """In a model on several devices, the Jacobian is made on that of the first parameter."""
        self.number = number
        """The term's place among those of all chunks."""
        self.consumers = graph.consumers_below(term.edge[0])
        kinds = set(map(graph.kind, self.consumers))
        self.custom_nodes: list[Any] = []
        if any(map(graph.is_custom, kinds)):
            self.custom_nodes = [node for node in self.consumers if graph.is_custom(graph.kind(node))]
            refuse_reentrant(self.custom_nodes)
        if kinds & WRONG_UNDER_VMAP:
            keep_out_of_vmap(self.consumers)
        leaves = {index: node for node in self.consumers if (index := dependence.index(node)) is not None}
        self.parameters: dict[int, Any] = dict(sorted(leaves.items()))
        """The node of each parameter that the term depends on, by its index."""
        own = dependence.index(term.edge[0])
        self.penalised = None if own is None or graph.has_hooks(flat.params[own]) else own
        """The index of the parameter, if the term is the square of one. That needs no rows, unless a hook masks it."""
        self.has_fused_rnn = "MkldnnRnnLayer" in kinds

    @property
    def has_rows(self) -> bool:
        return self.penalised is None and bool(self.parameters)

    @property
    def least_rows(self) -> int:
        """The number of the Jacobian's rows, as far as it is known before its structure is found."""
        scale = self.term.scale
        return int(scale.count_nonzero()) if self.term.is_picked else scale.numel()


def term_graphs(chunk: Chunk) -> Iterator[TermGraph]:
    """The graph of each term of a chunk. Use it in `reading_mode`."""
    for number, term in enumerate(chunk.terms, chunk.first_number):
        yield TermGraph(term, number, chunk.dependence, chunk.flat, chunk.loss)


class Structure(NamedTuple):
    """The size of a Jacobian, from which the solver is chosen."""

    rows: int
    widths: Mapping[int, int]
    """For each parameter, by its index, the numbers that a row of the `Block`s holds for it."""
    obstacles: Mapping[int, str]
    """For each parameter that takes the slow general path, the operation that is the cause."""
    passes: int = 1
    """The backward passes that all rows take."""


class Jacobian(ABC):
    """The Jacobian of one term. It makes no rows until a solver asks, and the parameters must not move till then."""

    name: ClassVar[str] = "other"
    """It names the kind for the user, as in ``stats[name + "_path"]``."""

    @classmethod
    @abstractmethod
    def of(cls, graph: TermGraph) -> "Jacobian | None":
        """The term's Jacobian, or None if the term lacks the structure that this kind needs."""

    def __init__(self, graph: TermGraph) -> None:
        self.graph = graph

    @abstractmethod
    def structure(self) -> Structure: ...

    @abstractmethod
    def blocks(self, dtype: torch.dtype, memory_budget: float, streaming: bool) -> Iterator[Block]:
        """All rows, for the dense solvers. With ``streaming``, the caller may not keep them, so small blocks suit."""

    def add_to_sketch(self, sketch: RowSketch, memory_budget: float) -> None:
        """Add the rows to the sketch's buckets. A kind overrides this if it can sum rows without making them."""
        for block in self.blocks(self.graph.flat.dtype, memory_budget, streaming=True):
            sketch.add_block(block)

    def costs(self) -> Costs:
        alone, in_batch = pass_costs(self.graph.consumers)
        rows = self.structure().passes * in_batch
        return Costs(alone, rows, bucket=rows, sampled_row=in_batch)

    def sample(self, count: int, generator: torch.Generator, memory_budget: float) -> Iterator[Block]:
        """Up to ``count`` rows whose Gram matrix is JᵀJ on average, as cheaply as they can be had.

        These are sums of all rows with random signs, at one backward pass each. Their residuals have no meaning.
        """
        graph, flat, products = self.graph, self.graph.flat, self.products()
        size = len(products.residual)
        for tile in tiles(count, batch_width(graph.consumers, flat.size + size)):
            seeds = random_signs((tile.stop - tile.start, size), generator).to(products.residual) / count**0.5
            rows = batched(lambda seed: [products.rmatvec(seed)], seeds)[0]
            yield dense_block(rows, flat.offsets)

    def products(self) -> Block | Products:
        """The products with J and Jᵀ, for the matrix-free solver."""
        return Products(self.graph.term, self.graph.flat, self.graph.custom_nodes, self.graph.loss)
