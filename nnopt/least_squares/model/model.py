"""The finished Gauss-Newton model at one point, and what is remembered for the next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import SupportsFloat

import torch
from torch import Tensor

from nnopt.core.point import Point
from nnopt.core.records import Record
from nnopt.least_squares.jacobian.costs import Costs
from nnopt.least_squares.model.paths import Paths
from nnopt.least_squares.solvers.interface import Solver
from nnopt.least_squares.solvers.plan import Size


@dataclass(frozen=True)
class GaussNewtonModel:
    """The quadratic model of the loss at one point, and what was learnt of the loss while it was built."""

    solver: Solver
    is_approximate: bool
    """Whether the solver holds only an estimate of JᵀJ."""
    residuals: int
    """The number of residuals on all ranks."""
    used: frozenset[int]
    """The indices of the parameters that the loss depends on."""
    weights: int
    """The number of weights in those parameters."""
    mask: Tensor | None
    """It is 1 for those weights and 0 for the others. None stands for ones."""
    fast_share: float
    """The share of the weights whose columns of J did not take the general path."""
    written_height: SupportsFloat
    """The closure's loss above its natural zero. No constant in the loss changes it."""
    height_of_squares: SupportsFloat
    """The part of it that an energy's load does not change."""
    is_energy: bool
    """Whether a part of the loss is linear or concave in the network's outputs."""
    paths: Paths
    size: Size
    term_shapes: Sequence[torch.Size]
    outer_scales: Mapping[int, Tensor]
    """The scale of each term under a function of the whole loss, such as the root of an RMSE, by its number."""
    is_chunked: bool
    """Whether the closure handed over its loss in several chunks, on any rank."""


ModelPoint = Point[GaussNewtonModel]


@dataclass
class Linearization(Record):
    """What earlier iterations have shown about how the next model must be built."""

    key = "linearization"

    needs_precision: bool = False
    """Whether the damping is too small for the normal equations in the parameters' dtype."""
    unfuses: bool = False
    """Whether fused kernels are turned off, because the closure has a recurrent layer whose products they hide."""
    keeps_branches: bool = False
    """Whether the closure runs under `KeepingBranches`, because its loss looked linear without that."""
    rows: int = 0
    width: int = 0
    terms: int = 0
    costs: list[float] = field(default_factory=list)
    """The `Size` of the last Jacobian."""
    has_warned: bool = False
    """Whether the user has been warned of a slow Jacobian."""
    is_on_minibatches: bool = False
    """Whether the loss has changed before it was minimised."""
    height: float = 0.0
    """The height of what is minimised above its natural zero, where this iteration began."""
    added_height: float = 0.0
    """What an adjustment's lasting weights add to the closure's loss, at the newest model."""
    fitted_height: float = 0.0
    """The height of the closure's loss with such weights, where the last iteration ended."""
    fitted_squares: float | None = None
    """The part of it that the load does not change, if the loss is an energy that has changed before."""

    @property
    def size(self) -> Size:
        return Size(self.rows, self.width, terms=self.terms, costs=Costs(*self.costs))

    def note_size(self, size: Size) -> None:
        self.rows, self.terms = size.rows, size.terms
        if size.width:  # a matrix-free solve does not look at the structure
            self.width, self.costs = size.width, list(size.costs)
