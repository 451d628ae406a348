"""Marquardt's step from a sketch, with momentum.

Each sketch sees other combinations of the rows, so the last step holds what this one may have missed. Centring the
damping on a share of it, and not on zero, lets successive sketches add up (Goldshlager, Abrahamsen and Lin, "A
Kaczmarz-inspired approach to accelerate the optimization of neural network wavefunctions", 2024).
"""

from dataclasses import dataclass
from typing import SupportsFloat

from torch import Tensor

from nnopt.core.method import Group
from nnopt.core.point import Point
from nnopt.core.records import Record, Records
from nnopt.least_squares.model.model import GaussNewtonModel
from nnopt.least_squares.solvers.interface import Solution
from nnopt.least_squares.solvers.sketch import SketchSolution, SketchSolver
from nnopt.least_squares.step.damped import DampedStrategy, is_new_problem
from nnopt.least_squares.step.interface import Proposal

_SHARE = 0.5  # a larger share of the last step leaves a plateau sooner, and overshoots at a shock


@dataclass
class Momentum(Record):
    key = "momentum"

    last_step: Tensor | None = None
    """The last step that came from a sketch."""


class SketchedStrategy(DampedStrategy):
    @classmethod
    def applies(cls, model: GaussNewtonModel, options: Group) -> bool:
        return isinstance(model.solver, SketchSolver)

    @classmethod
    def note_new_loss(cls, records: Records, point: Point) -> None:
        if is_new_problem(records):
            records[Momentum].reset()

    def _proposal(self, solution: Solution, step: Tensor, predicted_decrease: SupportsFloat) -> Proposal:
        assert isinstance(solution, SketchSolution)
        last_step = self._records[Momentum].last_step
        if last_step is not None and self._point.box is None:
            # A larger damping does not shorten this part of a step, so each rejection halves it.
            share = _SHARE / 2 ** len(self._search.rejections)
            addition, gain = solution.momentum(share * last_step.to(step))
            if gain > 0:
                step = step + addition
                predicted_decrease = float(predicted_decrease) + self._decrease(-2 * gain, 2 * gain)
        return super()._proposal(solution, step, predicted_decrease)

    def step_accepted(self, proposal: Proposal, trial: Point) -> None:
        super().step_accepted(proposal, trial)
        self._records[Momentum].last_step = trial.x - self._point.x
