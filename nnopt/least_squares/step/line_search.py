"""Gauss-Newton's way to find a step: solve (JᵀJ + damping·I)s = −g once, and search along s."""

import math
from dataclasses import replace

import torch

from nnopt.core.box import Box
from nnopt.core.flat import is_small_fit
from nnopt.core.point import Point
from nnopt.core.records import Records
from nnopt.core.status import Status
from nnopt.least_squares.model.model import Linearization
from nnopt.least_squares.solvers.interface import Penalty, Shift, Solution
from nnopt.least_squares.step.bounded import BoundedStep, step_in_box
from nnopt.least_squares.step.interface import SearchingStrategy
from nnopt.least_squares.step.scaling import Scaling
from nnopt.line_search.ray import Ray, Retreat
from nnopt.line_search.registry import search_of

# The cutoff's share of the largest singular value. Without this limit, a huge float32 problem would cut off them all.
_LARGEST_CUTOFF = 0.5
_ROUNDING_MARGIN = 10  # a damping within this factor of the rounding of JᵀJ needs the precise solve
_MOST_BOUNDED_DAMPINGS, _BOUNDED_GROWTH = 20, 100  # from below any rounding to far above JᵀJ
_LEAST_DAMPINGS = (0, 1, 10, 100, 1000)  # in units of that rounding, tried until the factorisation succeeds


class LineSearchStrategy(SearchingStrategy):
    name = "line_search"

    @classmethod
    def note_new_loss(cls, records: Records, point: Point) -> None:
        records[Retreat].reset()

    def _search(self) -> tuple[Solution, Point] | Status:
        self._damp_outrun_columns()
        objective, point = self._objective, self._point
        if point.box is None and (solution := self._unbounded_step()) is not None:
            ray = Ray(objective, point, solution.step.to(point.x.dtype))
        elif point.box is not None and (bounded := self._bounded_step(point.box)) is not None:
            solution, ray = bounded.solution, Ray.in_box(objective, point, bounded.step.to(point.x.dtype))
        else:
            return Status.SEARCH_FAILED
        outcome = self._along(ray)
        return outcome if isinstance(outcome, Status) else (solution, outcome)

    def _damp_outrun_columns(self) -> None:
        """Parameters that the last step threw far, so that it was taken back, get a damping in this one."""
        scaling, point = self._records[Scaling], self._point
        if scaling.outrun_squares is not None:
            squares = scaling.outrun_squares.to(self._solver.gradient)
            self._solver = self._solver.with_added_penalty(Penalty(squares, torch.zeros_like(squares)))
            self._point = replace(point, known_curvature=replace(point.curvature, solver=self._solver))
        if (
            is_small_fit(self._objective.flat.shapes)
            and (diagonal := self._solver.cheap_diagonal) is not None
        ):
            scaling.column_squares = diagonal.clone()

    def _along(self, ray: Ray) -> Point | Status:
        if (rule := search_of(self._options["line_search_fn"])) is None:
            return ray.plain_step(self._lr)
        return ray.search(rule, self._lr, self._records[Retreat]) if ray.descends else ray.why_no_descent()

    def _unbounded_step(self) -> Solution | None:
        model, solver, eps = self._point.curvature, self._solver, torch.finfo(self._point.x.dtype).eps
        damping = float(self._options["damping"])
        if not math.isfinite(solver.trace):
            return None
        if not damping:
            return solver.shortest_step(min(max(model.residuals, model.weights) * eps, _LARGEST_CUTOFF))

        # A damping that is lost in the rounding of the matrix is raised until it shows.
        self._records[Linearization].needs_precision = damping < _ROUNDING_MARGIN * eps * solver.trace
        for least in _LEAST_DAMPINGS:
            if (solution := solver.factor(max(damping, least * eps * solver.trace))) is not None:
                return solution
        return None

    def _bounded_step(self, box: Box) -> BoundedStep | None:
        """A damping near rounding stands in for the least norm, and grows until a step descends."""
        point, solver = self._point, self._solver
        columns: Shift = solver.trace
        if (diagonal := solver.cheap_diagonal) is not None:
            columns = torch.where(diagonal > 0, diagonal, solver.trace)
        rounding = max(point.curvature.residuals, 1) * torch.finfo(point.x.dtype).eps ** 2
        damping = float(self._options["damping"]) + rounding * columns
        for _ in range(_MOST_BOUNDED_DAMPINGS):
            if (found := step_in_box(box, point, damping)) is not None:
                return found
            damping = damping * _BOUNDED_GROWTH
        return None
