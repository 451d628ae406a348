"""What a solver is told of a problem before it sees any row, and the plan with which it answers.

Costs are counted from the shapes, not timed, so that runs can be repeated.
"""

from typing import NamedTuple

import torch

from nnopt.least_squares.jacobian.costs import Costs

FEW_WEIGHTS = 32
"""Up to this many weights, the most accurate solve costs no more than the Python around it."""

# The square matrices that a solve holds at once: the system, its factorisation and their workspace.
_CHOLESKY_MATRICES, _QR_MATRICES = 3, 7
_ROW_COPIES = 2  # joining the blocks, or widening them, makes a second


class Size(NamedTuple):
    """The size of the Jacobian so far. It only grows as the closure runs."""

    rows: int = 0
    width: int = 0
    """The numbers that a row holds, where a parameter is dense if it is so in any term."""
    chunks: int = 0
    kinds: frozenset[type] = frozenset()
    """The classes of the terms' Jacobians, for a solver that exploits the structure of one."""
    terms: int = 0
    costs: Costs = Costs()
    """What its rows cost. That is counted only if they take many backward passes."""


class Request(NamedTuple):
    """What is known before the closure runs."""

    solver: str
    memory_budget: float
    weights: int
    dtype: torch.dtype
    has_float64: bool
    ranks: int
    needs_precision: bool
    """Asks for a solve that does not lose half the digits. It is granted if the budget allows."""
    buckets: int
    """The rows that a sketch should have."""
    last_size: Size
    """The size of the last Jacobian on all ranks. The next is likely to be as large."""


class SolvePlan(NamedTuple):
    """How a solver would solve one model, and at what price."""

    dtype: torch.dtype
    memory: float
    """The bytes that the solve needs."""
    cost: float
    """The multiplications that the solve takes."""
    by_qr: bool = False
    keeps_rows: bool = True
    """Whether there is room to hold J beside the solver's own matrices."""
    buckets: int = 0
    """The rows of a sketch, or of a sample."""
    size: Size = Size()
    """The Jacobian among whose terms those rows are shared out."""
    whitens: bool = True
    """Whether a preconditioner is damped by the root of its Kronecker factors, and not by the identity."""


def dense_plan(request: Request, order: int, row_elements: int, cost: float) -> SolvePlan:
    """The plan for a dense matrix of this order, beside so many numbers of J. It is precise if that is wanted."""
    if request.needs_precision or request.weights <= FEW_WEIGHTS:
        precise = precise_plan(request, order, row_elements, cost)
        if precise.memory <= request.memory_budget:
            return precise
    return _plan(request.dtype, request.solver == "qr", order, row_elements, cost)


def precise_plan(request: Request, order: int, row_elements: int, cost: float) -> SolvePlan:
    """Narrow parameters are solved for in float64, and those in float64 by QR."""
    if request.dtype != torch.float64 and request.has_float64:
        return _plan(torch.float64, request.solver == "qr", order, row_elements, cost)
    return _plan(request.dtype, request.solver != "normal", order, row_elements, cost)


def _plan(dtype: torch.dtype, by_qr: bool, order: int, row_elements: int, cost: float) -> SolvePlan:
    matrices = _QR_MATRICES if by_qr else _CHOLESKY_MATRICES
    return SolvePlan(dtype, (matrices * order**2 + _ROW_COPIES * row_elements) * dtype.itemsize, cost, by_qr)
