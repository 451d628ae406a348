"""Readers for cross-entropies. Their curvature is that of the generalised Gauss-Newton matrix."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from nnopt.core.autograd.graph import Edge, dimensions, edge_of, is_mean, pulled_back, saved
from nnopt.least_squares.loss.parabolas import Labels, Parabola
from nnopt.least_squares.loss.reader import has_negative, refuse, term_with_gradient
from nnopt.least_squares.loss.terms import CROSS_ENTROPY, Dependence, Term

# The floor of the curvature goes with eps to this power, which is just above rounding.
_FLOOR_POWER = 0.75


def _as_cross_entropy(term: Term, labels: Labels) -> Term:
    return term._replace(origin=CROSS_ENTROPY, label_weights=labels.weights, measure=labels.values)


def _classification(edge: Edge, labels: Labels, variance: Tensor, gradient: Tensor) -> Term:
    """Return the term of a cross-entropy with this variance and gradient.

    A confident mistake has a gradient but next to no curvature. A floor near rounding keeps its residual finite.
    """
    eps = min(torch.finfo(gradient.dtype).eps, torch.finfo(torch.float32).eps)
    floor = (gradient / labels.weights).nan_to_num_(0).square_().mul_(eps**_FLOOR_POWER)
    scale = labels.weights.sqrt() * torch.maximum(variance, floor).sqrt_()
    return _as_cross_entropy(term_with_gradient(edge, scale, gradient), labels)


def read_log_softmax(edge: Edge, weight: Tensor, dependence: Dependence) -> Term:
    """Read a cross-entropy of any kind. Its Gauss-Newton matrix is Σ w·p·∇log p ∇log pᵀ over the classes."""
    node = edge[0]
    logarithms = saved(node, "result")
    probabilities = logarithms.exp()
    total = -weight.sum(dimensions(node, weight.dim()), keepdim=True)
    labels = Labels(total, lambda: (weight * logarithms).where(weight != 0, 0))
    return _classification(edge, labels, probabilities, weight + total * probabilities)


def read_log_sum_exp(edge: Edge, weight: Tensor, dependence: Dependence) -> Term:
    """Read Σ w·logsumexp(z), which has the curvature of a cross-entropy in the log-probabilities.

    Their rows cannot carry its gradient, Σ w·p·∇z, so the walk passes that on. The entropy stands in for its value.
    """
    node = edge[0]
    logits, gradient = saved(node, "self"), pulled_back(edge, weight)[0]
    with torch.enable_grad():
        logarithms = logits - logits.logsumexp(dimensions(node, logits.dim()), keepdim=True)
    labels = Labels(weight, lambda: (-gradient * logarithms).where(gradient != 0, 0))
    return _as_cross_entropy(Term(edge_of(logarithms), gradient.sqrt(), torch.zeros_like(gradient)), labels)


def _label_weights(node: Any, weight: Tensor) -> Tensor:
    """Return the weight of each label in a binary cross-entropy whose result has this weight."""
    outputs = saved(node, "self")
    if is_mean(node):
        weight = weight / outputs.numel()
    if saved(node, "weight") is not None:
        weight = weight * saved(node, "weight")
    return weight.expand_as(outputs)


def labels_of_probabilities(node: Any, weight: Tensor) -> Labels:
    """Return the labels of a binary cross-entropy without logits, whose result has this weight."""
    weights, outputs, targets = _label_weights(node, weight), saved(node, "self"), saved(node, "target")
    return Labels(weights, lambda: weights * F.binary_cross_entropy(outputs, targets, reduction="none"))


def read_logistic(edge: Edge, weight: Tensor, dependence: Dependence) -> Term | Parabola:
    node = edge[0]
    if [position for position, _ in dependence.live_inputs(node)] != [0]:
        refuse("the targets of binary_cross_entropy_with_logits depend on the parameters")
    logits, gradient = saved(node, "self"), pulled_back(edge, weight)[0]
    source, variance = node.next_functions[0], logits.sigmoid() * (-logits).sigmoid()
    targets, pos_weight = saved(node, "target"), saved(node, "pos_weight")
    weight = _label_weights(node, weight)
    labels = Labels(
        weight if pos_weight is None else weight * (1 + (pos_weight - 1) * targets),
        lambda: (
            weight
            * F.binary_cross_entropy_with_logits(logits, targets, reduction="none", pos_weight=pos_weight)
        ),
    )
    if has_negative(labels.weights):
        return Parabola(source, gradient, (labels.weights * variance).clamp_min_(0))
    return _classification(source, labels, variance, gradient)
