"""Refuse what is returned as residuals and is none: a loss for each point, or a table of all pairs of points."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nnopt.core.autograd.graph import (
    READABLE,
    Edge,
    children,
    edge_of,
    inputs_of,
    kind,
    pulled_back,
    saved,
    shape_of,
    traverse,
)
from nnopt.core.closure.global_state import Patch
from nnopt.core.refusal import Refusal
from nnopt.least_squares.loss.operations import is_linear
from nnopt.least_squares.loss.terms import RESHAPES, SCALINGS, SHIFTS

_COMPOSITE_LOSSES = [
    Patch(torch.nn.functional, name) for name in ("gaussian_nll_loss", "poisson_nll_loss", "kl_div")
]
_LOSS_NAME = "nnopt_loss"
_ROUNDING_MARGIN = 100  # times eps and the largest element, within which a table is one of differences


def mark_composite_losses() -> None:
    """For the rest of the scope, mark the results of those of torch's losses that have no node of their own."""

    def marked(loss_function: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Tensor:
        loss = loss_function(*args, **kwargs)
        if loss.grad_fn is not None:
            metadata: Any = loss.grad_fn.metadata
            metadata[_LOSS_NAME] = loss_function.__name__
        return loss

    for patch in _COMPOSITE_LOSSES:
        patch.route_to(marked)


def refuse_false_residuals(residual: Tensor) -> None:
    if residual.grad_fn is None:
        return
    if (node := _loss_in(residual)) is not None:
        raise Refusal(
            f"the residuals are the output of a loss function ({node.metadata.get(_LOSS_NAME, node.name())}), as with "
            'reduction="none", and squaring that would be wrong; return the residuals themselves, as in '
            "model(x) - y, or give an optimizer the mean or the sum"
        )
    if READABLE and (size := _size_of_all_pairs(residual)):
        raise Refusal(
            f"the residuals are a tensor of the shape ({size}, 1) less one of ({size},), or the other way round, which "
            f"broadcasts to all {size} × {size} pairs; give both one shape, as with .flatten(), or write .expand() if "
            "you mean the pairs"
        )


def _loss_in(residual: Tensor) -> Any:
    """The node of a loss function of whose output the tensor is a linear image, or None."""

    def inputs_if_linear(node: Any) -> list[Any]:
        # CopySlices may hide any operation that was done in place.
        return children(node) if kind(node) != "CopySlices" and is_linear(node, inputs_of(node)) else []

    for node in traverse([edge_of(residual)[0]], inputs_if_linear):
        name = kind(node)
        if (
            name.endswith("Loss")
            or "CrossEntropy" in name
            or name == "LogSoftmax"
            or _LOSS_NAME in node.metadata
        ):
            return node
    node = _first_below_factors(residual.grad_fn)
    while kind(node) in ("Sum", "Mean") and residual.numel() > 1:
        node = _first_below_factors(children(node)[0])
    inputs = children(node)
    is_square = (
        kind(node) == "Pow" and isinstance(power := saved(node, "exponent"), int | float) and power == 2
    ) or (kind(node) == "Mul" and len(inputs) == 2 and inputs[0] is inputs[1])
    is_absolute = kind(node) == "Abs" and not saved(node, "self", residual).is_complex()
    if is_square and residual.numel() > 1:
        return node if kind(_first_below_factors(inputs[0])) in ("Sub", "Rsub") else None
    return node if is_absolute and kind(inputs[0]) == "Sub" else None


def _is_factor(node: Any) -> bool:
    """Whether the node only reshapes its one input, or multiplies it by constants."""
    return kind(node) in RESHAPES or (kind(node) in SCALINGS and is_linear(node, inputs_of(node)))


def _first_below_factors(node: Any) -> Any:
    while _is_factor(node):
        (node,) = children(node)
    return node


@torch.no_grad()
def _size_of_all_pairs(residual: Tensor) -> int:
    """n, if the residuals hold the weighted differences uᵢ − vⱼ of a column and a flat vector of n elements. Or 0."""
    stack = [(edge_of(residual), torch.ones_like(residual), residual.detach(), False)]
    while stack:
        edge, weights, values, is_shifted = stack.pop()
        node, shape, inputs = edge[0], shape_of(edge), inputs_of(edge[0])
        if kind(node) in RESHAPES or kind(node) == "Cat":
            moved = pulled_back(edge, weights), pulled_back(edge, values)
            stack += [
                (child, moved[0][position], moved[1][position], is_shifted) for position, child in inputs
            ]
        elif kind(node) in SHIFTS and _pairs_up(shape, inputs, is_shifted):
            if _is_additive(values / weights):
                return shape[0]
        elif kind(node) in SHIFTS or _is_factor(node):
            whole = [(position, child) for position, child in inputs if shape_of(child) == shape]
            for position, child in whole if len(whole) == 1 else ():
                stack.append(
                    (child, pulled_back(edge, weights)[position], values, is_shifted or kind(node) in SHIFTS)
                )
    return 0


def _pairs_up(shape: tuple[int, ...], inputs: list[tuple[int, Edge]], is_shifted: bool) -> bool:
    """Whether a sum broadcasts its inputs to a square. It is meant in u[:, None] − u, and in a + b − table."""
    size = shape[0] if len(shape) == 2 and shape[0] == shape[1] > 1 else None
    shapes = {shape_of(child) for _, child in inputs}
    if len(inputs) == 1:
        return shapes <= {(size, 1), (size,), (1, size)}
    return shapes == {(size, 1), (size,)} and not (
        is_shifted or len({_first_below_factors(child[0]) for _, child in inputs}) == 1
    )


def _is_additive(table: Tensor) -> bool:
    interaction = table - table[:1] - table[:, :1] + table[0, 0]
    rounding = _ROUNDING_MARGIN * torch.finfo(table.dtype).eps * table.abs().nan_to_num(0, 0).max()
    return bool(interaction.isfinite().any() and not (interaction.abs() > rounding).any())
