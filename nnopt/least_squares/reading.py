"""Find the terms of a loss in its graph.

Above its terms a loss is linear, so the weight of each term is the gradient that reaches it. The walk goes down
through linear operations only, and anything else that is not a known term is refused.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from nnopt.core import graph
from nnopt.core.derivatives import refuse_reentrant
from nnopt.core.graph import Edge, dimensions, kind, pulled_back, saved, shape_of
from nnopt.core.refusal import Refusal
from nnopt.least_squares.terms import RESHAPES, ROOTS, SCALINGS, SHIFTS, Dependence, Term, peeled

_TRANSPOSES = {"T", "Transpose", "Permute"}
_LINEAR = {
    *RESHAPES, *_TRANSPOSES, *SHIFTS, "Neg", "Sum", "Mean", "Cumsum", "Trace", "ToCopy", "Expand", "Repeat", "Cat",
    "Stack", "Select", "Slice", "Index", "IndexSelect", "Gather", "Diagonal", "Unbind", "Split", "SplitWithSizes",
    "Where", "MaskedFill", "MaskedSelect", "Flip", "Roll", "NllLoss", "NllLoss2D", "Nansum",
}  # fmt: skip
_PRODUCTS = {"Mul", "Div", "Dot", "Mv", "Mm", "Bmm"}


def _is_linear(node: Any, live: list[tuple[int, Edge]]) -> bool:
    name = kind(node)
    return name in _LINEAR or (name in _PRODUCTS and len(live) == 1 and not (name == "Div" and live[0][0]))


def _refuse(what: str) -> NoReturn:
    raise Refusal(
        f"cannot read this loss as least squares: {what}. GaussNewton and LevenbergMarquardt take mse_loss, sums "
        "or means of squares, cross_entropy, binary_cross_entropy_with_logits, and nonnegatively weighted sums "
        "of these. Or return the residuals r and call no backward(), as in optimizer.step(lambda: model(x) - y), "
        "to minimise ½Σr². For any other loss use nnopt.LBFGS"
    )


def _edge(tensor: Tensor) -> Edge:
    edge = get_gradient_edge(tensor)
    return edge.node, edge.output_nr


def terms_of(loss: Tensor | tuple[Tensor, ...], dependence: Dependence) -> list[Term]:
    """Of a loss, or of residuals. Use it under ``no_grad``."""
    if not isinstance(loss, Tensor):
        return _simplest([Term(_edge(r), torch.ones_like(r), r.detach(), True) for r in loss], dependence)
    if not graph.READABLE:
        _refuse(f"the graphs of torch {torch.__version__} cannot be read")
    return _simplest(_loss_terms(_edge(loss), torch.ones_like(loss), dependence), dependence)


def _simplest(terms: Iterable[Term], dependence: Dependence) -> list[Term]:
    simplest = []
    for term in (piece for whole in terms for piece in peeled(whole, dependence)):
        is_root = term.is_square and graph.READABLE and kind(term.edge[0]) in ROOTS
        inner = _under_root(term.edge, term.scale.square() / 2, dependence) if is_root else None
        simplest += [term] if inner is None else _simplest(inner, dependence)
    return simplest


def _under_root(edge: Edge, weight: Tensor, dependence: Dependence) -> list[Term] | None:
    """The square of a norm is many residuals, not one. None if this is no root of squares."""
    node, name = edge[0], kind(edge[0])
    if name == "Sqrt":
        try:
            return list(_loss_terms(node.next_functions[0], weight, dependence))
        except Refusal:
            return None
    base = saved(node, "self")
    if name == "Abs":
        return [_squares(base, weight, node)]
    if saved(node, "ord", saved(node, "p")) not in (2, None):
        return None
    with torch.enable_grad():
        base = (
            base - saved(node, "other")
            if name == "Dist"
            else base[edge[1]]
            if name == "ForeachNorm"
            else base
        )
    dims = dimensions(node, base.dim())
    return [_squares(base, weight.reshape([1 if d in dims else n for d, n in enumerate(base.shape)]), node)]


def _loss_terms(root: Edge, root_weight: Tensor, dependence: Dependence) -> Iterator[Term]:
    weights: dict[Edge, Tensor] = {}
    stack = [(root, root_weight)] if dependence.is_live(root[0]) else []
    while stack:
        edge, weight = stack.pop()
        live = dependence.live_inputs(edge[0])
        if _is_linear(edge[0], live):
            pulled = pulled_back(edge, weight)
            stack += [(child, pulled[i]) for i, child in reversed(live)]
        else:
            weights[edge] = weights[edge] + weight if edge in weights else weight
    for edge, weight in weights.items():
        node = edge[0]
        if not weight.any():  # a term that is switched off need not be readable
            continue
        refuse_reentrant([node])
        if kind(node) == "AccumulateGrad":
            _refuse("it has a term that is linear in a parameter")
        if kind(node) not in _READERS or weight.is_complex():
            _refuse(f"it contains the operation {kind(node)} ({node.name()})")
        yield _READERS[kind(node)](edge, weight, dependence)


def _nonnegative(weight: Tensor, node: Any) -> Tensor:
    if (weight if weight.dim() == 0 else weight.min()).item() < 0:
        _refuse(f"its term {kind(node)} has a negative weight")
    return weight


def _term(edge: Edge, scale: Tensor, gradient: Tensor) -> Term:
    return Term(edge, scale, (gradient / scale).masked_fill_(scale == 0, 0))


def _squares(tensor: Tensor, weight: Tensor, node: Any) -> Term:
    """Σ weight·|tensor|²."""
    scale = _nonnegative(2 * weight, node).sqrt_()
    if tensor.is_complex():
        with torch.enable_grad():
            tensor, scale = torch.view_as_real(tensor.resolve_conj()), scale[..., None]
    return Term(_edge(tensor), scale.expand_as(tensor), scale * tensor, True)


def _mse(edge: Edge, weight: Tensor, dependence: Dependence) -> Term:
    node = edge[0]
    live = dependence.live_inputs(node)
    first, second = saved(node, "self"), saved(node, "target")
    if saved(node, "reduction") == 1:
        weight = weight / first.numel()
    if len(live) == 2 or first.shape != second.shape:
        with torch.enable_grad():
            return _squares(first - second, weight, node)
    scale, (position, source) = _nonnegative(2 * weight, node).sqrt_(), live[0]
    return Term(source, scale.expand_as(first), (second - first if position else first - second).mul_(scale))


def _is_square(node: Any) -> bool:
    exponent = saved(node, "exponent")
    if isinstance(exponent, Tensor):
        return not exponent.requires_grad and bool((exponent == 2).all())
    return exponent == 2


def _power(edge: Edge, weight: Tensor, dependence: Dependence) -> Term:
    node = edge[0]
    if not _is_square(node):
        _refuse(f"it contains the operation Pow ({node.name()}) with an exponent other than 2")
    base = saved(node, "self")
    return _squares(base, weight.sum_to_size(base.shape), node)


def _unscaled(edge: Edge, dependence: Dependence, device: torch.device) -> tuple[Edge, Any]:
    """The tensor z and the flat factors c, if this edge is c ⊙ z with its elements in the same order."""
    factors: Any = 1.0
    while True:
        name, shape = kind(edge[0]), shape_of(edge)
        if name in RESHAPES or (name in _TRANSPOSES and math.prod(shape) == max(shape, default=1)):
            edge = edge[0].next_functions[0]
        elif name in SCALINGS and (only := dependence.only_input(edge)):
            factors = factors * pulled_back(edge, graph.ones_at(edge, device))[only[0]].flatten()
            edge = only[1]
        else:
            return edge, factors


def _is_written_twice(node: Any) -> bool:
    """As in (p - y) * (p - y)."""
    first, second = (edge[0] for edge in node.next_functions)
    return (
        kind(node) in ("Mul", "Dot")
        and kind(first) == kind(second) in SHIFTS
        and (first.next_functions, saved(first, "alpha")) == (second.next_functions, saved(second, "alpha"))
        and torch.allclose(
            saved(node, "self"), saved(node, "other", saved(node, "tensor")), 0, 0, equal_nan=True
        )
    )


def _product(edge: Edge, weight: Tensor, dependence: Dependence) -> Term:
    """A square written as a product: r * r, w * r * r, r @ r."""
    node = edge[0]
    sides = node.next_functions
    (base, first), (other, second) = (_unscaled(side, dependence, weight.device) for side in sides)
    pairs_up = shape_of(sides[0]) == shape_of(sides[1]) if kind(node) == "Mul" else weight.numel() == 1
    if not (pairs_up and (base == other or _is_written_twice(node))):
        _refuse(
            f"it contains the operation {kind(node)} ({node.name()}), which is not plainly a square; if it is one, "
            "write it as r.square()"
        )
    left, right = pulled_back(edge, weight)
    gradient = first * left.flatten() + second * right.flatten()
    scale = _nonnegative(2 * weight.flatten() * first * second, node).sqrt_().expand_as(gradient)
    return _term(base, scale.reshape(shape_of(base)), gradient.view(shape_of(base)))._replace(is_square=True)


def _classification(edge: Edge, weight: Tensor, variance: Tensor, gradient: Tensor) -> Term:
    """A confident mistake has a gradient but next to no curvature. A floor near rounding keeps its residual finite."""
    eps = min(torch.finfo(gradient.dtype).eps, torch.finfo(torch.float32).eps)
    floor = (gradient / weight).nan_to_num_(0).square_().mul_(eps**0.75)
    return _term(edge, weight.sqrt() * torch.maximum(variance, floor).sqrt_(), gradient)


def _log_softmax(edge: Edge, weight: Tensor, dependence: Dependence) -> Term:
    """Cross-entropy of any kind. Its Gauss-Newton matrix is Σ w·p·∇log p ∇log pᵀ over the classes."""
    node = edge[0]
    _nonnegative(-weight, node)
    probabilities, total = (
        saved(node, "result").exp(),
        -weight.sum(dimensions(node, weight.dim()), keepdim=True),
    )
    return _classification(edge, total, probabilities, weight + total * probabilities)


def _logistic(edge: Edge, weight: Tensor, dependence: Dependence) -> Term:
    node = edge[0]
    if [position for position, _ in dependence.live_inputs(node)] != [0]:
        _refuse("the targets of binary_cross_entropy_with_logits depend on the parameters")
    logits, gradient = saved(node, "self"), pulled_back(edge, weight)[0]
    if saved(node, "reduction") == 1:
        weight = weight / logits.numel()
    if saved(node, "weight") is not None:
        weight = weight * saved(node, "weight")
    if saved(node, "pos_weight") is not None:
        weight = weight * (1 + (saved(node, "pos_weight") - 1) * saved(node, "target"))
    variance = logits.sigmoid() * (-logits).sigmoid()
    return _classification(node.next_functions[0], _nonnegative(weight, node), variance, gradient)


_READERS: dict[str, Callable[[Edge, Tensor, Dependence], Term]] = {
    "MseLoss": _mse,
    "Pow": _power,
    "LogSoftmax": _log_softmax,
    "BinaryCrossEntropyWithLogits": _logistic,
    **dict.fromkeys(("Mul", "Dot", "Mm", "Bmm"), _product),
}


def refuse_losses_as_residuals(residual: Tensor) -> None:
    """Raise if the tensor is the output of a loss function, or a linear image of one."""
    stack: list[Any] = [residual.grad_fn]
    seen: set[Any] = {None}
    while stack:
        if (node := stack.pop()) in seen:
            continue
        seen.add(node)
        name, inputs = kind(node), [edge for edge in enumerate(node.next_functions) if edge[1][0] is not None]
        is_l1 = node is residual.grad_fn and name == "Abs" and kind(inputs[0][1][0]) == "Sub"
        if (is_l1 and not saved(node, "self", residual).is_complex()) or (
            name.endswith("Loss") or "CrossEntropy" in name or name == "LogSoftmax"
        ):
            raise Refusal(
                f"the closure returned the output of a loss function ({node.name()}), as with "
                'reduction="none", and squaring that would be wrong; return its mean or sum, or return the '
                "residuals themselves, as in model(x) - y"
            )
        if _is_linear(node, inputs):
            stack += [edge[0] for _, edge in inputs]
