"""Hold fixed, within an iteration, the weights that the closure computes from the residuals and detaches.

Causal, self-balancing and attention weights change from trial to trial, and the gradient knows nothing of that. So a
trial's squares are given the weights that they had where the iteration began, as in iteratively reweighted least
squares. The weights are read from the graph, so it does not matter how they were cut off from it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, SupportsFloat

import torch
from torch import Tensor

from nnopt.core.host import later
from nnopt.core.method import Group
from nnopt.core.records import Record, Records
from nnopt.least_squares.adjustments.interface import Adjustment
from nnopt.least_squares.jacobian.interface import Jacobian
from nnopt.least_squares.loss.chunk import Chunk, Weights
from nnopt.least_squares.loss.objective import ResidualObjective
from nnopt.least_squares.loss.terms import SQUARES, Term
from nnopt.least_squares.model.model import ModelPoint


@dataclass
class Detaching(Record):
    key = "detaching"

    has_looked: bool = False
    is_found: bool = False
    """Whether a trial has had other weights than the point that it came from."""


class _Square(NamedTuple):
    """What is kept of a `Term`, whose graph must be freed."""

    scale: Tensor
    outer_scale: Tensor | None
    residual: Tensor


def _ratio(held: Tensor, trial: Tensor) -> tuple[Tensor, Tensor]:
    """The ratio of the weights, and where they have changed. One that is switched on or off is a mask, and stays."""
    ratio = (held / trial).square_()
    has_changed = (ratio > 0) & ratio.isfinite() & (ratio != 1)
    return ratio.where(has_changed, 1), has_changed


def _holding(held: _Square, trial: Term) -> Tensor:
    """The weights that give a trial's term the held scale, unless the change is that of a loss with branches."""
    own, outer = (each.scale if each.outer_scale is None else each.outer_scale for each in (held, trial))
    ratio, has_changed = _ratio(own, outer)
    # An asymmetric loss changes a weight only together with the residual's sign.
    keeps_sign = (held.residual * own).sign() == (trial.residual * outer).sign()
    weights = ratio.where((has_changed & keeps_sign).any(), 1)
    if trial.outer_scale is None:
        return weights
    # In (w·z − w·y)² the factor on z is a weight too. The slopes of a piecewise linear model take only a few values.
    ratio, has_changed = _ratio(held.scale, trial.scale)
    is_between = has_changed & (ratio > ratio.min()) & (ratio < ratio.max())
    return ratio.where(2 * is_between.sum() > held.scale.count_nonzero(), weights)


class DetachedWeights(Adjustment):
    """Until it has found any, it looks only at a run's first trial, and at the second trial of an iteration."""

    @classmethod
    def applies(cls, objective: ResidualObjective, groups: Sequence[Group]) -> bool:
        return True

    def __init__(self, objective: ResidualObjective, groups: Sequence[Group], records: Records) -> None:
        super().__init__(objective, groups, records)
        self._record = records[Detaching]
        self._held: dict[int, _Square] = {}
        """Each square at the model's point, by the term's number."""
        self._observed: dict[int, _Square] = {}
        self._look_after = -1
        """The count of evaluations at which the next call is looked at."""
        self._findings: list[SupportsFloat] = []

    def begin_model(self) -> None:
        self._held, self._observed = {}, {}

    def observe(self, chunk: Chunk, jacobians: Sequence[Jacobian]) -> None:
        for number, term in enumerate(chunk.written_terms, chunk.first_number):
            if term.origin == SQUARES:
                self._observed[number] = _Square(term.scale, term.outer_scale, term.residual)

    def revise(self, point: ModelPoint) -> ModelPoint:
        self._held, self._look_after = self._observed, self._objective.evaluations + self._record.has_looked
        self._record.has_looked = True
        return point

    @property
    def reweights(self) -> bool:
        return bool(self._held) and (self._record.is_found or self._objective.evaluations == self._look_after)

    def weights(self, chunk: Chunk) -> Weights:
        weights = {}
        for place, term in enumerate(chunk.written_terms):
            held = self._held.get(chunk.first_number + place)
            if held is None or term.origin != SQUARES or held.scale.shape != term.scale.shape:
                continue
            if not (term.scale.is_cpu and torch.equal(held.scale, term.scale)):
                weights[place] = _holding(held, term)
                self._findings.append(later((weights[place] != 1).any()))
        return weights

    def end_call(self) -> None:
        self._record.is_found |= any(map(float, self._findings))
        self._findings.clear()

    def note_new_problem(self) -> None:
        self._record.reset()
