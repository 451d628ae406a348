"""Find the uses of a weight in a graph, with a rule for each kind of layer that the layer-wise path knows."""

import math
from collections.abc import Callable, Collection
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from nnopt.core.autograd.graph import (
    Consumers,
    Edge,
    dtype_of,
    kind,
    order_of,
    saved,
    shape_of,
)
from nnopt.least_squares.jacobian import fused
from nnopt.least_squares.jacobian.broadcast import (
    broadcast_use,
    divisor_use,
    gain_use,
    layer_norm_use,
    sum_use,
)
from nnopt.least_squares.jacobian.convolution import convolution_use
from nnopt.least_squares.jacobian.grouped import grouped_use
from nnopt.least_squares.jacobian.uses import Use
from nnopt.least_squares.loss.terms import RESHAPES, TRANSPOSES

VIEWS = {*RESHAPES, *TRANSPOSES, "ToCopy"}
"""The operations that only rearrange a weight."""

# An embedding is read as a product with a one-hot matrix, of up to this many elements.
_LARGEST_ONE_HOT = 2**24


class UnknownUse(Exception):
    """A weight is used by an operation that has no rule. The argument is that operation's name."""


def uses_of(
    weight: Edge, root: Edge, consumers: Consumers, inner: Collection[Any], weight_nodes: set[Any]
) -> list[Use]:
    """Every use of a weight below the root, apart from those in the ``inner`` nodes, which compute other weights.

    The nodes that hold it are added to ``weight_nodes``.
    """
    uses, stack = [], [(weight, False)]
    while stack:
        edge, transposed = stack.pop()
        weight_nodes.add(edge[0])
        if not consumers[edge[0]]:
            raise UnknownUse("that takes it outside any layer")
        for consumer, position in consumers[edge[0]]:
            name = kind(consumer)
            if consumer.next_functions[position][1] != edge[1]:
                continue  # it takes another output of that node
            if consumer in inner:
                continue
            if name in VIEWS:
                stack.append(((consumer, 0), _is_transposed_after(consumer, edge, transposed)))
            elif (found := _uses_in(consumer, position, transposed, root, consumers)) and found[0].rows:
                uses += found
            else:
                raise UnknownUse(name)
    return uses


def _uses_in(node: Any, position: int, transposed: bool, root: Edge, consumers: Consumers) -> list[Use]:
    name = kind(node)
    if name in fused.CELLS:
        return fused.cell_bias_uses(node, position, transposed, consumers)
    # The second output of an RMSNorm is the inverse root, in which its gain has no part.
    if name in _RULES and (name == "FusedRmsNorm" or _only_first_output(node, root, consumers)):
        use = _RULES[name](node, position, transposed)
        return [] if use is None else [use]
    return []


def _only_first_output(node: Any, root: Edge, consumers: Consumers) -> bool:
    """Whether the term depends on no other output of this node. The rules describe the first."""
    if node is root[0]:
        return root[1] == 0
    return all(each.next_functions[i][1] == 0 for each, i in consumers[node])


def under_views(edge: Edge) -> Edge:
    """The tensor of which this one is a view that the rules can follow. If there is none, this one itself."""
    chain = [edge]
    while kind(chain[-1][0]) in VIEWS:
        chain.append(chain[-1][0].next_functions[0])
    transposed = False
    try:
        for source, (view, _) in pairwise(reversed(chain)):
            transposed = _is_transposed_after(view, source, transposed)
    except UnknownUse:
        return edge
    return edge if transposed and _is_stack(edge) else chain[-1]


def _is_stack(edge: Edge) -> bool:
    """Whether the tensor holds several matrices."""
    return math.prod(shape_of(edge)[:-2]) > 1


def _is_transposed_after(view: Any, edge: Edge, transposed: bool) -> bool:
    """Whether the view holds the weight's elements as a transposed matrix, or else in their own order."""
    name = kind(view)
    if name == "ToCopy" and dtype_of(edge).is_complex != dtype_of((view, 0)).is_complex:
        raise UnknownUse(name)
    if name == "T":
        return transposed != (len(shape_of(edge)) == 2)
    shape = shape_of(edge)
    if name in TRANSPOSES:
        order = order_of(view, len(shape))
        long = order if len(shape) == 2 else [dim for dim in order if shape[dim] > 1]
        if long == sorted(long):
            return transposed
        if len(long) == 2:
            return not transposed
    elif not transposed or [n for n in shape if n > 1] == [n for n in shape_of((view, 0)) if n > 1]:
        return transposed
    raise UnknownUse(name)


def _linear(node: Any, position: int, transposed: bool) -> Use | None:
    has_bias = kind(node) == "Addmm"
    if has_bias and position == 0:
        return None if transposed else broadcast_use(node, position, saved(node, "beta"))
    if saved(node, "alpha", 1) != 1:
        return None
    on_right = position == 1 + has_bias
    other = saved(node, ("mat1" if has_bias else "self") if on_right else "mat2")
    if other.layout is not torch.strided:
        return None
    other, is_stack = other.detach(), _is_stack((node, 0))
    if is_stack or other.is_complex():
        return None if transposed and is_stack else grouped_use(node, other, on_right, transposed)
    row_dim, to_delta = other.dim() - (2 if on_right else 1), None
    if other.dim() == 3:  # einsum makes a batch of one product
        other, to_delta = other[0], _only_product
    inputs = other if on_right else other.T
    return Use((node, 0), len(inputs), inputs, to_delta, flipped=on_right != transposed, row_dim=row_dim)


def _only_product(deltas: Tensor) -> Tensor:
    return deltas[:, :, 0]


def _matrix_times_vector(node: Any, position: int, transposed: bool) -> Use | None:
    """A layer with one output, whose weight is a vector."""
    if transposed or not position:
        return None
    inputs = saved(node, "self")
    if inputs.layout is not torch.strided or inputs.is_complex():
        return None
    return Use((node, 0), len(inputs), inputs.detach(), lambda deltas: deltas[..., None])


def _embedding(node: Any, position: int, transposed: bool) -> Use | None:
    indices, words = saved(node, "indices").flatten(), shape_of(node.next_functions[0])[0]
    if transposed or saved(node, "scale_grad_by_freq") or dtype_of((node, 0)).is_complex:
        return None
    if len(indices) * words > _LARGEST_ONE_HOT:
        return None
    one_hot = indices.new_zeros(len(indices), words, dtype=dtype_of((node, 0)))
    one_hot.scatter_(1, indices.long()[:, None], 1)
    if 0 <= saved(node, "padding_idx") < words:
        one_hot[:, saved(node, "padding_idx")] = 0
    return Use(
        (node, 0), len(indices), one_hot, lambda delta: delta.reshape(len(delta), len(indices), -1), True
    )


_RULES: dict[str, Callable[[Any, int, bool], Use | None]] = {
    "Addmm": _linear,
    "Mm": _linear,
    "Bmm": _linear,
    "Mv": _matrix_times_vector,
    "Convolution": convolution_use,
    "Embedding": _embedding,
    "NativeLayerNorm": layer_norm_use,
    "Add": sum_use,
    "Sub": sum_use,
    "Mul": gain_use,
    "Div": divisor_use,
    "Linear": fused.linear_use,
    "LinearBackward": fused.linear_backward_use,
    "FusedRmsNorm": fused.rms_norm_use,
}
