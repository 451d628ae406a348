"""Tell whether a loss is a negative log-likelihood that is summed over the data.

A mean, or χ², has the same minimum and other error bars. The graph shows the weight with which each summand enters.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nnopt.core.autograd.graph import Edge, edge_of, is_mean, kind, pulled_back, saved, shape_of
from nnopt.error_bars.doubts import walk_of
from nnopt.least_squares.loss.reader import UnreadableLoss
from nnopt.least_squares.loss.terms import (
    RESCALED,
    RESHAPES,
    SCALINGS,
    SHIFTS,
    SQUARES,
    TRANSPOSES,
    Dependence,
    Term,
)

_SAME_WEIGHT = 1e-4  # weights within this fraction of each other differ by rounding alone
_SUMS = {"Sum", "Nansum", "Mean"}
_LINEAR = {*_SUMS, *SHIFTS, *RESHAPES, *SCALINGS, "ToCopy", "Cat", "Stack"}
_PRODUCTS = {"Mul", "Div", "Dot", "Mv", "Mm", "Bmm"}


class _Summand(NamedTuple):
    """A tensor of which the loss is a weighted sum."""

    node: Any
    weights: Tensor
    """The sizes of its elements' weights."""
    outer_weight: float
    """The weight of the outermost sum that it is in, or its own if there is none."""
    averaged_weight: float | None
    """The weight that one element has under the last mean above it."""


def why_no_likelihood(loss: Tensor, dependence: Dependence) -> str | None:
    """What the loss is, if it is not plainly one."""
    summands = list(_summands(loss, dependence))
    if any(
        each.averaged_weight is not None and not _is_near(each.averaged_weight, 1, 0.5) for each in summands
    ):
        return "a mean over the data"
    is_halved = all(_is_near(each.outer_weight, 0.5) for each in summands)
    try:
        terms = walk_of(loss, dependence).terms()
    except UnreadableLoss:
        terms = []
    if terms and all(term.origin == SQUARES for term in terms):
        is_plain = is_halved or _are_gaussian(terms, loss)
        return None if is_plain else "a sum of squares that may be a mean, χ² or χ²/2"
    if len(summands) == 1 and any(term.origin == RESCALED for term in terms):
        is_concentrated = kind(summands[0].node) == "Log" and summands[0].outer_weight > 1  # m/2 · log Σr²
        return None if is_concentrated else "a function of a whole sum or mean, such as its root"
    factor, root = _common_factor(loss, dependence)
    if (factor < 0.5 and not _is_near(factor, 0.5)) or any(map(_is_normalised, summands)):
        return "a mean over the data, or a small multiple of a sum"
    if _is_near(factor, 2):
        return "twice a sum, as −2 log L is"
    is_product = kind(root) in _PRODUCTS and len(dependence.live_inputs(root)) == 2
    return "a sum of products that may be χ²" if is_product and not _is_near(factor, 0.5) else None


def _common_factor(loss: Tensor, dependence: Dependence) -> tuple[float, Any]:
    """The loss as a number times the sum of one tensor: that number, and the tensor's node."""
    edge, weights = edge_of(loss), torch.ones_like(loss)
    while kind(edge[0]) in {*_SUMS, *RESHAPES, *TRANSPOSES} or (
        kind(edge[0]) in SCALINGS and dependence.only_input(edge)
    ):
        ((position, child),) = dependence.live_inputs(edge[0])
        below = pulled_back(edge, weights)[position].abs()
        if not below.numel() or below.min() != below.max():
            break
        edge, weights = child, below
    return weights.max().item(), edge[0]


def _is_near(weight: float, *candidates: float) -> bool:
    return any(math.isclose(weight, each, rel_tol=_SAME_WEIGHT) for each in candidates)


def _is_normalised(summand: _Summand) -> bool:
    return summand.weights.max().item() < 0.5 and _is_near(summand.weights.sum().item(), 1)


def _are_gaussian(terms: Sequence[Term], loss: Tensor) -> bool:
    """Whether the data's squares are halved, or the loss's constant is the Σ log σ that belongs to their weights."""
    scales = torch.cat([term.scale[term.scale != 0].flatten() for term in terms])
    of_data = max((term.scale for term in terms), key=Tensor.numel)  # the others may be priors
    if ((of_data[of_data != 0] - 1).abs() < _SAME_WEIGHT).all():
        return True
    constant = (loss - sum(term.residual.square().sum() for term in terms) / 2 + scales.log().sum()).item()
    rounding = torch.finfo(loss.dtype).eps ** 0.75 * (abs(loss.item()) + scales.log().abs().sum().item())
    return any(abs(constant - len(scales) * each) <= rounding for each in (0, math.log(2 * math.pi) / 2))


def _summands(loss: Tensor, dependence: Dependence) -> Iterator[_Summand]:
    """Follow the weights down through sums and factors, as far as they are the same for all elements."""
    stack: list[tuple[Edge, Tensor, float | None, float | None]] = [
        (edge_of(loss), torch.ones_like(loss), None, None)
    ]
    seen = set()
    while stack:
        edge, weights, outer, averaged = stack.pop()
        node, name, largest = edge[0], kind(edge[0]), weights.max().item() if weights.numel() else 0.0
        if edge in seen or not largest:
            continue
        seen.add(edge)
        inputs = dependence.live_inputs(node)
        if name == "Mean" or is_mean(node):
            # A cross-entropy divides by its labels, which are fewer than its inputs.
            count = math.prod(shape_of(inputs[0][1])) / weights.numel()
            averaged = largest / float(saved(node, "total_weight", count))
        has_fitted_factor = name in SCALINGS and (len(inputs) == 2 or (name == "Div" and inputs[0][0] == 1))
        is_uniform = weights.min().item() == largest
        if name not in _LINEAR or not is_uniform or (has_fitted_factor and weights.numel() > 1):
            own = largest if averaged is None else averaged
            yield _Summand(node, weights, own if outer is None else outer, averaged)
            continue
        if name in _SUMS and outer is None:
            outer = largest if averaged is None else averaged
        # A fitted factor on a whole sum, such as 1/σ², is no weight.
        pulled = [weights] * 2 if has_fitted_factor else pulled_back(edge, weights)
        stack += [(child, pulled[position].abs(), outer, averaged) for position, child in inputs]
