"""The damped step within bounds, by an active-set method on the model.

The weights whose bounds bind are pinned, and the model is solved for the others. Those that then leave the box are
pinned where they leave it, and it is solved again. A pin is a steep penalty, which every solver can take. Of the steps
on the way, each projected onto the box, the one that the model likes best is taken.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nnopt.core.box import Box
from nnopt.least_squares.model.linearizer import ModelPoint
from nnopt.least_squares.solvers.interface import Factorization, Shift, Solver

_PIN_POWER = 0.75  # of 1/eps: a pin's curvature over the model's, which leaves the weight no room to speak of


class BoundedStep(NamedTuple):
    factorization: Factorization
    step: Tensor
    slope: float
    curvature: float
    """gᵀs and sᵀ(JᵀJ + W)s."""

    @property
    def decrease(self) -> float:
        return -self.slope - self.curvature / 2


def step_in_box(box: Box, point: ModelPoint, shift: Shift) -> BoundedStep | None:
    """None if rounding has made the solve fail, or if the bounds leave nothing of its decrease."""
    solver = point.curvature.solver
    is_pinned, pins = point.is_bound, torch.zeros_like(solver.gradient)
    steepness = (solver.trace + shift) / torch.finfo(pins.dtype).eps ** _PIN_POWER
    found, is_inside = [], False
    for _ in range(solver.most_solves):
        if is_pinned.any():
            pull = torch.where(is_pinned, -solver.gradient - steepness * pins, 0)
            factorization = solver.with_added_gradient(pull).factor(shift + is_pinned.to(pins) * steepness)
        else:
            factorization = solver.factor(shift)
        if factorization is None or not factorization.step.isfinite().all():
            break
        step = point.masked(torch.where(is_pinned, pins, factorization.step))
        clipped = box.clipped(point.x, step)
        found.append(_measured(solver, factorization, clipped))
        is_inside = torch.equal(clipped, step)
        if is_inside:
            break
        is_pinned, pins = is_pinned | (clipped != step), clipped
    best = max(found, key=lambda each: each.decrease, default=None)
    is_unclipped = is_inside and len(found) == 1
    return best if best is not None and (best.decrease > 0 or is_unclipped) else None


def _measured(solver: Solver, factorization: Factorization, step: Tensor) -> BoundedStep:
    return BoundedStep(factorization, step, solver.gradient.dot(step).item(), solver.curvature_along(step))
