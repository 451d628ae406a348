"""A function of one scalar, φ(t), and the bracketing loop that the rules share."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import ClassVar, NamedTuple

from nnopt.core.options import Check, checked


class Trial(NamedTuple):
    step: float
    value: float
    slope: float


def noise(eps: float, size: float) -> float:
    """Return the largest difference that may be rounding, between values of this size."""
    return eps**0.75 * abs(size)


def rise(a: Trial, b: Trial, rounding: float) -> float:
    """Return φ(b) − φ(a). Where the values are too close to tell, it comes from the slopes by the trapezoid rule."""
    by_values, by_slopes = b.value - a.value, (b.step - a.step) * (a.slope + b.slope) / 2
    return by_slopes if max(abs(by_values), abs(by_slopes)) <= rounding else by_values


def is_real(start: Trial, trial: Trial) -> bool:
    """Whether the trial shows progress that is not rounding: a lower value, or a flatter slope."""
    return trial.value < start.value or trial.slope > 0.9 * start.slope


class Line:
    """The function φ(t) for t ≥ 0, with φ'(0) < 0, and the trials that have been made on it.

    Args:
        evaluate: gives φ(t) and φ'(t).
        eps: the relative precision of φ.
        budget: the most evaluations that may be made.
        resolution: gives the least difference of two steps that changes the argument of φ.
        limit: the longest step allowed.
    """

    def __init__(
        self,
        evaluate: Callable[[float], tuple[float, float]],
        value: float,
        slope: float,
        eps: float,
        budget: float = math.inf,
        resolution: Callable[[], float] = lambda: 0.0,
        limit: float = math.inf,
    ) -> None:
        self._evaluate, self.eps, self.budget = evaluate, eps, budget
        self.resolution, self.limit = resolution, limit
        self.start = Trial(0.0, value, slope)
        self.trials: list[Trial] = []
        self.best = self.start
        """The longest step so far that was judged too short. It lowers φ."""

    def at(self, step: float) -> Trial:
        value, slope = self._evaluate(step)
        finite = math.isfinite(value) and math.isfinite(slope)
        self.trials.append(Trial(step, value, slope) if finite else Trial(step, math.inf, math.nan))
        return self.trials[-1]

    def rise(self, a: Trial, b: Trial) -> float:
        return rise(a, b, self.noise(a))

    def noise(self, trial: Trial) -> float:
        return noise(self.eps, max(abs(self.start.value), abs(trial.value)))

    def decreases(self, trial: Trial, share: float) -> bool:
        """Return whether Armijo's condition holds: φ has fallen by this share of what the first slope promised."""
        return self.rise(self.start, trial) <= share * trial.step * self.start.slope

    def is_real(self, trial: Trial) -> bool:
        return is_real(self.start, trial)


class Verdict(Enum):
    TOO_SHORT = -1
    ACCEPT = 0
    TOO_LONG = 1


@dataclass(frozen=True)
class LineSearch:
    """A rule judges each trial. The search grows the step until one is too long, then narrows the bracket."""

    _checks: ClassVar[Mapping[str, Check]] = {}
    _max_trials: ClassVar[int] = 50

    def __post_init__(self) -> None:
        for name, value in checked(vars(self), self._checks).items():
            object.__setattr__(self, name, value)

    def _judge(self, line: Line, trial: Trial) -> Verdict:
        raise NotImplementedError

    def _narrow(self, line: Line, short: Trial, long: Trial) -> float:
        """Return a step inside the bracket, kept away from its ends so that the bracket shrinks."""
        width = long.step - short.step
        share = (interpolate(line, short, long) - short.step) / width
        if math.isnan(share):
            share = 0.5 if short.step else 0.1
        return short.step + width * min(max(share, 0.1 if short.step else 0.01), 0.9)

    def _settled(self, line: Line, short: Trial, long: Trial) -> bool:
        return long.step - short.step <= max(line.resolution(), line.eps * long.step)

    def search(self, line: Line, first: float) -> Trial | None:
        """Return a step that meets the rule, starting from the trial ``first``.

        If the budget, the limit or the precision ends the search first, it gives the best step that lowers
        φ enough, or None if there is none.
        """
        shorter, long, step = line.start, None, min(first, line.limit)
        while len(line.trials) < min(line.budget, self._max_trials):
            trial = line.at(step)
            verdict = Verdict.TOO_LONG if math.isinf(trial.value) else self._judge(line, trial)
            if verdict is Verdict.ACCEPT or (verdict is Verdict.TOO_SHORT and step >= line.limit):
                return trial
            if verdict is Verdict.TOO_SHORT:
                shorter, line.best = line.best, trial
            else:
                long = trial
            if long is None:
                guess = interpolate(line, shorter, trial)
                step = min(max(guess, 2 * step), 100 * step) if guess > step else 10 * step
                step = min(step, line.limit)
            elif self._settled(line, line.best, long):
                break
            else:
                step = self._narrow(line, line.best, long)
        return line.best if line.best.step and line.is_real(line.best) else None


def interpolate(line: Line, a: Trial, b: Trial) -> float:
    """Return the minimiser of the cubic through two trials, a before b, or NaN if it has none."""
    width = b.step - a.step
    size = max(abs(a.slope), abs(b.slope))
    if not (width > 0 and size > 0 and math.isfinite(b.value)):
        return math.nan
    # In the variable u = (t − a)/width the cubic's derivative is proportional to left + 2·p·u + 3·q·u².
    left, right, mean = a.slope / size, b.slope / size, line.rise(a, b) / width / size
    p, q = 3 * mean - 2 * left - right, left + right - 2 * mean
    discriminant = p * p - 3 * q * left
    if not 0 <= discriminant < math.inf:
        return math.nan
    root = math.sqrt(discriminant)
    if p >= 0:
        return a.step - width * left / (p + root) if p + root else math.nan
    return a.step + width * (root - p) / (3 * q) if q else math.nan
