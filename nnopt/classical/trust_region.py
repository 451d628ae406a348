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
from nnopt.core.closure_method import ClosureMethod
from nnopt.core.evaluator import Evaluator
from nnopt.core.flat import norm
from nnopt.core.krylov import ModelStep
from nnopt.core.memory import DEFAULT_BUDGET
from nnopt.core.objective import Objective
from nnopt.core.options import Check, integer, one_of, options_of, positive
from nnopt.core.point import Point
from nnopt.core.records import Record
from nnopt.core.status import Status
from nnopt.core.stopping import Rejection, StoppingRule, is_stationary, why_no_step
from nnopt.line_search.line import Trial, is_real, noise, rise

_LARGEST_EXACT = 200  # with more weights, the Hessian and its eigenvectors cost more than they save
_MOST_TRIES = 60  # each shrinks the radius to a quarter, so these span more than float64's digits
# A new problem starts with at least this share of the first radius, however tiny the last one left it.
_LEAST_RESTART = 1e-3
# The gain ratios of Nocedal and Wright's algorithm 4.1.
_ACCEPTED_RATIO, _POOR_RATIO, _GOOD_RATIO = 0.1, 0.25, 0.75
_MOST_SECULAR_ITERATIONS, _SECULAR_TOLERANCE = 100, 1e-10  # Newton's method needs fewer than ten


@dataclass
class TrustRegion(Record):
    key = "trust_region"

    radius: float | None = None


class TrustRegionNewton(ClosureMethod):
    """Newton's method within a radius that follows how well the model predicts.

        x ← x + s,   s minimises gᵀs + ½sᵀ∇²f·s over ‖s‖ ≤ lr·Δ

    A step is accepted if it gains a tenth of what the model predicted. Δ becomes ‖s‖/4 if it gains less than a
    quarter, and doubles if it reaches the boundary and gains more than three quarters. After a first
    rejection, the matrix-free form tries s/4 before it solves again.

    Args:
        radius: the first Δ.
        solver: ``"exact"`` solves the subproblem through the Hessian's eigenvectors, so it leaves a saddle even if
            the gradient has no part that points out. ``"cg"`` is Steihaug's matrix-free method. ``"auto"`` is
            exact up to 200 parameters.

    The other arguments are those of `Newton`. Nocedal and Wright, Numerical Optimization, chapter 4.

    Example:
        >>> import nnopt, torch
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = nnopt.TrustRegionNewton([x])
        >>> outcome = nnopt.minimize(optimizer, lambda: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2)
        >>> x.round(decimals=6).tolist()
        [1.0, 1.0]
    """

    _checks: ClassVar[Mapping[str, Check]] = {
        **ClosureMethod._checks,
        "radius": positive,
        "solver": one_of("auto", "exact", "cg"),
        "hessian": one_of(*SOURCES),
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
        *,
        radius: float = 1.0,
        solver: str = "auto",
        hessian: str = "autograd",
        memory_budget: float = DEFAULT_BUDGET,
        max_cg_iter: int = 100,
        maximize: bool = False,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, options_of(locals()))

    def _is_exact(self, weights: int) -> bool:
        solver = self._options["solver"]
        return solver == "exact" or (solver == "auto" and weights <= _LARGEST_EXACT)

    def _evaluator(self, objective: Objective) -> HessianEvaluator:
        if not self._is_exact(objective.flat.size):
            return HessianEvaluator(objective, "products", self._options["hessian"])
        require_room_for_matrix(objective.flat, self._options, "TrustRegionNewton")
        return HessianEvaluator(objective, "matrix", self._options["hessian"])

    def _stopping_rule(self, objective: Objective) -> StoppingRule:
        rule = super()._stopping_rule(objective)
        if self._is_exact(objective.flat.size):
            rule.is_solution = self._is_minimum
        return rule

    def _is_minimum(self, point: Point[Hessian]) -> bool:
        """The exact solve can leave a saddle or a maximum, so a gradient of zero is not enough."""
        if point.gradient_norm != 0:
            return is_stationary(point, self._options["tolerance_grad"])
        if point.known_curvature is None:
            return False  # the Hessian has yet to tell
        matrix = point.curvature.dense(point)
        if not (matrix.numel() and matrix.isfinite().all()):
            return True
        values = torch.linalg.eigvalsh(matrix)
        return bool(values[0] >= -(torch.finfo(values.dtype).eps ** 0.5) * values[-1].abs())

    def _verify_solution(self, evaluator: Evaluator, point: Point, status: Status) -> Point | Status:
        objective = evaluator.objective
        direction = (
            None if status is Status.SEARCH_FAILED else negative_curvature(objective, point, self._options)
        )
        lower = None if direction is None else lower_point_along(objective, point, direction)
        return lower or super()._verify_solution(evaluator, point, status)

    def _note_new_loss(self, point: Point) -> None:
        region = self._records[TrustRegion]
        if region.radius is not None:
            region.radius = max(region.radius, _LEAST_RESTART * float(self._options["radius"]))

    def _iterate(self, objective: Objective, point: Point[Hessian]) -> Point | Status:
        region, lr = self._records[TrustRegion], float(self._options["lr"])
        radius = float(self._options["radius"]) if region.radius is None else region.radius
        is_exact = self._is_exact(len(point.x))
        if is_exact:
            matrix = point.curvature.dense(point)
            if not matrix.isfinite().all():
                return Status.NON_FINITE
            values, vectors = torch.linalg.eigh(matrix)

        rejections: list[Rejection] = []
        for _ in range(_MOST_TRIES):
            if is_exact:
                found = exact_step(values, vectors, point.used(point.gradient), lr * radius)
                found = found._replace(step=point.spread(found.step))
            elif len(rejections) == 1:
                found = _quarter_of(found, rejections[0].predicted_decrease)
            else:
                found = self._steihaug(objective, point, lr * radius, has_moved=bool(rejections))
            if math.isnan(found.decrease):
                return Status.NON_FINITE
            x = point.x + found.step
            if found.decrease <= 0 or torch.equal(x, point.x):
                break

            trial = objective.evaluate(x) if is_exact else self._evaluator(objective).examine(x)
            start = Trial(0, point.loss, point.gradient.dot(found.step).item())
            end = Trial(1, trial.loss, trial.gradient.dot(found.step).item())
            gain_ratio = -math.inf
            if trial.finite:
                gain_ratio = -rise(start, end, noise(objective.eps, point.loss)) / found.decrease
            length = norm(found.step)
            if gain_ratio < _POOR_RATIO:
                radius = length / 4 / lr
            elif gain_ratio > _GOOD_RATIO and found.on_boundary:
                radius = min(2 * radius, torch.finfo(x.dtype).max ** 0.4)  # its square stays finite

            # After a rejection, a step so short that neither the loss nor the slope shows it is no success.
            if gain_ratio > _ACCEPTED_RATIO and (not rejections or is_real(start, end)):
                region.radius = radius
                self.stats.update(radius=radius, gain_ratio=gain_ratio, cg_iterations=found.iterations)
                return trial
            radius = min(radius, length / 4 / lr)
            if objective.remaining <= 1:  # the next step must not repeat these trials
                region.radius = radius
            rejections.append(
                Rejection(length, -start.slope, trial.loss - point.loss if trial.finite else math.inf)
            )
        return why_no_step(objective, point, rejections)

    def _steihaug(
        self, objective: Objective, point: Point[Hessian], radius: float, has_moved: bool
    ) -> ModelStep:
        if has_moved and point.curvature.holds_graph:
            point = self._evaluator(objective).examine(point.x)
        tolerance = self._records[Forcing].tolerance_at(point)
        return cg_step(point, tolerance, self._options["max_cg_iter"], radius)


def _quarter_of(rejected: ModelStep, linear_decrease: float) -> ModelStep:
    """A quarter of a step, which costs no products: its linear term is a quarter, and its quadratic a sixteenth."""
    decrease = linear_decrease / 4 - (linear_decrease - rejected.decrease) / 16
    return ModelStep(rejected.step / 4, decrease, rejected.iterations, on_boundary=True)


def exact_step(values: Tensor, vectors: Tensor, gradient: Tensor, radius: float) -> ModelStep:
    """The global minimiser of the model in the ball, from the eigenvalues (rising) and eigenvectors of its matrix.

    It is s(λ) = −(B + λI)⁻¹g for the least λ ≥ max(0, −least eigenvalue) with ‖s(λ)‖ ≤ radius. In the hard case
    that falls short of the boundary although B is indefinite, and the lowest eigenvector makes up the length.
    """
    unit = max(values.abs().max().item(), norm(gradient) / radius)
    curvatures, slopes = (t.cpu().double() / unit for t in (values, gradient @ vectors / radius))
    least = min(curvatures[0].item(), 0.0)
    gaps = curvatures - least
    # Newton's method on 1/‖s‖ = 1 rises to the root from this lower bound, without passing it.
    shift = max((slopes.abs() - gaps).max().item(), 0.0)
    for _ in range(_MOST_SECULAR_ITERATIONS):
        inverses = (gaps + shift).reciprocal().nan_to_num_(0, 0)
        step = -slopes * inverses
        if (length := norm(step)) <= 1 + _SECULAR_TOLERANCE:
            break
        shift += (length - 1) * length**2 / step.square().dot(inverses).item()
    is_hard = not shift and least < -len(values) * torch.finfo(values.dtype).eps
    if is_hard:
        step[0] = math.sqrt(max(1 - length**2, 0.0))
    decrease = -(slopes + curvatures * step / 2).dot(step).item() * unit * radius**2
    return ModelStep(vectors @ step.to(vectors) * radius, decrease, 0, is_hard or shift > 0)
