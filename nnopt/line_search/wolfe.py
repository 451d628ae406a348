from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from nnopt.core.options import Check, number
from nnopt.line_search.line import Line, LineSearch, Trial, Verdict


@dataclass(frozen=True)
class Wolfe(LineSearch):
    """A step with φ(t) ≤ φ(0) + c1·t·φ'(0) and φ'(t) ≥ c2·φ'(0), found by cubic interpolation."""

    c1: float = 1e-4
    c2: float = 0.9

    _checks: ClassVar[Mapping[str, Check]] = {"c1": number("(0, 1)"), "c2": number("(0, 1)")}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.c1 >= self.c2:
            raise ValueError(f"c1 must be less than c2, got c1={self.c1} and c2={self.c2}")

    def _judge(self, line: Line, trial: Trial) -> Verdict:
        if not line.decreases(trial, self.c1):
            return Verdict.TOO_LONG
        return Verdict.TOO_SHORT if trial.slope < self.c2 * line.start.slope else Verdict.ACCEPT


@dataclass(frozen=True)
class StrongWolfe(Wolfe):
    """A step with φ(t) ≤ φ(0) + c1·t·φ'(0) and |φ'(t)| ≤ c2·|φ'(0)|, found by cubic interpolation."""

    def _judge(self, line: Line, trial: Trial) -> Verdict:
        return Verdict.TOO_LONG if trial.slope > -self.c2 * line.start.slope else super()._judge(line, trial)
