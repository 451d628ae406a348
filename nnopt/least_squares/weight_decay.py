"""Weight decay ½α‖w‖², with α given by group or chosen by `evidence`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, SupportsFloat

import torch
from torch import Tensor

from nnopt.core.flat import FlatView
from nnopt.core.host import later
from nnopt.core.method import Group
from nnopt.core.options import nonnegative
from nnopt.core.point import Point
from nnopt.core.records import Record
from nnopt.least_squares.loss.objective import ResidualObjective


def decay_option(name: str, value: Any) -> float | str:
    if isinstance(value, str):
        if value != "auto":
            raise ValueError(f'{name} must be "auto" or a number in [0, inf), got {value!r}')
        return value
    return float(nonnegative(name, value))


@dataclass
class Evidence(Record):
    key = "evidence"

    decay: float = 0.0
    """The α of the groups with ``"auto"``."""
    effective_parameters: float = 0.0
    is_waiting: bool = True
    """Whether α may not rise yet."""
    updates: int = 0
    plateau_square: float = 0.0
    """‖r‖² after the first iteration."""


class WeightDecay:
    """The α of each weight, for the length of one step."""

    def __init__(self, groups: Sequence[Group], flat: FlatView, evidence: Evidence) -> None:
        options = {
            p: decay_option("weight_decay", group.get("weight_decay", 0))
            for group in groups
            for p in group["params"]
        }
        self._given = torch.zeros(flat.size, dtype=flat.dtype, device=flat.device)
        self.is_chosen = torch.zeros_like(self._given)
        for param, start, stop in zip(flat.params, flat.offsets, flat.offsets[1:]):
            if isinstance(option := options[param], str):
                self.is_chosen[start:stop] = 1
            else:
                self._given[start:stop] = option
        self.evidence = evidence

    @property
    def diagonal(self) -> Tensor:
        return self._given + self.evidence.decay * self.is_chosen

    def at(self, x: Tensor) -> float:
        return float(later(self.diagonal.dot(x.square()))) / 2  # this read brings the loss too


class DecayedObjective(ResidualObjective):
    """The closure's loss plus the weight decay."""

    decay: WeightDecay

    def _read(self, x: Tensor, closure_loss: SupportsFloat) -> float:
        decay = self.decay.at(x)
        return super()._read(x, closure_loss) + decay

    def _gradient(self, x: Tensor, grads: list[Tensor | None]) -> tuple[Tensor, Tensor | None]:
        gradient, mask = super()._gradient(x, grads)
        return gradient.addcmul_(self.decay.diagonal, x if mask is None else x * mask), mask

    def closure_loss(self, point: Point) -> float:
        return self.sign * (point.loss - self.decay.at(point.x))
