"""What BFGS and L-BFGS share."""

from torch import Tensor

from nnopt.core.descent import LineSearchMethod, unit_trial
from nnopt.core.objective import Objective, Point


class QuasiNewtonMethod(LineSearchMethod):
    """A subclass keeps an inverse Hessian H, built from pairs s = x⁺ − x, y = g⁺ − g."""

    def _has_pairs(self) -> bool:
        raise NotImplementedError

    def _inverse_times(self, point: Point) -> Tensor:
        raise NotImplementedError

    def _add_pair(self, s: Tensor, y: Tensor, after: Point) -> bool:
        """Returns False if the pair was skipped."""
        raise NotImplementedError

    def _direction(self, objective: Objective, point: Point) -> Tensor:
        if self._has_pairs():
            return self._inverse_times(point).neg_()
        if self._descends():
            return point.gradient / -point.gradient_norm
        return point.gradient * -min(1.0, 1 / point.gradient.abs().sum().item())  # torch's first plain step

    def _first_trial(self, point: Point, direction: Tensor, slope: float) -> float:
        return 1.0 if self._has_pairs() else unit_trial(point, direction)

    def _learn(self, before: Point, after: Point) -> None:
        if not self._add_pair(after.x - before.x, after.gradient - before.gradient, after):
            self._memory["skipped_pairs"] = self._memory.get("skipped_pairs", 0) + 1

    def _more_stats(self) -> dict[str, float]:
        return {"skipped_pairs": self._memory.get("skipped_pairs", 0)}
