"""The reader of a quadratic form rᵀWr, as for correlated noise. It is the sum of the squares of W^½·r."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from nnopt.core.autograd.derivatives import matrix_rows
from nnopt.core.autograd.graph import Edge, edge_of, kind, pulled_back, saved
from nnopt.least_squares.loss.parabolas import Parabola
from nnopt.least_squares.loss.squares import sum_of_squares
from nnopt.least_squares.loss.terms import RESHAPES, SCALINGS, TRANSPOSES, Dependence, Term

_SAVED_SIDES = {
    "Dot": ("self", "tensor"),
    "Mul": ("self", "other"),
    "Mm": ("self", "mat2"),
    "Bmm": ("self", "mat2"),
}
_VIEWS = {*RESHAPES, *TRANSPOSES}
# The operations that are linear in one input, and for a solve, which input that is.
_LINEAR = {*_VIEWS, *SCALINGS, "Mv", "Mm", "Bmm", "Sum"}
_RIGHT_SIDE = {"LinalgSolveEx": 1, "LinalgSolveTriangular": 1, "LinalgLuSolve": 1, "CholeskySolve": 0}
_MOST_ELEMENTS = 4096  # W is made dense, and factored


def read_quadratic_form(edge: Edge, weight: Tensor, dependence: Dependence) -> Term | Parabola | None:
    """The term, if the node multiplies a tensor by a linear image of itself. An indefinite form is a parabola."""
    node = edge[0]
    if kind(node) not in _SAVED_SIDES or len(dependence.live_inputs(node)) != 2:
        return None
    for position, name in enumerate(_SAVED_SIDES[kind(node)]):
        views, residual = _views_below(node.next_functions[position]), saved(node, name)
        nodes = _linear_path(node.next_functions[1 - position], views[-1], dependence)
        if nodes is None or residual.numel() > _MOST_ELEMENTS or residual.is_complex():
            continue
        matrix = _matrix(edge, weight, position, views, nodes)
        return _form_of((matrix + matrix.T) / 2, residual)
    return None


def _views_below(edge: Edge) -> list[Edge]:
    """This tensor, and those of which it is a view."""
    views = [edge]
    while kind(views[-1][0]) in _VIEWS:
        views.append(views[-1][0].next_functions[0])
    return views


def _linear_path(edge: Edge, base: Edge, dependence: Dependence) -> list[Any] | None:
    """The nodes from a tensor down to the base, if it is a constant matrix times that base."""
    nodes = []
    while edge != base:
        name, live = kind(edge[0]), dependence.live_inputs(edge[0])
        if len(live) != 1 or (name == "Div" and live[0][0]):
            return None
        if name not in _LINEAR and _RIGHT_SIDE.get(name) != live[0][0]:
            return None
        nodes.append(edge[0])
        edge = live[0][1]
    return nodes


def _matrix(edge: Edge, weight: Tensor, position: int, views: list[Edge], nodes: list[Any]) -> Tensor:
    """W, in the order of the elements of the product's input at this position."""
    with torch.enable_grad():
        image = pulled_back(edge, weight)[position]  # W·r
    base: list[Any] = [GradientEdge(*views[-1])]
    every = torch.arange(image.numel(), device=image.device)
    places = every.view(image.shape).to(image.dtype)
    for view in views[:-1]:
        places = pulled_back(view, places)[0]

    def row(unit: Tensor) -> Tensor:
        return torch.autograd.grad([image], base, [unit], retain_graph=True)[0].flatten()

    by_base = matrix_rows(row, image.detach(), every, weight.new_empty(len(every), len(every)), nodes)
    return torch.empty_like(by_base).index_copy_(1, places.flatten().long(), by_base)


def _form_of(symmetric: Tensor, residual: Tensor) -> Term | Parabola | None:
    """rᵀWr as the squares of R·r with RᵀR = W, or else in the coordinates of W's eigenvectors."""

    def times_residual(matrix: Tensor) -> Tensor:
        with torch.enable_grad():
            return matrix @ residual.flatten()

    root, failure = torch.linalg.cholesky_ex(symmetric, upper=True)
    if failure:
        if not symmetric.isfinite().all():
            return None
        values, vectors = torch.linalg.eigh(symmetric)
        rounding = len(values) * torch.finfo(values.dtype).eps * values.abs().max()
        if values[0] < -rounding:
            z = times_residual(vectors.T)
            return Parabola(edge_of(z), 2 * values * z, 2 * values.where(values > rounding, 0))
        root = values.clamp_min(0).sqrt()[:, None] * vectors.T
    return sum_of_squares(times_residual(root), root.new_ones(()))
