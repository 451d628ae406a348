"""Geodesic acceleration: bend a step so that it follows a curved valley.

A trial at x + s shows how far the residuals depart from their linear model, d = r(x + s) − r(x) − Js. The step
v − (JᵀJ + λD)⁻¹Jᵀd, where v is the straight step, cancels that departure. Repeating it adds higher orders. Each
round costs one call of the closure and two triangular solves, and no new factorisation.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from nnopt.core.point import Point
from nnopt.least_squares.loss.chunk import Chunk
from nnopt.least_squares.loss.objective import ResidualObjective
from nnopt.least_squares.loss.reading import reading_mode
from nnopt.least_squares.model.model import ModelPoint
from nnopt.least_squares.solvers.interface import Departure, Shift
from nnopt.least_squares.step.damping import GOOD_RATIO
from nnopt.least_squares.step.interface import Proposal

_MOST_ROUNDS = 8  # by then a new Jacobian gains more than another order
_LONGEST_CORRECTION = 0.4  # beyond this share of the straight step, the expansion does not converge


class _Trial:
    """The loss at x + step, and the gradient of the loss in the tensor of each term."""

    def __init__(self, objective: ResidualObjective, point: ModelPoint, step: Tensor) -> None:
        self._flat, self._expected_shapes = objective.flat, list(point.curvature.term_shapes)
        # One buffer: a small tensor kept from each chunk would stop the allocator from reusing the rest.
        sizes = [shape.numel() for shape in self._expected_shapes]
        self._term_gradients = point.x.new_empty(sum(sizes)).split_with_sizes(sizes)
        self._outer_scales = point.curvature.outer_scales
        self._shapes: list[torch.Size] = []
        self._objective, self.step = objective, step
        if point.box is None:
            x = point.x + point.masked(step.to(point.x.dtype))
        else:
            self.step = point.box.clipped(point.x, step.masked_fill(point.is_bound, 0))
            x = point.box.moved(point.x, point.masked(self.step.to(point.x.dtype)))
        # One graph can wait until it is needed. The graphs of chunks must not pile up.
        self._is_read = point.curvature.is_chunked
        self.x, self.loss = objective.read(x, self._read) if self._is_read else objective.run_and_keep(x)

    def _read(self, chunk: Chunk) -> None:
        with reading_mode(self._flat.device):
            for term in chunk.terms:
                number, shape = len(self._shapes), term.scale.shape
                self._shapes.append(shape)
                if self._expected_shapes[number : number + 1] == [shape]:
                    gradient = term.scale * term.residual
                    # Only the residuals' change counts, not that of their weight.
                    if number in self._outer_scales:
                        gradient *= (self._outer_scales[number] / term.scale).nan_to_num_(0, 0).square_()
                    self._term_gradients[number].copy_(gradient.flatten())

    def term_gradients(self) -> Sequence[Tensor] | None:
        """The gradient in each term, or None if the closure made other terms than at x. Ask before it runs again."""
        if not self._is_read and (kept := self._objective.kept_at(self.x)) is not None:
            self._read(kept.chunk)
            self._is_read = True
        return self._term_gradients if self._shapes == self._expected_shapes else None


def geodesic_acceleration(
    objective: ResidualObjective, point: ModelPoint, proposal: Proposal, lr: float, scaling: Shift
) -> Point:
    """Try lr times a step, and bend it if it gains too little of what was predicted. Returns the best point found."""
    model, ranks, straight = point.curvature, objective.ranks, lr * proposal.step
    predicted_loss = point.loss - proposal.predicted_decrease
    best = _Trial(objective, point, straight)
    for _ in range(_MOST_ROUNDS):
        shortfall = best.loss - predicted_loss
        if not (1 - GOOD_RATIO) * proposal.predicted_decrease < shortfall < math.inf:
            break
        if objective.remaining < proposal.solution.correction_evaluations + 1:
            break
        with ranks.agreeing():
            term_gradients = best.term_gradients()
        if ranks.totals([term_gradients is None])[0] or term_gradients is None:
            break

        correction = proposal.solution.correction(Departure(best.step, term_gradients))
        if correction is None:
            break
        squares = [model.solver.squared_length(each, scaling) for each in (correction, straight)]
        if not 0 < float(squares[0]) <= _LONGEST_CORRECTION**2 * float(squares[1]):
            break
        trial = _Trial(objective, point, straight + correction)
        if not trial.loss < best.loss:
            break
        best = trial
    return Point(best.x, best.loss)
