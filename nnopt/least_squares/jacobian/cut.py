"""Cut a term's graph between the networks, which keep their samples apart, and the operations that mix them."""

from collections import Counter
from typing import Any, NamedTuple

from nnopt.core.autograd.graph import READABLE, Edge, children, kind, traverse
from nnopt.least_squares.jacobian.derived import MATRIX_INPUTS
from nnopt.least_squares.jacobian.interface import TermGraph
from nnopt.least_squares.jacobian.layers import under_views
from nnopt.least_squares.jacobian.rowwise import may_mix
from nnopt.least_squares.loss.terms import Dependence


class Cut(NamedTuple):
    head: list[Any]
    """The nodes above the cut."""
    edges: list[Edge]
    """The tensors that they take from below. Every path from the term to a parameter goes through one."""


def cut_of(graph: TermGraph) -> Cut | None:
    """The cut below the first operations that may mix samples after the last layers. None if there are none.

    The chain rule holds across any cut, so where it lies is only a matter of speed.
    """
    if not READABLE:
        return None
    dependence, upper = graph.dependence, _above_all_layers(graph)
    without_layers: set[Any] = set()  # they hold physical constants, or what is computed from them
    head: dict[Any, None] = {}
    for node in reversed(upper):
        inputs = [(i, edge) for i, edge in dependence.live_inputs(node) if edge[0] not in without_layers]
        if not inputs:
            without_layers.add(node)
        elif any(edge[0] in head or may_mix(node, position, edge) for position, edge in inputs):
            head[node] = None
    # What the head computes from constants is a part of it, and may be a sparse matrix.
    for node in traverse(
        list(head), lambda node: [child for child in children(node) if child in without_layers]
    ):
        if dependence.index(node) is None:
            head[node] = None
    edges = [edge for node in head for _, edge in dependence.live_inputs(node) if edge[0] not in head]
    return Cut(list(head), list(dict.fromkeys(edges))) if head else None


def _above_all_layers(graph: TermGraph) -> list[Any]:
    """The live nodes that are no layers and feed none. Each comes after its consumers."""
    upper, ready, seen_consumers = [], [graph.term.edge[0]], Counter[Any]()
    while ready:
        node = ready.pop()
        if graph.dependence.is_live(node) and not _is_layer(node, graph.dependence):
            upper.append(node)
            for child in children(node):
                seen_consumers[child] += 1
                if seen_consumers[child] == len(graph.consumers[child]):
                    ready.append(child)
    return upper


def _is_layer(node: Any, dependence: Dependence) -> bool:
    """Whether it is a matrix product of two live tensors, or of a parameter and a constant."""
    name = kind(node)
    if name not in MATRIX_INPUTS:
        return name == "Embedding"
    live = [edge for position, edge in dependence.live_inputs(node) if position in MATRIX_INPUTS[name]]
    return len(live) == 2 or any(dependence.index(under_views(edge)[0]) is not None for edge in live)
