"""Read from a loss's graph what would make its error bars wrong."""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from nnopt.core.autograd.graph import (
    children,
    consumers_below,
    edge_of,
    kind,
    saved,
    traverse,
)
from nnopt.least_squares.jacobian.interface import TermGraph
from nnopt.least_squares.jacobian.products import gradients_of
from nnopt.least_squares.loss.operations import KINKS
from nnopt.least_squares.loss.reader import UnreadableLoss
from nnopt.least_squares.loss.terms import (
    NORMS,
    Dependence,
    Loss,
    Term,
)
from nnopt.least_squares.loss.walk import Walk

_KINKED_LOSSES = {"HuberLoss", "SmoothL1Loss"}
_BRANCHES = {*KINKS, "Where"}
_FITTED_SLOPE = 0.1  # a fit leaves less than this fraction of the slopes that its terms have one by one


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
        walk = walk_of(loss, dependence)
    except UnreadableLoss:
        return False
    return bool(walk.pinballs) or (not walk.has_curvature and any(kind(node) in _BRANCHES for node in nodes))


def walk_of(loss: Tensor, dependence: Dependence) -> Walk:
    return Walk(edge_of(loss), torch.ones_like(loss), dependence)


def other_parameters(
    loss: Loss, dependence: Dependence, terms: Sequence[TermGraph], differentiated: Collection[int]
) -> list[Tensor]:
    """The trainable tensors of a loss that were not passed.

    The points of a physics-informed loss require a gradient too. They are told by the closure's differentiating by
    them, for which ``differentiated`` has their ids. Or there is one for each sample, and they have not been fitted.
    """

    def are_points(leaf: Any) -> bool:
        if isinstance(leaf.variable, nn.Parameter):
            return False
        users = [each.term for each in terms if leaf in each.consumers]
        samples = max((len(torch.atleast_1d(term.scale)) for term in users), default=math.inf)
        has_their_number = leaf.variable.numel() >= samples and (samples > 1 or leaf.variable.dim() > 1)
        return id(leaf.variable) in differentiated or (
            has_their_number and not _is_fitted(leaf.variable, loss, users)
        )

    roots = [edge_of(each)[0] for each in ([loss] if isinstance(loss, Tensor) else loss)]
    leaves = [node for node in traverse(roots, children) if kind(node) == "AccumulateGrad"]
    return [leaf.variable for leaf in leaves if dependence.index(leaf) is None and not are_points(leaf)]


def _is_fitted(tensor: Tensor, loss: Loss, terms: Sequence[Term]) -> bool:
    """Whether the terms' slopes in this tensor cancel in the whole loss, as those of a fit's latent inputs do."""
    seeds = None if isinstance(loss, Tensor) else [each.detach() for each in loss]
    (whole,) = torch.autograd.grad(loss, [tensor], seeds, retain_graph=True)
    slopes = [gradients_of(term, term.scale * term.residual, [tensor])[0] for term in terms]
    return bool(whole.norm() < _FITTED_SLOPE * sum(slope.norm() for slope in slopes))
