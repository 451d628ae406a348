"""Take a closure's losses as they come, and build the Gauss-Newton model of their sum."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Protocol, SupportsFloat

import torch
from torch import Tensor

from nnopt.core.closure.libraries import warn_of_adjoint
from nnopt.core.host import Lazy
from nnopt.least_squares.jacobian.costs import Costs
from nnopt.least_squares.jacobian.interface import Jacobian, TermGraph
from nnopt.least_squares.loss.chunk import Chunk, Heights, heights_of
from nnopt.least_squares.loss.objective import ResidualObjective
from nnopt.least_squares.loss.reading import reading_mode
from nnopt.least_squares.loss.terms import LINEAR, RESCALED, Term
from nnopt.least_squares.model.model import GaussNewtonModel, Linearization
from nnopt.least_squares.model.paths import GENERAL, Paths
from nnopt.least_squares.solvers.interface import Completion, Offer, Penalty, Setting
from nnopt.least_squares.solvers.plan import Request, Size

Observer = Callable[[Chunk, Sequence[Jacobian]], None]


class Choices(Protocol):
    """What a builder asks of the chooser."""

    linearization: Linearization

    def jacobians_of(self, chunk: Chunk) -> Iterator[Jacobian]: ...

    def setting(self) -> Setting: ...

    def request(self) -> Request: ...

    def solver_for(self, request: Request, size: Size) -> Offer: ...

    def solver_without_rows(self, request: Request) -> Offer: ...

    def weighs_costs(self, passes: int) -> bool: ...


class ModelBuilder:
    """Builds one model. The size of J is known only at the end, so the solver is chosen again after each chunk.

    Attributes:
        abandoned: whether it gave up on meeting a fused recurrent layer. The closure is then run again without one.
    """

    def __init__(self, objective: ResidualObjective, choices: Choices, observe: Observer) -> None:
        self._objective, self._flat, self._choices, self._observe = (
            objective,
            objective.flat,
            choices,
            observe,
        )
        self._may_abandon = not choices.linearization.unfuses and objective.remaining > 1
        self.abandoned = False
        self._setting, self._request = choices.setting(), choices.request()
        kind, self._plan = choices.solver_for(self._request, Size())
        self._assembler = kind(self._setting, self._plan)
        self._size, self._chunks = Size(), 0
        self._is_empty, self._is_energy = True, False
        self._paths = Counter[str]()
        self._widths: dict[int, int] = {}
        self._used: set[int] = set()
        self._obstacles: dict[int, str] = {}
        self._term_shapes: list[torch.Size] = []
        self._outer_scales: dict[int, Tensor] = {}
        self._penalty: Penalty | None = None
        self._heights: list[Heights] = []

    def add(self, chunk: Chunk) -> None:
        self._chunks += 1
        with reading_mode(self._flat.device):
            jacobians = list(self._choices.jacobians_of(chunk))
            self.abandoned |= self._may_abandon and any(each.graph.has_fused_rnn for each in jacobians)
            if self.abandoned:
                return
            self._observe(chunk, jacobians)
            for graph in [each.graph for each in jacobians]:
                self._note_term(graph)
            self._heights.append(heights_of(chunk))
            waiting = deque(each for each in jacobians if each.graph.has_rows)
            del jacobians
            self._choose_for(waiting)
            while waiting:  # each is freed as soon as it has been added
                self._assembler.add(waiting.popleft(), self._plan)
                self._is_empty = False

    def _note_term(self, graph: TermGraph) -> None:
        term, record = graph.term, self._choices.linearization
        self._used.update(graph.parameters)
        if term.origin == LINEAR:  # that of a few scalars, such as log σ, does not count
            self._is_energy |= (
                2 * sum(self._flat.sizes[index] for index in graph.parameters) > self._flat.size
            )
        if term.origin == RESCALED and term.label_weights is None:
            self._outer_scales[len(self._term_shapes)] = term.scale
        self._term_shapes.append(term.scale.shape)
        if graph.penalised is not None:
            self._add_penalty(graph.penalised, term)
        elif graph.parameters and graph.custom_nodes and not record.has_warned:
            record.has_warned = warn_of_adjoint(graph.custom_nodes)

    def _add_penalty(self, index: int, term: Term) -> None:
        if self._penalty is None:
            self._penalty = self._no_penalty()
        span = slice(*self._flat.offsets[index : index + 2])
        scale, residual = (t.flatten().to(self._penalty.curvature) for t in (term.scale, term.residual))
        self._penalty.curvature[span].addcmul_(scale, scale)
        self._penalty.gradient[span].addcmul_(scale, residual)

    def _no_penalty(self) -> Penalty:
        return Penalty(*torch.zeros(2, self._flat.size, dtype=self._flat.dtype, device=self._flat.device))

    def _choose_for(self, jacobians: Sequence[Jacobian]) -> None:
        """Add these terms to the size of J, and choose the solver for that."""
        if not jacobians:
            return
        earlier = self._size
        self._size = earlier._replace(
            rows=earlier.rows + sum(each.graph.least_rows for each in jacobians),
            chunks=self._chunks,
            kinds=earlier.kinds.union(map(type, jacobians)),
            terms=earlier.terms + len(jacobians),
        )
        # The count alone may already call for a solver that needs no rows, which saves finding their structure.
        offer = self._choices.solver_for(self._request, self._size)
        if offer.kind.needs_rows or not self._can_change:
            structures = [each.structure() for each in jacobians]
            for index, width in (item for each in structures for item in each.widths.items()):
                self._widths[index] = max(width, self._widths.get(index, 0))
            costs = earlier.costs
            if self._choices.weighs_costs(sum(each.passes for each in structures)):
                costs = reduce(Costs.plus, (each.costs() for each in jacobians), costs)
            rows = earlier.rows + sum(each.rows for each in structures)
            self._size = self._size._replace(rows=rows, width=sum(self._widths.values()), costs=costs)
            offer = self._choices.solver_for(self._request, self._size)
        self._follow(offer)
        for jacobian in jacobians:
            if self._assembler.needs_rows:
                self._obstacles |= (obstacles := jacobian.structure().obstacles)
                is_general = len(obstacles) == len(jacobian.graph.parameters)
                self._paths[GENERAL if is_general else jacobian.name] += jacobian.graph.least_rows

    @property
    def _can_change(self) -> bool:
        return self._assembler.holds_all_rows or self._is_empty

    def _follow(self, offer: Offer) -> None:
        """Rows that have been summed up cannot go to another solver. Then only the next model gets that solver."""
        if type(self._assembler) is offer.kind:
            self._plan = offer.plan
        elif self._can_change:
            held = self._assembler.blocks
            self._plan, self._assembler = offer.plan, offer.kind(self._setting, offer.plan)
            self._assembler.adopt(held, offer.plan)
        else:
            self._plan = self._plan._replace(keeps_rows=False)

    def finish(self, x: Tensor) -> GaussNewtonModel:
        """The model of the mean loss of all ranks. x is where the closure ran."""
        flat, ranks = self._flat, self._objective.ranks
        if self._assembler.holds_all_rows and not self._assembler.blocks:  # the loss is a penalty alone
            self._follow(self._choices.solver_without_rows(self._request))
        in_use = [index in self._used for index in range(len(flat.sizes))]
        own = [self._size.rows, self._penalty is not None, not self._plan.keeps_rows, self._size.width]
        (
            residuals,
            ranks_with_penalty,
            ranks_without_rows,
            widths,
            ranks_with_chunks,
            ranks_with_energy,
            *users,
        ) = ranks.totals([*own, self._chunks != 1, self._is_energy, *in_use])
        heights, costs = self._heights, self._size.costs
        squares = _sum_of([part for each in heights for part in each.squares])
        others = _sum_of([part for each in heights for part in each.others])
        if ranks.count > 1:
            totals = ranks.totals([float(squares), float(others), *costs])
            squares, others, *means = (each / ranks.count for each in totals)
            costs = Costs(*means)
        used = frozenset(index for index, count in enumerate(users) if count)
        weights = sum(flat.sizes[index] for index in used)
        mask = flat.mask([count > 0 for count in users])

        penalty = None
        if ranks_with_penalty:
            own_penalty = self._penalty or self._no_penalty()
            penalty = Penalty(*(ranks.mean(vector).to(self._plan.dtype) for vector in own_penalty))
        if (decay := self._objective.decay) is not None:
            diagonal = (decay if mask is None else decay * mask).to(self._plan.dtype)
            curvature, gradient = penalty or (0.0, 0.0)
            penalty = Penalty(curvature + diagonal, gradient + diagonal * x)
        box = self._objective.box
        is_bounded = None if box is None else box.lower.isfinite() | box.upper.isfinite()
        again = _Relinearization(self._objective, self._choices, x, self._term_shapes)
        plan = self._plan._replace(keeps_rows=not ranks_without_rows)
        slow_weights = sum(flat.sizes[index] for index in self._obstacles)
        return GaussNewtonModel(
            solver=self._assembler.finish(plan, Completion(penalty, mask, is_bounded, again)),
            is_approximate=self._assembler.is_approximate,
            residuals=int(residuals),
            used=used,
            weights=weights,
            mask=mask,
            fast_share=1 - slow_weights / (weights or 1),
            size=self._size._replace(rows=int(residuals), width=math.ceil(widths / ranks.count), costs=costs),
            written_height=_sum_of([squares, others]),
            height_of_squares=squares,
            is_energy=bool(ranks_with_energy),
            paths=Paths(self._paths, self._obstacles, flat.sizes),
            term_shapes=self._term_shapes,
            outer_scales=self._outer_scales,
            is_chunked=bool(ranks_with_chunks),
        )


def _sum_of(numbers: Sequence[SupportsFloat]) -> SupportsFloat:
    return Lazy(lambda: sum(map(float, numbers), 0.0))


class _Relinearization:
    """Runs the closure at a model's point again, for a solver that could not keep what it needs of J."""

    def __init__(
        self, objective: ResidualObjective, choices: Choices, x: Tensor, term_shapes: Sequence[torch.Size]
    ) -> None:
        self._objective, self._jacobians_of = objective, choices.jacobians_of
        self._x, self._term_shapes = x, term_shapes
        self._moves = objective.moves

    @property
    def has_moved(self) -> bool:
        return self._objective.moves != self._moves

    def visit(self, take: Callable[[Jacobian], None]) -> None:
        flat, expected = self._objective.flat, enumerate(self._term_shapes)

        def take_terms(chunk: Chunk) -> None:
            with reading_mode(flat.device):
                for jacobian, (number, shape) in zip(self._jacobians_of(chunk), expected):
                    jacobian.graph.number = number
                    if jacobian.graph.has_rows and jacobian.graph.term.scale.shape == shape:
                        take(jacobian)

        self._objective.read(self._x, take_terms)
        self._moves = self._objective.moves
