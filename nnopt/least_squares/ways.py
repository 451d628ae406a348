"""The ways that an iteration can take, each with its solver and its work. These functions only look at shapes."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from nnopt.core.memory import require_memory
from nnopt.least_squares.model.policy import CHECK, DAMPED, FEW_CG_ITERATIONS, MATRIX_FREE, QUASI_NEWTON
from nnopt.least_squares.solvers.cg import CGAssembler, passes_of_cg
from nnopt.least_squares.solvers.interface import Assembler, Offer
from nnopt.least_squares.solvers.plan import Request, Size
from nnopt.least_squares.solvers.preconditioner import PreconditionerAssembler
from nnopt.least_squares.solvers.sketch import SketchAssembler
from nnopt.least_squares.step.quasi_newton import INNER_STEPS

# With fewer weights or residuals than this, an exact solve is quick enough.
LARGE = 1500
LARGE_BATCH = 1000  # on minibatches, the exact step is itself only an estimate
_LEAST_SKETCHED_COST = 4e9  # fewer residuals are sketched too, if their exact solve costs as much as this
# The dense solve that checks on a failed sketch may take this many multiplications, which is some seconds.
_MOST_CHECK_COST = 2e11

# A Jacobian is expensive if it costs more than this many backward passes, and more than this many multiplications.
EXPENSIVE_PASSES, _EXPENSIVE_COST = 16, 1e9
_OTHER_PASSES = 5  # what an iteration costs beside its Jacobian and its solve
_PASSES_OF_INNER_STEP = 1.5  # the calls of the closure in an L-BFGS step, and the work of L-BFGS


class Situation(NamedTuple):
    """What decides the ways, beside the request and the size."""

    solvers: tuple[type[Assembler], ...]
    least_sketched: int | None
    """The weights and residuals from which ``"auto"`` sketches, or None if it never does."""
    allows_quasi_newton: bool
    wants_quasi_newton: bool
    checks_by_cg: bool


class Way(NamedTuple):
    offer: Offer
    fixed_work: float = 0.0
    """The backward passes of an iteration, without its inner steps or iterations."""


def work_of(name: str, way: Way, inner_steps: float | None = None) -> float:
    """The backward passes of an iteration with so many inner steps, or with those of a first trial."""
    if name == MATRIX_FREE:
        return passes_of_cg(FEW_CG_ITERATIONS if inner_steps is None else inner_steps)
    if name == QUASI_NEWTON:
        return way.fixed_work + _PASSES_OF_INNER_STEP * (INNER_STEPS if inner_steps is None else inner_steps)
    return way.fixed_work


@lru_cache(maxsize=256)  # the same few questions come in every iteration
def ways_for(situation: Situation, request: Request, size: Size) -> Mapping[str, Way]:
    """The ways that apply, and first the one to start with. It raises if a solver that the user named does not fit."""
    expected = _expected_size(request, size)
    own, costs = _damped_offer(situation, request, size), expected.costs
    ways = {DAMPED: Way(own, _OTHER_PASSES)}
    if own.kind.is_approximate:
        ways[CHECK] = Way(_checking_offer(situation, request, size))
    if not (costs.backward and own.kind.needs_rows and request.solver == "auto"):
        return ways

    jacobian = costs.of_sketch(own.plan.buckets) if own.kind.is_approximate else costs.rows
    ways[DAMPED] = Way(own, _OTHER_PASSES + (jacobian + own.plan.cost) / costs.backward)
    is_expensive = jacobian > max(_EXPENSIVE_COST, EXPENSIVE_PASSES * costs.backward)
    is_first = situation.allows_quasi_newton and (is_expensive or situation.wants_quasi_newton)
    if own.kind.is_approximate and not is_first:
        ways[MATRIX_FREE] = Way(CGAssembler.offer(request, size))
    if not (is_first or (situation.allows_quasi_newton and request.weights >= LARGE)):
        return ways

    # Where a few residuals leave many solutions, the metric picks one. It must pick that of the damped steps.
    plan = PreconditionerAssembler.plan(request, expected)
    plan = plan._replace(whitens=is_expensive or not own.kind.holds_all_rows)
    inner = {
        QUASI_NEWTON: Way(Offer(PreconditionerAssembler, plan), _OTHER_PASSES + plan.cost / costs.backward)
    }
    return inner | ways if is_first else ways | inner


def _damped_offer(situation: Situation, request: Request, size: Size) -> Offer:
    kinds, least = situation.solvers, situation.least_sketched
    if request.solver != "auto":
        return _named(kinds, request, size)
    if least is not None:
        expected = _expected_size(request, size)
        exact, best = _cheapest(_exact(kinds), request, expected), _cheapest(kinds, request, expected)
        sketch = SketchAssembler.offer(request, expected)
        # Beside expensive rows the solve hardly counts, and a sketch's damping matrix gains more in an iteration.
        if expected.costs.rows > exact.plan.cost and sketch.plan.memory <= request.memory_budget:
            best = sketch
        is_expensive = exact.plan.cost + expected.costs.rows > _LEAST_SKETCHED_COST
        if request.weights >= least and (expected.rows >= least or is_expensive) and best.kind.is_approximate:
            return best
    return _cheapest(_exact(kinds), request, size)


def _checking_offer(situation: Situation, request: Request, size: Size) -> Offer:
    kinds, request = _exact(situation.solvers), request._replace(solver="auto")
    is_slow = _cheapest(kinds, request, _expected_size(request, size)).plan.cost > _MOST_CHECK_COST
    return (
        CGAssembler.offer(request, size)
        if is_slow or situation.checks_by_cg
        else _cheapest(kinds, request, size)
    )


def _exact(kinds: Sequence[type[Assembler]]) -> list[type[Assembler]]:
    return [kind for kind in kinds if not kind.is_approximate]


def _named(kinds: tuple[type[Assembler], ...], request: Request, size: Size) -> Offer:
    offer = next(kind for kind in kinds if kind.name == request.solver).offer(request, size)
    what = f'solver="{request.solver}" on {request.weights:,} parameters'
    way_out = 'use solver="auto" or "cg"'
    if offer.kind.holds_all_rows:
        what, way_out = (
            f'solver="{request.solver}" on {size.rows:,} residuals',
            f"{way_out}, or smaller batches",
        )
    require_memory(offer.plan.memory, request.memory_budget, what, way_out)
    return offer


def _cheapest(kinds: Sequence[type[Assembler]], request: Request, size: Size) -> Offer:
    offers = [kind.offer(request, size) for kind in kinds if kind.suits(request, size)]
    fitting = [offer for offer in offers if offer.plan.memory <= request.memory_budget]
    return min(fitting, key=lambda offer: offer.plan.cost)


def _expected_size(request: Request, size: Size) -> Size:
    """The size that the Jacobian is likely to have once the closure has returned."""
    last = request.last_size
    if request.ranks > 1:  # they must agree before any of them knows its rows
        return last if last.rows else Size(max(request.weights, LARGE))
    return size._replace(
        rows=max(size.rows, last.rows),
        width=max(size.width, last.width),
        terms=max(size.terms, last.terms),
        costs=max(size.costs, last.costs),
    )
