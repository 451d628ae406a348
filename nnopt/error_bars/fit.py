"""What a fit's closure shows of its data, chunk by chunk."""

import math

import torch
from torch import Tensor

from nnopt.core.autograd.derivatives import watch_derivatives
from nnopt.core.flat import FlatView
from nnopt.error_bars.doubts import absolute_values, has_kink, other_parameters
from nnopt.error_bars.likelihood import why_no_likelihood
from nnopt.error_bars.points import measured_labels, with_origin_points
from nnopt.least_squares.chooser import jacobians_of
from nnopt.least_squares.jacobian.interface import Jacobian
from nnopt.least_squares.loss.chunk import Chunk
from nnopt.least_squares.loss.reader import UnreadableLoss
from nnopt.least_squares.loss.reading import reading_mode, terms_of
from nnopt.least_squares.loss.tally import Tally
from nnopt.least_squares.loss.terms import CONVEX, LINEAR, ROBUST, Dependence, Loss
from nnopt.least_squares.triangle import Triangle


class Fit:
    """Takes the closure's losses.

    Attributes:
        left_out: the trainable tensors that the loss depends on, and that were not passed.
        false_likelihood: with ``is_absolute``, what the loss is if it is no likelihood.
        is_at_zero_of_abs: whether the loss takes the absolute value of an exact zero.
    """

    def __init__(self, flat: FlatView, is_absolute: bool, memory_budget: float) -> None:
        self._flat, self._is_absolute = flat, is_absolute
        self._differentiated: set[int] = set()
        self.triangle, self.tally = Triangle(flat, memory_budget), Tally()
        self.has_kink = self.is_at_zero_of_abs = False
        self.left_out: list[Tensor] = []
        self.false_likelihood: str | None = None

    def watch_derivatives(self) -> None:
        """For the rest of the scope, note the tensors by which the closure differentiates."""
        watch_derivatives(lambda inputs, _: self._differentiated.update(map(id, inputs)))

    def add(self, loss: Loss) -> None:
        dependence = Dependence(self._flat.params)
        with reading_mode(self._flat.device):
            try:
                jacobians = list(jacobians_of(Chunk(loss, self._flat)))
            except UnreadableLoss:  # it may still be a likelihood
                jacobians = []
                self.tally.origins.add(CONVEX)
            self.left_out += other_parameters(
                loss, dependence, [each.graph for each in jacobians], self._differentiated
            )
            if jacobians:
                self._add_rows(jacobians, _measured_points(loss, dependence))
            if isinstance(loss, Tensor):
                self._note_form(loss, dependence)

    def _add_rows(self, jacobians: list[Jacobian], measured_points: int) -> None:
        """A row of zeros is no degree of freedom, unless it is a measurement that the model meets exactly."""
        tally, triangle = self.tally, self.triangle
        counted, shapes = tally.residuals, [each.graph.term.scale.shape for each in jacobians]
        for jacobian in jacobians:
            before, rows_before = tally.residuals, triangle.nonzero_rows
            tally.add(jacobian.graph.term)
            triangle.add(jacobian)
            tally.residuals = min(tally.residuals, before + triangle.nonzero_rows - rows_before)
        curves = sum(math.prod(shape) // max(shape, default=1) for shape in shapes)
        nonzero = torch.tensor(tally.residuals - counted, device="cpu")
        tally.residuals = counted + int(with_origin_points(nonzero, measured_points, curves))

    def _note_form(self, loss: Tensor, dependence: Dependence) -> None:
        if not self.tally.origins.isdisjoint({ROBUST, CONVEX, LINEAR}):
            self.has_kink |= has_kink(loss, dependence)
            self.is_at_zero_of_abs |= not all(each.all() for each in absolute_values(loss, dependence))
        if self._is_absolute:
            self.false_likelihood = self.false_likelihood or why_no_likelihood(loss, dependence)


def _measured_points(loss: Loss, dependence: Dependence) -> int:
    return sum(
        len(measured_labels(term.edge, (term.scale != 0).long(), is_difference=not term.is_square))
        for term in terms_of(loss, dependence, peels=False)
        if term.label_weights is None and dependence.is_live(term.edge[0])
    )
