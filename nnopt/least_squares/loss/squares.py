"""Readers for sums of squares, in the ways that people write them."""

from typing import Any

import torch
from torch import Tensor

from nnopt.core.autograd import graph
from nnopt.core.autograd.graph import Edge, dimensions, edge_of, is_mean, kind, pulled_back, saved, shape_of
from nnopt.least_squares.loss.parabolas import Parabola
from nnopt.least_squares.loss.reader import has_negative, term_with_gradient
from nnopt.least_squares.loss.terms import RESHAPES, SCALINGS, SHIFTS, TRANSPOSES, Dependence, Term


def sum_of_squares(tensor: Tensor, weight: Tensor) -> Term:
    """Return the term for Σ weight·|tensor|². No weight is negative."""
    scale = (2 * weight).sqrt_()
    if tensor.is_complex():
        with torch.enable_grad():
            tensor, scale = torch.view_as_real(tensor.resolve_conj()), scale[..., None]
    return Term(edge_of(tensor), scale.expand_as(tensor), scale * tensor, is_square=True, tensor=tensor)


def read_mse(edge: Edge, weight: Tensor, dependence: Dependence) -> Term:
    node = edge[0]
    live = dependence.live_inputs(node)
    first, second = saved(node, "self"), saved(node, "target")
    count = first.numel() if is_mean(node) else 1
    if len(live) == 2 or first.shape != second.shape:
        with torch.enable_grad():
            return sum_of_squares(first - second, weight / count)
    scale = (weight / (count / 2)).sqrt_()
    position, source = live[0]
    difference = first - second if position == 0 else second - first
    return Term(source, scale.expand_as(first), difference.mul_(scale), tensor=(first, second)[position])


def norm_argument(edge: Edge, weight: Tensor) -> tuple[Tensor, float, list[int], Tensor]:
    """Return the tensor under a norm's node, the order, the dimensions, and the weight shaped to broadcast."""
    node, name = edge[0], kind(edge[0])
    base, order = saved(node, "self"), saved(node, "ord", saved(node, "p"))
    if name == "Dist":
        with torch.enable_grad():
            base = base - saved(node, "other")
    elif name == "ForeachNorm":
        base = base[edge[1]]
    dims = dimensions(node, base.dim())
    return base, 2 if order is None else order, dims, _with_dimensions(weight, base, dims)


def is_square(node: Any, dependence: Dependence) -> bool:
    """Return whether the node, which is a power, a product or a mean squared error, squares a tensor."""
    if kind(node) == "MseLoss":
        return True
    if kind(node) != "Pow":
        return _factors_of_square(node, dependence) is not None
    exponent = saved(node, "exponent")
    if isinstance(exponent, Tensor):
        return not exponent.requires_grad and bool((exponent == 2).all())
    return exponent == 2


def read_power(edge: Edge, weight: Tensor, dependence: Dependence) -> Term:
    base = saved(edge[0], "self")
    return sum_of_squares(base, weight.sum_to_size(base.shape))


def read_variance(edge: Edge, weight: Tensor, dependence: Dependence) -> Term:
    """Read a variance or a standard deviation as a sum of squared deviations from the mean."""
    node = edge[0]
    base, correction = saved(node, "self"), saved(node, "correction")
    dims = dimensions(node, base.dim())
    with torch.enable_grad():
        deviations = base - base.mean(dims, keepdim=True)
    if kind(node) == "Std":
        weight = weight_of_square(weight, saved(node, "result"))
    degrees_of_freedom = base.numel() / weight.numel() - (1 if correction is None else correction)
    return sum_of_squares(deviations, _with_dimensions(weight, base, dims) / degrees_of_freedom)


def weight_of_square(weight: Tensor, root: Tensor) -> Tensor:
    """Return the weight of a square in the loss, given that of its root.

    At zero it is 0, as torch's slope of a norm.
    """
    return torch.where(root == 0, 0, weight / (2 * root))


def _with_dimensions(reduced: Tensor, base: Tensor, dims: list[int]) -> Tensor:
    return reduced.reshape([1 if dim in dims else size for dim, size in enumerate(base.shape)])


class _Factor:
    """One side of a product, as a tensor z that has been rearranged and multiplied by constants."""

    def __init__(self, edge: Edge, dependence: Dependence) -> None:
        self.shape = shape_of(edge)
        self._path: list[tuple[Edge, int]] = []
        while True:
            name = kind(edge[0])
            if name in RESHAPES or name in TRANSPOSES:
                position, below = 0, edge[0].next_functions[0]
            elif name in SCALINGS and (only := dependence.only_input(edge)):
                position, below = only
            else:
                break
            self._path.append((edge, position))
            edge = below
        self.base = edge

    def pulled_back(self, gradient: Tensor) -> Tensor:
        for edge, position in self._path:
            gradient = pulled_back(edge, gradient)[position]
        return gradient

    def permutations(self) -> list[tuple[int, ...]]:
        """Return the transpositions of z. Two factors with equal lists hold z's elements in the same order."""
        found = []
        for edge, _ in self._path:
            if kind(edge[0]) in TRANSPOSES:
                source = shape_of(edge[0].next_functions[0])
                order = [dim for dim in graph.order_of(edge[0], len(source)) if source[dim] > 1]
                if order != sorted(order):
                    ranks = sorted(order)
                    found.append((*map(ranks.index, order), *(source[dim] for dim in ranks)))
        return found


def are_multiples(first: Edge, second: Edge, dependence: Dependence) -> bool:
    """Return whether both are one tensor, rearranged and multiplied by constants."""
    return _Factor(first, dependence).base == _Factor(second, dependence).base


def _is_written_twice(node: Any) -> bool:
    """Return whether both factors are the same sum or difference, computed twice, as in (p - y) * (p - y)."""
    first, second = (edge[0] for edge in node.next_functions)
    return (
        kind(node) in ("Mul", "Dot")
        and kind(first) == kind(second) in SHIFTS
        and (first.next_functions, saved(first, "alpha")) == (second.next_functions, saved(second, "alpha"))
        and torch.allclose(
            saved(node, "self"), saved(node, "other", saved(node, "tensor")), 0, 0, equal_nan=True
        )
    )


def _factors_of_square(node: Any, dependence: Dependence) -> tuple[_Factor, _Factor] | None:
    """Return the two factors if the product multiplies each element of a tensor by itself, or else None.

    It may also weight and sum them: r * r, w * r * r, r @ r.
    """
    left, right = (_Factor(side, dependence) for side in node.next_functions)
    if kind(node) in ("Mm", "Bmm"):
        pairs_up = left.shape[-2] == right.shape[-1] == 1
    else:
        pairs_up = left.shape == right.shape
    is_same = left.base == right.base and left.permutations() == right.permutations()
    return (left, right) if pairs_up and (is_same or _is_written_twice(node)) else None


def read_product(edge: Edge, weight: Tensor, dependence: Dependence) -> Term | Parabola:
    factors = _factors_of_square(edge[0], dependence)
    assert factors is not None
    left, right = factors
    at_left, at_right = pulled_back(edge, weight)
    gradient = left.pulled_back(at_left) + right.pulled_back(at_right)
    curvature = (
        2 * left.pulled_back(weight.expand(left.shape)) * right.pulled_back(weight.new_ones(right.shape))
    )
    if has_negative(curvature):
        return Parabola(left.base, gradient, curvature.clamp_min_(0))
    return term_with_gradient(left.base, curvature.sqrt_(), gradient)._replace(is_square=True)
