"""The closure as the test of a minimum calls it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from nnopt.core.evaluator import Evaluator
from nnopt.core.objective import BudgetSpent
from nnopt.core.point import Point
from nnopt.core.stopping import Progress


class Prober(Evaluator):
    """An evaluator for points that the run has no use for.

    A closure may reject such a point in any way, as by an assertion, and its loss then counts as NaN. Under
    ``max_eval`` the results are kept. The test asks for the same points again in the next step, and so gets further.
    """

    def __init__(self, evaluator: Evaluator, progress: Progress) -> None:
        super().__init__(evaluator.objective)
        self._evaluator, self._kept, self._asked = evaluator, progress.probes, 0
        self.has_triangle = evaluator.has_triangle

    def with_gradient(self, x: Tensor) -> Point:
        return self._probe(x, lambda: (self._evaluator.with_gradient(x), None))[0]

    def triangle(self, x: Tensor) -> tuple[Point, Tensor]:
        point, triangle = self._probe(x, lambda: self._evaluator.triangle(x))
        return point, x.new_full((len(x), len(x) + 1), math.nan) if triangle is None else triangle

    def _probe(
        self, x: Tensor, find: Callable[[], tuple[Point, Tensor | None]]
    ) -> tuple[Point, Tensor | None]:
        self._asked += 1
        if self._asked <= len(self._kept):
            kept = self._kept[self._asked - 1]
            box = self.objective.box
            return Point(kept["x"], kept["loss"], kept["gradient"], kept["mask"], box=box), kept["triangle"]
        try:
            point, triangle = find()
        except BudgetSpent:
            raise
        except Exception:
            point, triangle = Point(x, math.nan, torch.full_like(x, math.nan)), None
        if math.isfinite(self.objective.remaining):
            self._kept.append(
                {
                    "x": point.x,
                    "loss": point.loss,
                    "gradient": point.gradient,
                    "mask": point.mask,
                    "triangle": triangle,
                }
            )
        return point, triangle
