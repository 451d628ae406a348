"""What a closure method finds out at a point before it takes a step from there."""

from torch import Tensor

from nnopt.core.closure.hooks import suspend_clipping
from nnopt.core.closure.kernels import open_graphs
from nnopt.core.objective import Objective
from nnopt.core.point import Point
from nnopt.core.status import Status
from nnopt.core.stopping import StoppingRule


class Evaluator:
    """Finds the loss and the gradient. It lives for one step; what must last longer goes into a record."""

    has_triangle = False

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def examine(self, x: Tensor) -> Point:
        """All that an iteration needs to know at x."""
        return self.objective.evaluate(x)

    def with_gradient(self, x: Tensor) -> Point:
        """The loss and the gradient, and no more."""
        return self.objective.evaluate(x)

    def triangle(self, x: Tensor) -> tuple[Point, Tensor]:
        """If it `has_triangle`: the point with its gradient, and R of the QR factorisation of [J | r] there."""
        raise NotImplementedError

    def is_complete(self, point: Point) -> bool:
        """Whether an iteration can start from this point, which the last one accepted, without examining it."""
        return True

    def revised(self, point: Point) -> Point:
        """Before each iteration, it may change what is minimised. Returns the point with that loss."""
        return point

    def puts_off_end(self) -> bool:
        """The run has come to rest. Returns True if what is minimised changes now, so that the run must go on."""
        return False

    def asks_to_repeat(self, start: Point, outcome: Point | Status, stopping: StoppingRule) -> bool:
        """Whether to discard an iteration's outcome, and examine its start again.

        An evaluator whose model was only approximate asks for this, so that an approximation never ends a run.
        """
        return False

    def prepare(self) -> None:
        """Change what the closure runs under, for the rest of the step."""


class CurvatureEvaluator(Evaluator):
    """The base of the evaluators that also find `Point.curvature`, from the closure's graph."""

    def is_complete(self, point: Point) -> bool:
        return point.known_curvature is not None

    def prepare(self) -> None:
        open_graphs()
        suspend_clipping(self.objective.flat.params)
