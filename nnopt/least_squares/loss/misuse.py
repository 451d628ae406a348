"""Refuse what is returned as residuals and is none: a loss for each point, or a table of all pairs of points."""

from typing import Any

import torch
from torch import Tensor

from nnopt.core.autograd.graph import (
    READABLE,
    Edge,
    children,
    edge_of,
    kind,
    pulled_back,
    saved,
    shape_of,
    traverse,
)
from nnopt.core.refusal import Refusal
from nnopt.least_squares.loss.operations import is_linear
from nnopt.least_squares.loss.terms import RESHAPES, SCALINGS, SHIFTS

_ROUNDING_MARGIN = 100  # times eps and the largest element, within which a table is one of differences


def refuse_false_residuals(residual: Tensor) -> None:
    if residual.grad_fn is None:
        return
    if (node := _loss_in(residual)) is not None:
        raise Refusal(
            f"the residuals are the output of a loss function ({node.name()}), as with "
            'reduction="none", and squaring that would be wrong; return the residuals themselves, as in '
            "model(x) - y, or give an optimizer the mean or the sum"
        )
    if size := _size_of_all_pairs(residual):
        raise Refusal(
            f"the residuals are a tensor of the shape ({size}, 1) less one of ({size},), or the other way round, which "
            f"broadcasts to all {size} × {size} pairs; give both one shape, as with .flatten(), or write .expand() if "
            "you mean the pairs"
        )


def _inputs(node: Any) -> list[tuple[int, Edge]]:
    return [(position, edge) for position, edge in enumerate(node.next_functions) if edge[0] is not None]


def _loss_in(residual: Tensor) -> Any:
    """The node of a loss function of whose output the tensor is a linear image, or None."""

    def inputs_if_linear(node: Any) -> list[Any]:
        # CopySlices may hide any operation that was done in place.
        return children(node) if kind(node) != "CopySlices" and is_linear(node, _inputs(node)) else []

    for node in traverse([edge_of(residual)[0]], inputs_if_linear):
        if (name := kind(node)).endswith("Loss") or "CrossEntropy" in name or name == "LogSoftmax":
            return node
    node = _first_below_factors(residual.grad_fn)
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
    return kind(node) in RESHAPES or (kind(node) in SCALINGS and is_linear(node, _inputs(node)))


def _first_below_factors(node: Any) -> Any:
    while _is_factor(node):
        (node,) = children(node)
    return node


def _size_of_all_pairs(residual: Tensor) -> int:
    """n, if the residuals are weighted differences uᵢ − vⱼ of a column and a flat vector of n elements. Otherwise 0."""
    node = _first_below_factors(residual.grad_fn)
    if not READABLE or kind(node) not in SHIFTS or len(shape := shape_of((node, 0))) != 2:
        return 0
    size, sides = shape[0], [edge for _, edge in _inputs(node)]
    if shape != (size, size) or size == 1 or not {*map(shape_of, sides)} <= {(size, 1), (size,)}:
        return 0
    if len({_first_below_factors(edge[0]) for edge in sides}) < len(sides):  # u[:, None] − u is meant
        return 0
    edge, weights, values = edge_of(residual), torch.ones_like(residual), residual.detach()
    with torch.no_grad():
        while edge[0] is not node:
            ((position, below),) = _inputs(edge[0])
            if kind(edge[0]) in RESHAPES:
                values = pulled_back(edge, values)[position]
            edge, weights = below, pulled_back(edge, weights)[position]
        if values.shape != shape:
            return 0
        table = values / weights
        interaction = table - table[:1] - table[:, :1] + table[0, 0]
        rounding = _ROUNDING_MARGIN * torch.finfo(table.dtype).eps * table.abs().nan_to_num(0, 0).max()
        return size if interaction.isfinite().any() and not (interaction.abs() > rounding).any() else 0
