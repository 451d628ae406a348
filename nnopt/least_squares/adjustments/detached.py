"""Hold fixed, within an iteration, the weights that the closure computes from the residuals and detaches.

Causal, self-balancing and attention weights change from trial to trial, and the gradient knows nothing of that. So a
trial's squares are given the weights that they had where the iteration began, as in iteratively reweighted least
squares. The weights are read from the graph, so it does not matter how they were cut off from it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import SupportsFloat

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


class DetachedWeights(Adjustment):
    """Until it has found any, it looks only at a run's first trial, and at the second trial of an iteration."""

    @classmethod
    def applies(cls, objective: ResidualObjective, groups: Sequence[Group]) -> bool:
        return True

    def __init__(self, objective: ResidualObjective, groups: Sequence[Group], records: Records) -> None:
        super().__init__(objective, groups, records)
        self._record = records[Detaching]
        self._held: dict[int, tuple[Tensor, Tensor]] = {}
        """The scale and the residual of each square at the model's point, by the term's number."""
        self._observed: dict[int, tuple[Tensor, Tensor]] = {}
        self._look_after = -1
        """The count of evaluations at which the next call is looked at."""
        self._findings: list[SupportsFloat] = []

    def begin_model(self) -> None:
        self._held, self._observed = {}, {}

    def observe(self, chunk: Chunk, jacobians: Sequence[Jacobian]) -> None:
        for number, term in enumerate(chunk.written_terms, chunk.first_number):
            if term.origin == SQUARES:
                self._observed[number] = term.scale, term.residual

    def revise(self, point: ModelPoint) -> ModelPoint:
        self._held, self._look_after = self._observed, self._objective.evaluations + self._record.has_looked
        self._record.has_looked = True
        return point

    @property
    def reweights(self) -> bool:
        self._record.is_found |= any(map(float, self._findings))
        self._findings.clear()
        return bool(self._held) and (self._record.is_found or self._objective.evaluations == self._look_after)

    def weights(self, chunk: Chunk) -> Weights:
        weights = {}
        for place, term in enumerate(chunk.written_terms):
            held = self._held.get(chunk.first_number + place)
            if held is None or term.origin != SQUARES or held[0].shape != term.scale.shape:
                continue
            if not (term.scale.is_cpu and torch.equal(held[0], term.scale)):
                weights[place] = self._holding(term, *held)
        return weights

    def _holding(self, term: Term, scale: Tensor, residual: Tensor) -> Tensor:
        """The weights that give a trial's term the held scale.

        Masks, and weights that depend only on a residual's sign, are the branches of a loss, and are left as they are.
        """
        ratio = (scale / term.scale).square_()
        has_changed = (ratio > 0) & ratio.isfinite() & (ratio != 1)
        has_same_sign = (residual * scale).sign() == (term.residual * term.scale).sign()
        is_detached = (has_changed & has_same_sign).any()
        self._findings.append(later(is_detached))
        return torch.where(has_changed & is_detached, ratio, 1)

    def note_new_problem(self) -> None:
        self._record.reset()
