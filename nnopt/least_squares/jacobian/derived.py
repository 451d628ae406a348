"""Weights that are computed from parameters, as under ``weight_norm`` or in ``exp(s) * V``.

The layer-wise path finds the Jacobian by the computed weight, and the chain rule takes each row from there to the
parameters, through the small graph between them. That is exact for any set of nodes that is closed downwards, provided
that every way out of the set is a known use. So which tensors are taken for weights is only a matter of speed.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from nnopt.core.autograd.derivatives import batched
from nnopt.core.autograd.graph import (
    Edge,
    consumers_below,
    device_of,
    dtype_of,
    kind,
    saved,
    shape_of,
    traverse,
)
from nnopt.core.flat import from_pairs, real_pairs
from nnopt.least_squares.jacobian.layers import under_views
from nnopt.least_squares.loss.terms import Dependence

MATRIX_INPUTS = {
    "Addmm": (1, 2),
    "Mm": (0, 1),
    "Mv": (0, 1),
    "Bmm": (0, 1),
    "Convolution": (0, 1),
    "Linear": (0, 1),
    "LinearBackward": (1, 2),
}
_BIAS_INPUT = {"Addmm": 0, "Convolution": 2, "Linear": 2}
_BROADCASTING = {"Add", "Sub", "Mul", "Div"}
# If a computed weight has more than this times the elements of its parameters, the general path is quicker.
_MOST_EXPANSION = 64


def weight_graph(nodes: Iterable[Any], wanted: Collection[Any], dependence: Dependence) -> set[Any]:
    """The nodes that compute weights from the ``wanted`` parameters' nodes, and all the live nodes below them."""
    nodes = list(nodes)
    data = _holding_data(nodes, dependence)
    found: set[Any] = set()
    for node in nodes:
        for edge in _weight_inputs(node, data, dependence):
            if edge[0] in found:
                continue
            below = [each for each in consumers_below(edge[0]) if dependence.is_live(each)]
            leaves = [each for each in below if dependence.index(each) is not None]
            parameters = sum(real_size((leaf, 0)) for leaf in leaves)
            if any(leaf in wanted for leaf in leaves) and real_size(edge) <= _MOST_EXPANSION * parameters:
                found.update(below)
    return found


def _holding_data(nodes: Sequence[Any], dependence: Dependence) -> set[Any]:
    """The layers that multiply by a constant, which is taken for the model's input, and all the nodes above them."""
    consumers: dict[Any, list[Any]] = {}
    first_layers = []
    for node in nodes:
        inputs = [child for child, _ in node.next_functions]
        for child in inputs:
            consumers.setdefault(child, []).append(node)
        name = kind(node)
        if name == "Embedding" or not all(dependence.is_live(inputs[i]) for i in MATRIX_INPUTS.get(name, ())):
            first_layers.append(node)
    return set(traverse(first_layers, lambda node: consumers.get(node, ())))


def _weight_inputs(node: Any, data: Collection[Any], dependence: Dependence) -> Iterator[Edge]:
    """The inputs of a layer that look like computed weights, without their last views."""
    name = kind(node)
    inputs = {i: under_views(edge) for i, edge in dependence.live_inputs(node) if edge[0] not in data}
    if name in MATRIX_INPUTS:
        left, right = MATRIX_INPUTS[name]
        has_own_weight = left in inputs and dependence.index(inputs[left][0]) is not None
        positions = [right if right in inputs and not has_own_weight else left]
        if name in _BIAS_INPUT:
            positions.append(_BIAS_INPUT[name])
    elif name in _BROADCASTING:
        positions = [i for i, edge in inputs.items() if real_size(edge) < real_size((node, 0))]
    else:
        positions = [0] if name == "Embedding" else []
    for position in positions:
        if position in inputs and dependence.index(inputs[position][0]) is None:
            yield inputs[position]


def real_size(edge: Edge) -> int:
    """The real numbers in a tensor."""
    return math.prod(shape_of(edge)) * (2 if dtype_of(edge).is_complex else 1)


def pull_back(edges: Sequence[Edge], rows: Sequence[Tensor], params: Sequence[Tensor]) -> list[Tensor]:
    """Turn rows of the Jacobian by each computed weight, as (rows, elements), into rows by each parameter."""
    sizes = [real_size(edge) for edge in edges]

    def backward(row: Tensor) -> list[Tensor]:
        pairs: list[tuple[Edge, Tensor]] = []
        for edge, piece in zip(edges, row.split(sizes)):
            shape, piece = shape_of(edge), piece.to(device_of(edge))
            seed = from_pairs(piece.view(*shape, 2)) if dtype_of(edge).is_complex else piece.view(shape)
            pairs += (
                _through_weight_norm(edge[0], seed)
                if kind(edge[0]) == "WeightNormInterface"
                else [(edge, seed)]
            )
        outputs: list[Any] = [GradientEdge(*edge) for edge, _ in pairs]
        found = torch.autograd.grad(outputs, params, [seed for _, seed in pairs], True, allow_unused=True)
        return [
            real_pairs(torch.zeros_like(param) if grad is None else grad).flatten().to(row)
            for grad, param in zip(found, params)
        ]

    return batched(backward, torch.cat(list(rows), 1))


def _through_weight_norm(node: Any, seed: Tensor) -> list[tuple[Edge, Tensor]]:
    """The gradients by v and g of g·v/‖v‖. vmap would run torch's own backward pass row by row."""
    length, gain = saved(node, "result1"), saved(node, "g")
    direction = saved(node, "v") / length
    by_gain = (seed * direction).sum_to_size(gain.shape)
    by_vector = (seed - direction * by_gain) * (gain / length)
    return [pair for pair in zip(node.next_functions, (by_vector, by_gain)) if pair[0][0] is not None]
