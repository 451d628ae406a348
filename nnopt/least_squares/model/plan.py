"""Choose the solver from the shapes, the dtype and the memory budget. Nothing here touches a tensor.

Rows are held while they are fewer than the weights, and solved in residual space. More rows are summed up in
parameter space. A sketch takes the place of either where it costs less, or where they do not fit in the budget. If
nothing fits, the solve is matrix-free.
"""

import math
from bisect import bisect_left
from functools import lru_cache
from typing import NamedTuple

import torch

from nnopt.core.memory import require_memory
from nnopt.core.refusal import Refusal
from nnopt.least_squares.model.choice import CHECK, MATRIX_FREE, SKETCH
from nnopt.least_squares.solvers.interface import SolvePlan
from nnopt.least_squares.solvers.sketch_size import LEAST_BUCKETS, sketch_bytes, sketch_cost

LEAST_SKETCHED = 1500
"""With fewer weights or residuals than this, ``"auto"`` solves exactly, which is quick enough."""
LEAST_SKETCHED_BATCH = 1000
"""The same from the second minibatch on, where the exact step is itself an estimate. From here a sketch is quicker."""

_BUDGET_FOR_SKETCH = 0.75  # the rest is for the factors of the term that is being added
# Multiplications, or some seconds, for the dense solve that checks on a failed sketch.
_MOST_CHECK_COST = 2e11
_TINY = 32  # up to this many weights, the most accurate solve costs no more than the Python around it
# The square matrices that a solve holds at once: the system, its factorisation and their workspace.
_CHOLESKY_MATRICES, _QR_MATRICES = 3, 7
_ROW_COPIES = 2  # joining the blocks, or widening them, makes a second


class Size(NamedTuple):
    """Of the Jacobian so far. It only grows as the closure runs."""

    rows: int = 0
    width: int = 0
    """The numbers that a row holds, where a parameter is dense if it is so in any term."""
    chunks: int = 0


class Request(NamedTuple):
    """What is known before the closure runs."""

    solver: str
    memory_budget: float
    weights: int
    dtype: torch.dtype
    has_float64: bool
    ranks: int
    needs_precision: bool
    """Asks for a solve that does not lose half the digits: in float64 for narrower parameters, and by QR for
    float64. It is granted if the budget allows."""
    buckets: int = 0
    """Wanted for a sketch. With 0, ``"auto"`` makes none."""
    last_size: Size = Size()
    """Of the last model, on all ranks. The next is likely to be as large."""
    choice: str = SKETCH
    """What earlier iterations ask for, where a sketch would suit the shapes."""
    least_sketched: int = LEAST_SKETCHED


@lru_cache(maxsize=256)  # the same few questions come in every iteration
def plan_for(request: Request, size: Size) -> SolvePlan:
    """Raises if the solver that the user named does not fit."""
    _refuse_misfit(request, size)
    is_dear_check = request.choice == CHECK and _dense_cost(request, request.last_size) > _MOST_CHECK_COST
    if request.solver == "cg" or (request.solver == "auto" and is_dear_check):
        return SolvePlan("cg", request.dtype)
    if request.solver == "sketch":
        return _sketch(request)
    if _suits_sketch(request, size):
        return SolvePlan("cg", request.dtype) if request.choice == MATRIX_FREE else _sketch(request)
    if request.solver == "residual" or _suits_residual_space(request, size):
        return _most_precise(request, "residual", size.rows, size.rows * size.width)
    if request.solver not in ("auto", "normal", "qr"):
        raise NotImplementedError(f'there is no plan for solver="{request.solver}"')
    if not _fits_parameter_space(request):
        return SolvePlan("cg", request.dtype)

    plan = _most_precise(request, "normal", request.weights)
    rows_fit = _bytes(_precise(request), 0, size.rows * size.width) <= request.memory_budget / 2
    # A closure comes in chunks because its rows are too many to hold.
    return plan._replace(solver="qr" if plan.by_qr else "normal", keeps_rows=rows_fit and size.chunks <= 1)


def _suits_sketch(request: Request, size: Size) -> bool:
    if request.solver != "auto" or not request.buckets or not _sketch_fits(request, LEAST_BUCKETS):
        return False
    if request.ranks > 1:  # they must agree before any of them knows its rows
        size = request.last_size if request.last_size.rows else Size(max(request.weights, LEAST_SKETCHED))
    else:
        size = Size(max(size.rows, request.last_size.rows), max(size.width, request.last_size.width))
    dense_cost = _dense_cost(request, size)
    if dense_cost == math.inf:
        return True
    is_large = min(size.rows, request.weights) >= request.least_sketched
    return is_large and sketch_cost(_sketch(request).buckets, request.weights) < dense_cost


def _dense_cost(request: Request, size: Size) -> float:
    """In multiplications. It is infinite if no dense solve fits."""
    if _suits_residual_space(request, size):
        return size.rows**2 * size.width + size.rows**3 / 3
    if _fits_parameter_space(request):
        return size.rows * request.weights**2 + request.weights**3 / 3
    return math.inf


def _sketch(request: Request) -> SolvePlan:
    """With as many of the wanted buckets as fit."""
    counts = range(LEAST_BUCKETS, max(request.buckets, LEAST_BUCKETS) + 1)
    fitting = bisect_left(counts, True, key=lambda buckets: not _sketch_fits(request, buckets))
    dtype = torch.float64 if request.has_float64 else request.dtype
    return SolvePlan("sketch", dtype, buckets=counts[fitting - 1])


def _sketch_fits(request: Request, buckets: int) -> bool:
    return _sketch_bytes(request, buckets) <= request.memory_budget


def _sketch_bytes(request: Request, buckets: int) -> float:
    return sketch_bytes(buckets, request.weights, request.dtype) / _BUDGET_FOR_SKETCH


def _fits_parameter_space(request: Request) -> bool:
    return _bytes(_plain(request), request.weights) <= request.memory_budget


def _suits_residual_space(request: Request, size: Size) -> bool:
    if request.solver != "auto" or request.ranks > 1 or request.weights <= _TINY:
        return False
    fits = _bytes(_plain(request), size.rows, size.rows * size.width) <= request.memory_budget
    return fits and size.rows <= request.weights


def _refuse_misfit(request: Request, size: Size) -> None:
    if request.solver in ("normal", "qr"):
        what = f'solver="{request.solver}" on {request.weights:,} parameters'
        needed = _bytes(_plain(request), request.weights)
        require_memory(needed, request.memory_budget, what, 'use solver="auto" or "cg"')
    elif request.solver == "sketch":
        what = f'solver="sketch" on {request.weights:,} parameters'
        require_memory(
            _sketch_bytes(request, LEAST_BUCKETS), request.memory_budget, what, 'use solver="auto" or "cg"'
        )
    elif request.solver == "residual":
        if request.ranks > 1:
            raise Refusal(
                'solver="residual" needs all rows in one process; use solver="auto" with several ranks'
            )
        what = f'solver="residual" on {size.rows:,} residuals'
        needed = _bytes(_plain(request), size.rows, size.rows * size.width)
        require_memory(needed, request.memory_budget, what, 'use solver="auto" or "cg", or smaller batches')


class _Arithmetic(NamedTuple):
    dtype: torch.dtype
    by_qr: bool


def _plain(request: Request) -> _Arithmetic:
    return _Arithmetic(request.dtype, by_qr=request.solver == "qr")


def _precise(request: Request) -> _Arithmetic:
    if request.dtype != torch.float64 and request.has_float64:
        return _Arithmetic(torch.float64, by_qr=request.solver == "qr")
    return _Arithmetic(request.dtype, by_qr=request.solver != "normal")


def _most_precise(request: Request, solver: str, order: int, row_elements: int = 0) -> SolvePlan:
    wants_precision = request.needs_precision or request.weights <= _TINY
    if wants_precision and _bytes(_precise(request), order, row_elements) <= request.memory_budget:
        return SolvePlan(solver, *_precise(request))
    return SolvePlan(solver, *_plain(request))


def _bytes(arithmetic: _Arithmetic, order: int, row_elements: int = 0) -> int:
    matrices = _QR_MATRICES if arithmetic.by_qr else _CHOLESKY_MATRICES
    return (matrices * order**2 + _ROW_COPIES * row_elements) * arithmetic.dtype.itemsize
