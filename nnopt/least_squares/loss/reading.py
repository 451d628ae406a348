"""From a closure's loss, or its residuals, to terms in their simplest form."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor

from nnopt.core.autograd import graph
from nnopt.core.autograd.graph import edge_of, kind, plain_tensors, saved
from nnopt.core.host import speculate
from nnopt.least_squares.loss import squares
from nnopt.least_squares.loss.branches import lacks_value
from nnopt.least_squares.loss.chains import with_chains_joined
from nnopt.least_squares.loss.reader import LinearLoss, refuse
from nnopt.least_squares.loss.terms import (
    RESCALED,
    ROOTS,
    SQUARES,
    Dependence,
    Loss,
    Term,
    peeled,
)
from nnopt.least_squares.loss.walk import Walk, reweighted, terms_of_inner_loss


@contextmanager
def reading_mode(device: torch.device) -> Iterator[None]:
    """Turn off the closure's own modes, since terms are read and Jacobians are made while it is still running."""
    is_cast = torch.is_autocast_enabled(device.type)
    with (
        torch.no_grad(),
        plain_tensors(),
        torch.autocast(device.type, enabled=False) if is_cast else nullcontext(),
    ):
        yield


def terms_of(loss: Loss, dependence: Dependence, peels: bool = True) -> list[Term]:
    """Split a loss, or residuals, into terms, which are `peeled` unless told not to be. Use it in `reading_mode`."""
    return speculate(lambda: _terms_of(loss, dependence, peels))


def _terms_of(loss: Loss, dependence: Dependence, peels: bool) -> list[Term]:
    if not isinstance(loss, Tensor):
        residuals = [Term(edge_of(r), torch.ones_like(r), r.detach(), is_square=True, tensor=r) for r in loss]
        return _simplest(residuals, dependence, peels)
    if not graph.READABLE:
        refuse(f"the graphs of torch {torch.__version__} cannot be read")
    root, weight = edge_of(loss), torch.ones_like(loss)
    walk = Walk(root, weight, dependence)
    if any(map(lacks_value, walk.pinballs)):
        refuse("the values of its operation Where are not known", LinearLoss)
    if walk.pinballs or not walk.has_curvature:
        walk = Walk(root, weight, dependence, curves_kinks=True)
    return _simplest(walk.terms(), dependence, peels)


def _simplest(terms: Sequence[Term], dependence: Dependence, peels: bool) -> list[Term]:
    if peels:
        terms = [piece for whole in with_chains_joined(terms) for piece in peeled(whole, dependence)]
    simplest = []
    for term in terms:
        inner = _under_square(term, dependence) if term.is_square and graph.READABLE else None
        if inner is not None and term.origin != SQUARES:
            inner = reweighted(inner, term.origin)
        simplest += [term] if inner is None else _simplest(inner, dependence, peels)
    return simplest


def _under_square(term: Term, dependence: Dependence) -> list[Term] | None:
    """Split the square of a norm, or of a whole loss, into its many residuals. Returns None if it is neither."""
    node, name = term.edge[0], kind(term.edge[0])
    if name not in ROOTS:
        is_whole_loss = term.scale.numel() == 1 and name in ("MseLoss", "Mean", "Sum")
        inner = (
            terms_of_inner_loss(term.edge, term.scale * term.residual, dependence) if is_whole_loss else None
        )
        return None if inner is None else reweighted(inner, RESCALED)
    weight = term.scale.square() / 2
    if name == "Sqrt":
        return terms_of_inner_loss(node.next_functions[0], weight, dependence)
    if name == "Abs":
        return [squares.sum_of_squares(saved(node, "self"), weight)]
    base, order, _, weight = squares.norm_argument(term.edge, weight)
    return [squares.sum_of_squares(base, weight)] if order == 2 else None
