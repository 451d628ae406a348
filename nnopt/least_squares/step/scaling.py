"""The diagonal matrix D in Levenberg-Marquardt's term λD, which says how long a step is."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nnopt.core.flat import FlatView
from nnopt.core.records import Record
from nnopt.least_squares.model.model import GaussNewtonModel, ModelPoint
from nnopt.least_squares.solvers.interface import Shift

_LARGEST_CURVE_FIT = 500  # a model with more weights is taken for a network, whose weights share one unit
_BOUNDING_SHARE = 50  # with Dᵢ = loss/(50·xᵢ²), λ = 1 moves xᵢ by at most five times its value
_MOST_RAISE = 1000  # Dᵢ is raised by at most this factor, so that a parameter near zero can still leave it


@dataclass
class Scaling(Record):
    key = "scaling"

    column_squares: Tensor | None = None
    """The last D, before it was raised."""
    is_switched: bool = False
    """Whether ``"auto"`` found no step with the D that the shapes suggest, and has gone over to the other."""

    def is_by_columns(self, option: str, model: GaussNewtonModel, flat: FlatView) -> bool:
        if option != "auto":
            return option == "jacobian"
        if model.solver.cheap_diagonal is None:
            return False
        matrices = sum(len(flat.shapes[index]) > 1 for index in model.used)
        is_curve_fit = matrices < 2 and model.weights <= _LARGEST_CURVE_FIT
        return is_curve_fit != self.is_switched

    def matrix(self, point: ModelPoint, by_columns: bool) -> Shift:
        """The matrix D. Without ``by_columns`` it is the mean diagonal of JᵀJ times I, so that λ has no unit."""
        if by_columns:
            return self._by_columns(point)
        return point.curvature.solver.trace / point.curvature.weights

    def _by_columns(self, point: ModelPoint) -> Tensor:
        """A D that does not depend on the units of the parameters: the diagonal of JᵀJ, with two safeguards.

        A parameter with a small column would hardly be damped, and could be thrown to where it has no effect, for
        good. So an entry may fall only by half in an iteration. (Moré's rule, that it never falls, crawls once a
        column has been huge.) And it is raised to where a step cannot be many times the parameter's value.
        """
        squares = point.curvature.solver.diagonal
        if self.column_squares is not None:
            squares = torch.maximum(squares, self.column_squares.to(squares) / 2)
        self.column_squares = squares.clone()
        bounding = (abs(point.loss) / _BOUNDING_SHARE / point.x.to(squares).square()).nan_to_num_(0, 0)
        return torch.where(squares > 0, bounding.clamp_(squares, _MOST_RAISE * squares), squares.max())
