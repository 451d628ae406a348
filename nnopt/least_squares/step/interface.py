"""What the trust-region loop asks of a way to find steps.

The loop tries each `Proposal` of a `StepStrategy`, and tells the strategy whether the loss fell. A new strategy extends
that class, and is named in `strategies`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from nnopt.core.method import Group
from nnopt.core.point import Point
from nnopt.core.records import Records
from nnopt.core.status import Status
from nnopt.core.stopping import Rejection
from nnopt.least_squares.loss.objective import ResidualObjective
from nnopt.least_squares.model.linearizer import ModelPoint
from nnopt.least_squares.solvers.interface import Factorization


class Proposal(NamedTuple):
    factorization: Factorization
    step: Tensor
    x: Tensor
    """Where lr times the step leads."""
    predicted_decrease: float
    is_significant: bool
    """Whether the weights and the loss are fine enough to show the step."""

    def gain_ratio(self, decrease: float) -> float:
        return decrease / self.predicted_decrease if self.predicted_decrease > 0 else 1.0


class StepStrategy(ABC):
    """Lives for one iteration. What must last longer goes into a record."""

    def __init__(self, options: Group, records: Records) -> None:
        self._options, self._records = options, records
        self.status = Status.SEARCH_FAILED
        """Why there is no step, once the proposals have run out."""

    @abstractmethod
    def proposals(self, objective: ResidualObjective, point: ModelPoint) -> Iterator[Proposal]:
        """The steps to try. Each but the first follows `step_rejected`, and the point may have a new model."""

    def trial(self, objective: ResidualObjective, point: ModelPoint, proposal: Proposal) -> Point:
        """The loss where the proposal leads. A strategy may improve the step on the way."""
        return Point(*objective.run_and_keep(proposal.x))

    @abstractmethod
    def step_accepted(self, point: ModelPoint, proposal: Proposal, trial: Point) -> None: ...

    @abstractmethod
    def step_rejected(self, objective: ResidualObjective, rejection: Rejection) -> None: ...

    @abstractmethod
    def note_new_loss(self, point: Point) -> None:
        """A step starts on another batch, or at other weights, than the last one ended."""

    def stats(self) -> dict[str, float]:
        return {}


def proposal_for(
    point: ModelPoint,
    factorization: Factorization,
    step: Tensor,
    predicted_decrease: float,
    lr: float,
    eps: float,
) -> Proposal:
    """``predicted_decrease`` is for lr times the step, and ``eps`` is the precision of the loss."""
    if point.box is None:
        x = point.x.add(point.masked(step.to(point.x.dtype)), alpha=lr)
    else:
        x = point.box.moved(point.x, lr * step.to(point.x.dtype))
    is_significant = not (predicted_decrease <= eps * abs(point.loss) or torch.equal(x, point.x))
    return Proposal(factorization, step, x, predicted_decrease, is_significant)
