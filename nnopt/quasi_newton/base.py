"""What BFGS and L-BFGS share."""

from typing import Protocol

from torch import Tensor

from nnopt.core.objective import Objective
from nnopt.core.point import Point
from nnopt.line_search.method import LineSearchMethod, unit_trial
from nnopt.quasi_newton.pairs import SkippedPairs


class InverseHessian(Protocol):
    """A matrix H, built from pairs s = x⁺ − x, y = g⁺ − g."""

    @property
    def has_pairs(self) -> bool: ...

    def times_gradient(self, point: Point) -> Tensor: ...

    def update(self, s: Tensor, y: Tensor, after: Point) -> bool:
        """Update H with a pair, and return False if the pair was skipped."""

    def clear(self) -> None: ...


class QuasiNewtonMethod(LineSearchMethod):
    """The direction is −Hg. A subclass says how H is held."""

    def _inverse_hessian(self) -> InverseHessian:
        raise NotImplementedError

    def _direction(self, objective: Objective, point: Point) -> Tensor:
        inverse = self._inverse_hessian()
        if inverse.has_pairs:
            return inverse.times_gradient(point).neg_()
        if self._has_search:
            return point.gradient / -point.gradient_norm
        return point.gradient * -min(1.0, 1 / point.gradient.abs().sum().item())  # torch's first plain step

    def _first_trial(self, point: Point, direction: Tensor, slope: float) -> float:
        return 1.0 if self._inverse_hessian().has_pairs else unit_trial(point, direction)

    def _change_of_gradient(self, before: Point, after: Point) -> Tensor:
        return after.gradient - before.gradient

    def _learn(self, before: Point, after: Point) -> None:
        s, y = after.x - before.x, self._change_of_gradient(before, after)
        if not self._inverse_hessian().update(s, y, after):
            self._records[SkippedPairs].count += 1

    def _forget(self) -> bool:
        inverse = self._inverse_hessian()
        had_pairs = inverse.has_pairs
        inverse.clear()
        return had_pairs

    def _more_stats(self) -> dict[str, float]:
        return {"skipped_pairs": self._records[SkippedPairs].count}
