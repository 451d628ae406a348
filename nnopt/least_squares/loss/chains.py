"""The states of an unrolled solver, or of a recurrence, as one term.

Each state is computed from the one before it. As terms of their own, they would each be differentiated through all the
earlier steps, and the work would grow with the square of their number.
"""

from collections.abc import Sequence
from typing import Any

import torch

from nnopt.core.autograd.graph import edge_of
from nnopt.least_squares.loss.terms import Term, is_chain


def with_chains_joined(terms: Sequence[Term]) -> list[Term]:
    """Join the terms of a loss that adds up the errors of such states one by one."""
    alike: dict[Any, list[int]] = {}
    for number, term in enumerate(terms):
        if term.tensor is not None:
            key = term.tensor.shape, term.tensor.dtype, term.tensor.device, term.is_square, term.origin
            alike.setdefault(key, []).append(number)
    result = dict(enumerate(terms))
    for numbers in alike.values():
        if is_chain([terms[number].edge[0] for number in numbers]):
            result[numbers[0]] = _stacked([terms[numbers[0]], *map(result.pop, numbers[1:])])
    return list(result.values())


def _stacked(terms: Sequence[Term]) -> Term:
    """The steps become the second axis, so that the samples stay on the first."""
    axis = min(terms[0].scale.dim(), 1)
    is_measured = any(term.measure for term in terms)
    with torch.enable_grad():
        tensor = torch.stack([term.tensor for term in terms if term.tensor is not None], axis)
    return terms[0]._replace(
        edge=edge_of(tensor),
        scale=torch.stack([term.scale for term in terms], axis),
        residual=torch.stack([term.residual for term in terms], axis),
        tensor=tensor,
        measure=(lambda: torch.stack([term.heights() for term in terms], axis)) if is_measured else None,
    )
