"""A round of L-BFGS steps in the place of one of Marquardt's, for problems whose Jacobian is dear.

The initial matrix of L-BFGS is the inverse of the `preconditioner`, and each step costs about one call of the closure.
The curvature of a network turns as the weights move, so a round is short, and its pairs are dropped with it. Hybrids of
this kind go back to Dennis, Gay and Welsch, "An adaptive nonlinear least-squares algorithm", 1981.
"""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from nnopt.core.method import Group
from nnopt.core.objective import BudgetSpent
from nnopt.core.point import Point
from nnopt.core.records import Record, Records
from nnopt.core.refusal import Refusal
from nnopt.core.status import Status
from nnopt.least_squares.loss.objective import ResidualObjective
from nnopt.least_squares.model.model import GaussNewtonModel
from nnopt.least_squares.solvers.interface import Solution
from nnopt.least_squares.solvers.preconditioner import PreconditionerSolution, PreconditionerSolver, Sampling
from nnopt.least_squares.solvers.sketch_size import Sketching
from nnopt.least_squares.step.damped import is_new_problem
from nnopt.least_squares.step.damping import Damping
from nnopt.least_squares.step.interface import SearchingStrategy
from nnopt.line_search.ray import Ray, Retreat
from nnopt.line_search.wolfe import Wolfe
from nnopt.quasi_newton.history import CurvatureHistory

INNER_STEPS, _LEAST_STEPS = 30, 2
_FIRST_GAIN = 0.02  # the first trial of a round aims to remove this share of the loss
_USED_SHARE = 0.6  # λ is steered to where the effective dimension is this share of the sample's rows
_STEERING = 8  # an error of an eighth in that share doubles or halves λ
_SINGULAR_GROWTH = 10
_RESCALING = 4  # the initial matrix is rescaled after every so many steps, which takes one more use of it
_LEAST_EVALUATIONS = 10  # a smaller max_eval leaves a round too few steps to pay for its preconditioner


@dataclass
class Preconditioning(Record):
    key = "preconditioning"

    damping: float = 1.0
    """The preconditioner's λ, as a share of the mean square of its rows."""
    boldness: float = 1.0
    """On minibatches, a round has only this share of its steps and of its effective dimension."""


class QuasiNewtonStrategy(SearchingStrategy):
    name = "quasi_newton"

    @classmethod
    def applies(cls, model: GaussNewtonModel, options: Group) -> bool:
        return isinstance(model.solver, PreconditionerSolver)

    @classmethod
    def is_allowed(cls, objective: ResidualObjective, options: Group) -> bool:
        """Whether these options allow such steps. It raises if they ask for them, and also rule them out."""
        obstacles = {
            f'solver="{options["solver"]}"': options["solver"] != "auto",
            "bounds": objective.box is not None,
            "several ranks": objective.ranks.count > 1,
            f"a max_eval below {_LEAST_EVALUATIONS}": objective.remaining < _LEAST_EVALUATIONS,
            objective.needs_own_steps: True,
        }
        obstacle = next((name for name, holds in obstacles.items() if holds), None)
        wanted = options.get("strategy", "auto")  # a pickle of an earlier release lacks it
        if obstacle and wanted == cls.name:
            raise Refusal(
                f'strategy="{cls.name}" does not work with {obstacle}; use strategy="auto", or LBFGS'
            )
        return not obstacle and wanted in ("auto", cls.name)

    @classmethod
    def note_new_loss(cls, records: Records, point: Point) -> None:
        record = records[Preconditioning]
        if is_new_problem(records):
            record.reset()
        else:
            boldness = record.boldness * math.exp(-records[Damping].overfit)
            record.boldness = min(max(boldness, _LEAST_STEPS / INNER_STEPS), 1.0)

    def _search(self) -> tuple[Solution, Point] | Status:
        if (solution := self._factored()) is None:
            return Status.SEARCH_FAILED
        point, history = (
            self._point.without_curvature(),
            CurvatureHistory().with_capacity(INNER_STEPS),
        )
        slope = point.gradient.dot(solution.step).item()
        if not slope < 0:
            return Status.STALLED
        scale, steps = 2 * _FIRST_GAIN * self._height / -slope, 0
        # lr is the fraction of the way that is gone: fewer steps, and only a part of the last.
        wanted = self._lr * round(self._records[Preconditioning].boldness * INNER_STEPS)
        while steps < wanted:
            direction = -history.matvec(point.gradient, partial(_initial, solution, scale))
            try:
                reached = self._along(point, direction, min(wanted - steps, 1))
            except BudgetSpent:
                if not steps:
                    raise
                break
            if isinstance(reached, Status):
                if not steps:
                    return reached
                break
            s, y = reached.x - point.x, reached.gradient - point.gradient
            if history.add(s, y) is not None and steps % _RESCALING == 0:
                scale = (s.dot(y) / y.dot(solution.precondition(y))).item()
            point, steps = reached, steps + 1
        solution.inner_steps = self.stats["quasi_newton_steps"] = steps
        self._prepare_damped_steps()
        return solution, point

    def _along(self, start: Point, direction: Tensor, fraction: float) -> Point | Status:
        ray = Ray(self._objective, start, direction)
        reached = ray.search(Wolfe(), 1.0, Retreat()) if ray.descends else ray.why_no_descent()
        if fraction == 1 or isinstance(reached, Status):
            return reached
        between = self._objective.evaluate(start.x.lerp(reached.x, fraction))
        return between if between.finite and between.loss <= start.loss else Status.SEARCH_FAILED

    def _prepare_damped_steps(self) -> None:
        """LM's own steps may take over next. They start from the preconditioner's λ, since each trial is dear."""
        damping, sketching = self._records[Damping], self._records[Sketching]
        share = self._records[Preconditioning].damping * self._point.curvature.weights / self._solver.order
        damping.next, damping.has_ended = min(share, damping.next or share), False
        sketching.buckets = max(sketching.buckets, self._solver.order)

    def _factored(self) -> PreconditionerSolution | None:
        """Factor the preconditioner, and steer the next λ."""
        solver, record = self._solver, self._records[Preconditioning]
        assert isinstance(solver, PreconditionerSolver)
        if not 0 < solver.mean_square < torch.inf:
            return None
        while (solution := solver.factor(record.damping * solver.mean_square)) is None:
            record.damping *= _SINGULAR_GROWTH
        self._records[Sampling].note_dimension(solution.effective_dimension)
        excess = solution.effective_dimension / solver.order - record.boldness * _USED_SHARE
        record.damping *= 2 ** (_STEERING * excess)
        return solution


def _initial(solution: PreconditionerSolution, scale: float, vector: Tensor) -> Tensor:
    return scale * solution.precondition(vector)
