"""The finished Gauss-Newton model at one point."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from nnopt.least_squares.jacobian.blocks import Block
from nnopt.least_squares.loss.tally import Tally
from nnopt.least_squares.solvers.interface import Solver


class Rows(NamedTuple):
    """This rank's rows of J. If there was no room to hold them, the closure makes them again."""

    visit: Callable[[Callable[[Block], None]], None]
    """Hands each block to a function."""
    evaluations: int
    """The calls of the closure that a visit costs."""


@dataclass(frozen=True)
class GaussNewtonModel:
    solver: Solver
    solver_name: str
    """The plan's. Only `chooser` reads it."""
    rows: Rows
    residuals: int
    """Their number, on all ranks."""
    used: frozenset[int]
    """The indices of the parameters that the loss depends on."""
    weights: int
    """The number of their elements."""
    mask: Tensor | None
    """As in `Point`."""
    fast_share: float
    """Of the weights, those on the layer-wise path."""
    obstacles: Mapping[int, str]
    """What keeps each other parameter off it."""
    width: int
    """As in `plan.Size`."""
    term_shapes: Sequence[torch.Size]
    outer_scales: Mapping[int, Tensor]
    """By their numbers, the scales of the squares under a function such as a root. They differ from point to point."""
    chunks: int
    """How often the closure handed over a loss."""
    tally: Tally | None
    """Only where the evidence chooses the weight decay."""
