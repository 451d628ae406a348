"""Read from a loss's graph what would make its error bars wrong."""

from typing import Any

import torch
from torch import Tensor, nn

from nnopt.core.autograd.graph import children, edge_of, is_mean, kind, saved, traverse
from nnopt.least_squares.loss.terms import NORMS, SHIFTS, Dependence, Loss
from nnopt.least_squares.loss.walk import Walk

_KINKED_LOSSES = {"HuberLoss", "SmoothL1Loss"}


def has_kink(loss: Tensor) -> bool:
    """Whether the loss holds a robust one. The absolute value of what has one sign, as in many densities, is none."""

    def is_kink(node: Any) -> bool:
        name = kind(node)
        if name == "Abs" and not (argument := saved(node, "self")).is_complex():
            return not ((argument > 0).all() or (argument < 0).all())
        return name in _KINKED_LOSSES or name in NORMS

    return any(map(is_kink, traverse([edge_of(loss)[0]], children)))


def other_parameters(loss: Loss, dependence: Dependence, residuals: int) -> list[Tensor]:
    """The trainable tensors of a loss that were not passed.

    The points of a physics-informed loss require a gradient too. They are told by their number.
    """
    roots = [edge_of(each)[0] for each in ([loss] if isinstance(loss, Tensor) else loss)]
    leaves = [node for node in traverse(roots, children) if kind(node) == "AccumulateGrad"]
    others = [node.variable for node in leaves if dependence.index(node) is None]
    return [each for each in others if isinstance(each, nn.Parameter) or not 0 < residuals <= each.numel()]


def is_a_mean(loss: Tensor) -> bool:
    """Whether the loss is a mean over the data, or a sum of such."""

    def summands(node: Any) -> list[Any]:
        return children(node) if kind(node) in {*SHIFTS, "Neg"} else []

    return any(kind(node) == "Mean" or is_mean(node) for node in traverse([edge_of(loss)[0]], summands))


def may_be_chi_square(loss: Tensor, dependence: Dependence) -> bool:
    """Whether a loss of squares may be χ², which is twice a negative log-likelihood.

    It is plainly a likelihood if each square has the weight ½, or if constants are added, as by ``log_prob``.
    """
    terms = Walk(edge_of(loss), torch.ones_like(loss), dependence, loss).terms()
    squares = sum(term.residual.square().sum() for term in terms) / 2
    is_halved = all(((term.scale == 1) | (term.scale == 0)).all() for term in terms)
    return not is_halved and abs(loss - squares).item() <= torch.finfo(loss.dtype).eps ** 0.5 * loss.item()
