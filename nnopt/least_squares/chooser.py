"""The one place that picks the kind of Jacobian for a term, the solver for a model, and the strategy for a step.

Each class in the three lists says itself where it applies, and each solver what it would cost. So a new one needs its
own file and an entry here. A new structure that brings both a Jacobian and a solver can keep them in one file.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

from torch import Tensor

from nnopt.core.devices import has_float64
from nnopt.core.flat import FlatView, is_small_fit
from nnopt.core.memory import require_memory
from nnopt.core.method import Group
from nnopt.core.options import one_of
from nnopt.core.point import Point
from nnopt.core.records import Records
from nnopt.least_squares.jacobian.interface import Jacobian, TermGraph, term_graphs
from nnopt.least_squares.jacobian.layerwise import LayerwiseJacobian
from nnopt.least_squares.jacobian.mixed import MixedJacobian
from nnopt.least_squares.jacobian.separable import SeparableJacobian
from nnopt.least_squares.loss.objective import ResidualObjective
from nnopt.least_squares.loss.terms import Loss
from nnopt.least_squares.model.choice import CHECK, MATRIX_FREE, SKETCH, Choice
from nnopt.least_squares.model.hybrid import DEAR_PASSES, Hybrid, Prices
from nnopt.least_squares.model.model import GaussNewtonModel, Linearization, ModelPoint
from nnopt.least_squares.model.paths import Paths
from nnopt.least_squares.solvers.cg import CGAssembler, CGSolver
from nnopt.least_squares.solvers.interface import Assembler, Offer, Setting, Solution
from nnopt.least_squares.solvers.normal import NormalAssembler
from nnopt.least_squares.solvers.plan import Request, Size
from nnopt.least_squares.solvers.preconditioner import PreconditionerAssembler, PreconditionerSolver
from nnopt.least_squares.solvers.qr import QRAssembler
from nnopt.least_squares.solvers.residual import ResidualAssembler
from nnopt.least_squares.solvers.sketch import SketchAssembler
from nnopt.least_squares.solvers.sketch_size import Sketching
from nnopt.least_squares.step.damped import DampedStrategy, is_new_problem
from nnopt.least_squares.step.interface import StepStrategy
from nnopt.least_squares.step.line_search import LineSearchStrategy
from nnopt.least_squares.step.quasi_newton import QuasiNewtonStrategy
from nnopt.least_squares.step.scaling import Scaling
from nnopt.least_squares.step.sketched import SketchedStrategy

JACOBIANS: tuple[type[Jacobian], ...] = (SeparableJacobian, MixedJacobian, LayerwiseJacobian)
"""A term gets the first that applies. The last applies to every term."""

SOLVERS: tuple[type[Assembler], ...] = (
    NormalAssembler,
    QRAssembler,
    ResidualAssembler,
    SketchAssembler,
    CGAssembler,
)
"""``solver="auto"`` takes the cheapest that suits the problem and fits in the budget. The last always does."""

STRATEGIES: tuple[type[StepStrategy], ...] = (QuasiNewtonStrategy, SketchedStrategy, DampedStrategy)
"""Levenberg-Marquardt takes the first that applies, and that ``strategy`` allows. The last takes every model."""

# With fewer weights or residuals than this, an exact solve is quick enough.
_LEAST_SKETCHED = 1500
_LEAST_SKETCHED_BATCH = 1000  # on minibatches, the exact step is itself only an estimate
_LEAST_SKETCHED_COST = 4e9  # fewer residuals are sketched too, if their exact solve costs as much as this
# The dense solve that checks on a failed sketch may take this many multiplications, which is some seconds.
_MOST_CHECK_COST = 2e11
_LEAST_SHARE_LEFT = 1e-16  # a step leaves at least this share of the loss, which keeps its logarithm finite


def solver_option(name: str, value: Any) -> str:
    return one_of("auto", *(kind.name for kind in SOLVERS))(name, value)


def strategy_option(name: str, value: Any) -> str:
    return one_of("auto", *dict.fromkeys(kind.name for kind in STRATEGIES))(name, value)


def jacobians_of(loss: Loss, flat: FlatView, first_number: int = 0) -> Iterator[Jacobian]:
    """The Jacobian of each term of a loss. Use it in `reading_mode`."""
    return map(jacobian_of, term_graphs(loss, flat, first_number))


def jacobian_of(graph: TermGraph) -> Jacobian:
    return next(jacobian for kind in JACOBIANS if (jacobian := kind.of(graph)) is not None)


class Chooser:
    """Makes the choices of one step. What must last longer is in the records."""

    jacobians_of = staticmethod(jacobians_of)

    def __init__(
        self, objective: ResidualObjective, options: Group, records: Records, has_trust_region: bool
    ) -> None:
        self._options, self._records, self._has_trust_region = options, records, has_trust_region
        self._objective = objective
        self._strategies = STRATEGIES if has_trust_region else (LineSearchStrategy,)
        self.linearization, self._choice = records[Linearization], records[Choice]
        self.paths: Paths | None = None
        """Those of the last model."""
        self._accepted: Solution | None = None
        self._prices: Prices | None = None
        """They are known while quasi-Newton steps compete with LM's own."""
        self._is_cheap = False
        self._must_be_cheap = options.get("strategy") == QuasiNewtonStrategy.name
        self._is_small_fit = is_small_fit(objective.flat.shapes)
        self._allows_cheap = has_trust_region and QuasiNewtonStrategy.is_allowed(objective, options)

    @property
    def _may_be_cheap(self) -> bool:
        """LM's own steps solve a curve fit in a few iterations, so it gets no others unless the user asks."""
        has_units = self._options.get("scaling") == "jacobian" or self._records[Scaling].is_surely_no_network
        return self._allows_cheap and (self._must_be_cheap or not (self._is_small_fit or has_units))

    # Before a model is built

    def setting(self, objective: ResidualObjective) -> Setting:
        """What the next model's solver is given. Conjugate gradients get few iterations beside a sketch."""
        options = self._options
        if self._choice.kind != SKETCH:
            options = options | {"max_cg_iter": min(options["max_cg_iter"], self._choice.cg_iterations)}
        return Setting(
            objective.flat, objective.ranks, options, self._records, self.linearization.is_on_minibatches
        )

    def request(self, objective: ResidualObjective) -> Request:
        options, last, choice, flat = self._options, self.linearization, self._choice, objective.flat
        solver = options["solver"]
        if choice.kind == CHECK and solver == SketchAssembler.name:
            solver = "auto"
        elif choice.kind == CHECK and solver == "auto" and choice.has_cg_won:
            solver = CGAssembler.name
        return Request(
            solver=solver,
            memory_budget=float(options["memory_budget"]),
            weights=flat.size,
            dtype=flat.dtype,
            has_float64=has_float64(flat.device),
            ranks=objective.ranks.count,
            needs_precision=last.needs_precision or not options["damping"],
            buckets=self._records[Sketching].buckets,
            last_size=last.size,
        )

    def solver_for(self, request: Request, size: Size) -> Offer:
        """The solver for a Jacobian of this size. It raises if the one that the user named does not fit."""
        # A sketch suits a network. In a fit with mixed units every parameter matters.
        is_network = self._has_trust_region and not self._records[Scaling].is_surely_no_network
        least_sketched = self._least_sketched if is_network else None
        own = _best_offer(SOLVERS, request, size, self._choice.kind, least_sketched)
        self._prices = None
        if not self._may_be_cheap or self._choice.kind != SKETCH:
            return own
        expected = _expected_size(request, size)
        if not expected.costs.backward:
            return own
        cheap, costs = PreconditionerAssembler.offer(request, expected), expected.costs
        jacobian = costs.of_sketch(own.plan.buckets) if own.kind.is_approximate else costs.rows
        prices = Prices(costs.backward, jacobian, own.plan.cost, cheap.plan.cost)
        if self._must_be_cheap or (prices.is_dear and own.kind.needs_rows):
            self._prices = prices
        return cheap if self._prices and self._records[Hybrid].is_cheap else own

    def weighs_costs(self, passes: int) -> bool:
        """Whether to count the costs of a Jacobian whose rows take so many backward passes."""
        return self._may_be_cheap and (passes > DEAR_PASSES or self._must_be_cheap)

    def solver_without_rows(self, request: Request) -> Offer:
        """The solver for a loss that is a penalty alone."""
        return CGAssembler.offer(request, Size())

    @property
    def _least_sketched(self) -> int:
        return _LEAST_SKETCHED_BATCH if self.linearization.is_on_minibatches else _LEAST_SKETCHED

    # Once it is built

    def review(self, model: GaussNewtonModel) -> bool:
        """Take note of a new model. False means that another solver would now be chosen, so it is built again."""
        last, least = self.linearization, self._least_sketched
        was_large = not 0 < last.rows < least  # the choice went by the last model's size, or by a guess
        last.note_size(model.size)
        self.paths = model.paths
        self._is_cheap = isinstance(model.solver, PreconditionerSolver)
        if self._is_cheap:
            return True
        is_optional = self._choice.kind != SKETCH and self._options["solver"] != CGAssembler.name
        if is_optional and isinstance(model.solver, CGSolver) and not model.solver.has_products:
            self._choice.give_up_on_cg()
            return False
        if self._options["solver"] != "auto" or not self.is_provisional(model):
            return True
        return not (was_large and 0 < model.residuals < least)

    def is_provisional(self, model: GaussNewtonModel) -> bool:
        """Whether the model only stands in for J, so that its failure must not end a run."""
        is_on_trial = self._choice.kind == MATRIX_FREE and isinstance(model.solver, CGSolver)
        is_cheap = isinstance(model.solver, PreconditionerSolver)
        return is_on_trial or is_cheap or (model.is_approximate and self._choice.can_check)

    def strategy_for(self, objective: ResidualObjective, point: ModelPoint) -> StepStrategy:
        if self._has_trust_region and not self._is_small_fit:
            self._records[Scaling].judge_units(point)
        wanted = self._options.get("strategy", "auto")
        kind = next(
            kind
            for kind in self._strategies
            if (wanted in ("auto", kind.name) or kind is self._strategies[-1])
            and kind.applies(point.curvature, self._options)
        )
        return kind(objective, point, self._options, self._records)

    # After an iteration

    def step_accepted(self, solution: Solution) -> None:
        self._accepted = solution

    def takes_back(self, start: Point, reached: Point, column_squares: Callable[[Tensor], Tensor]) -> bool:
        """Whether a small fit's step was long only because some columns of J were next to nothing."""
        can_look = self._is_small_fit and self._objective.remaining > 2
        return can_look and self._records[Scaling].has_outrun(start, reached, column_squares)

    def exact_step_ended(self, progress: float) -> None:
        """A step from J itself has removed the share ``progress`` of the loss."""
        self._accepted = None
        if self._prices:
            self._records[Hybrid].note_own(_gain(progress), self._prices)
        if self._choice.kind != SKETCH:
            self._choice.change_to(SKETCH)

    def step_gained(self, progress: float, is_chunked: bool) -> None:
        """A provisional model's step has removed the share ``progress`` of the loss."""
        solution, self._accepted = self._accepted, None
        assert solution is not None
        solution.note_progress(progress)
        gain = _gain(progress)
        if self._is_cheap:
            if self._prices and not self._must_be_cheap:
                self._records[Hybrid].note_round(gain, solution.passes, self._prices)
            return
        if self._prices:
            self._records[Hybrid].note_own(gain, self._prices)
        if self._choice.kind == MATRIX_FREE:
            self._choice.note_matrix_free(gain, solution.passes, self._options["max_cg_iter"])
        # CG would hold the graphs of all chunks. And where quasi-Newton steps compete, they stand in for it.
        elif self._options["solver"] == "auto" and not is_chunked and not self._prices:
            self._choice.note_sketch(gain, solution.passes, solution.looks_unsuited)

    def step_failed(self) -> None:
        """A provisional model has found no step. The cheaper ones fall back on a sketch, and a sketch on J."""
        self._accepted = None
        if self._is_cheap:
            self._records[Hybrid].note_failed_round()
        elif self._choice.kind == MATRIX_FREE:
            self._choice.cg_rate = 0.0
            self._choice.change_to(SKETCH)
        else:
            self._records[Sketching].draws += 1
            self._choice.change_to(CHECK)

    def note_new_loss(self, point: Point) -> None:
        if is_new_problem(self._records):
            self._choice.forget()
            self._records[Hybrid].reset()
        for kind in reversed(self._strategies):  # the special ones build on what the general one notes
            kind.note_new_loss(self._records, point)


def _gain(progress: float) -> float:
    """The fall of log(loss)."""
    return -math.log(max(1 - progress, _LEAST_SHARE_LEFT))


@lru_cache(maxsize=256)  # the same few questions come in every iteration
def _best_offer(
    kinds: tuple[type[Assembler], ...], request: Request, size: Size, stage: str, least_sketched: int | None
) -> Offer:
    """``stage`` is `Choice.kind`. Without ``least_sketched``, ``"auto"`` takes no approximate solver."""
    if request.solver != "auto":
        return _named(kinds, request, size)
    matrix_free = CGAssembler.offer(request, size)
    exact_kinds = [kind for kind in kinds if not kind.is_approximate]
    if stage == CHECK:
        if _cheapest(exact_kinds, request, _expected_size(request, size)).plan.cost > _MOST_CHECK_COST:
            return matrix_free
    elif least_sketched is not None:
        expected = _expected_size(request, size)
        exact, best = _cheapest(exact_kinds, request, expected), _cheapest(kinds, request, expected)
        sketch = SketchAssembler.offer(request, expected)
        # Beside dear rows the solve hardly counts, and a sketch's damping matrix gains more in an iteration.
        if expected.costs.rows > exact.plan.cost and sketch.plan.memory <= request.memory_budget:
            best = sketch
        is_dear = exact.plan.cost + expected.costs.rows > _LEAST_SKETCHED_COST
        is_large = request.weights >= least_sketched and (expected.rows >= least_sketched or is_dear)
        if is_large and best.kind.is_approximate:
            return matrix_free if stage == MATRIX_FREE else best
    return _cheapest(exact_kinds, request, size)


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
        return last if last.rows else Size(max(request.weights, _LEAST_SKETCHED))
    return size._replace(
        rows=max(size.rows, last.rows),
        width=max(size.width, last.width),
        terms=max(size.terms, last.terms),
        costs=max(size.costs, last.costs),
    )
