"""What the loop asks of a way to find steps.

The loop tries each `Proposal` of a `StepStrategy`, and tells the strategy whether it was accepted. A new strategy
extends that class, and is listed in `chooser`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, SupportsFloat

import torch
from torch import Tensor

from nnopt.core.host import later
from nnopt.core.method import Group
from nnopt.core.point import Point
from nnopt.core.records import Records
from nnopt.core.status import Status
from nnopt.least_squares.loss.objective import ResidualObjective
from nnopt.least_squares.model.model import GaussNewtonModel, Linearization, ModelPoint
from nnopt.least_squares.solvers.interface import Solution
from nnopt.least_squares.step.averaging import Averaging


class Proposal(NamedTuple):
    solution: Solution
    """The solve that the step came from."""
    step: Tensor
    x: Tensor
    """The weights to which lr times the step leads."""
    predicted_decrease: float
    is_significant: bool
    """Whether the weights and the loss are fine enough to show the step."""

    def gain_ratio(self, decrease: float) -> float:
        return decrease / self.predicted_decrease if self.predicted_decrease > 0 else 1.0


class StepStrategy(ABC):
    """Finds the step of one iteration. What must last longer goes into a record.

    Attributes:
        status: why there is no step, once the proposals have run out.
        stats: its numbers about the accepted step.
    """

    name: ClassVar[str]
    """The value of the option ``strategy`` that asks for it."""

    @classmethod
    def applies(cls, model: GaussNewtonModel, options: Group) -> bool:
        return True

    @classmethod  # noqa: B027
    def note_new_loss(cls, records: Records, point: Point) -> None:
        """A step starts on another batch, or at other weights, than the last one ended."""

    def __init__(
        self, objective: ResidualObjective, point: ModelPoint, options: Group, records: Records
    ) -> None:
        self._objective, self._point, self._options, self._records = objective, point, options, records
        self._solver = point.curvature.solver
        self._height = records[Linearization].height
        self._lr = float(options["lr"]) * records[Averaging].step_factor
        self.status = Status.SEARCH_FAILED
        self.stats: dict[str, float] = {}

    @abstractmethod
    def proposals(self) -> Iterator[Proposal]:
        """The steps to try. Each but the first follows a call of `step_rejected`."""

    def trial(self, proposal: Proposal) -> Point:
        """The point where the proposal leads, with its loss. A strategy may improve the step on the way."""
        return Point(*self._objective.run_and_keep(proposal.x), is_significant=proposal.is_significant)

    def is_acceptable(self, trial: Point) -> bool:
        """Any step is accepted that does not raise the loss."""
        return 0 <= self._point.loss - trial.loss < math.inf

    def step_accepted(self, proposal: Proposal, trial: Point) -> None:  # noqa: B027
        """The iteration ends at the trial point."""

    def step_rejected(self, proposal: Proposal, trial: Point) -> None:  # noqa: B027
        """The next proposal must be a more careful one."""

    def _proposal(self, solution: Solution, step: Tensor, predicted_decrease: SupportsFloat) -> Proposal:
        """The proposal of lr times the step, for which the model predicts this decrease."""
        point = self._point
        if point.box is None:
            x = point.x.add(point.masked(step.to(point.x.dtype)), alpha=self._lr)
        else:
            x = point.box.moved(point.x, self._lr * step.to(point.x.dtype))
        is_still = torch.equal(x, point.x) if x.is_cpu else later((x == point.x).all())
        decrease = float(predicted_decrease)
        is_rounding = decrease <= self._objective.eps * abs(point.loss) or float(is_still)
        return Proposal(solution, step, x, decrease, not is_rounding)


class SearchingStrategy(StepStrategy):
    """A strategy that tries points by itself, and proposes only the one at which its search has ended."""

    _reached: Point

    @abstractmethod
    def _search(self) -> tuple[Solution, Point] | Status:
        """The solve that led the search, and the point that it found. Or the reason why there is none."""

    def proposals(self) -> Iterator[Proposal]:
        found = self._search()
        if isinstance(found, Status):
            self.status = found
            return
        solution, reached = found
        self._reached = reached
        yield Proposal(
            solution, solution.step, reached.x, self._point.loss - reached.loss, reached.is_significant
        )

    def trial(self, proposal: Proposal) -> Point:
        return self._reached

    def is_acceptable(self, trial: Point) -> bool:
        return True
