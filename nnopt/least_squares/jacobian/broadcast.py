"""Layer-wise rules for a weight that is broadcast over the rows: a bias, a gain or a divisor."""

import math
from typing import Any

from torch import Tensor

from nnopt.core.autograd.graph import dtype_of, kind, saved, shape_of
from nnopt.core.flat import from_pairs, real_pairs
from nnopt.least_squares.jacobian.uses import Use


def broadcast_use(node: Any, position: int, factor: Any) -> Use | None:
    """A weight that is broadcast over the leading dimensions of Z, and perhaps others, and multiplied by a factor."""
    weight = node.next_functions[position]
    shape, own = shape_of((node, 0)), shape_of(weight)
    while own[:1] == (1,):
        own = own[1:]
    row_shape = shape[len(shape) - len(own) :]
    rows, size = math.prod(shape[: len(shape) - len(own)]), math.prod(own)
    is_complex = dtype_of((node, 0)).is_complex
    if not isinstance(factor, Tensor) and factor == 1 and shape == (rows, size) and not is_complex:
        return Use((node, 0), rows)

    def to_delta(delta: Tensor) -> Tensor:
        own_factor = factor.to(delta.device).conj() if isinstance(factor, Tensor) else factor.conjugate()
        if is_complex:
            delta = from_pairs(delta) * own_factor
            delta = delta if dtype_of(weight).is_complex else delta.real
        else:
            delta = delta * own_factor
        by_row = delta.reshape(len(delta), rows, *row_shape).sum_to_size(len(delta), rows, *own)
        return real_pairs(by_row).reshape(len(delta), rows, -1)

    return Use((node, 0), rows, to_delta=to_delta)


def sum_use(node: Any, position: int, transposed: bool) -> Use | None:
    factor = saved(node, "alpha", 1) * (-1 if kind(node) == "Sub" else 1) if position else 1
    return None if transposed else broadcast_use(node, position, factor)


def gain_use(node: Any, position: int, transposed: bool) -> Use | None:
    return None if transposed else broadcast_use(node, position, saved(node, "self" if position else "other"))


def divisor_use(node: Any, position: int, transposed: bool) -> Use | None:
    if transposed or not position or saved(node, "rounding_mode") is not None:
        return None
    divisor = saved(node, "other")
    return broadcast_use(node, position, -saved(node, "self") / divisor / divisor)


def layer_norm_use(node: Any, position: int, transposed: bool) -> Use | None:
    if transposed or not position:
        return None
    if position == 2:
        return broadcast_use(node, position, 1)
    mean, inverse_deviation = saved(node, "result1"), saved(node, "result2")
    return broadcast_use(node, position, (saved(node, "input") - mean) * inverse_deviation)
