"""Read from a loss's graph what would make its error bars wrong."""

from typing import Any

import torch
from torch import Tensor, nn

from nnopt.core.autograd.graph import children, edge_of, is_mean, kind, saved, traverse
from nnopt.least_squares.loss.operations import KINKS
from nnopt.least_squares.loss.reader import UnreadableLoss
from nnopt.least_squares.loss.terms import NORMS, SHIFTS, SQUARES, Dependence, Loss
from nnopt.least_squares.loss.walk import Walk

_KINKED_LOSSES = {"HuberLoss", "SmoothL1Loss"}
_BRANCHES = {*KINKS, "Where"}


def has_kink(loss: Tensor, dependence: Dependence) -> bool:
    """Whether the loss holds a robust one. The absolute value of what has one sign, as in many densities, is none."""

    def is_kink(node: Any) -> bool:
        name = kind(node)
        if not dependence.is_live(node):
            return False
        if name == "Abs" and not (argument := saved(node, "self")).is_complex():
            return not ((argument > 0).all() or (argument < 0).all())
        return name in _KINKED_LOSSES or name in NORMS

    nodes = list(traverse([edge_of(loss)[0]], children))
    if any(map(is_kink, nodes)):
        return True
    try:
        walk = _walk(loss, dependence)
    except UnreadableLoss:
        return False
    return bool(walk.pinballs) or (not walk.has_curvature and any(kind(node) in _BRANCHES for node in nodes))


def _walk(loss: Tensor, dependence: Dependence) -> Walk:
    return Walk(edge_of(loss), torch.ones_like(loss), dependence, loss)


def _constant_factor(node: Any) -> float:
    """The number by which the node multiplies its input, or 1 if it does something else."""
    other = (
        saved(node, "other") if kind(node) in ("Mul", "Div") and node.next_functions[1][0] is None else None
    )
    if other is None or torch.as_tensor(other).numel() != 1:
        return 1.0
    return float(other if kind(node) == "Mul" else 1 / other)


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

    def averages(node: Any) -> bool:
        is_divided_sum = 0 < abs(_constant_factor(node)) < 0.5 and kind(children(node)[0]) in ("Sum", "Neg")
        return kind(node) == "Mean" or is_mean(node) or is_divided_sum

    return any(map(averages, traverse([edge_of(loss)[0]], summands)))


def may_be_chi_square(loss: Tensor, dependence: Dependence) -> bool:
    """Whether a loss of squares may be χ², which is twice a negative log-likelihood.

    It is plainly a likelihood if it is halved, or if constants are added, as by ``log_prob``.
    """
    root = edge_of(loss)[0]
    if _constant_factor(root) == 0.5 and kind(children(root)[0]) in ("Sum", "Dot"):
        return False
    try:
        terms = _walk(loss, dependence).terms()
    except UnreadableLoss:
        return kind(root) == "Dot"
    if any(term.origin != SQUARES for term in terms):
        return False
    squares = sum(term.residual.square().sum() for term in terms) / 2
    is_halved = all(((term.scale == 1) | (term.scale == 0)).all() for term in terms)
    return not is_halved and abs(loss - squares).item() <= torch.finfo(loss.dtype).eps ** 0.5 * loss.item()
