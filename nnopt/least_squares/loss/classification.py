"""Readers for cross-entropies. Their curvature is that of the generalised Gauss-Newton matrix."""

from typing import Any

import torch
from torch import Tensor

from nnopt.core.autograd.graph import Edge, dimensions, edge_of, is_mean, pulled_back, saved
from nnopt.least_squares.loss.reader import nonnegative, refuse, term_with_gradient
from nnopt.least_squares.loss.terms import CROSS_ENTROPY, Dependence, Term

# The floor of the curvature goes with eps to this power, which is just above rounding.
_FLOOR_POWER = 0.75


def as_cross_entropy(term: Term, label_weights: Tensor) -> Term:
    return term._replace(origin=CROSS_ENTROPY, label_weights=label_weights)


def _classification(edge: Edge, weight: Tensor, variance: Tensor, gradient: Tensor) -> Term:
    """Return the term of a cross-entropy with this variance and gradient.

    A confident mistake has a gradient but next to no curvature. A floor near rounding keeps its residual finite.
    """
    eps = min(torch.finfo(gradient.dtype).eps, torch.finfo(torch.float32).eps)
    floor = (gradient / weight).nan_to_num_(0).square_().mul_(eps**_FLOOR_POWER)
    return as_cross_entropy(
        term_with_gradient(edge, weight.sqrt() * torch.maximum(variance, floor).sqrt_(), gradient), weight
    )


def read_log_softmax(edge: Edge, weight: Tensor, dependence: Dependence) -> Term:
    """Read a cross-entropy of any kind. Its Gauss-Newton matrix is Σ w·p·∇log p ∇log pᵀ over the classes."""
    node = edge[0]
    nonnegative(-weight, node)
    probabilities = saved(node, "result").exp()
    total = -weight.sum(dimensions(node, weight.dim()), keepdim=True)
    return _classification(edge, total, probabilities, weight + total * probabilities)


def read_log_sum_exp(edge: Edge, weight: Tensor, dependence: Dependence) -> Term:
    """Read Σ w·logsumexp(z), which has the curvature of a cross-entropy in the log-probabilities.

    Their rows cannot carry its gradient, Σ w·p·∇z, so the walk passes that on.
    """
    node = edge[0]
    logits, gradient = saved(node, "self"), pulled_back(edge, nonnegative(weight, node))[0]
    with torch.enable_grad():
        logarithms = logits - logits.logsumexp(dimensions(node, logits.dim()), keepdim=True)
    return as_cross_entropy(Term(edge_of(logarithms), gradient.sqrt(), torch.zeros_like(gradient)), weight)


def label_weights_of(node: Any, weight: Tensor) -> Tensor:
    """Return the weight of each label in a binary cross-entropy whose result has this weight."""
    outputs = saved(node, "self")
    if is_mean(node):
        weight = weight / outputs.numel()
    if saved(node, "weight") is not None:
        weight = weight * saved(node, "weight")
    return weight.expand_as(outputs)


def read_logistic(edge: Edge, weight: Tensor, dependence: Dependence) -> Term:
    node = edge[0]
    if [position for position, _ in dependence.live_inputs(node)] != [0]:
        refuse("the targets of binary_cross_entropy_with_logits depend on the parameters")
    logits, gradient = saved(node, "self"), pulled_back(edge, weight)[0]
    weight = label_weights_of(node, weight)
    if saved(node, "pos_weight") is not None:
        weight = weight * (1 + (saved(node, "pos_weight") - 1) * saved(node, "target"))
    variance = logits.sigmoid() * (-logits).sigmoid()
    return _classification(node.next_functions[0], nonnegative(weight, node), variance, gradient)
