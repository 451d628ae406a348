"""Find the uses of a weight in a graph, with a rule for each kind of layer that the layer-wise path knows."""

import math
from collections.abc import Callable, Collection
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from nnopt.core.autograd.graph import (
    Consumers,
    Edge,
    dtype_of,
    kind,
    order_of,
    outputs_of,
    saved,
    shape_of,
)
from nnopt.least_squares.jacobian.uses import Use
from nnopt.least_squares.loss.terms import RESHAPES, TRANSPOSES

VIEWS = {*RESHAPES, *TRANSPOSES, "ToCopy"}
"""The operations that only rearrange a weight."""

_LARGEST_ONE_HOT = (
    2**24
)  # an embedding is read as a product with a one-hot matrix, of up to this many elements


class UnknownUse(Exception):
    """A weight is used by an operation that has no rule. The argument is that operation's name."""


def uses_of(weight: Edge, consumers: Consumers, inner: Collection[Any], weight_nodes: set[Any]) -> list[Use]:
    """Every use of a weight, apart from those in the ``inner`` nodes, which compute other weights.

    The nodes that hold it are added to ``weight_nodes``.
    """
    uses, stack = [], [(weight, False)]
    while stack:
        edge, transposed = stack.pop()
        weight_nodes.add(edge[0])
        if not consumers[edge[0]] or dtype_of(edge).is_complex:
            raise UnknownUse(kind(edge[0]))
        for consumer, position in consumers[edge[0]]:
            name = kind(consumer)
            if consumer.next_functions[position][1] != edge[1]:
                continue  # it takes another output of that node
            if name in VIEWS:
                stack.append(((consumer, 0), _is_transposed_after(consumer, edge, transposed)))
            elif consumer in inner:
                continue
            elif (
                name in _RULES
                and _only_first_output(consumer, consumers)
                and (use := _RULES[name](consumer, position, transposed))
                and use.rows
            ):
                uses.append(use)
            else:
                raise UnknownUse(name)
    return uses


def _only_first_output(node: Any, consumers: Consumers) -> bool:
    """Whether the term depends on no other output of this node. The rules describe the first."""
    if len(outputs_of(node)) == 1:
        return True
    return bool(consumers[node]) and all(each.next_functions[i][1] == 0 for each, i in consumers[node])


def _is_transposed_after(view: Any, edge: Edge, transposed: bool) -> bool:
    """Whether the view holds the weight's elements as a transposed matrix, or else in their own order."""
    name = kind(view)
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


def _broadcast(node: Any, position: int, factor: Any) -> Use | None:
    """A weight that is broadcast over the leading dimensions of Z, and multiplied by a factor."""
    shape, own = shape_of((node, 0)), shape_of(node.next_functions[position])
    while own[:1] == (1,):
        own = own[1:]
    if shape[len(shape) - len(own) :] != own or (isinstance(factor, Tensor) and factor.is_complex()):
        return None
    size = math.prod(own)
    rows = math.prod(shape) // size
    if not isinstance(factor, Tensor) and factor == 1 and shape == (rows, size):
        return Use((node, 0), rows)
    return Use((node, 0), rows, to_delta=lambda delta: (delta * factor).reshape(len(delta), rows, size))


def _sum(node: Any, position: int, transposed: bool) -> Use | None:
    factor = saved(node, "alpha", 1) * (-1 if kind(node) == "Sub" else 1) if position else 1
    return None if transposed else _broadcast(node, position, factor)


def _gain(node: Any, position: int, transposed: bool) -> Use | None:
    return None if transposed else _broadcast(node, position, saved(node, "self" if position else "other"))


def _divisor(node: Any, position: int, transposed: bool) -> Use | None:
    if transposed or not position or saved(node, "rounding_mode") is not None:
        return None
    divisor = saved(node, "other")
    return _broadcast(node, position, -saved(node, "self") / divisor / divisor)


def _layer_norm(node: Any, position: int, transposed: bool) -> Use | None:
    if transposed or not position:
        return None
    if position == 2:
        return _broadcast(node, position, 1)
    mean, inverse_deviation = saved(node, "result1"), saved(node, "result2")
    return _broadcast(node, position, (saved(node, "input") - mean) * inverse_deviation)


def _linear(node: Any, position: int, transposed: bool) -> Use | None:
    has_bias = kind(node) == "Addmm"
    if has_bias and position == 0:
        return None if transposed else _broadcast(node, position, saved(node, "beta"))
    if saved(node, "alpha", 1) != 1:
        return None
    on_right = position == 1 + has_bias
    other = saved(node, ("mat1" if has_bias else "self") if on_right else "mat2")
    if other.layout is not torch.strided or other.is_complex():
        return None
    other, to_delta = other.detach(), None
    if other.dim() == 3:  # einsum makes a batch of one product
        if len(other) != 1:
            return None
        other, to_delta = other[0], _only_product
    if on_right:
        return Use((node, 0), len(other), other, to_delta, flipped=not transposed)
    return Use((node, 0), other.shape[1], other.T, to_delta, flipped=transposed, by_columns=True)


def _only_product(deltas: Tensor) -> Tensor:
    return deltas[:, 0]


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
    if transposed or saved(node, "scale_grad_by_freq") or len(indices) * words > _LARGEST_ONE_HOT:
        return None
    one_hot = indices.new_zeros(len(indices), words, dtype=dtype_of((node, 0)))
    one_hot.scatter_(1, indices.long()[:, None], 1)
    if 0 <= saved(node, "padding_idx") < words:
        one_hot[:, saved(node, "padding_idx")] = 0
    return Use(
        (node, 0), len(indices), one_hot, lambda delta: delta.reshape(len(delta), len(indices), -1), True
    )


def _convolution(node: Any, position: int, transposed: bool) -> Use | None:
    rows = shape_of((node, 0))[0]
    if transposed:
        return None
    if position == 2:
        return Use((node, 0), rows, to_delta=lambda delta: delta.flatten(3).sum(3))
    if position == 0 or saved(node, "transposed"):
        return None
    stride, padding, dilation, groups = (
        saved(node, name) for name in ("stride", "padding", "dilation", "groups")
    )
    weight = torch.Size(shape_of(node.next_functions[1]))
    kernel = weight[2:]

    def patches(inputs: Tensor) -> Tensor:
        windows = F.pad(inputs, [side for size in reversed(padding) for side in (size, size)])
        for dim, (size, step, spacing) in enumerate(zip(kernel, stride, dilation), 2):
            windows = windows.unfold(dim, (size - 1) * spacing + 1, step)[..., ::spacing]
        positions, offsets = range(2, 2 + len(kernel)), range(2 + len(kernel), windows.dim())
        return windows.permute(0, 1, *offsets, *positions).reshape(
            len(inputs), groups, weight[1:].numel(), -1
        )

    if not len(stride) == len(padding) == len(dilation) == len(kernel):
        stride, padding, dilation = (tuple(v) * (len(kernel) // len(v)) for v in (stride, padding, dilation))
    return Use((node, 0), rows, saved(node, "input").detach(), patches=patches, kernel=kernel.numel())


_RULES: dict[str, Callable[[Any, int, bool], Use | None]] = {
    "Addmm": _linear,
    "Mm": _linear,
    "Bmm": _linear,
    "Mv": _matrix_times_vector,
    "Convolution": _convolution,
    "Embedding": _embedding,
    "NativeLayerNorm": _layer_norm,
    "Add": _sum,
    "Sub": _sum,
    "Mul": _gain,
    "Div": _divisor,
}
