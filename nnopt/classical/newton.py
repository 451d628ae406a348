import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from nnopt.classical.hessian import (
    SOURCES,
    Forcing,
    Hessian,
    HessianEvaluator,
    cg_step,
    require_room_for_matrix,
)
from nnopt.classical.saddle import lower_point_along, negative_curvature
from nnopt.core.evaluator import Evaluator
from nnopt.core.flat import largest
from nnopt.core.memory import DEFAULT_BUDGET
from nnopt.core.method import Group
from nnopt.core.objective import Objective
from nnopt.core.options import Check, integer, one_of, options_of, positive
from nnopt.core.point import Point
from nnopt.core.records import Record
from nnopt.core.status import Status
from nnopt.line_search.method import LineSearchMethod, unit_trial

# The first shift exceeds what makes the Hessian's diagonal positive by this share of its largest entry.
_FIRST_SHIFT = 1e-4


@dataclass
class KeptHessian(Record):
    key = "kept_hessian"

    factor: Tensor | None = None
    age: int = 0
    """The number of iterations that have used the factor, or 0 if it is not to be used."""

    def serves(self, interval: int) -> bool:
        return 0 < self.age < interval


class _NewtonEvaluator(HessianEvaluator):
    """Finds the gradient and the Hessian, or only the gradient while a kept factorisation is in use."""

    def __init__(self, objective: Objective, options: Group, kept: KeptHessian) -> None:
        super().__init__(
            objective, "matrix" if options["solver"] == "cholesky" else "products", options["hessian"]
        )
        self._options, self._kept = options, kept

    def examine(self, x: Tensor) -> Point[Hessian]:
        if self._kept.serves(self._options["hessian_interval"]):
            return self.objective.evaluate(x)
        if self._form == "matrix":
            require_room_for_matrix(self.objective.flat, self._options, "Newton")
        return super().examine(x)

    def is_complete(self, point: Point) -> bool:
        return super().is_complete(point) or self._kept.serves(self._options["hessian_interval"])


class Newton(LineSearchMethod):
    """Newton's method.

        x ← x + α·s,   (∇²f + τI)s = −∇f

    τ is 0 if the Hessian is positive definite, and otherwise is doubled until the Cholesky factorisation
    succeeds, so s descends. With ``line_search_fn=None`` the step is the pure one, with τ = 0 and α = ``lr``,
    which a maximum or a saddle attracts as well; the run then ends as ``"saddle"``. With a search, it leaves such a
    point along the direction of the most negative curvature.

    Args:
        solver: ``"cholesky"``, or ``"cg"`` for truncated conjugate gradients, which need no matrix.
        hessian: ``"autograd"``, or ``"differences"`` of gradients, for operations without a second derivative.
            A product then costs two calls of the closure.
        hessian_interval: the iterations for which one factorisation is kept.
        memory_budget: the bytes that the dense Hessian and its factorisation may take.
        max_cg_iter: the most iterations of a matrix-free solve.

    The other arguments are those of `LBFGS`. Nocedal and Wright, Numerical Optimization, sections 3.4 and 7.1.

    Example:
        >>> import nnopt, torch
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = nnopt.Newton([x])
        >>> outcome = nnopt.minimize(optimizer, lambda: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2)
        >>> x.round(decimals=6).tolist()
        [1.0, 1.0]
    """

    _checks: ClassVar[Mapping[str, Check]] = {
        **LineSearchMethod._checks,
        "solver": one_of("cholesky", "cg"),
        "hessian": one_of(*SOURCES),
        "hessian_interval": integer(1),
        "memory_budget": positive,
        "max_cg_iter": integer(1),
    }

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
        maximize: bool = False,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, options_of(locals()))

    def _prepare_group(self, group: Group) -> None:
        super()._prepare_group(group)
        if group["solver"] == "cg" and group["hessian_interval"] > 1:
            raise ValueError('hessian_interval keeps a matrix, so it needs solver="cholesky"')

    def _evaluator(self, objective: Objective) -> _NewtonEvaluator:
        return _NewtonEvaluator(objective, self._options, self._records[KeptHessian])

    def _direction(self, objective: Objective, point: Point[Hessian]) -> Tensor:
        if self._options["solver"] == "cg":
            step = self._matrix_free_step(objective, point)
        else:
            step = self._dense_step(objective, point)
        # This happens without curvature, or with none that is finite.
        if self._has_search and not -math.inf < point.gradient.dot(step) < 0:
            return point.gradient * -unit_trial(point, point.gradient)
        return step

    def _matrix_free_step(self, objective: Objective, point: Point[Hessian]) -> Tensor:
        if self._has_search:
            tolerance = self._records[Forcing].tolerance_at(point)
            least_gain = 2 * tolerance
        else:  # the pure step is solved for in full
            tolerance, least_gain = objective.eps**0.75, 0.0
        found = cg_step(point, tolerance, self._options["max_cg_iter"], least_gain=least_gain)
        self.stats["cg_iterations"] = found.iterations
        return found.step

    def _dense_step(self, objective: Objective, point: Point[Hessian]) -> Tensor:
        gradient = point.used(point.gradient)
        factor = self._current_factor(objective, point, len(gradient))
        if self._has_search:
            return point.spread(-torch.cholesky_solve(gradient[:, None], factor)[:, 0])
        step, failure = torch.linalg.solve_ex(factor, gradient)
        if failure and factor.isfinite().all():
            step = torch.linalg.pinv(factor, hermitian=True) @ gradient
        return point.spread(-step)

    def _current_factor(self, objective: Objective, point: Point[Hessian], order: int) -> Tensor:
        kept, interval = self._records[KeptHessian], self._options["hessian_interval"]
        if kept.factor is not None and kept.serves(interval) and len(kept.factor) == order:
            kept.age += 1
            return kept.factor
        kept.age = 0
        hessian = point.known_curvature or self._evaluator(objective).examine(point.x).curvature
        factor = self._factor(hessian.dense(point))
        if interval > 1:
            kept.factor, kept.age = factor, 1
        return factor

    def _factor(self, matrix: Tensor) -> Tensor:
        """Return the Cholesky factor of the shifted matrix, or for the pure step the matrix itself."""
        size, shift = largest(matrix), 0.0
        if not (self._has_search and 0 < size < math.inf):
            return matrix
        diagonal = matrix.diagonal().clone()
        while True:  # it ends at the latest when the diagonal dominates
            factor, failure = torch.linalg.cholesky_ex(matrix)
            if not failure:
                self.stats["shift"] = shift
                return factor
            shift = max(2 * shift, _FIRST_SHIFT * size - min(diagonal.min().item(), 0))
            matrix.diagonal().copy_(diagonal + shift)

    def _verify_solution(self, evaluator: Evaluator, point: Point, status: Status) -> Point | Status:
        objective = evaluator.objective
        direction = (
            None if status is Status.SEARCH_FAILED else negative_curvature(objective, point, self._options)
        )
        if direction is None:
            return super()._verify_solution(evaluator, point, status)
        if not self._has_search:
            return Status.SADDLE
        self._records[KeptHessian].age = 0
        return lower_point_along(objective, point, direction) or super()._verify_solution(
            evaluator, point, status
        )

    def _forget(self) -> bool:
        kept = self._records[KeptHessian]
        was_old = kept.age > 1
        kept.age = 0
        return was_old
