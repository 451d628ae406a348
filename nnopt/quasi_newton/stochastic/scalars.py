"""Arithmetic on numbers that may be left on a GPU, so that a step need not wait for them.

A `Scalar` is a Python number, or else a tensor with one element; `deferral` says in which steps. The host cannot branch
on a tensor, so the formulas choose with `where`, and skip only work that `may_hold` shows to be needless.
"""

import math
from collections.abc import Iterable
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from nnopt.core.devices import widest_float
from nnopt.core.flat import norm_later
from nnopt.core.records import Record

Scalar = Any
"""A number or a truth value, on the host or in a tensor. Its operators work alike on both, apart from ``~``."""


def is_known(value: Scalar) -> bool:
    return not isinstance(value, Tensor)


def may_hold(condition: Scalar) -> bool:
    return isinstance(condition, Tensor) or condition


def reaches(count: Scalar, target: float) -> bool:
    """Whether a count has reached a target. A count is left on a GPU only in steps where it reaches none."""
    return not isinstance(count, Tensor) and count >= target


def is_multiple(count: Scalar, interval: int) -> bool:
    """Like `reaches`, for a target that recurs."""
    return not isinstance(count, Tensor) and count % interval == 0


def where(condition: Scalar, value: Scalar, otherwise: Scalar) -> Scalar:
    if not isinstance(condition, Tensor):
        return value if condition else otherwise
    if isinstance(value, float) or isinstance(otherwise, float):  # torch would round it to the default dtype
        value = widened(value) if isinstance(value, Tensor) else widened(condition).fill_(value)
    return torch.where(condition, value, otherwise)


def assign_if(condition: Scalar, record: Record, **fields: Scalar) -> None:
    for name, value in fields.items():
        setattr(record, name, where(condition, value, getattr(record, name)))


def minimum(a: Scalar, b: Scalar) -> Scalar:
    if isinstance(a, Tensor):
        return a.clamp(max=b)
    return b.clamp(max=a) if isinstance(b, Tensor) else min(a, b)


def maximum(a: Scalar, b: Scalar) -> Scalar:
    if isinstance(a, Tensor):
        return a.clamp(min=b)
    return b.clamp(min=a) if isinstance(b, Tensor) else max(a, b)


def any_of(conditions: Iterable[Scalar]) -> Scalar:
    return reduce(lambda first, second: first | second, conditions, False)


def widened(value: Scalar) -> Scalar:
    """A tensor in the dtype that comes nearest to Python's float."""
    return value.to(widest_float(value.device)) if isinstance(value, Tensor) else value


def scalar_of(tensor: Tensor, like: Scalar) -> Scalar:
    """The tensor's one element, which is read only if ``like`` is known too."""
    return widened(tensor) if isinstance(like, Tensor) else tensor.item()


def norms_of(tensors: Iterable[Tensor], are_read: bool) -> list[Scalar]:
    if not are_read:
        return [torch.linalg.vector_norm(tensor, dtype=widest_float(tensor.device)) for tensor in tensors]
    return [*map(float, [norm_later(tensor.flatten()) for tensor in tensors])]


def hypot(values: list[Scalar]) -> Scalar:
    if values and isinstance(values[0], Tensor):
        return torch.linalg.vector_norm(torch.stack(values))
    return math.hypot(*values)


def times(tensor: Tensor, factor: Scalar, out: Tensor | None = None) -> Tensor:
    """The product, in which a factor of zero also clears what is not finite."""
    product = torch.mul(tensor, factor, out=out)
    if not isinstance(factor, Tensor):
        return product
    return product.to(tensor.dtype).nan_to_num_(0, 0, 0)  # one without dimensions takes the factor's dtype


def add_product_(target: Tensor, first: Tensor, second: Tensor, factor: Scalar) -> Tensor:
    """``addcmul_``, whose own factor must be on the host."""
    if isinstance(factor, Tensor):
        return target.addcmul_(first, second * factor)
    return target.addcmul_(first, second, value=factor)
