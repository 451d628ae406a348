"""The parameters that take part in a step, and the choice of each one's preconditioner."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from nnopt.core.flat import real_pairs, refuse_sharded
from nnopt.core.method import Group, State
from nnopt.quasi_newton.stochastic.dense import Diagonal, Kronecker
from nnopt.quasi_newton.stochastic.preconditioner import Gradient, Preconditioner, matrix_rate
from nnopt.quasi_newton.stochastic.table import EmbeddingTable, touched_rows

PRECONDITIONER_KEY = "preconditioner"
"""The key of a parameter's tuple (kind, fields).

Distributed checkpoints take a tuple whole, whatever tensors it has by then.
"""

_KINDS: dict[str, type[Preconditioner]] = {kind.key: kind for kind in (Diagonal, Kronecker, EmbeddingTable)}

# An embedding table with fewer rows than this is cheap enough to count as a layer.
_LEAST_TABLE_ROWS = 512
# A matrix is an embedding table if its first dense gradient touches at most this share of its rows.
_MOST_TOUCHED = 1 / 3


class ParameterBlock(NamedTuple):
    """One parameter in one step, with its preconditioner and its gradient."""

    param: Tensor
    group: Group
    weights: Tensor
    """The parameter as a real tensor."""
    preconditioner: Preconditioner
    gradient: Gradient


def open_block(
    param: Tensor, gradient: Tensor, group: Group, initial_matrix: str, state: State, is_deferred: bool
) -> ParameterBlock:
    """Return a parameter's block for this step, whose gradient has no norm yet.

    A new preconditioner joins the state only with `store`, so that a refused step leaves no trace.
    """
    weights = param
    if param.is_complex():
        if param.is_conj():  # its memory holds the conjugates, which take the conjugate step
            weights, gradient = param.conj(), gradient.conj()
        weights, gradient = torch.view_as_real(weights), real_pairs(gradient.to_dense())
    if gradient.element_size() < 4:
        gradient = gradient.float()

    made_for = [*weights.shape, initial_matrix if weights.dim() > 1 else "diagonal"]
    kind, fields = state.get(PRECONDITIONER_KEY, (None, {}))
    if fields and fields["square"].numel() and fields["made_for"] == made_for:
        if (fields["square"].dtype, fields["square"].device) != (gradient.dtype, gradient.device):
            fields.update(_converted(fields, gradient))
        preconditioner = _KINDS[kind].over(fields)
    else:
        refuse_sharded([param])
        preconditioner = _choose(weights, gradient, initial_matrix)
        preconditioner.made_for = made_for
    return ParameterBlock(param, group, weights, preconditioner, preconditioner.gather(gradient, is_deferred))


def store(block: ParameterBlock, state: State) -> None:
    state[PRECONDITIONER_KEY] = block.preconditioner.key, vars(block.preconditioner)


def reserve(state: State) -> None:
    """Put an empty entry into the state. Distributed checkpoints step with ``lr=0`` to learn which entries to load."""
    state.setdefault(PRECONDITIONER_KEY, (None, {}))


def _choose(weights: Tensor, gradient: Tensor, initial_matrix: str) -> Preconditioner:
    if weights.dim() < 2 or weights.numel() == 1:
        return Diagonal()
    rate = matrix_rate(weights)
    if weights.dim() == 2 and _is_table(gradient):
        return EmbeddingTable(rate)
    return Diagonal(rate) if initial_matrix == "diagonal" else Kronecker(rate)


def _is_table(gradient: Tensor) -> bool:
    if len(gradient) < _LEAST_TABLE_ROWS:
        return False
    return gradient.is_sparse or 0 < len(touched_rows(gradient)) <= _MOST_TOUCHED * len(gradient)


def _converted(value: Any, like: Tensor) -> Any:
    """Move saved tensors to the device and dtype of ``like``, for a model that was moved or converted in mid-run."""
    if isinstance(value, dict):
        return {name: _converted(item, like) for name, item in value.items()}
    if isinstance(value, Tensor):
        return value.to(like) if value.is_floating_point() else value.to(like.device)
    return value
