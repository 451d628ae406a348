import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from nnopt.classical.constraints import Constraints, checked_system, exact_sum
from nnopt.classical.projection import shortest_feasible
from nnopt.core.evaluator import Evaluator
from nnopt.core.flat import FlatView, largest
from nnopt.core.memory import DEFAULT_BUDGET, require_memory
from nnopt.core.objective import Objective
from nnopt.core.options import Check, options_of, positive
from nnopt.core.point import Point
from nnopt.core.records import Record
from nnopt.core.status import Status
from nnopt.core.stopping import StoppingRule
from nnopt.line_search.method import LineSearchMethod, unit_trial
from nnopt.line_search.ray import Ray

# Powell's damping (1978) raises the curvature sᵀy of a pair to at least this share of sᵀBs.
_POWELL_SHARE = 0.2
# A KKT residual of up to this many eps times the gradient is rounding, and counts as zero.
_KKT_ROUNDING = 4
# A step that is shorter than this share of its own correction consists of rounding alone.
_ALL_ROUNDING = 1e-3
# A step blocks on an active constraint only if its rate toward it exceeds this share of the rate's terms. Less is
# float64's rounding.
_RATE_ROUNDING = 1e-12


def _cpu_float64(vector: Tensor) -> Tensor:
    return vector.cpu().double()


@dataclass
class BfgsMatrix(Record):
    """The BFGS matrix B. It is kept in place of its inverse, since the quadratic program needs its Cholesky factor."""

    key = "bfgs_matrix"
    cpu_fields = frozenset({"matrix"})

    matrix: Tensor | None = None

    def at(self, point: Point) -> Tensor:
        if self.matrix is not None:
            return self.matrix
        return torch.eye(len(point.x), dtype=torch.float64, device="cpu") / unit_trial(point, point.gradient)

    def update(self, before: Point, after: Point) -> None:
        s, y = _cpu_float64(after.x - before.x), _cpu_float64(after.gradient - before.gradient)
        matrix, curvature = self.at(before), s.dot(y)
        if self.matrix is None and curvature > 0:
            matrix.fill_diagonal_(float(curvature / s.dot(s)))
        image = matrix @ s
        expected = s.dot(image)
        if not expected > 0:
            return
        if curvature < _POWELL_SHARE * expected:
            y = image.lerp(y, (1 - _POWELL_SHARE) * expected / (expected - curvature))
        self.matrix = matrix + torch.outer(y, y / s.dot(y)) - torch.outer(image, image / expected)


@dataclass
class WorkingSet(Record):
    key = "working_set"

    rows: list[int] = field(default_factory=list)
    """The constraints that were active in the last quadratic program. The next starts from them."""


class _FeasibleEvaluator(Evaluator):
    """Moves a point into the constraints before it calls the closure."""

    def __init__(self, objective: Objective, constraints: Constraints, box: tuple[Tensor, Tensor]) -> None:
        super().__init__(objective)
        self._constraints, self._box = constraints, box

    def examine(self, x: Tensor) -> Point:
        feasible = self._constraints.nearest_feasible(_cpu_float64(x)).to(x).clamp(*self._box)
        return self.objective.evaluate(x if torch.equal(feasible, x) else feasible)

    def with_gradient(self, x: Tensor) -> Point:
        """Outside the constraints the loss counts as infinite."""
        if not self._constraints.holds_at(_cpu_float64(x)):
            return Point(x, math.inf, torch.full_like(x, math.nan))
        return self.objective.evaluate(x.clamp(*self._box))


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

    Example:
        >>> import nnopt, torch
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = nnopt.ActiveSet([x], A=[[-1, -1]], b=[-1])  # x₁ + x₂ ≤ 1
        >>> outcome = nnopt.minimize(optimizer, lambda: (x - 2).square().sum())
        >>> x.round(decimals=6).tolist()
        [0.5, 0.5]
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
        maximize: bool = False,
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

    def _evaluator(self, objective: Objective) -> Evaluator:
        """Build this step's constraints over the trainable weights, and return an evaluator that stays inside them."""
        size, whole = objective.flat.size, FlatView(self._all_params)
        rows, bounds, equalities, _ = self._given
        needed = torch.float64.itemsize * (5 * size + 4 * len(rows)) * size
        what, way_out = f"ActiveSet on {size:,} parameters", "use LBFGS with a penalty, which is matrix-free"
        require_memory(needed, self._options["memory_budget"], what, way_out)
        rows = torch.nn.functional.pad(rows, (0, whole.size - rows.shape[1]))
        if (trained := whole.mask([param.requires_grad for param in whole.params])) is not None:
            bounds = bounds - rows @ _cpu_float64(whole.read() * (1 - trained))
            rows = rows[:, trained.cpu() > 0]
        self._constraints = Constraints(rows, bounds, equalities, objective.flat.eps)
        self._box = self._constraints.box(objective.start)
        return _FeasibleEvaluator(objective, self._constraints, self._box)

    def _moved(self, x: Tensor, step: Tensor) -> Tensor:
        return exact_sum(x, step, torch.finfo(step.dtype).eps).clamp_(*self._box)

    def _stopping_rule(self, objective: Objective) -> StoppingRule:
        rule = super()._stopping_rule(objective)
        rule.is_solution = self._meets_kkt_conditions
        return rule

    def _active_normals(self, point: Point) -> Tensor | None:
        normals = self._constraints.rows[self._constraints.slacks(_cpu_float64(point.x)) == 0]
        return normals[normals.any(1)] if normals.any() else None

    def _meets_kkt_conditions(self, point: Point) -> bool:
        """Return whether the point meets the KKT conditions, and set the multipliers and their stats."""
        constraints, x, gradient = self._constraints, _cpu_float64(point.x), _cpu_float64(point.gradient)
        multipliers = constraints.multipliers(x, gradient)
        self.equality_multipliers, self.multipliers = multipliers.to(point.x).tensor_split(
            [constraints.equalities]
        )
        unexplained = largest(gradient - multipliers @ constraints.rows)
        self.stats["kkt_residual"] = max(unexplained, largest(constraints.violations(x)))
        self.stats["active_constraints"] = int((constraints.slacks(x) == 0).sum())
        is_exact = unexplained <= _KKT_ROUNDING * constraints.eps * largest(
            gradient
        ) and constraints.holds_at(x)
        return is_exact or self.stats["kkt_residual"] <= (self._options["tolerance_grad"] or 0)

    def _forget(self) -> bool:
        record = self._records[BfgsMatrix]
        had_matrix = record.matrix is not None
        record.reset()
        return had_matrix

    def _attempt(self, objective: Objective, point: Point) -> Point | Status:
        constraints, x = self._constraints, _cpu_float64(point.x)
        free = constraints.rows.any(0) | (True if point.mask is None else point.mask.cpu() > 0)
        rows, slacks = constraints.rows[:, free], constraints.slacks(x)
        # With B = LLᵀ and u = Lᵀd + L⁻¹g, the quadratic program asks for the shortest feasible u.
        lower, failure = torch.linalg.cholesky_ex(self._records[BfgsMatrix].at(point)[free][:, free])
        solved = torch.linalg.solve_triangular(
            lower, torch.cat([_cpu_float64(point.gradient)[None, free], rows]).T, upper=False
        )
        scaled_gradient, scaled_rows = solved[:, 0], solved[:, 1:].T
        if failure:
            return Status.SEARCH_FAILED
        working = self._records[WorkingSet]
        guess = [row for row in working.rows if row < len(rows)]
        found = shortest_feasible(
            scaled_rows, scaled_rows @ scaled_gradient - slacks, constraints.equalities, math.inf, guess
        )
        if found is None:
            return Status.SEARCH_FAILED
        working.rows = found.active
        step = torch.linalg.solve_triangular(lower.T, (found.vector - scaled_gradient)[:, None], upper=True)[
            :, 0
        ]
        # That difference cancels near a solution, so the step is put back exactly onto its constraints.
        touching = slacks == 0
        gaps = (constraints.bounds - constraints.rows @ x).masked_fill(touching, 0) - rows @ step
        order = found.active + sorted(
            {*range(len(rows))} - {*found.active}, key=lambda i: i >= constraints.equalities
        )
        exact = len({*found.active, *range(constraints.equalities)})
        if (
            correction := shortest_feasible(rows[order], gaps[order], exact, math.inf, range(exact))
        ) is not None:
            step += correction.vector
            # If it was all rounding, a search would blow that up.
            if step.norm() < _ALL_ROUNDING * correction.vector.norm():
                return Status.STALLED
        rates = rows @ step
        blocking = ~touching & (rates < 0)
        blocking |= touching & (rates < -_RATE_ROUNDING * (rows.abs() @ step.abs()))
        limit = max(1.0, (slacks / -rates)[blocking].min().item()) if blocking.any() else math.inf
        direction = torch.zeros_like(x).masked_scatter_(free, step).to(point.x)
        normal = ((found.multipliers * touching) @ constraints.rows).to(point.x)
        unmasked: Point = Point(point.x, point.loss, point.gradient)  # a constraint may move an unused weight
        return self._search(Ray(objective, unmasked, direction, limit, normal, self._moved))

    def _learn(self, before: Point, after: Point) -> None:
        self._records[BfgsMatrix].update(before, after)
