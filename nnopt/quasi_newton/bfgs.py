from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from nnopt.core.evaluator import Evaluator
from nnopt.core.memory import DEFAULT_BUDGET, require_memory
from nnopt.core.objective import Objective
from nnopt.core.options import Check, options_of, positive
from nnopt.core.point import Point
from nnopt.core.records import Record
from nnopt.quasi_newton.base import QuasiNewtonMethod
from nnopt.quasi_newton.pairs import curvature_pair


@dataclass
class DenseInverseHessian(Record):
    key = "inverse_hessian"

    matrix: Tensor | None = None

    @property
    def has_pairs(self) -> bool:
        return self.matrix is not None

    def times_gradient(self, point: Point) -> Tensor:
        assert self.matrix is not None
        return self.matrix @ point.gradient

    def update(self, s: Tensor, y: Tensor, after: Point) -> bool:
        if (pair := curvature_pair(s, y)) is None:
            return False
        s, y, cosine = s / pair.s_norm, y / pair.y_norm, pair.cosine
        ratio = pair.s_norm / pair.y_norm
        if self.matrix is None:
            self.matrix = torch.diag(torch.ones_like(s) * (ratio / cosine))
        # In the unit vectors s and y, the update is svᵀ + vsᵀ.
        image = self.matrix @ y
        v = (s * ((ratio + y.dot(image).item() / cosine) / 2) - image) / cosine
        self.matrix.addmm_(torch.stack([s, v], 1), torch.stack([v, s]))
        return True

    def clear(self) -> None:
        self.matrix = None


class BFGS(QuasiNewtonMethod):
    """BFGS with a dense inverse Hessian.

        x ← x − α·Hg,   H ← (I − ρsyᵀ)H(I − ρysᵀ) + ρssᵀ,   ρ = 1/sᵀy

    H starts as (sᵀs/sᵀy)·I from the first pair. A pair without positive curvature is skipped, so H stays positive
    definite. After a failed search H is dropped, and the search is tried once more along −g.

    Args:
        memory_budget: the bytes that H and a saved copy of it may take.

    The other arguments are those of `LBFGS`. Nocedal and Wright, Numerical Optimization, section 6.1.

    Example:
        >>> import nnopt, torch
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = nnopt.BFGS([x])
        >>> outcome = nnopt.minimize(optimizer, lambda: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2)
        >>> x.round(decimals=6).tolist()
        [1.0, 1.0]
    """

    _checks: ClassVar[Mapping[str, Check]] = {**QuasiNewtonMethod._checks, "memory_budget": positive}

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        line_search_fn: Any = "strong_wolfe",
        *,
        memory_budget: float = DEFAULT_BUDGET,
        maximize: bool = False,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, options_of(locals()))

    def _evaluator(self, objective: Objective) -> Evaluator:
        x = objective.start
        what, way_out = f"BFGS on {len(x):,} parameters", "use LBFGS, which is matrix-free"
        require_memory(2 * len(x) * x.nbytes, self._options["memory_budget"], what, way_out)
        return Evaluator(objective)

    def _inverse_hessian(self) -> DenseInverseHessian:
        return self._records[DenseInverseHessian]
