"""What a solver offers, and how it is given the Jacobian.

The Gauss-Newton model of the loss at x + s is  loss + gᵀs + ½sᵀ(JᵀJ + W)s,  where the diagonal W comes from a
penalty on the weights. A way to solve it has three parts:

    Assembler  --finish()-->  Solver  --factor(shift)-->  Factorization

The assembler takes the Jacobian term by term, while the closure runs. The solver is the model at one point. A
factorization belongs to one damping, and gives the step.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from nnopt.core.flat import FlatView
from nnopt.core.method import Group
from nnopt.core.ranks import Ranks
from nnopt.least_squares.jacobian.blocks import Block
from nnopt.least_squares.jacobian.interface import Jacobian
from nnopt.least_squares.solvers.sketch_size import SketchReport

Shift = float | Tensor
"""A diagonal matrix, or a multiple of the identity."""


class SolvePlan(NamedTuple):
    """How one model is to be solved. `model.plan` makes it."""

    solver: str
    """A key of `solvers.registry.ASSEMBLERS`."""
    dtype: torch.dtype
    """Of the solve."""
    by_qr: bool = False
    keeps_rows: bool = True
    """Whether there is room to hold J beside the solver's own matrices."""
    buckets: int = 0
    """The rows of a sketch."""
    seed: int = 0
    """Of a sketch's random numbers."""
    is_bounded: Tensor | None = None
    """The weights that have a bound, and so must keep their own coordinates."""


class Penalty(NamedTuple):
    """The terms that are squares of the weights themselves: the diagonal W, and their part of g."""

    curvature: Tensor
    gradient: Tensor


class ResidualChange(Protocol):
    """A change d of all residuals. A solver asks for it in the form that it needs."""

    step: Tensor
    term_gradients: Sequence[Tensor]
    """d is r(x + step) − r(x) − J·step, and at x + step the loss has these gradients in the terms' tensors."""

    def in_rows_of(self, block: Block) -> Tensor: ...

    def pulled_back(self) -> Tensor:
        """Jᵀd."""


class SolveReport(NamedTuple):
    """What a solve cost and found, for the choice of the next solver and for ``stats``."""

    cg_iterations: int = 0
    sketch: SketchReport | None = None

    def stats(self) -> dict[str, float]:
        stats: dict[str, float] = {"cg_iterations": self.cg_iterations}
        if self.sketch is not None:
            stats["effective_dimension"] = self.sketch.effective_dimension
        return stats


_DIRECT_SOLVE = SolveReport()


class Solution:
    def __init__(self, step: Tensor, report: SolveReport = _DIRECT_SOLVE) -> None:
        self.step, self.report = step, report


class Factorization(Solution):
    """The solution of (JᵀJ + W + shift)s = −g, with what it takes to solve for other residuals."""

    def correction(self, change: ResidualChange) -> Tensor | None:
        """How the step changes if the residuals change by d: −(JᵀJ + W + shift)⁻¹Jᵀd. None if it cannot tell."""
        return None

    def momentum(self, last_step: Tensor) -> tuple[Tensor, float] | None:
        """What an approximate step gains from the last one: an addition, and the decrease that it predicts."""
        return None

    def for_next_momentum(self, start: Tensor, end: Tensor) -> Tensor | None:
        """What the next step may use of the one that was taken. None after an exact step, which missed nothing."""
        return None


class Solver(ABC):
    """The model of the mean loss of all ranks. It does not change once it is made."""

    most_solves: ClassVar[int] = 6
    """Of the factorisations that one step within bounds is worth. Further ones change little."""

    def __init__(self, data_gradient: Tensor, penalty: Penalty | None, order: int) -> None:
        self.gradient = data_gradient if penalty is None else data_gradient + penalty.gradient
        self.order = order
        """The size of the dense matrix, or 0 if there is none."""
        self._penalty = penalty

    @property
    def can_solve(self) -> bool:
        """False if it would refuse, for want of a derivative that the user's model does not have."""
        return True

    @abstractmethod
    def factor(self, shift: Shift) -> Factorization | None:
        """None if rounding made JᵀJ + W + shift indefinite."""

    @abstractmethod
    def shortest_step(self, cutoff: float) -> Solution | None:
        """The undamped minimiser of least norm. Singular values below ``cutoff`` of the largest count as zero."""

    @abstractmethod
    def effective_parameters(self, shift: Shift) -> float | None:
        """tr JᵀJ(JᵀJ + W + shift)⁻¹, or an estimate. None as for `factor`."""

    @abstractmethod
    def _image_square(self, step: Tensor) -> float:
        """‖Js‖²."""

    def curvature_along(self, step: Tensor) -> float:
        """sᵀ(JᵀJ + W)s."""
        return self._image_square(step) + float(self.penalty_product(step, step))

    def penalty_product(self, first: Tensor, second: Tensor) -> Tensor | float:
        """firstᵀW·second."""
        return 0.0 if self._penalty is None else first.dot(self._penalty.curvature * second)

    def with_added_penalty(self, addition: Penalty) -> "Solver":
        """It shares the matrices of this one."""
        other = copy.copy(self)
        other._penalty = (
            addition if self._penalty is None else Penalty(*map(torch.add, self._penalty, addition))
        )
        other.gradient = self.gradient + addition.gradient
        return other

    def with_added_gradient(self, addition: Tensor) -> "Solver":
        return self.with_added_penalty(Penalty(torch.zeros_like(addition), addition))

    @abstractmethod
    def _column_squares(self) -> Tensor:
        """The diagonal of JᵀJ."""

    @cached_property
    def diagonal(self) -> Tensor:
        """Of JᵀJ + W."""
        squares = self._column_squares()
        return squares if self._penalty is None else squares + self._penalty.curvature

    @cached_property
    def trace(self) -> float:
        return self.diagonal.sum().item()

    def squared_length(self, step: Tensor, scaling: Shift) -> float:
        """sᵀDs."""
        return step.dot(scaling * step).item()

    @property
    def cheap_diagonal(self) -> Tensor | None:
        """The diagonal of JᵀJ + W in the weights' own coordinates, if that costs next to nothing."""
        return self.diagonal

    def _with_penalty(self, shift: Shift) -> Shift:
        """W + shift."""
        return shift if self._penalty is None else self._penalty.curvature + shift


class Assembler(ABC):
    """Each call gets the plan for the terms seen so far. If that names another solver, a new assembler takes over."""

    reads_layers: ClassVar[bool] = True
    """Whether it takes rows of J, for which a term's graph must be divided into layers and samples."""

    def __init__(self, flat: FlatView, ranks: Ranks, options: Group, plan: SolvePlan) -> None:
        self._flat, self._ranks, self._options = flat, ranks, options
        self.blocks: list[Block] = []
        """The rows that it holds. All of them, if the plan `keeps_rows`: the geodesic correction reads them."""

    @abstractmethod
    def add(self, jacobian: Jacobian, plan: SolvePlan) -> None: ...

    def adopt(self, blocks: Sequence[Block], plan: SolvePlan) -> None:
        """Take over the rows that an earlier assembler held."""
        self.blocks = list(blocks)

    @abstractmethod
    def finish(self, plan: SolvePlan, penalty: Penalty | None, mask: Tensor | None) -> Solver:
        """``mask`` is that of `Point`. All ranks call this together, and it averages over them."""
