"""What a solver offers, and how it is given the Jacobian.

The Gauss-Newton model of the loss at x + s is  loss + gᵀs + ½sᵀ(JᵀJ + W)s,  where the diagonal W comes from a
penalty on the weights. A way to solve it has three parts:

    Assembler  --finish()-->  Solver  --factor(shift)-->  Solution

The assembler says what the solve would cost, and takes the Jacobian term by term while the closure runs. The solver is
the model at one point. A solution belongs to one damping, and holds the step.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol, SupportsFloat

import torch
from torch import Tensor

from nnopt.core.flat import FlatView
from nnopt.core.host import later
from nnopt.core.method import Group
from nnopt.core.ranks import Ranks
from nnopt.core.records import Records
from nnopt.least_squares.jacobian.blocks import Block
from nnopt.least_squares.jacobian.interface import Jacobian
from nnopt.least_squares.solvers.plan import Request, Size, SolvePlan

Shift = float | Tensor
"""A diagonal matrix, or a multiple of the identity."""


class Penalty(NamedTuple):
    """The terms that are squares of the weights themselves: the diagonal W, and their part of g."""

    curvature: Tensor
    gradient: Tensor


class Departure(NamedTuple):
    """How far the residuals depart from their linear model: d = r(x + step) − r(x) − J·step."""

    step: Tensor
    term_gradients: Sequence[Tensor]
    """The loss's gradient in the tensor of each term, at x + step."""

    def in_rows_of(self, block: Block) -> Tensor:
        return block.departure(self.step, self.term_gradients)


class Solution:
    """A step, with what it takes to solve again for other residuals, and what the solve has shown of itself."""

    correction_evaluations = 0
    """The calls of the closure that a `correction` takes."""
    inner_steps = 0
    """The iterations of conjugate gradients, or the steps of L-BFGS, that it took."""
    looks_unsuited = False
    """Whether another approximate solver might do better on this problem."""

    def __init__(self, step: Tensor) -> None:
        self.step = step
        self.stats: dict[str, float] = {"cg_iterations": 0}

    def correction(self, departure: Departure) -> Tensor | None:
        """How the step changes if the residuals change by d: −(JᵀJ + W + shift)⁻¹Jᵀd. None if it cannot tell."""
        return None

    def note_progress(self, progress: float) -> None:
        """The step was taken, and removed this share of the loss. An approximate solver may learn from that."""


class Solver(ABC):
    """The model of the mean loss of all ranks. What it computes does not change once it is made.

    Attributes:
        gradient: g, with the penalty's part.
        order: the size of its dense matrix, or 0 if there is none.
    """

    most_solves: ClassVar[int] = 6
    """The factorisations that one step within bounds is worth. Further ones change little."""

    def __init__(self, data_gradient: Tensor, penalty: Penalty | None, order: int) -> None:
        self.gradient = data_gradient if penalty is None else data_gradient + penalty.gradient
        self.order = order
        self._penalty = penalty

    @abstractmethod
    def factor(self, shift: Shift) -> Solution | None:
        """Solve (JᵀJ + W + shift)s = −g. Returns None if rounding made the matrix indefinite."""

    @abstractmethod
    def shortest_step(self, cutoff: float) -> Solution | None:
        """The undamped minimiser of least norm. Singular values below ``cutoff`` of the largest count as zero."""

    @abstractmethod
    def effective_parameters(self, shift: Shift) -> float | None:
        """tr JᵀJ(JᵀJ + W + shift)⁻¹, or an estimate. Returns None if rounding made the matrix indefinite."""

    @abstractmethod
    def _image_square(self, step: Tensor) -> float:
        """‖Js‖²."""

    @abstractmethod
    def _column_squares(self) -> Tensor:
        """The diagonal of JᵀJ."""

    def curvature_along(self, step: Tensor) -> float:
        """sᵀ(JᵀJ + W)s."""
        return self._image_square(step) + float(self.penalty_product(step, step))

    def penalty_product(self, first: Tensor, second: Tensor) -> Tensor | float:
        """firstᵀW·second."""
        return 0.0 if self._penalty is None else first.dot(self._penalty.curvature * second)

    def with_added_penalty(self, addition: Penalty) -> "Solver":
        """The solver for a larger penalty. It shares the matrices of this one."""
        other = copy.copy(self)
        other._penalty = (
            addition if self._penalty is None else Penalty(*map(torch.add, self._penalty, addition))
        )
        other.gradient = self.gradient + addition.gradient
        return other

    def with_added_gradient(self, addition: Tensor) -> "Solver":
        return self.with_added_penalty(Penalty(torch.zeros_like(addition), addition))

    @cached_property
    def diagonal(self) -> Tensor:
        """The diagonal of JᵀJ + W."""
        squares = self._column_squares()
        return squares if self._penalty is None else squares + self._penalty.curvature

    @cached_property
    def trace(self) -> float:
        """The trace of JᵀJ + W."""
        return float(self._unread_trace)

    @cached_property
    def _unread_trace(self) -> SupportsFloat:
        return later(self.diagonal.sum())

    def ask_for_trace(self) -> None:
        """Let the trace come with the next read from a GPU, if it costs next to nothing."""
        if not self.gradient.is_cpu and self.order:
            _ = self._unread_trace

    def squared_length(self, step: Tensor, scaling: Shift) -> SupportsFloat:
        """sᵀDs."""
        return later(step.dot(scaling * step))

    @property
    def cheap_diagonal(self) -> Tensor | None:
        """The diagonal of JᵀJ + W in the weights' own coordinates, if that costs next to nothing."""
        return self.diagonal

    def _with_penalty(self, shift: Shift) -> Shift:
        """W + shift."""
        return shift if self._penalty is None else self._penalty.curvature + shift


class Setting(NamedTuple):
    """What an assembler is given before the closure runs."""

    flat: FlatView
    ranks: Ranks
    options: Group
    records: Records
    is_on_minibatches: bool = False


class Relinearization(Protocol):
    """A way to get the Jacobian at the model's point again, for one more call of the closure."""

    @property
    def has_moved(self) -> bool:
        """Whether the parameters have moved since the last such call, which invalidates its graph."""

    def visit(self, take: Callable[[Jacobian], None]) -> None:
        """Call the closure, and hand the Jacobian of each term to a function."""


class Completion(NamedTuple):
    """What an assembler is given after the last term."""

    penalty: Penalty | None
    mask: Tensor | None
    """It is 1 for the weights that the loss uses and 0 for the others. None stands for ones."""
    is_bounded: Tensor | None
    """The weights that have a bound, and so must keep their own coordinates."""
    relinearization: Relinearization


class Offer(NamedTuple):
    kind: "type[Assembler]"
    plan: SolvePlan


class Assembler(ABC):
    """Takes the terms' Jacobians. Each call gets the plan for the terms seen so far.

    Attributes:
        blocks: the rows of J that it holds.
    """

    name: ClassVar[str]
    """The value of the option ``solver`` that asks for it."""
    is_approximate: ClassVar[bool] = False
    """Whether it keeps only an estimate of JᵀJ. Such a solver never ends a run."""
    needs_rows: ClassVar[bool] = True
    """Whether it takes rows of J, for which a term's graph must be divided into layers and samples."""
    holds_all_rows: ClassVar[bool] = False
    """Whether `blocks` is all of J, so that another solver can take over when J outgrows this one."""

    @classmethod
    @abstractmethod
    def plan(cls, request: Request, size: Size) -> SolvePlan:
        """How it would solve a model of this size."""

    @classmethod
    def suits(cls, request: Request, size: Size) -> bool:
        """Whether ``solver="auto"`` may take it."""
        return True

    @classmethod
    def offer(cls, request: Request, size: Size) -> Offer:
        return Offer(cls, cls.plan(request, size))

    def __init__(self, setting: Setting, plan: SolvePlan) -> None:
        self._flat, self._ranks, self._options, self._records, self._is_on_minibatches = setting
        self.blocks: list[Block] = []

    @abstractmethod
    def add(self, jacobian: Jacobian, plan: SolvePlan) -> None: ...

    def adopt(self, blocks: Sequence[Block], plan: SolvePlan) -> None:
        """Take over the rows that an earlier assembler held."""
        self.blocks = list(blocks)

    @abstractmethod
    def finish(self, plan: SolvePlan, completion: Completion) -> Solver:
        """Make the solver. All ranks call this together, and it averages over them."""
