"""Which way the next iteration of a large problem takes: the one that has lately gained most for its work.

A sketch wins where a few directions hold most of the curvature, as in a network. Conjugate gradients win where all
directions are alike, as in deblurring. L-BFGS steps win where J is expensive, or where its model holds only for short
steps. The shapes cannot tell these apart, so the ways take turns. Work is counted in backward passes, and not timed,
so that runs can be repeated.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from nnopt.core.records import Record

DAMPED = "damped"
"""A damped step, which the shapes make exact or sketched."""
QUASI_NEWTON = "quasi-Newton"
"""Inner L-BFGS steps."""
MATRIX_FREE = "matrix-free"
"""A damped step by conjugate gradients, in the place of a sketch."""
CHECK = "check"
"""A sketch has found no step, and J itself must confirm that before a run may end. This way does not compete."""

FEW_CG_ITERATIONS = 5  # they show whether there is a step, and whether it comes cheaply
_SETTLING = 3  # L-BFGS steps have no damping to hand over, and it takes this many iterations to settle
_USUAL_GAIN = 0.6  # the fall of log(loss) that is expected of an iteration of a way that has not been tried
_WORK_PER_TRIAL = 3  # a way's trial waits until the others have cost so many times as much
# Damped steps are slow on a plateau, so their rate is forgotten once log(loss) has fallen by this without them.
_OUTDATING_GAIN = 1.0
_MEMORY = 0.7  # the weight of a turn's earlier iterations in its rate


class Outcome(NamedTuple):
    """What an iteration has done."""

    way: str
    gain: float
    """The fall of log(loss)."""
    work: float
    rivals: Mapping[str, float]
    """The ways that could take the next iteration, with the work that it would be."""
    fallback: str | None = None
    """If it has found no step, the way by which it is taken again."""


def _length_of_trial(way: str, rival: str) -> int:
    return _SETTLING if rival == QUASI_NEWTON else 1


@dataclass
class Policy(Record):
    key = "policy"

    way: str | None = None
    """Whose turn it is."""
    iterations: int = 0
    """Those of this turn."""
    work: float = 0.0
    last_worked: dict[str, float] = field(default_factory=dict)
    """The work so far, and what it was when each way last had its turn."""
    rates: dict[str, float] = field(default_factory=dict)
    """The gain for one backward pass, in each way's last turn."""
    gain_since_damped: float = 0.0
    lacks_products: bool = False
    """Whether the model lacks the second derivatives that conjugate gradients need."""
    can_check: bool = True
    """False if J is too large for a dense solve as well."""

    def next(self, ways: Collection[str]) -> str:
        """The way of the next model, among those that apply. A run starts with the first."""
        return self.way if self.way is not None and self.way in ways else next(iter(ways))

    def record(self, outcome: Outcome) -> None:
        way = outcome.way
        if way == CHECK:
            return self._begin_turn(DAMPED)
        if way != self.way:
            self._begin_turn(way)
        rate = outcome.gain / outcome.work
        self.rates[way] = _MEMORY * self.rates[way] + (1 - _MEMORY) * rate if self.iterations else rate
        self.gain_since_damped = 0.0 if way == DAMPED else self.gain_since_damped + outcome.gain
        if way == QUASI_NEWTON and self.gain_since_damped > _OUTDATING_GAIN:
            self.rates.pop(DAMPED, None)
        self.iterations += 1
        self.work = self.last_worked[way] = self.work + outcome.work
        if (successor := outcome.fallback or self._best_of(way, outcome.rivals)) != way:
            self._begin_turn(successor)

    def _best_of(self, way: str, rivals: Mapping[str, float]) -> str:
        """A way that has lost its trial hands back at once. Any other change waits until a trial is affordable."""
        promises = {way: self.rates[way]}
        for rival, work in rivals.items():
            beyond_trial = self.iterations - _length_of_trial(way, rival)
            is_affordable = (
                self.work - self.last_worked.get(rival, 0.0)
                >= _WORK_PER_TRIAL * _length_of_trial(rival, way) * work
            )
            if (beyond_trial == 0 and rival in self.rates) or (beyond_trial >= 0 and is_affordable):
                promises[rival] = self.rates.get(rival, _USUAL_GAIN / work)
        return max(promises, key=promises.__getitem__)

    def _begin_turn(self, way: str) -> None:
        self.way, self.iterations = way, 0

    def give_up_on_cg(self) -> None:
        self.lacks_products, self.can_check = True, self.way != CHECK
        self._begin_turn(DAMPED)

    def cg_iterations(self, most: int) -> int:
        """Beside a sketch, conjugate gradients get few iterations at first, and twice as many with each win."""
        if self.way not in (MATRIX_FREE, CHECK):
            return most
        return min(FEW_CG_ITERATIONS * 2 ** min(self.iterations, most.bit_length()), most)

    @property
    def has_cg_won(self) -> bool:
        return self.rates.get(MATRIX_FREE, 0.0) > self.rates.get(DAMPED, 0.0)
