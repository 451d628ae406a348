"""The one place that picks the kind of Jacobian for a term, the solver for a model, and the strategy for a step.

Each class in the three lists says itself where it applies, and each solver what it would cost. So a new one needs its
own file and an entry here. A new structure that brings both a Jacobian and a solver can keep them in one file.

Where a large problem leaves several `ways` open, the `policy` picks among them by what they have gained.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import Tensor

from nnopt.core.devices import has_float64
from nnopt.core.flat import is_small_fit
from nnopt.core.method import Group
from nnopt.core.options import one_of
from nnopt.core.point import Point
from nnopt.core.records import Records
from nnopt.least_squares.jacobian.interface import Jacobian, TermGraph, term_graphs
from nnopt.least_squares.jacobian.layerwise import LayerwiseJacobian
from nnopt.least_squares.jacobian.mixed import MixedJacobian
from nnopt.least_squares.jacobian.separable import SeparableJacobian
from nnopt.least_squares.loss.chunk import Chunk
from nnopt.least_squares.loss.objective import ResidualObjective
from nnopt.least_squares.model.model import GaussNewtonModel, Linearization, ModelPoint
from nnopt.least_squares.model.paths import Paths
from nnopt.least_squares.model.policy import CHECK, DAMPED, MATRIX_FREE, QUASI_NEWTON, Outcome, Policy
from nnopt.least_squares.solvers.cg import CGAssembler, CGSolver
from nnopt.least_squares.solvers.interface import Assembler, Offer, Setting, Solution
from nnopt.least_squares.solvers.normal import NormalAssembler
from nnopt.least_squares.solvers.plan import Request, Size
from nnopt.least_squares.solvers.preconditioner import PreconditionerSolver
from nnopt.least_squares.solvers.qr import QRAssembler
from nnopt.least_squares.solvers.residual import ResidualAssembler
from nnopt.least_squares.solvers.sketch import SketchAssembler
from nnopt.least_squares.solvers.sketch_size import Sketching
from nnopt.least_squares.step.averaging import Averaging
from nnopt.least_squares.step.damped import DampedStrategy, is_new_problem
from nnopt.least_squares.step.interface import StepStrategy
from nnopt.least_squares.step.line_search import LineSearchStrategy
from nnopt.least_squares.step.quasi_newton import QuasiNewtonStrategy
from nnopt.least_squares.step.scaling import Scaling
from nnopt.least_squares.step.sketched import SketchedStrategy
from nnopt.least_squares.ways import EXPENSIVE_PASSES, LARGE, LARGE_BATCH, Situation, Way, ways_for, work_of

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

_LEAST_FRACTION_LEFT = (
    1e-16  # a step leaves at least this fraction of the loss, which keeps its logarithm finite
)


def solver_option(name: str, value: Any) -> str:
    return one_of("auto", *(kind.name for kind in SOLVERS))(name, value)


def strategy_option(name: str, value: Any) -> str:
    return one_of("auto", *dict.fromkeys(kind.name for kind in STRATEGIES))(name, value)


def jacobians_of(chunk: Chunk) -> Iterator[Jacobian]:
    """The Jacobian of each term of a chunk. Use it in `reading_mode`."""
    return map(jacobian_of, term_graphs(chunk))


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
        self.linearization, self._policy = records[Linearization], records[Policy]
        self._is_small_fit = is_small_fit(objective.flat.shapes)
        self._wants_quasi_newton = options.get("strategy") == QuasiNewtonStrategy.name
        self._allows_quasi_newton = has_trust_region and QuasiNewtonStrategy.is_allowed(objective, options)
        self.paths: Paths | None = None
        self._ways: Mapping[str, Way] = {}
        self._way, self._is_chunked = DAMPED, False
        """These four describe the last model."""
        self._accepted: Solution | None = None

    # Before a model is built

    def setting(self) -> Setting:
        """What the next model's solver is given."""
        objective, options = self._objective, self._options
        options = options | {"max_cg_iter": self._policy.cg_iterations(options["max_cg_iter"])}
        return Setting(
            objective.flat, objective.ranks, options, self._records, self.linearization.is_on_minibatches
        )

    def request(self) -> Request:
        options, last, flat = self._options, self.linearization, self._objective.flat
        return Request(
            solver=options["solver"],
            memory_budget=float(options["memory_budget"]),
            weights=flat.size,
            dtype=flat.dtype,
            has_float64=has_float64(flat.device),
            ranks=self._objective.ranks.count,
            needs_precision=last.needs_precision or not options["damping"],
            buckets=self._records[Sketching].buckets,
            last_size=last.size,
        )

    def solver_for(self, request: Request, size: Size) -> Offer:
        """The solver for a Jacobian of this size. It raises if the one that the user named does not fit."""
        ways = ways_for(self._situation(), request, size)
        return ways[self._policy.next(ways)].offer

    def _situation(self) -> Situation:
        """Sketches and L-BFGS steps suit a network. In a curve fit every parameter matters."""
        is_network = self._has_trust_region and not self._records[Scaling].is_surely_no_network
        is_fit = self._is_small_fit or not is_network or self._options.get("scaling") == "jacobian"
        return Situation(
            solvers=SOLVERS,
            least_sketched=self._least_sketched if is_network else None,
            allows_quasi_newton=self._allows_quasi_newton and (self._wants_quasi_newton or not is_fit),
            wants_quasi_newton=self._wants_quasi_newton,
            checks_by_cg=self._policy.has_cg_won,
        )

    def weighs_costs(self, passes: int) -> bool:
        """Whether to count the costs of a Jacobian whose rows take so many backward passes."""
        if self._has_trust_region and self._objective.flat.size >= self._least_sketched:
            return True
        return self._situation().allows_quasi_newton and (
            passes > EXPENSIVE_PASSES or self._wants_quasi_newton
        )

    def solver_without_rows(self, request: Request) -> Offer:
        """The solver for a loss that is a penalty alone."""
        return CGAssembler.offer(request, Size())

    @property
    def _least_sketched(self) -> int:
        return LARGE_BATCH if self.linearization.is_on_minibatches else LARGE

    # Once it is built

    def review(self, model: GaussNewtonModel) -> bool:
        """Take note of a new model. False means that another solver would now be chosen, so it is built again."""
        last, least = self.linearization, self._least_sketched
        was_large = not 0 < last.rows < least  # the choice went by the last model's size, or by a guess
        last.note_size(model.size)
        self.paths, self._is_chunked = model.paths, model.is_chunked
        self._ways = ways_for(self._situation(), self.request(), last.size)
        self._way = self._way_of(model)
        is_optional = self._way in (MATRIX_FREE, CHECK)
        if is_optional and isinstance(model.solver, CGSolver) and not model.solver.has_products:
            self._policy.give_up_on_cg()
            return False
        if self._way == QUASI_NEWTON or self._options["solver"] != "auto" or not self.is_provisional(model):
            return True
        return not (was_large and 0 < model.residuals < least)

    def _way_of(self, model: GaussNewtonModel) -> str:
        if isinstance(model.solver, PreconditionerSolver):
            return QUASI_NEWTON
        if self._policy.way == MATRIX_FREE and isinstance(model.solver, CGSolver):
            return MATRIX_FREE
        return CHECK if self._policy.way == CHECK and not model.is_approximate else DAMPED

    def is_provisional(self, model: GaussNewtonModel) -> bool:
        """Whether the last model only stands in for J, so that its failure must not end a run."""
        return self._way in (QUASI_NEWTON, MATRIX_FREE) or (model.is_approximate and self._policy.can_check)

    def strategy_for(self, point: ModelPoint) -> StepStrategy:
        if self._has_trust_region and not self._is_small_fit:
            self._records[Scaling].judge_units(point)
        wanted = self._options.get("strategy", "auto")
        kind = next(
            kind
            for kind in self._strategies
            if (wanted in ("auto", kind.name) or kind is self._strategies[-1])
            and kind.applies(point.curvature, self._options)
        )
        return kind(self._objective, point, self._options, self._records)

    # After an iteration

    def step_accepted(self, solution: Solution) -> None:
        self._accepted = solution

    def takes_back(
        self, start: Point, reached: Point, height: float, column_squares: Callable[[Tensor], Tensor]
    ) -> bool:
        """Whether a small fit's step was long only because some columns of J were next to nothing."""
        can_look = self._is_small_fit and self._objective.remaining > 2
        return can_look and self._records[Scaling].has_outrun(start, reached, height, column_squares)

    def step_ended(self, progress: float) -> None:
        """A step has removed the fraction ``progress`` of the loss."""
        solution, self._accepted = self._accepted or Solution(Tensor()), None
        solution.note_progress(progress)
        self._records[Averaging].note_iteration(progress)
        rivals = {
            name: work_of(name, way) for name, way in self._ways.items() if name not in (self._way, CHECK)
        }
        # CG would hold the graphs of all chunks.
        if not solution.looks_unsuited or self._is_chunked or self._policy.lacks_products:
            rivals.pop(MATRIX_FREE, None)
        if self._wants_quasi_newton:
            rivals.pop(DAMPED, None)
        gain = -math.log(max(1 - progress, _LEAST_FRACTION_LEFT))
        self._policy.record(Outcome(self._way, gain, self._work(solution.inner_steps), rivals))

    def step_failed(self) -> None:
        """A provisional model has found no step. The cheaper ones fall back on a damped step, and a sketch on J."""
        self._accepted = None
        if self._way == DAMPED:
            self._records[Sketching].draws += 1
        fallback = CHECK if self._way == DAMPED else DAMPED
        self._policy.record(Outcome(self._way, 0.0, self._work(0), {}, fallback))

    def _work(self, inner_steps: int) -> float:
        return work_of(self._way, self._ways.get(self._way, self._ways[DAMPED]), inner_steps)

    def note_new_loss(self, point: Point) -> None:
        if is_new_problem(self._records):
            self._policy.reset()
        for kind in reversed(self._strategies):  # the special ones build on what the general one notes
            kind.note_new_loss(self._records, point)
