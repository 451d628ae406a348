import math
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from nnopt.classical.hessian import SOURCES, Hessian, cg_step, cg_tolerance, require_room_for_matrix
from nnopt.core.descent import LineSearchMethod, unit_trial
from nnopt.core.flat import largest
from nnopt.core.memory import DEFAULT_BUDGET
from nnopt.core.method import Group
from nnopt.core.objective import Objective, Point
from nnopt.core.options import Check, integer, one_of, options_of, positive


class Newton(LineSearchMethod):
    """Newton's method.

        x ← x + α·s,   (∇²f + τI)s = −∇f

    τ is 0 if the Hessian is positive definite, and otherwise is doubled until the Cholesky factorisation
    succeeds, so s descends. With ``line_search_fn=None`` the step is the pure one, with τ = 0 and α = ``lr``,
    which a maximum or a saddle attracts as well.

    Args:
        solver: ``"cholesky"``, or ``"cg"`` for truncated conjugate gradients, which need no matrix.
        hessian: ``"autograd"``, or ``"differences"`` of gradients, for operations without a second derivative.
            A product then costs two calls of the closure.
        hessian_interval: the iterations for which one factorisation is kept.
        memory_budget: the bytes that the dense Hessian and its factorisation may take.
        max_cg_iter: the most iterations of a matrix-free solve.

    The other arguments are those of `LBFGS`. Nocedal and Wright, Numerical Optimization, sections 3.4 and 7.1.
    """

    _checks: ClassVar[Mapping[str, Check]] = {
        **LineSearchMethod._checks,
        "solver": one_of("cholesky", "cg"),
        "hessian": one_of(*SOURCES),
        "hessian_interval": integer(1),
        "memory_budget": positive,
        "max_cg_iter": integer(1),
    }
    _second_order = True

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
        solver: str = "cholesky",
        hessian: str = "autograd",
        hessian_interval: int = 1,
        memory_budget: float = DEFAULT_BUDGET,
        max_cg_iter: int = 100,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, options_of(locals()))

    def _prepare_group(self, group: Group) -> None:
        super()._prepare_group(group)
        if group["solver"] == "cg" and group["hessian_interval"] > 1:
            raise ValueError('hessian_interval keeps a matrix, so it needs solver="cholesky"')

    def _keeps_hessian(self) -> bool:
        return 0 < self._memory.get("age", 0) < self._options["hessian_interval"]

    def _lacks_curvature(self, point: Point) -> bool:
        return point.curvature is None and not self._keeps_hessian()

    def _examine(self, objective: Objective, x: Tensor) -> Point:
        if self._keeps_hessian():
            return objective.evaluate(x)
        is_dense = self._options["solver"] == "cholesky"
        if is_dense:
            require_room_for_matrix(objective.flat, self._options, "Newton")
        return Hessian.examine(objective, x, "matrix" if is_dense else "products", self._options["hessian"])

    def _direction(self, objective: Objective, point: Point) -> Tensor:
        if self._options["solver"] == "cg":
            tolerance = cg_tolerance(point, self._memory) if self._descends() else objective.eps**0.75
            found = cg_step(
                point, tolerance, self._options["max_cg_iter"], least_gain=2 * tolerance * self._descends()
            )
            step, self.stats["cg_iterations"] = found.step, found.iterations
        else:
            step = self._dense_step(objective, point)
        # This happens without curvature, or with none that is finite.
        if self._descends() and not -math.inf < point.gradient.dot(step) < 0:
            return point.gradient * -unit_trial(point, point.gradient)
        return step

    def _dense_step(self, objective: Objective, point: Point) -> Tensor:
        memory, gradient = self._memory, point.used(point.gradient)
        if self._keeps_hessian() and len(memory["factor"]) == len(gradient):
            factor, memory["age"] = memory["factor"], memory["age"] + 1
        else:
            memory.pop("age", None)
            hessian = point.curvature or self._examine(objective, point.x).curvature
            factor = self._factor(hessian.dense(point))
            if self._options["hessian_interval"] > 1:
                memory.update(factor=factor, age=1)
        if self._descends():
            return point.spread(-torch.cholesky_solve(gradient[:, None], factor)[:, 0])
        step, failure = torch.linalg.solve_ex(factor, gradient)
        if failure and factor.isfinite().all():
            step = torch.linalg.pinv(factor, hermitian=True) @ gradient
        return point.spread(-step)

    def _factor(self, matrix: Tensor) -> Tensor:
        """The Cholesky factor of the shifted matrix, or for the pure step the matrix itself."""
        size, shift = largest(matrix), 0.0
        if not (self._descends() and 0 < size < math.inf):
            return matrix
        diagonal = matrix.diagonal().clone()
        while True:  # it ends at the latest when the diagonal dominates
            factor, failure = torch.linalg.cholesky_ex(matrix)
            if not failure:
                self.stats["shift"] = shift
                return factor
            shift = max(2 * shift, 1e-4 * size - min(diagonal.min().item(), 0))
            matrix.diagonal().copy_(diagonal + shift)

    def _forget(self) -> bool:
        return self._memory.pop("age", 0) > 1
