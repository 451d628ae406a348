import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from nnopt.core.options import Check, optional, positive
from nnopt.line_search.line import Line, LineSearch, Trial, Verdict, interpolate


@dataclass(frozen=True)
class Exact(LineSearch):
    """A local minimiser of φ, to nearly the dtype's precision; within [0, max_step] if that is given.

    Example:
        >>> import nnopt, torch
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = nnopt.BFGS([x], line_search_fn=nnopt.line_search.Exact())
        >>> outcome = nnopt.minimize(optimizer, lambda: (x[0] - 1) ** 2 + (x[1] - x[0] - 1) ** 2)
        >>> x.round(decimals=6).tolist()
        [1.0, 2.0]
    """

    max_step: float | None = None

    _checks: ClassVar[Mapping[str, Check]] = {"max_step": optional(positive)}
    _max_trials: ClassVar[int] = 100

    def search(self, line: Line, first: float) -> Trial | None:
        line.limit = min(line.limit, self.max_step or math.inf)
        found = super().search(line, first)
        # The last trial may lie just past the minimiser, and closer to it than any before it.
        last = line.trials[-1] if line.trials else line.start
        closer = abs(last.slope) < abs(line.best.slope) and line.rise(line.best, last) < 0
        return last if closer and line.is_real(last) else found

    def _judge(self, line: Line, trial: Trial) -> Verdict:
        if line.rise(line.best, trial) > line.noise(trial) or not line.decreases(trial, 0):
            return Verdict.TOO_LONG
        if abs(trial.slope) <= -(line.eps**0.8) * line.start.slope:
            return Verdict.ACCEPT
        return Verdict.TOO_SHORT if trial.slope < 0 else Verdict.TOO_LONG

    def _narrow(self, line: Line, short: Trial, long: Trial) -> float:
        # Pure interpolation converges fast but may creep along one end, so every third trial is guarded.
        step = interpolate(line, short, long)
        trusted = len(line.trials) % 3 and short.step < step < long.step
        return step if trusted else super()._narrow(line, short, long)
