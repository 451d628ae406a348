"""Readers for losses that grow linearly: L1, Huber's, and norms.

Their own curvature is zero nearly everywhere. Each gets that of the parabola around r = 0 that touches it at the
present r, and lies above it. This is iteratively reweighted least squares.
"""

import torch
from torch import Tensor

from nnopt.core.autograd.graph import Edge, edge_of, is_mean, kind, saved
from nnopt.least_squares.loss.reader import as_secant, refuse, term_with_gradient
from nnopt.least_squares.loss.squares import norm_argument, sum_of_squares, weight_of_square
from nnopt.least_squares.loss.terms import RESCALED, ROBUST, Dependence, Term

# A residual below the mean |r| times eps to this power is at its kink. The floor keeps it from freezing the rest.
_FLOOR_POWER = 0.4


def secant_curvature(slope: Tensor, distance: Tensor) -> Tensor:
    """Return slope/|distance|. An element exactly at its kink, as a weight that starts at zero, gets no curvature."""
    size = distance.abs().nan_to_num_(0)  # a missing target has no weight
    floor = torch.finfo(size.dtype).eps ** _FLOOR_POWER * size.mean()
    return torch.where(size > 0, slope / torch.maximum(size, floor), 0)


def _absolute_values(tensor: Tensor, weight: Tensor) -> Term:
    term = term_with_gradient(
        edge_of(tensor), secant_curvature(weight, tensor).sqrt_(), weight * tensor.sign()
    )
    return as_secant(term, ROBUST)


def read_abs(edge: Edge, weight: Tensor, dependence: Dependence) -> Term:
    base = saved(edge[0], "self")
    if base.is_complex():
        return as_secant(sum_of_squares(base, weight_of_square(weight, base.abs())), ROBUST)
    return _absolute_values(base, weight)


def read_norm(edge: Edge, weight: Tensor, dependence: Dependence) -> Term:
    node = edge[0]
    base, order, dims, weight = norm_argument(edge, weight)
    if order == 1 and not base.is_complex():
        return _absolute_values(base, weight)
    if order != 2:
        refuse(f"it contains the operation {kind(node)} ({node.name()}) with an order other than 1 or 2")
    length = torch.linalg.vector_norm(base, dim=dims, keepdim=True)
    term = sum_of_squares(base, weight_of_square(weight, length))
    return as_secant(term, RESCALED if length.numel() == 1 else ROBUST)


def read_huber(edge: Edge, weight: Tensor, dependence: Dependence) -> Term:
    """Read Huber's loss, or smooth L1, which is Huber's loss divided by its threshold."""
    node = edge[0]
    with torch.enable_grad():
        error = saved(node, "self") - saved(node, "target")
    weight = weight / error.numel() if is_mean(node) else weight
    threshold = saved(node, "delta", saved(node, "beta"))
    if not threshold:
        return _absolute_values(error, weight)
    slope = weight * threshold if kind(node) == "HuberLoss" else weight
    size = error.abs().clamp_min_(threshold)
    term = sum_of_squares(error, slope / (2 * size))
    return term._replace(
        is_square=False, origin=ROBUST, measure=lambda: term.residual.square() * (1 - threshold / (2 * size))
    )
