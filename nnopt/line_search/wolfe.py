from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from nnopt.core.options import Check, number
from nnopt.line_search.line import Line, LineSearch, Trial, Verdict


@dataclass(frozen=True)
class Wolfe(LineSearch):
    """A step with φ(t) ≤ φ(0) + c1·t·φ'(0) and φ'(t) ≥ c2·φ'(0), found by cubic interpolation.

    Example:
        >>> import nnopt, torch
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = nnopt.BFGS([x], line_search_fn=nnopt.line_search.Wolfe(c2=0.5))
        >>> outcome = nnopt.minimize(optimizer, lambda: (x[0] - 1) ** 2 + (x[1] - x[0] - 1) ** 2)
        >>> x.round(decimals=6).tolist()
        [1.0, 2.0]
    """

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
    """A step with φ(t) ≤ φ(0) + c1·t·φ'(0) and |φ'(t)| ≤ c2·|φ'(0)|, found by cubic interpolation.

    Example:
        >>> import nnopt, torch
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = nnopt.BFGS([x], line_search_fn=nnopt.line_search.StrongWolfe(c2=0.1))
        >>> outcome = nnopt.minimize(optimizer, lambda: (x[0] - 1) ** 2 + (x[1] - x[0] - 1) ** 2)
        >>> x.round(decimals=6).tolist()
        [1.0, 2.0]
    """

    def _judge(self, line: Line, trial: Trial) -> Verdict:
        return Verdict.TOO_LONG if trial.slope > -self.c2 * line.start.slope else super()._judge(line, trial)
