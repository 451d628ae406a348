"""Weight decay ½α‖w‖², with α given by group or chosen by `evidence`."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nnopt.core.method import Group
from nnopt.core.options import nonnegative
from nnopt.core.records import Records
from nnopt.least_squares.adjustments.evidence import Evidence, effective_parameters, update_decay
from nnopt.least_squares.adjustments.interface import Adjustment
from nnopt.least_squares.jacobian.interface import Jacobian
from nnopt.least_squares.loss.chunk import Chunk
from nnopt.least_squares.loss.objective import ResidualObjective
from nnopt.least_squares.loss.tally import Tally
from nnopt.least_squares.model.model import ModelPoint
from nnopt.least_squares.solvers.interface import Penalty


def decay_option(name: str, value: Any) -> float | str:
    if isinstance(value, str):
        if value != "auto":
            raise ValueError(f'{name} must be "auto" or a number in [0, inf), got {value!r}')
        return value
    return float(nonnegative(name, value))


def _options_of(groups: Sequence[Group]) -> dict[Tensor, float | str]:
    return {
        param: decay_option("weight_decay", group.get("weight_decay", 0))
        for group in groups
        for param in group["params"]
    }


def _by_weight(objective: ResidualObjective, values: dict[Tensor, float]) -> Tensor:
    """A vector with each parameter's value, or 0, for all its weights."""
    flat = objective.flat
    vector = torch.zeros(flat.size, dtype=flat.dtype, device=flat.device)
    for param, start, stop in zip(flat.params, flat.offsets, flat.offsets[1:]):
        vector[start:stop] = values.get(param, 0)
    return vector


class GivenDecay(Adjustment):
    """The decay of the groups whose ``weight_decay`` is a number."""

    @classmethod
    def applies(cls, objective: ResidualObjective, groups: Sequence[Group]) -> bool:
        return any(group.get("weight_decay", 0) not in (0, "auto") for group in groups)

    def __init__(self, objective: ResidualObjective, groups: Sequence[Group], records: Records) -> None:
        super().__init__(objective, groups, records)
        given = {
            param: option for param, option in _options_of(groups).items() if not isinstance(option, str)
        }
        self._decay = _by_weight(objective, given)

    @property
    def decay(self) -> Tensor:
        return self._decay


class ChosenDecay(Adjustment):
    """The decay of the groups with ``"auto"``, which is chosen before each iteration."""

    @classmethod
    def applies(cls, objective: ResidualObjective, groups: Sequence[Group]) -> bool:
        return any(group.get("weight_decay") == "auto" for group in groups)

    def __init__(self, objective: ResidualObjective, groups: Sequence[Group], records: Records) -> None:
        super().__init__(objective, groups, records)
        self._is_chosen = _by_weight(
            objective, {param: option == "auto" for param, option in _options_of(groups).items()}
        )
        self._evidence = records[Evidence]
        self.begin_model()
        objective.needs_own_steps = 'weight_decay="auto"'

    @property
    def decay(self) -> Tensor:
        return self._evidence.decay * self._is_chosen

    @property
    def stats(self) -> dict[str, float]:
        evidence = self._evidence
        return {"weight_decay": evidence.decay, "effective_parameters": evidence.effective_parameters}

    def begin_model(self) -> None:
        self._tallies = defaultdict[str, Tally](Tally)

    def observe(self, chunk: Chunk, jacobians: Sequence[Jacobian]) -> None:
        """The noise is that of the loss as it is written, on which the run will end."""
        for name, term, jacobian in zip(chunk.identities, chunk.written_terms, jacobians):
            if jacobian.graph.has_rows:
                self._tallies[name].add(term)

    def revise(self, point: ModelPoint) -> ModelPoint:
        model, tallies = point.curvature, self._tallies_of_all_ranks()
        if (parameters := effective_parameters(model.solver)) is None:
            return point
        earlier = self.decay
        used = point.masked(torch.ones_like(point.x))
        update_decay(self._evidence, point.x, used, self._is_chosen, tallies, min(parameters, model.weights))
        change = self.decay - earlier
        addition = point.masked(change).to(model.solver.gradient)
        solver = model.solver.with_added_penalty(Penalty(addition, addition * point.x))
        return dataclasses.replace(
            point,
            loss=self._objective.revalued(point, change.dot(point.x.square()).item() / 2),
            known_gradient=solver.gradient.to(point.x),
            known_curvature=dataclasses.replace(model, solver=solver),
        )

    def _tallies_of_all_ranks(self) -> list[Tally]:
        ranks = self._objective.ranks
        names = sorted({name for names in ranks.gathered([*self._tallies]) for name in names})
        return [self._tallies[name].of_all(ranks) for name in names]

    def puts_off_end(self) -> bool:
        """If the fit ends on what looked like a plateau, α may rise at last, and the run goes on from there."""
        was_waiting, self._evidence.is_waiting = self._evidence.is_waiting, False
        return was_waiting
