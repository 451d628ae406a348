from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from nnopt.core.memory import DEFAULT_BUDGET, require_memory
from nnopt.core.objective import Objective, Point
from nnopt.core.options import Check, options_of, positive
from nnopt.quasi_newton.base import QuasiNewtonMethod
from nnopt.quasi_newton.history import curvature_pair


class BFGS(QuasiNewtonMethod):
    """BFGS with a dense inverse Hessian.

        x ← x − α·Hg,   H ← (I − ρsyᵀ)H(I − ρysᵀ) + ρssᵀ,   ρ = 1/sᵀy

    H starts as (sᵀs/sᵀy)·I from the first pair. A pair without positive curvature is skipped, so H stays positive
    definite. After a failed search H is dropped, and the search is tried once more along −g.

    Args:
        memory_budget: the bytes that H and a saved copy of it may take.

    The other arguments are those of `LBFGS`. Nocedal and Wright, Numerical Optimization, section 6.1.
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
        process_group: Any = None,
    ) -> None:
        super().__init__(params, options_of(locals()))

    def _examine(self, objective: Objective, x: Tensor) -> Point:
        what, way_out = f"BFGS on {len(x):,} parameters", "use LBFGS, which is matrix-free"
        require_memory(2 * len(x) * x.nbytes, self._options["memory_budget"], what, way_out)
        return objective.evaluate(x)

    def _has_pairs(self) -> bool:
        return "inverse" in self._memory

    def _inverse_times(self, point: Point) -> Tensor:
        return self._memory["inverse"] @ point.gradient

    def _add_pair(self, s: Tensor, y: Tensor, after: Point) -> bool:
        if (pair := curvature_pair(s, y)) is None:
            return False
        s, y, s_norm, y_norm, cosine = pair
        ratio = s_norm / y_norm
        if not self._has_pairs():
            self._memory["inverse"] = torch.diag(torch.ones_like(s) * (ratio / cosine))
        # In the unit vectors s and y, the update is svᵀ + vsᵀ.
        image = self._memory["inverse"] @ y
        v = (s * ((ratio + y.dot(image).item() / cosine) / 2) - image) / cosine
        self._memory["inverse"].addmm_(torch.stack([s, v], 1), torch.stack([v, s]))
        return True

    def _forget(self) -> bool:
        return self._memory.pop("inverse", None) is not None
