"""Terms for the parts of a loss that may have a gradient where they have no curvature."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nnopt.core.autograd.graph import Edge
from nnopt.least_squares.loss.terms import CONVEX, CROSS_ENTROPY, Term, total


class Labels(NamedTuple):
    """What is known of a cross-entropy that is read from its derivatives."""

    weights: Tensor
    values: Callable[[], Tensor]


class Parabola(NamedTuple):
    """The gradient and the diagonal curvature of the loss in a tensor."""

    edge: Edge
    gradient: Tensor
    curvature: Tensor
    labels: Labels | None = None
    is_kink: bool = False
    """Whether it stands for a hinge, which is twice as high as the parabola that touches it."""


def as_terms(parts: Sequence[Term | Parabola]) -> list[Term]:
    """Make the parabolas terms. A floor on their curvature keeps each residual's square below height/√eps."""
    terms = [part for part in parts if isinstance(part, Term)]
    if len(terms) == len(parts):
        return terms
    root = _whole_height(parts).sqrt()
    return [part if isinstance(part, Term) else _floored(part, root) for part in parts]


def _eps(tensor: Tensor) -> float:
    return min(torch.finfo(tensor.dtype).eps, torch.finfo(torch.float32).eps)


def _whole_height(parts: Sequence[Term | Parabola]) -> Tensor:
    """The order of the loss, without its constants.

    A parabola counts with its mean slope and curvature, so that its flat elements do not decide. One that is flat
    throughout takes the curvature of all parts.
    """
    curvatures = [total(part.scale.square() if isinstance(part, Term) else part.curvature) for part in parts]
    device = curvatures[0].device
    curvatures = [each.to(device) for each in curvatures]
    whole, height = sum(curvatures), curvatures[0].new_zeros(())
    for part, own in zip(parts, curvatures):
        if isinstance(part, Term):
            height = height + part.height().to(device)
        else:
            slope = total(part.gradient.abs()).to(device)
            distance = (slope / own.where(own > 0, whole)).nan_to_num_(0).clamp_max_(1 / _eps(slope))
            height = height + slope * distance / 2
    return height.where(height > 0, 1)


def _floored(parabola: Parabola, root_of_height: Tensor) -> Term:
    edge, gradient, curvature, labels, is_kink = parabola
    floor = gradient.abs() * (_eps(gradient) ** 0.25 / root_of_height.to(gradient.device))
    scale = torch.maximum(curvature.sqrt(), floor.to(gradient.dtype))
    residual = (gradient / scale).masked_fill_(scale == 0, 0)
    if labels is not None:
        return Term(
            edge,
            scale,
            residual,
            origin=CROSS_ENTROPY,
            label_weights=labels.weights,
            measure=lambda: (total(labels.values()) / scale.numel()).expand_as(scale),
        )

    def heights() -> Tensor:
        """An element whose curvature is below the floor counts as linear."""
        return residual.where(curvature.sqrt() >= scale, 0).square_().div_(1 if is_kink else 2)

    return Term(edge, scale, residual, origin=CONVEX, measure=heights)
