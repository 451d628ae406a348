"""The derivatives of any elementwise operation of a loss, from torch's own formulas."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from nnopt.core.autograd.graph import Edge, dimensions, kind, pulled_back, saved
from nnopt.least_squares.loss.parabolas import Labels
from nnopt.least_squares.loss.robust import secant_curvature

Derivatives = tuple[Tensor, Tensor | None]
"""The loss's gradient in a tensor, and the diagonal curvature there. None stands for no curvature."""


def input_derivatives(edge: Edge, weight: Tensor, live: list[tuple[int, Edge]]) -> list[Derivatives]:
    """Return the derivatives for each input that depends on the parameters.

    Where the operation is concave it adds no curvature: its tangent lies above it.
    """
    with torch.enable_grad():
        gradients = pulled_back(edge, weight)
        curvatures = [_curvature(gradients[position], source) for position, source in live]
    found = [gradients[position].detach() for position, _ in live]
    if kind(edge[0]) in (
        "Sqrt",
        "Pow",
    ):  # a root of an error that is exactly zero, where a norm has the slope 0 too
        found = [gradient.masked_fill(gradient.isinf(), 0) for gradient in found]
    return [
        (gradient, curvature.abs() if curvature is not None and (curvature > 0).any() else None)
        for gradient, curvature in zip(found, curvatures)
    ]


def _curvature(gradient: Tensor, source: Edge) -> Tensor | None:
    if not gradient.requires_grad:
        return None
    inputs: list[Any] = [GradientEdge(*source)]
    found = torch.autograd.grad(gradient.sum(), inputs, retain_graph=True, allow_unused=True)[0]
    return None if found is None else found.nan_to_num(0, 0, 0)


def kink_derivatives(edge: Edge, weight: Tensor, live: list[tuple[int, Edge]]) -> list[Derivatives]:
    """Return the derivatives of a hinge or a quantile loss. Its curvature is that of the parabola through its kink."""
    node, gradients = edge[0], pulled_back(edge, weight)
    if kind(node) == "Relu":
        distance = saved(node, "result")
    else:
        kinks = (saved(node, name) for name in ("other", "min", "max"))
        distance = saved(node, "self", saved(node, "result")) - next((k for k in kinks if k is not None), 0)
    return [
        (gradients[i], secant_curvature(gradients[i].abs(), distance).sum_to_size(gradients[i].shape))
        for i, _ in live
    ]


def through_sigmoid(edge: Edge, gradient: Tensor, curvature: Tensor) -> Derivatives:
    """Carry the derivatives from a probability to its logit, in which a likelihood is convex.

    Where the exact curvature is not positive, its Gauss-Newton part is taken.
    """
    probability = saved(edge[0], "result")
    slope = probability * (1 - probability)
    gauss_newton = curvature * slope.square()
    exact = gauss_newton + gradient * slope * (1 - 2 * probability)
    return gradient * slope, torch.where(exact > 0, exact, gauss_newton)


def softmax_information(edge: Edge, gradient: Tensor) -> tuple[Labels, Tensor]:
    """Return the labels, and the Fisher information as the curvature, for a loss that rewards probabilities.

    The Fisher information also covers the classes that the loss leaves out.
    """
    probabilities = saved(edge[0], "result")
    total = -(gradient * probabilities).sum(dimensions(edge[0], gradient.dim()), keepdim=True)
    labels = Labels(total, lambda: torch.xlogy(gradient * probabilities, probabilities))
    return labels, (total / probabilities).nan_to_num_(0, 0)
