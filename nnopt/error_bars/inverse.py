"""From the root of a curvature to a covariance. Each function also takes a batch of fits, in leading dimensions."""

import math

import torch
from torch import Tensor

from nnopt.core.box import Box

_ROUNDING_MARGIN = 10  # times the rounding of J, below which a singular value counts as zero


def at_bounds(box: Box | None, x: Tensor) -> tuple[Tensor, Tensor]:
    """Which parameters are fixed by equal bounds, and which others are at a bound."""
    if box is None:
        return (torch.zeros_like(x, dtype=torch.bool),) * 2
    is_fixed = box.lower == box.upper
    return is_fixed, box.is_active(x) & ~is_fixed


def rounding_of_triangle(eps: float, rows: float) -> float:
    """The relative error of J's triangle: that of J itself, or that of factoring so many rows in float64."""
    return max(eps, torch.finfo(torch.float64).eps * math.sqrt(rows))


def inverse_gram(root: Tensor, rounding: float, is_fixed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The pseudo-inverse of rootᵀroot over the free parameters, its rank, and which have a part in its null space.

    The columns are first scaled to one length, so that the parameters' units play no part.
    """
    root = root.masked_fill(is_fixed[..., None, :], 0)
    root = torch.nn.functional.pad(root, (0, 0, 0, max(root.shape[-1] - root.shape[-2], 0)))
    lengths = torch.linalg.vector_norm(root, dim=-2, keepdim=True)
    lengths = lengths.masked_fill_(lengths == 0, 1)
    _, values, vectors = torch.linalg.svd(root / lengths)
    is_kept = values > _ROUNDING_MARGIN * rounding * values[..., :1]
    null_part = torch.linalg.vector_norm(vectors * ~is_kept[..., None], dim=-2)
    half = torch.where(is_kept[..., None], vectors / values[..., None] / lengths, 0)
    return half.mT @ half, is_kept.sum(-1), null_part > math.sqrt(rounding)


def with_infinities(covariance: Tensor, is_undetermined: Tensor, is_fixed: Tensor) -> tuple[Tensor, Tensor]:
    """Put inf where a parameter is undetermined or its variance overflows, and 0 where it is fixed.

    Returns the covariance, and the parameters that got inf.
    """
    is_infinite = (is_undetermined | ~covariance.diagonal(0, -2, -1).isfinite()) & ~is_fixed
    for applies, value in ((is_infinite, math.inf), (is_fixed, 0)):
        covariance = covariance.masked_fill(applies[..., None] | applies[..., None, :], value)
    return covariance, is_infinite
