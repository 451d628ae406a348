"""Balance the terms of a loss on the way to its minimum, and hand back to the user's weights before the end.

A term whose Jacobian is far longer than the others' sets the damping, and the others then hardly move the weights. So
term i gets the weight 1/tᵢ, where tᵢ is the trace of its JᵀJ (Wang, Yu and Perdikaris, 2022). A term that is far nearer
to zero than the others gets less than that. Otherwise an equation that a constant solves would hold a network there.

Where the terms can all vanish, any weights lead to the same answer. Where they cannot, they level off above zero, and
from then on the user's weights are used. A plateau looks much the same, but there the damping stays high.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, SupportsFloat

import torch
from torch import Tensor

from nnopt.core.flat import is_small_fit
from nnopt.core.host import later
from nnopt.core.method import Group
from nnopt.core.records import Record, Records
from nnopt.least_squares.adjustments.interface import Adjustment
from nnopt.least_squares.jacobian.interface import Jacobian
from nnopt.least_squares.loss.chunk import Chunk, Weights, form_of
from nnopt.least_squares.loss.objective import ResidualObjective
from nnopt.least_squares.loss.terms import CROSS_ENTROPY, ROBUST, SQUARES, total
from nnopt.least_squares.model.model import ModelPoint
from nnopt.least_squares.step.damping import Damping

# "auto" waits until a term needs this weight, since a smaller change costs more than it gains.
_IMBALANCE = 4
# A term stays weaker than the strongest by this factor. With level terms, a network may meet an initial condition by a
# jump between the collocation points, where the equation does not see it.
_SLACK = 8
_MOST_ROWS = 64  # a trace is estimated from as many rows as cost one backward pass, up to this many
_STEP = 0.3  # the logarithms of the weights go this fraction of the way in an iteration, which smooths the estimates
_NEAR = 0.3  # a term counts as near to zero below this fraction of the farthest's distance
_LEAST_NEARNESS = 1e-4  # a term that has vanished keeps this fraction of its weight

# The terms have levelled off if the loss keeps over this fraction through the last iterations, at a small damping,
_SLOW, _SMALL_DAMPING = 0.8, 1e-3
_STILL = 0.9  # or over this fraction through the longest window, at any damping.
_LEAST_WINDOW, _LONGEST_WINDOW = 5, 20
# The window is this part of the run, since a long one has slow stretches on its way to zero.
_RUN_PER_WINDOW = 5
# A term has vanished below this fraction of its peak. Batches that a step overfits leave more, which is no conflict.
_VANISHED, _VANISHED_ON_BATCHES = 1e-8, 1e-3
_LATELY = 10  # where the batches set the level, about every other step overfits, so one of this many will
_DISPROOF = 0.25  # if the balanced loss later falls to this fraction, they had only been on a plateau

ByTerm = dict[str, float]
"""A number for each term, by its identity."""


def balance_option(name: str, value: Any) -> bool | str:
    if not (isinstance(value, bool) or value == "auto"):
        raise ValueError(f'{name} must be "auto", True or False, got {value!r}')
    return value


@dataclass
class Balance(Record):
    key = "balance"

    weights: ByTerm = field(default_factory=dict)
    """The factors on the user's weights. The least is 1."""
    levels: list[ByTerm] = field(default_factory=list)
    """The terms' values in the last iterations before any handing back, without the user's weights.

    Those may follow a schedule, which is no progress.
    """
    users_weights: ByTerm = field(default_factory=dict)
    """The user's weights in the last of these iterations."""
    peaks: ByTerm = field(default_factory=dict)
    """The highest level that each term has had."""
    is_handed_back: bool = False
    terms_compete: bool = False
    may_begin: bool = False
    last_damping: float = math.inf
    iterations: int = 0
    overfits_until: int = 0

    @property
    def next_weights(self) -> ByTerm:
        return {} if self.is_handed_back else self.weights

    def balanced_loss(self, levels: ByTerm) -> float:
        return sum(
            self.weights.get(name, 1.0) * self.users_weights.get(name, 0.0) * level
            for name, level in levels.items()
        )

    def keeps(self, fraction: float, iterations: int) -> bool:
        """Whether the balanced loss has kept over this fraction through the last so many iterations."""
        if len(self.levels) <= iterations:
            return False
        earlier, *since = map(self.balanced_loss, self.levels[-1 - iterations :])
        return min(since) > fraction * earlier

    def note_damping(self, damping: Damping) -> None:
        """A run that starts at a minimum gains nothing while its damping falls and falls, and must be left there."""
        has_gained = len(self.levels) > 1 and not self.keeps(_STILL, len(self.levels) - 1)
        last = damping.last or math.inf
        self.may_begin |= has_gained or self.last_damping <= last < math.inf
        self.last_damping = last
        if damping.overfit > 0:
            self.overfits_until = self.iterations + _LATELY

    def have_vanished(self) -> bool:
        fraction = _VANISHED_ON_BATCHES if self.iterations < self.overfits_until else _VANISHED
        return all(level <= fraction * self.peaks[name] for name, level in self.levels[-1].items())

    def has_levelled_off(self) -> bool:
        window = min(max(self.iterations // _RUN_PER_WINDOW, _LEAST_WINDOW), _LONGEST_WINDOW)
        if self.last_damping < _SMALL_DAMPING and self.keeps(_SLOW, window):
            return True
        return bool(self.weights) and self.keeps(_STILL, _LONGEST_WINDOW)


def balanced_weights(weights: ByTerm, values: ByTerm, traces: ByTerm, eps: float) -> ByTerm:
    """The next weights. A value over its trace is about the squared length of a step that would remove the term."""
    distances = {name: values[name] / trace for name, trace in traces.items() if 0 < trace < math.inf}
    if len(distances) < 2 or not (farthest := max(distances.values())) > 0:
        return weights
    wanted = {
        name: math.log(min(max(distance / (_NEAR * farthest), _LEAST_NEARNESS), 1)) - math.log(traces[name])
        for name, distance in distances.items()
    }
    lowest, step = min(wanted.values()), _STEP if weights else 1
    logs = {name: math.log(weights.get(name, 1.0)) for name in values}
    for name, log in wanted.items():
        logs[name] += step * (max(log - lowest - math.log(_SLACK), 0) - logs[name])
    lowest, most = min(logs.values()), -2 * math.log(eps)  # beyond that, a term is the rounding of another
    return {name: math.exp(min(log - lowest, most)) for name, log in logs.items()}


class Balancing(Adjustment):
    """``"auto"`` balances a network whose terms are all squares, and of several forms. Weight decay is no term."""

    @classmethod
    def applies(cls, objective: ResidualObjective, groups: Sequence[Group]) -> bool:
        option = groups[0]["balance"]
        return option is True or (option == "auto" and not is_small_fit(objective.flat.shapes))

    def __init__(self, objective: ResidualObjective, groups: Sequence[Group], records: Records) -> None:
        super().__init__(objective, groups, records)
        self._record, self._is_forced = records[Balance], groups[0]["balance"] is True
        self._origins = (SQUARES, ROBUST, CROSS_ENTROPY) if self._is_forced else (SQUARES,)
        self.begin_model()

    @property
    def reweights(self) -> bool:
        return bool(self._in_use)

    @property
    def has_lasting_weights(self) -> bool:
        return self.reweights

    def weights(self, chunk: Chunk) -> Weights:
        return {
            place: weight
            for place, (name, term) in enumerate(zip(chunk.identities, chunk.written_terms))
            if (weight := self._in_use.get(name, 1.0)) != 1 and term.origin in self._origins
        }

    @property
    def stats(self) -> dict[str, float]:
        names = self._record.weights
        return {f"balance_weight_{number}": self._in_use.get(name, 1.0) for number, name in enumerate(names)}

    def begin_model(self) -> None:
        self._in_use = self._record.next_weights
        self._origins_seen: dict[str, str] = {}
        self._parts: list[tuple[str, str, SupportsFloat]] = []
        """What each chunk adds to a term's value, to the user's weight on it, and to its trace."""
        self._generator: torch.Generator | None = None

    def observe(self, chunk: Chunk, jacobians: Sequence[Jacobian]) -> None:
        terms = [
            (name, term, jacobian)
            for name, term, jacobian in zip(chunk.identities, chunk.written_terms, jacobians)
            if jacobian.graph.parameters and chunk.dependence.index(term.edge[0]) is None
        ]
        self._origins_seen |= {name: term.origin for name, term, _ in terms}
        if not (self._record.terms_compete or self._compete(self._origins_seen)):
            return
        for name, term, jacobian in terms:
            if term.origin not in self._origins:
                continue
            weight = later(total(term.scale.square())) if term.origin == SQUARES else 1.0
            self._parts += [("value", name, later(term.height())), ("weight", name, weight)]
            if not self._record.is_handed_back:
                self._parts += [("trace", name, later(part)) for part in self._parts_of_trace(jacobian)]

    def _compete(self, origins: dict[str, str]) -> bool:
        names = [name for name, origin in origins.items() if origin in self._origins]
        if self._is_forced:
            return len(names) > 1
        return len(names) == len(origins) and len({*map(form_of, names)}) > 1

    def _parts_of_trace(self, jacobian: Jacobian) -> list[Tensor]:
        if not jacobian.structure().rows:
            return []
        if self._generator is None:
            self._generator = torch.Generator("cpu").manual_seed(self._record.iterations)
        costs = jacobian.costs()
        rows = min(max(int(costs.backward / costs.sampled_row), 1), _MOST_ROWS)
        blocks = jacobian.sample(rows, self._generator, self._groups[0]["memory_budget"])
        return [block.column_squares().sum() for block in blocks]

    def revise(self, point: ModelPoint) -> ModelPoint:
        record, (origins, sums) = self._record, self._observed_by_all_ranks()
        values, users_weights = sums["value"], sums["weight"]
        levels = {name: value / (users_weights[name] or 1) for name, value in values.items()}
        record.iterations += 1
        record.terms_compete = self._compete(origins)
        if not record.terms_compete:
            record.weights, record.levels, record.is_handed_back = {}, [], False
        elif record.is_handed_back:
            if record.balanced_loss(levels) < _DISPROOF * min(map(record.balanced_loss, record.levels)):
                record.is_handed_back, record.levels = False, []
        elif levels:
            record.levels = [*record.levels[-_LONGEST_WINDOW:], levels]
            record.users_weights = dict(users_weights)
            record.note_damping(self._records[Damping])
            record.peaks = {name: max(level, record.peaks.get(name, 0.0)) for name, level in levels.items()}
            record.is_handed_back = record.has_levelled_off() and not record.have_vanished()
            if not record.is_handed_back:
                self._rebalance(values, sums["trace"])
        if bool(self._in_use) != bool(record.next_weights):
            self._records[Damping].record_loss = None  # it was that of a loss with another scale
        return point

    def _rebalance(self, values: ByTerm, weighted_traces: ByTerm) -> None:
        record = self._record
        traces = {name: trace / self._in_use.get(name, 1.0) for name, trace in weighted_traces.items()}
        # When a term comes or goes, others of its form may take its identity.
        earlier = record.weights if record.weights.keys() == values.keys() else {}
        weights = balanced_weights(earlier, values, traces, self._objective.eps)
        if record.weights:
            record.weights = weights
        elif self._is_forced or (record.may_begin and max(weights.values(), default=1) > _IMBALANCE):
            record.weights, record.levels = weights, record.levels[-1:]

    def _observed_by_all_ranks(self) -> tuple[dict[str, str], dict[str, ByTerm]]:
        """The origin of each term, and the sums of the parts."""
        origins: dict[str, str] = {}
        sums: dict[str, ByTerm] = defaultdict(lambda: defaultdict(float))
        own = [(quantity, name, float(number)) for quantity, name, number in self._parts]
        for seen, parts in self._objective.ranks.gathered((self._origins_seen, own)):
            origins |= seen
            for quantity, name, number in parts:
                sums[quantity][name] += number
        return origins, sums

    def note_new_problem(self) -> None:
        self._record.reset()

    def puts_off_end(self) -> bool:
        self._record.is_handed_back = bool(self._record.levels)
        return bool(self._in_use)
