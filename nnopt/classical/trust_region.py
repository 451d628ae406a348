import math
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from nnopt.classical.hessian import SOURCES, Hessian, cg_step, cg_tolerance, require_room_for_matrix
from nnopt.core.closure_method import ClosureMethod
from nnopt.core.descent import why_no_step
from nnopt.core.flat import norm
from nnopt.core.krylov import ModelStep
from nnopt.core.memory import DEFAULT_BUDGET
from nnopt.core.objective import Objective, Point
from nnopt.core.options import Check, integer, one_of, options_of, positive
from nnopt.core.status import Status
from nnopt.line_search.line import Trial, is_real, noise, rise

_LARGEST_EXACT = 200
_MOST_TRIES = 60


class TrustRegionNewton(ClosureMethod):
    """Newton's method within a radius that follows how well the model predicts.

        x ← x + s,   s minimises gᵀs + ½sᵀ∇²f·s over ‖s‖ ≤ lr·Δ

    A step is accepted if it gains a tenth of what the model promised. Δ becomes ‖s‖/4 if it gains less than a
    quarter, and doubles if it reaches the boundary and gains more than three quarters. After a first
    rejection, the matrix-free form tries s/4 before it solves again.

    Args:
        radius: the first Δ.
        solver: ``"exact"`` solves the subproblem through the Hessian's eigenvectors, so it leaves a saddle even if
            the gradient has no part that points out. ``"cg"`` is Steihaug's matrix-free method. ``"auto"`` is
            exact up to 200 parameters.

    The other arguments are those of `Newton`. Nocedal and Wright, Numerical Optimization, chapter 4.
    """

    _checks: ClassVar[Mapping[str, Check]] = {
        **ClosureMethod._checks,
        "radius": positive,
        "solver": one_of("auto", "exact", "cg"),
        "hessian": one_of(*SOURCES),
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
        *,
        radius: float = 1.0,
        solver: str = "auto",
        hessian: str = "autograd",
        memory_budget: float = DEFAULT_BUDGET,
        max_cg_iter: int = 100,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, options_of(locals()))

    def _examine(self, objective: Objective, x: Tensor) -> Point:
        solver = self._options["solver"]
        self._is_exact = solver == "exact" or (solver == "auto" and len(x) <= _LARGEST_EXACT)
        if self._is_exact:
            require_room_for_matrix(objective.flat, self._options, "TrustRegionNewton")
        return Hessian.examine(
            objective, x, "matrix" if self._is_exact else "products", self._options["hessian"]
        )

    def _note_new_loss(self, point: Point) -> None:
        if self._memory.get("radius", math.inf) < 1e-3 * self._options["radius"]:
            self._memory["radius"] = 1e-3 * float(self._options["radius"])

    def _status_at(self, point: Point) -> Status:
        if self._is_exact and point.finite and point.gradient_norm == 0:
            if point.curvature is None:
                return Status.RUNNING  # the Hessian has yet to tell
            matrix = point.curvature.dense(point)
            if matrix.numel() and matrix.isfinite().all():
                values = torch.linalg.eigvalsh(matrix)
                if values[0] < -(torch.finfo(values.dtype).eps ** 0.5) * values[-1].abs():
                    return Status.RUNNING  # a saddle or a maximum
        return super()._status_at(point)

    def _iterate(self, objective: Objective, point: Point) -> Point | Status:
        lr, radius = float(self._options["lr"]), self._memory.get("radius", float(self._options["radius"]))
        if self._is_exact:
            if not (matrix := point.curvature.dense(point)).isfinite().all():
                return Status.NON_FINITE
            values, vectors = torch.linalg.eigh(matrix)
        trials: list[tuple[float, float, float]] = []
        for _ in range(_MOST_TRIES):
            if self._is_exact:
                found = exact_step(values, vectors, point.used(point.gradient), lr * radius)
                step = point.spread(found.step)
            elif len(trials) == 1:  # a quarter of the rejected step costs no products
                step, slope = step / 4, trials[0][1]
                found = ModelStep(step, slope / 4 - (slope - found.decrease) / 16, found.iterations, True)
            else:
                step = (found := self._steihaug(objective, point, lr * radius, bool(trials))).step
            if math.isnan(found.decrease):
                return Status.NON_FINITE
            if found.decrease <= 0 or torch.equal(x := point.x + step, point.x):
                break
            trial = objective.evaluate(x) if self._is_exact else self._examine(objective, x)
            start, end = (Trial(t, p.loss, p.gradient.dot(step).item()) for t, p in enumerate((point, trial)))
            gain_ratio = (
                -rise(start, end, noise(objective.eps, point.loss)) / found.decrease
                if trial.finite
                else -math.inf
            )
            if gain_ratio < 0.25:
                radius = norm(step) / 4 / lr
            elif gain_ratio > 0.75 and found.on_boundary:
                radius = min(2 * radius, torch.finfo(x.dtype).max ** 0.4)
            # After a rejection, a step so short that neither the loss nor the slope shows it is no success.
            if gain_ratio > 0.1 and (not trials or is_real(start, end)):
                self._memory["radius"] = radius
                self.stats.update(radius=radius, gain_ratio=gain_ratio, cg_iterations=found.iterations)
                return trial
            radius = min(radius, norm(step) / 4 / lr)
            if objective.remaining <= 1:  # the next step must not repeat these trials
                self._memory["radius"] = radius
            trials.append((norm(step), -start.slope, trial.loss - point.loss if trial.finite else math.inf))
        return why_no_step(objective, point, trials)

    def _steihaug(self, objective: Objective, point: Point, radius: float, has_moved: bool) -> ModelStep:
        if has_moved and point.curvature.holds_graph:
            point.curvature = self._examine(objective, point.x).curvature
        tolerance, most = cg_tolerance(point, self._memory), self._options["max_cg_iter"]
        return cg_step(point, tolerance, most, radius)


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
    for _ in range(100):
        inverses = (gaps + shift).reciprocal().nan_to_num_(0, 0)
        step = -slopes * inverses
        if (length := norm(step)) <= 1 + 1e-10:
            break
        shift += (length - 1) * length**2 / step.square().dot(inverses).item()
    is_hard = not shift and least < -len(values) * torch.finfo(values.dtype).eps
    if is_hard:
        step[0] = math.sqrt(max(1 - length**2, 0.0))
    decrease = -(slopes + curvatures * step / 2).dot(step).item() * unit * radius**2
    return ModelStep(vectors @ step.to(vectors) * radius, decrease, 0, is_hard or shift > 0)
