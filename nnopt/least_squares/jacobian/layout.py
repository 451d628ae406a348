"""Decide, for one term, which path each parameter takes."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from nnopt.core.autograd import graph
from nnopt.core.autograd.graph import Edge, consumers_below, has_hooks, outputs_of
from nnopt.core.flat import FlatView
from nnopt.least_squares.jacobian.derived import real_size, weight_graph
from nnopt.least_squares.jacobian.interface import TermGraph
from nnopt.least_squares.jacobian.layers import UnknownUse, uses_of
from nnopt.least_squares.jacobian.rowwise import mixing_operations
from nnopt.least_squares.jacobian.samples import FEW_WEIGHTS, Divider, Uses, divide_into_samples

_MOST_SUSPECTS = 3


class Layout:
    """The paths of a term's parameters. The term is seen as samples, each with the same number of columns.

    A column is one output of each sample, and so stands for some rows of J.

    A weight is a parameter, under its index, or a tensor that is computed from parameters, under a later index.

    Attributes:
        uses: those of the weights on the layer-wise path.
        sizes: the elements of each weight.
        factored: the parameters whose row is one outer product, which need never be multiplied out.
        computed: the tensor of each computed weight in ``uses``.
        derived: the parameters that reach the term through computed weights.
        general: the other parameters.
        obstacles: for each of them, what keeps it off the layer-wise path.
        tested_deltas: the gradients that a test of the samples left.
    """

    def __init__(self, term_graph: TermGraph, divide: Divider = divide_into_samples) -> None:
        term, flat, dependence = term_graph.term, term_graph.flat, term_graph.dependence
        self.flat = flat
        self.sizes = list(flat.sizes)
        self.computed: dict[int, Edge] = {}
        self.obstacles: dict[int, str] = {}
        self._root, self._consumers, self._dependence = term.edge, term_graph.consumers, dependence
        self._weight_nodes: set[Any] = set()
        self._known: Uses = {}

        leaves = {index: leaf for index, leaf in term_graph.parameters.items() if flat.sizes[index]}
        for index, leaf in leaves.items():
            self._find_parameter(index, flat.params[index], leaf)
        sources = self._find_computed_weights(leaves) if graph.READABLE else {}
        self.samples, self.uses, self.tested_deltas = divide(
            term, self._known, self.sizes, self._weight_nodes, dependence
        )
        self._settle(leaves, sources, flat)

        self._kept: Tensor | None = None
        if term.is_picked:
            self._kept = term.scale.reshape(self.samples, -1).any(1).nonzero()[:, 0]
        self.kept_samples = self.samples if self._kept is None else len(self._kept)
        self.columns = term.scale.numel() // self.samples
        self.rows = self.columns * self.kept_samples

    def _find_parameter(self, index: int, param: Tensor, leaf: Any) -> None:
        if not graph.READABLE:
            self.obstacles[index] = "a version of torch whose graphs cannot be read"
        elif has_hooks(param):
            self.obstacles[index] = "a gradient hook"
        else:
            self._find_uses(index, (leaf, 0), set())

    def _find_uses(self, index: int, edge: Edge, inner: set[Any]) -> None:
        try:
            if uses := uses_of(edge, self._root, self._consumers, inner, self._weight_nodes):
                self._known[index] = uses
        except UnknownUse as unknown:
            self.obstacles[index] = f"the operation {unknown}"

    def _find_computed_weights(self, leaves: dict[int, Any]) -> dict[int, set[int]]:
        """Find the computed weights, and return the parameters under each. On a curve fit this does not pay."""
        if sum(self.sizes[index] for index in leaves) <= 2 * FEW_WEIGHTS:
            return {}
        # An elementwise use that is not repeated over any rows is the making of another weight.
        wanted = {
            leaf
            for index, leaf in leaves.items()
            if index not in self._known
            or any(use.rows == 1 and use.inputs is None for use in self._known[index])
        }
        inner = weight_graph(self._consumers, wanted, self._dependence) if wanted else set()
        self._weight_nodes |= inner
        sources = {}
        for node in self._consumers:  # in an order that does not depend on addresses
            if node not in inner:
                continue
            if (own := self._dependence.index(node)) is not None:
                self._known.pop(own, None)
                self.obstacles.pop(own, None)
            for edge in outputs_of(node):
                index = len(self.sizes)
                self.sizes.append(real_size(edge))
                self._find_uses(index, edge, inner)
                if index in self._known or index in self.obstacles:
                    self.computed[index] = edge
                    below = map(self._dependence.index, consumers_below(node))
                    sources[index] = {each for each in below if each in leaves}
        return sources

    def _settle(self, leaves: dict[int, Any], sources: dict[int, set[int]], flat: FlatView) -> None:
        """Give each parameter its path. It is derived only if all the weights that it goes into are on the path."""
        derived = set().union(*sources.values())
        for index, parameters in sources.items():
            if index not in self.uses:
                self.obstacles |= dict.fromkeys(parameters, self.obstacles.get(index) or self._coupling)
                derived -= parameters
        self.derived = [index for index in sorted(derived) if not has_hooks(flat.params[index])]
        self.computed = {
            i: edge for i, edge in self.computed.items() if sources[i].intersection(self.derived)
        }
        self.uses = {i: own for i, own in self.uses.items() if i in leaves or i in self.computed}
        self.general = [index for index in leaves if index not in self.uses and index not in self.derived]
        self.obstacles = {index: self.obstacles.get(index) or self._coupling for index in self.general}
        self.factored = {
            index
            for index, own in self.uses.items()
            if index in leaves
            and len(own) == 1
            and own[0].repeats(self.samples) == 1
            and own[0].multiply is None
        }

    @cached_property
    def _coupling(self) -> str:
        """The cause for the weights whose layers are known, but failed the test of the samples."""
        failed, passed = (
            [use.edge[0] for index in indices for use in self._known[index]]
            for indices in ([index for index in self._known if index not in self.uses], self.uses)
        )
        suspects = " or ".join(mixing_operations(failed, passed, self._consumers)[:_MOST_SUSPECTS])
        return (
            f"{f'the operation {suspects}, which' if suspects else 'an operation that'} couples the samples"
        )

    def among_kept(self, start: int, stop: int) -> slice | Tensor:
        """The samples with these places among those that the loss picks."""
        return slice(start, stop) if self._kept is None else self._kept[start:stop]

    @property
    def kept_indices(self) -> Tensor:
        """The samples that the loss picks."""
        return torch.arange(self.samples, device=self.flat.device)[self.among_kept(0, self.kept_samples)]

    @property
    def general_weights(self) -> int:
        return sum(self.sizes[index] for index in self.general)

    @property
    def summed_width(self) -> int:
        """The weights on the layer-wise path whose rows are sums of products, and so are multiplied out."""
        return sum(self.sizes[index] for index in self.uses.keys() - self.factored)

    @property
    def widths(self) -> dict[int, int]:
        """How many numbers a row holds for each parameter."""
        direct = self.uses.keys() - self.computed.keys()
        widths = {index: self.sizes[index] for index in [*self.general, *self.derived, *direct]}
        for index in self.factored:
            if (inputs := self.uses[index][0].inputs) is not None:
                widths[index] = min(widths[index], widths[index] // inputs.shape[1] + inputs.shape[1])
        return widths
