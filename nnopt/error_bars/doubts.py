"""Read from a loss's graph what would make its error bars wrong."""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from nnopt.core.autograd.graph import (
    Edge,
    children,
    consumers_below,
    device_of,
    edge_of,
    is_mean,
    kind,
    pulled_back,
    saved,
    shape_of,
    traverse,
)
from nnopt.least_squares.jacobian.interface import TermGraph
from nnopt.least_squares.loss.operations import KINKS
from nnopt.least_squares.loss.reader import UnreadableLoss
from nnopt.least_squares.loss.terms import (
    NORMS,
    RESCALED,
    RESHAPES,
    SCALINGS,
    SHIFTS,
    SQUARES,
    Dependence,
    Loss,
    Term,
)
from nnopt.least_squares.loss.walk import Walk

_KINKED_LOSSES = {"HuberLoss", "SmoothL1Loss"}
_BRANCHES = {*KINKS, "Where"}
_SAME_WEIGHT = 1e-4  # weights within this share of each other differ by rounding alone


def absolute_values(loss: Tensor, dependence: Dependence) -> Iterator[Tensor]:
    """The real tensors of which the loss takes the absolute value."""
    for node in traverse([edge_of(loss)[0]], children):
        if (
            kind(node) == "Abs"
            and dependence.is_live(node)
            and not (argument := saved(node, "self")).is_complex()
        ):
            yield argument


def has_kink(loss: Tensor, dependence: Dependence) -> bool:
    """Whether the loss holds a robust one.

    The absolute value of what has one sign, as in many densities, is none. Nor is that in max(z, 0) + log(1 + e^−|z|),
    which is log(1 + e^z) written so that it cannot overflow.
    """
    consumers = consumers_below(edge_of(loss)[0])

    def leads_only_to(node: Any, *names: str) -> bool:
        return not names or all(
            kind(user) == names[0] and leads_only_to(user, *names[1:]) for user, _ in consumers[node]
        )

    nodes = [node for node in consumers if dependence.is_live(node)]
    softened = [
        node
        for node in nodes
        if kind(node) == "Abs" and consumers[node] and leads_only_to(node, "Neg", "Exp")
    ]

    def is_kink(node: Any) -> bool:
        name = kind(node)
        if name == "Abs" and node not in softened and not (argument := saved(node, "self")).is_complex():
            return not ((argument > 0).all() or (argument < 0).all())
        return name in _KINKED_LOSSES or name in NORMS

    if any(map(is_kink, nodes)):
        return True
    try:
        walk = _walk(loss, dependence)
    except UnreadableLoss:
        return False
    return bool(walk.pinballs) or (not walk.has_curvature and any(kind(node) in _BRANCHES for node in nodes))


def _walk(loss: Tensor, dependence: Dependence) -> Walk:
    return Walk(edge_of(loss), torch.ones_like(loss), dependence, loss)


def other_parameters(
    loss: Loss, dependence: Dependence, terms: Sequence[TermGraph], differentiated: Collection[int]
) -> list[Tensor]:
    """The trainable tensors of a loss that were not passed.

    The points of a physics-informed loss require a gradient too. They are told by the closure's differentiating by
    them, for which ``differentiated`` has their ids, or by there being one for each residual that uses them.
    """

    def are_points(leaf: Any) -> bool:
        residuals = [each.term.scale.numel() for each in terms if leaf in each.consumers]
        has_their_number = 1 < max(residuals, default=0) <= leaf.variable.numel()
        return not isinstance(leaf.variable, nn.Parameter) and (
            id(leaf.variable) in differentiated or has_their_number
        )

    roots = [edge_of(each)[0] for each in ([loss] if isinstance(loss, Tensor) else loss)]
    leaves = [node for node in traverse(roots, children) if kind(node) == "AccumulateGrad"]
    return [leaf.variable for leaf in leaves if dependence.index(leaf) is None and not are_points(leaf)]


def why_no_likelihood(loss: Tensor, dependence: Dependence) -> str | None:
    """What a loss is, if it is not plainly a negative log-likelihood that is summed over the data."""
    weights = list(_weights_of_data(edge_of(loss), 1.0, dependence))
    if any(is_averaged and not _is_near(weight, 1, 0.5) for weight, is_averaged in weights):
        return "a mean over the data"
    try:
        terms = _walk(loss, dependence).terms()
    except UnreadableLoss:
        terms = []
    if not weights and any(term.origin == RESCALED for term in terms):
        return "a function of a whole sum or mean, such as its root"
    if not all(_is_near(weight, 1, 0.5) for weight, _ in weights):
        return "a multiple of a sum, which may be a mean or χ²"
    if terms and all(term.origin == SQUARES for term in terms):
        is_halved = bool(weights) and all(_is_near(weight, 0.5) for weight, _ in weights)
        return None if is_halved or _are_gaussian(terms, loss) else "a sum of squares that may be χ² or χ²/2"
    return "a product that may be χ² or χ²/2" if kind(edge_of(loss)[0]) == "Dot" else None


def _is_near(weight: float, *candidates: float) -> bool:
    return any(math.isclose(abs(weight), each, rel_tol=_SAME_WEIGHT) for each in candidates)


def _are_gaussian(terms: Sequence[Term], loss: Tensor) -> bool:
    """Whether each square is halved, or has a weight and comes with a constant, as from ``Normal.log_prob``."""

    def all_have(curvature: float) -> bool:
        return all(
            ((each.scale == 0) | ((each.scale.square() - curvature).abs() < _SAME_WEIGHT)).all()
            for each in terms
        )

    squares = sum(term.residual.square().sum() for term in terms) / 2
    has_constant = abs(loss - squares).item() > torch.finfo(loss.dtype).eps ** 0.5 * abs(loss.item())
    return all_have(1) or (has_constant and not all_have(2))


def _weights_of_data(edge: Edge, weight: float, dependence: Dependence) -> Iterator[tuple[float, bool]]:
    """For each sum over the data, the weight that one element has in the loss, and whether that is by a mean."""
    node, name = edge[0], kind(edge[0])
    inputs = dependence.live_inputs(node)
    if name in ("Sum", "Mean", "Nansum", "Dot") or saved(node, "reduction") is not None:
        count = math.prod(shape_of(inputs[0][1])) // math.prod(shape_of(edge))
        if name == "Mean" or is_mean(
            node
        ):  # cross-entropies divide by the labels, which are fewer than their inputs
            yield weight / float(saved(node, "total_weight", count)), True
        elif count > 2 and _is_near(weight * _uniform_factor(inputs[0][1], dependence) * count, 1, 0.5):
            yield 1 / count, True
        else:
            yield weight, False
    elif name in {*SHIFTS, *RESHAPES, *SCALINGS, "ToCopy"} and math.prod(shape_of(edge)) == 1:
        slopes = pulled_back(edge, torch.ones(shape_of(edge), device=device_of(edge)))
        is_constant = name not in SCALINGS or dependence.only_input(
            edge
        )  # a fitted factor, as 1/σ², is no weight
        for position, child in inputs:
            yield from _weights_of_data(
                child, weight * float(slopes[position] if is_constant else 1), dependence
            )


def _uniform_factor(edge: Edge, dependence: Dependence) -> float:
    """The one number by which the last operations have multiplied all elements of a tensor."""
    factor = 1.0
    while kind(edge[0]) in SCALINGS and (only := dependence.only_input(edge)):
        least, most = pulled_back(edge, torch.ones(shape_of(edge), device=device_of(edge)))[only[0]].aminmax()
        if least != most:
            break
        factor, edge = factor * float(most), only[1]
    return factor
