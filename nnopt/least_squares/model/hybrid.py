"""Whether a problem whose Jacobian is dear gets quasi-Newton steps next, or Levenberg-Marquardt's own.

Quasi-Newton steps gain more for their cost at first, and slow down as the loss falls. LM's own steps keep their
pace, and may win in the end. So a run starts with the first kind, and tries the second once that promises more. From
then on it takes the kind that has last gained more for its cost.
"""

from dataclasses import dataclass
from typing import NamedTuple

from nnopt.core.records import Record

# A Jacobian is dear if it costs more than this many backward passes, and more than this many multiplications.
DEAR_PASSES, _DEAR_COST = 16, 1e9
_OTHER_PASSES = 8  # what an iteration costs beside its Jacobian and its solve
_PASSES_OF_STEP = 1.5  # the calls of the closure in a quasi-Newton step, and the work of L-BFGS
_USUAL_GAIN = 0.6  # the fall of log(loss) in an iteration of LM, until one has been seen
_TRIAL_ITERATIONS = 3  # the damping takes this many to settle
_WORK_PER_TRIAL = 3  # such a trial waits until the quasi-Newton steps have cost this many times as much
_MEMORY = 0.7  # the weight of the earlier iterations in a rate


class Prices(NamedTuple):
    """What the parts of an iteration cost, in multiplications."""

    backward: float
    jacobian: float
    solve: float
    preconditioner: float

    @property
    def is_dear(self) -> bool:
        return self.jacobian > max(_DEAR_COST, DEAR_PASSES * self.backward)

    @property
    def own(self) -> float:
        return self.jacobian + self.solve + _OTHER_PASSES * self.backward

    def of_round(self, steps: float) -> float:
        return self.preconditioner + (_OTHER_PASSES + _PASSES_OF_STEP * steps) * self.backward


@dataclass
class Hybrid(Record):
    """A rate is the fall of log(loss) for one multiplication."""

    key = "hybrid"

    cheap_rate: float | None = None
    own_rate: float | None = None
    own_iterations: int | None = None
    """The iterations that LM has taken in a row, or None while the steps are quasi-Newton ones."""
    credit: float = 0.0
    """The work of the quasi-Newton steps since LM last had its turn."""

    @property
    def is_cheap(self) -> bool:
        return self.own_iterations is None

    def note_round(self, gain: float, steps: float, prices: Prices) -> None:
        self.cheap_rate = _smoothed(self.cheap_rate, gain / prices.of_round(steps))
        self.credit += prices.of_round(steps)
        own_rate = _USUAL_GAIN / prices.own if self.own_rate is None else self.own_rate
        if self.cheap_rate < own_rate and self.credit > _WORK_PER_TRIAL * _TRIAL_ITERATIONS * prices.own:
            self._hand_over()

    def note_failed_round(self) -> None:
        self.cheap_rate = _smoothed(self.cheap_rate, 0.0)
        self._hand_over()

    def note_own(self, gain: float, prices: Prices) -> None:
        self.own_iterations = (self.own_iterations or 0) + 1
        self.own_rate = _smoothed(self.own_rate, gain / prices.own)
        if self.own_iterations >= _TRIAL_ITERATIONS and self.own_rate < (self.cheap_rate or 0.0):
            self.own_iterations = None

    def _hand_over(self) -> None:
        self.own_iterations, self.own_rate, self.credit = 0, None, 0.0


def _smoothed(earlier: float | None, latest: float) -> float:
    return latest if earlier is None else _MEMORY * earlier + (1 - _MEMORY) * latest
