from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from nnopt.core.options import Check, number
from nnopt.line_search.line import Line, LineSearch, Trial, Verdict


@dataclass(frozen=True)
class Goldstein(LineSearch):
    """A step with φ(0) + (1 − c)·t·φ'(0) ≤ φ(t) ≤ φ(0) + c·t·φ'(0).

    Example:
        >>> import nnopt, torch
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = nnopt.BFGS([x], line_search_fn=nnopt.line_search.Goldstein(c=0.1))
        >>> outcome = nnopt.minimize(optimizer, lambda: (x[0] - 1) ** 2 + (x[1] - x[0] - 1) ** 2)
        >>> x.round(decimals=6).tolist()
        [1.0, 2.0]
    """

    c: float = 0.25

    _checks: ClassVar[Mapping[str, Check]] = {"c": number("(0, 0.5)")}

    def _judge(self, line: Line, trial: Trial) -> Verdict:
        if not line.decreases(trial, self.c):
            return Verdict.TOO_LONG
        return Verdict.TOO_SHORT if line.decreases(trial, 1 - self.c) else Verdict.ACCEPT
