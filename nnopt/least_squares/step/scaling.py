"""The diagonal matrix D in Levenberg-Marquardt's term λD, which says how long a step is."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from nnopt.core.flat import FlatView, is_small_fit
from nnopt.core.point import Point
from nnopt.core.records import Record
from nnopt.least_squares.model.model import ModelPoint
from nnopt.least_squares.solvers.interface import Shift

_LOOKS = 4  # the units are judged in this many iterations, since a start at or near zero misleads at first
MIXED_UNITS = 1e4  # a larger `spread_of_units` rules out a network
_BOUNDING_SHARE = 50  # with Dᵢ = loss/(50·xᵢ²), λ = 1 moves xᵢ by at most five times its value
_MOST_RAISE = 1000  # Dᵢ is raised by at most this factor, so that a parameter near zero can still leave it
_FAR = 10  # by this factor a column must grow, and a step exceed the residuals, for the step to be taken back


@dataclass
class Scaling(Record):
    key = "scaling"

    column_squares: Tensor | None = None
    """The last D, before it was raised."""
    outrun_squares: Tensor | None = None
    """After a step that was taken back, the diagonal of JᵀJ where it led, for the parameters that it threw."""
    is_switched: bool = False
    """Whether ``"auto"`` found no step with the D that it chose first, and has gone over to the other."""
    has_mixed_units: bool = False
    looks: int = 0
    """The iterations in which the units have been judged."""

    def judge_units(self, point: ModelPoint) -> None:
        """The last verdict stands. Later ones would be wrong, since training ties weights to their columns."""
        if self.looks < _LOOKS:
            solver, self.looks = point.curvature.solver, self.looks + 1
            squares = solver.gradient.square() if solver.cheap_diagonal is None else solver.cheap_diagonal
            self.has_mixed_units = bool(spread_of_units(squares, point.x) > MIXED_UNITS)

    @property
    def is_surely_no_network(self) -> bool:
        return self.has_mixed_units and self.looks == _LOOKS

    def is_by_columns(self, option: str, point: ModelPoint, flat: FlatView) -> bool:
        if option != "auto":
            return option == "jacobian"
        if point.curvature.solver.cheap_diagonal is None:
            return False
        is_small = is_small_fit([flat.shapes[index] for index in point.curvature.used])
        return (is_small or self.has_mixed_units) != self.is_switched

    def matrix(self, point: ModelPoint, height: float, by_columns: bool) -> Shift:
        """The matrix D. Without ``by_columns`` it is the mean diagonal of JᵀJ times I, so that λ has no unit."""
        if by_columns:
            return self._by_columns(point, height)
        return point.curvature.solver.trace / point.curvature.weights

    def _by_columns(self, point: ModelPoint, height: float) -> Tensor:
        """An entry may fall only by half in an iteration.

        Moré's rule, that it never falls, crawls once a column has been huge.
        """
        squares = point.curvature.solver.diagonal
        if self.outrun_squares is not None:
            squares = squares + self.outrun_squares.to(squares)
        if self.column_squares is not None:
            squares = torch.maximum(squares, self.column_squares.to(squares) / 2)
        self.column_squares = squares.clone()
        return by_columns(squares, point.x.to(squares), height)

    def has_outrun(
        self, start: Point, reached: Point, height: float, column_squares: Callable[[Tensor], Tensor]
    ) -> bool:
        """Whether a step `outruns_its_column`, and must be taken again. To find out, a long step costs a Jacobian."""
        step, earlier, self.outrun_squares = reached.x - start.x, self.outrun_squares, None
        if self.column_squares is None or not (step.abs() > _FAR * start.x.abs()).any():
            return False
        after = column_squares(reached.x).to(self.column_squares).nan_to_num_(0, 0)
        # A repeated step is measured against what the last has shown, so the repeats come to an end.
        earlier = torch.zeros_like(after) if earlier is None else earlier.to(after)
        outruns = outruns_its_column(step, self.column_squares.maximum(earlier), after, height)
        if outruns.any():
            self.outrun_squares = torch.where(outruns, after, earlier)
        return self.outrun_squares is not None


def by_columns(squares: Tensor, x: Tensor, loss: float | Tensor) -> Tensor:
    """A D that does not depend on the units of the parameters, from the diagonal of JᵀJ. It also takes a batch.

    A parameter with a small column would hardly be damped, and could be thrown to where it has no effect, for good.
    So its entry is raised to where a step cannot be many times the parameter's value.
    """
    bounding = (loss / _BOUNDING_SHARE / x.square()).nan_to_num_(0, 0)
    return torch.where(squares > 0, bounding.clamp_(squares, _MOST_RAISE * squares), squares.amax(-1, True))


def outruns_its_column(step: Tensor, squares: Tensor, squares_after: Tensor, loss: float | Tensor) -> Tensor:
    """Which parameters a step has thrown far, only because their columns of J were next to nothing before it.

    The column of a round peak's angle is rounding. Nothing at that point shows it, since it may as well be a small
    unit. But after the step the column is far longer, and by that length the step should have changed the residuals
    by many times their size. It also takes a batch.
    """
    return (squares_after > _FAR**2 * squares) & (squares_after * step.square() > _FAR**2 * 2 * loss)


def spread_of_units(squares: Tensor, x: Tensor) -> Tensor:
    """How much the parameters' units differ, from the diagonal of JᵀJ. It is about 1 in a network.

    A change of unit makes a value smaller and its column longer. In a network the two have little to do with each
    other, so the mean of their products is near the product of their means. Zeros tell nothing of a unit. It also
    takes a batch.
    """
    tells = (squares > 0) & (x != 0)
    squares, values = (each * tells / each.amax(-1, True) for each in (squares, x.to(squares).square()))
    return squares.sum(-1) * values.sum(-1) / (tells.sum(-1) * (squares * values).sum(-1))
