from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from nnopt.core.options import Check, number
from nnopt.line_search.line import Line, LineSearch, Trial


@dataclass(frozen=True)
class Armijo(LineSearch):
    """Backtracking: multiply the step by ``shrink`` until φ(t) ≤ φ(0) + c1·t·φ'(0).

    Example:
        >>> import nnopt, torch
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = nnopt.BFGS([x], line_search_fn=nnopt.line_search.Armijo(c1=0.1))
        >>> outcome = nnopt.minimize(optimizer, lambda: (x[0] - 1) ** 2 + (x[1] - x[0] - 1) ** 2)
        >>> x.round(decimals=6).tolist()
        [1.0, 2.0]
    """

    c1: float = 1e-4
    shrink: float = 0.5

    _checks: ClassVar[Mapping[str, Check]] = {"c1": number("(0, 1)"), "shrink": number("(0, 1)")}

    def search(self, line: Line, first: float) -> Trial | None:
        step = min(first, line.limit)
        shortest = step * 1e-40
        while len(line.trials) < line.budget:
            trial = line.at(step)
            # After a rejection, a step so short that nothing changes is no success.
            if line.decreases(trial, self.c1) and (len(line.trials) == 1 or line.is_real(trial)):
                return trial
            step *= self.shrink
            if step <= max(shortest, line.resolution()):
                break
        return None
