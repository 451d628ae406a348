import math
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from nnopt.classical.constraints import Constraints, checked_system, exact_sum
from nnopt.classical.projection import shortest_feasible
from nnopt.core.descent import LineSearchMethod, unit_trial
from nnopt.core.flat import FlatView, largest
from nnopt.core.memory import DEFAULT_BUDGET, require_memory
from nnopt.core.objective import Objective, Point
from nnopt.core.options import Check, options_of, positive
from nnopt.core.status import Status


def _wide(vector: Tensor) -> Tensor:
    return vector.cpu().double()


class ActiveSet(LineSearchMethod):
    """Minimise a smooth loss, convex or not, subject to A x ≥ b and A_eq x = b_eq.

        x ← x + α·d,   d minimises gᵀd + ½dᵀBd over the feasible x + d

    x is all parameters, flattened and joined in their order; those of a group that is added later are free. B is
    a dense BFGS matrix, kept positive definite by Powell's damping. An active-set method solves the quadratic
    program, and the search stays inside the constraints: exactly for bounds on one variable, and up to rounding
    for the others. An infeasible start is moved to the nearest feasible
    point before the closure is called; if there is none, ``step`` raises.

    ``tolerance_grad`` applies to ``stats["kkt_residual"]``: the largest element of g − Aᵀλ − A_eqᵀμ, or the
    largest violation. The constraints are no part of the saved state. The other arguments are those of `BFGS`.

    Attributes:
        multipliers: λ ≥ 0 after the last step, one for each row of A, and 0 for an inactive one.
        equality_multipliers: μ, one for each row of A_eq.
    """

    _checks: ClassVar[Mapping[str, Check]] = {**LineSearchMethod._checks, "memory_budget": positive}

    def __init__(
        self,
        params: Any,
        A: Any = None,
        b: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
        *,
        lr: float | Tensor = 1,
        max_iter: int = 1,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        line_search_fn: Any = "strong_wolfe",
        memory_budget: float = DEFAULT_BUDGET,
        process_group: Any = None,
    ) -> None:
        super().__init__(params, options_of(locals(), without=("A", "b", "A_eq", "b_eq")))
        size = FlatView(self._all_params).size
        equal, above = (
            checked_system(("A_eq", "b_eq"), A_eq, b_eq, size),
            checked_system(("A", "b"), A, b, size),
        )
        self._given = Constraints(
            torch.cat([equal[0], above[0]]), torch.cat([equal[1], above[1]]), len(equal[1])
        )
        self.equality_multipliers, self.multipliers = torch.zeros_like(equal[1]), torch.zeros_like(above[1])

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {
            n: vars(self)[n] for n in ("_given", "multipliers", "equality_multipliers")
        }

    def _examine(self, objective: Objective, x: Tensor) -> Point:
        whole, (rows, bounds, equalities, _) = FlatView(self._all_params), self._given
        needed = 8 * (5 * len(x) + 4 * len(rows)) * len(x)
        what = f"ActiveSet on {len(x):,} parameters"
        require_memory(
            needed, self._options["memory_budget"], what, "use LBFGS with a penalty, which is matrix-free"
        )
        rows = torch.nn.functional.pad(rows, (0, whole.size - rows.shape[1]))
        if (trained := whole.mask([param.requires_grad for param in whole.params])) is not None:
            rows, bounds = rows[:, trained.cpu() > 0], bounds - rows @ _wide(whole.read() * (1 - trained))
        self._constraints = Constraints(rows, bounds, equalities, objective.flat.eps)
        self._box = self._constraints.box(x)
        return objective.evaluate(self._constraints.nearest_feasible(_wide(x)).to(x).clamp(*self._box))

    def _moved(self, point: Point, step: Tensor) -> Tensor:
        return exact_sum(point.x, step, torch.finfo(step.dtype).eps).clamp_(*self._box)

    def _status_at(self, point: Point) -> Status:
        if not point.finite:
            return Status.NON_FINITE
        constraints, x, gradient = self._constraints, _wide(point.x), _wide(point.gradient)
        multipliers = constraints.multipliers(x, gradient)
        self.equality_multipliers, self.multipliers = multipliers.to(point.x).tensor_split(
            [constraints.equalities]
        )
        unexplained = largest(gradient - multipliers @ constraints.rows)
        self.stats["kkt_residual"] = max(unexplained, largest(constraints.violations(x)))
        self.stats["active_constraints"] = int((constraints.slacks(x) == 0).sum())
        is_exact = unexplained <= 4 * constraints.eps * largest(gradient) and constraints.holds_at(x)
        if is_exact or self.stats["kkt_residual"] <= (self._options["tolerance_grad"] or 0):
            return Status.CONVERGED
        return Status.RUNNING

    def _forget(self) -> bool:
        return self._memory.pop("matrix_cpu", None) is not None

    def _matrix(self, point: Point) -> Tensor:
        if "matrix_cpu" in self._memory:
            return self._memory["matrix_cpu"]
        return torch.eye(len(point.x), dtype=torch.float64, device="cpu") / unit_trial(point, point.gradient)

    def _attempt(self, objective: Objective, point: Point) -> Point | Status:
        constraints, x = self._constraints, _wide(point.x)
        free = constraints.rows.any(0) | (True if point.mask is None else point.mask.cpu() > 0)
        rows, slacks = constraints.rows[:, free], constraints.slacks(x)
        # With B = LLᵀ and u = Lᵀd + L⁻¹g, the quadratic program asks for the shortest feasible u.
        lower, failure = torch.linalg.cholesky_ex(self._matrix(point)[free][:, free])
        solved = torch.linalg.solve_triangular(
            lower, torch.cat([_wide(point.gradient)[None, free], rows]).T, upper=False
        )
        pull, turned = solved[:, 0], solved[:, 1:].T
        found = (
            None
            if failure
            else shortest_feasible(turned, turned @ pull - slacks, constraints.equalities, math.inf)
        )
        if found is None:
            return Status.SEARCH_FAILED
        step = torch.linalg.solve_triangular(lower.T, (found.vector - pull)[:, None], upper=True)[:, 0]
        # That difference cancels near a solution, so the step is put back exactly onto its constraints.
        touching = slacks == 0
        gaps = (constraints.bounds - constraints.rows @ x).masked_fill(touching, 0) - rows @ step
        order = found.active + sorted(
            {*range(len(rows))} - {*found.active}, key=lambda i: i >= constraints.equalities
        )
        exact = len({*found.active, *range(constraints.equalities)})
        if (mended := shortest_feasible(rows[order], gaps[order], exact, math.inf)) is not None:
            step += mended.vector
            # If it was all rounding, a search would blow that up.
            if step.norm() < 1e-3 * mended.vector.norm():
                return Status.STALLED
        rates = rows @ step
        blocking = ~touching & (rates < 0)
        blocking |= touching & (rates < -1e-12 * (rows.abs() @ step.abs()))
        limit = max(1.0, (slacks / -rates)[blocking].min().item()) if blocking.any() else math.inf
        direction = torch.zeros_like(x).masked_scatter_(free, step).to(point.x)
        normal = ((found.multipliers * touching) @ constraints.rows).to(point.x)
        return self._along(objective, Point(point.x, point.loss, point.gradient), direction, limit, normal)

    def _learn(self, before: Point, after: Point) -> None:
        s, y = _wide(after.x - before.x), _wide(after.gradient - before.gradient)
        matrix, curvature = self._matrix(before), s.dot(y)
        if "matrix_cpu" not in self._memory and curvature > 0:
            matrix.fill_diagonal_(float(curvature / s.dot(s)))
        image = matrix @ s
        if not (expected := s.dot(image)) > 0:
            return
        if curvature < 0.2 * expected:
            y = image.lerp(y, 0.8 * expected / (expected - curvature))
        self._memory["matrix_cpu"] = (
            matrix + torch.outer(y, y / s.dot(y)) - torch.outer(image, image / expected)
        )
