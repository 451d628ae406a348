"""One curvature pair (s, y), and whether it can be used."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from nnopt.core.flat import is_safe_norm, norm_later
from nnopt.core.host import later
from nnopt.core.records import Record

_CLEARLY_POSITIVE = 1e-6  # a cosine above this is no rounding in any dtype, which saves the exact test


@dataclass
class SkippedPairs(Record):
    key = "skipped_pairs"

    count: int = 0


class CurvaturePair(NamedTuple):
    """A pair with its lengths. Methods use the unit vectors, so that no product depends on the scale of the loss."""

    s: Tensor
    y: Tensor
    s_norm: float
    y_norm: float
    cosine: float


def curvature_pair(s: Tensor, y: Tensor) -> CurvaturePair | None:
    """The pair, or None unless sᵀy is positive beyond rounding."""
    s_norm, y_norm, product = map(float, [norm_later(s), norm_later(y), later(s.dot(y))])
    limits = torch.finfo(s.dtype)
    if not (0 < y_norm < math.inf and 0 < s_norm < limits.max * limits.eps * y_norm):
        return None
    is_safe = is_safe_norm(s_norm) and is_safe_norm(y_norm)
    cosine = product / s_norm / y_norm if is_safe else (s / s_norm).dot(y / y_norm).item()
    if not (
        cosine > _CLEARLY_POSITIVE or cosine > limits.eps * (s.abs() / s_norm).dot(y.abs() / y_norm).item()
    ):
        return None
    return CurvaturePair(s, y, s_norm, y_norm, cosine)
