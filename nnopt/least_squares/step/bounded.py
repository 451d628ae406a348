"""The damped step within bounds, by an active-set method on the model.

The weights whose bounds bind are pinned, and the model is solved for the others. Those that then leave the box are
pinned where they leave it, and it is solved again. A pin is a steep penalty, which every solver can take. Of the steps
on the way, each projected onto the box, the one that the model likes best is taken.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nnopt.core.box import Box
from nnopt.least_squares.model.model import ModelPoint
from nnopt.least_squares.solvers.interface import Shift, Solution, Solver

# A pin's curvature is the model's times this power of 1/eps, which leaves the weight next to no room.
_PIN_POWER = 0.75


class BoundedStep(NamedTuple):
    solution: Solution
    step: Tensor
    slope: float
    curvature: float
    """The slope is gᵀs, and the curvature is sᵀ(JᵀJ + W)s."""

    @property
    def decrease(self) -> float:
        return -self.slope - self.curvature / 2


def step_in_box(box: Box, point: ModelPoint, shift: Shift) -> BoundedStep | None:
    """The step for this shift. Returns None if the solve fails, or if the bounds leave nothing of its decrease."""
    solver = point.curvature.solver
    is_pinned, pins = point.is_bound, torch.zeros_like(solver.gradient)
    steepness = (solver.trace + shift) / torch.finfo(pins.dtype).eps ** _PIN_POWER
    found, is_inside = [], False
    for _ in range(solver.most_solves):
        if is_pinned.any():
            pull = torch.where(is_pinned, -solver.gradient - steepness * pins, 0)
            solution = solver.with_added_gradient(pull).factor(shift + is_pinned.to(pins) * steepness)
        else:
            solution = solver.factor(shift)
        if solution is None or not solution.step.isfinite().all():
            break
        step = point.masked(torch.where(is_pinned, pins, solution.step))
        clipped = box.clipped(point.x, step)
        found.append(_measured(solver, solution, clipped))
        is_inside = torch.equal(clipped, step)
        if is_inside:
            break
        is_pinned, pins = is_pinned | (clipped != step), clipped
    best = max(found, key=lambda each: each.decrease, default=None)
    is_unclipped = is_inside and len(found) == 1
    return best if best is not None and (best.decrease > 0 or is_unclipped) else None


def _measured(solver: Solver, solution: Solution, step: Tensor) -> BoundedStep:
    return BoundedStep(solution, step, solver.gradient.dot(step).item(), solver.curvature_along(step))
