"""What the normal equations and QR share: a triangle with a row for each weight, into which all rows are summed."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nnopt.core.ranks import Ranks
from nnopt.least_squares.jacobian.blocks import Block
from nnopt.least_squares.jacobian.interface import Jacobian
from nnopt.least_squares.solvers.interface import (
    Assembler,
    Completion,
    Departure,
    Penalty,
    Shift,
    Solution,
    Solver,
)
from nnopt.least_squares.solvers.plan import Request, Size, SolvePlan, dense_plan, precise_plan
from nnopt.least_squares.solvers.triangular import cholesky_solve, inverse_diagonal


class Rows(NamedTuple):
    """This rank's rows of J. If there was no room to hold them, the closure makes them again."""

    visit: Callable[[Callable[[Block], None]], None]
    """Hands each block to a function."""
    evaluations: int
    """The calls of the closure that a visit costs."""
    ranks: Ranks


class TriangularSolution(Solution):
    """A step, and the triangle R with RᵀR = JᵀJ + W + shift."""

    def __init__(self, root: Tensor, step: Tensor, rows: Rows) -> None:
        super().__init__(step)
        self.root, self._rows = root, rows
        self.correction_evaluations = rows.evaluations

    def correction(self, departure: Departure) -> Tensor:
        pulled_back = torch.zeros_like(self.step)  # Jᵀd

        def add(block: Block) -> None:
            pulled_back.add_(block.rmatvec(departure.in_rows_of(block)))

        self._rows.visit(add)
        return cholesky_solve(self.root, -self._rows.ranks.mean(pulled_back))


class ParameterSpaceSolver(Solver):
    def __init__(self, data_gradient: Tensor, penalty: Penalty | None, rows: Rows) -> None:
        super().__init__(data_gradient, penalty, len(data_gradient))
        self._rows = rows

    def shortest_step(self, cutoff: float) -> Solution:
        """A singular value may be small only because of the units, so columns of one length judge the rank."""
        step, rank = self._pseudo_step(cutoff, torch.ones_like(self.gradient))
        if rank < self.order:
            lengths = self.diagonal.sqrt()
            equilibrated, true_rank = self._pseudo_step(cutoff, lengths.masked_fill_(lengths == 0, 1))
            step = equilibrated if true_rank > rank else step
        return Solution(step)

    @abstractmethod
    def _pseudo_step(self, cutoff: float, lengths: Tensor) -> tuple[Tensor, int]:
        """The step of least norm once each column is divided by its length, and the rank that the cutoff leaves."""

    def effective_parameters(self, shift: Shift) -> float | None:
        solution = self.factor(shift)
        if not isinstance(solution, TriangularSolution):
            return None
        return self.order - (inverse_diagonal(solution.root) * self._with_penalty(shift)).sum().item()


class SummingAssembler(Assembler):
    """Sums the rows of [J | r] block by block, so that the memory does not depend on their number."""

    _total: Tensor | None = None

    @classmethod
    def plan(cls, request: Request, size: Size) -> SolvePlan:
        weights = request.weights
        plan = dense_plan(request, weights, 0, cost=size.rows * weights**2 + weights**3 / 3)
        rows_fit = precise_plan(request, 0, size.rows * size.width, 0).memory <= request.memory_budget / 2
        # A closure comes in chunks because its rows are too many to hold.
        return plan._replace(keeps_rows=rows_fit and size.chunks <= 1)

    @abstractmethod
    def _summed(self, total: Tensor | None, block: Block) -> Tensor: ...

    @abstractmethod
    def _solver(self, total: Tensor, penalty: Penalty | None, rows: Rows) -> Solver: ...

    def adopt(self, blocks: Sequence[Block], plan: SolvePlan) -> None:
        self.blocks = [block.to(plan.dtype) for block in blocks]
        for block in self.blocks:
            self._total = self._summed(self._total, block)

    def add(self, jacobian: Jacobian, plan: SolvePlan) -> None:
        if not plan.keeps_rows:
            self.blocks = []
        for block in jacobian.blocks(plan.dtype, self._options["memory_budget"], streaming=True):
            self._total = self._summed(self._total, block)
            if plan.keeps_rows:
                self.blocks.append(block)

    def finish(self, plan: SolvePlan, completion: Completion) -> Solver:
        if self._total is None:  # the loss is a penalty alone, or this rank has no rows
            nothing = torch.zeros(1, 1, dtype=plan.dtype, device=self._flat.device)
            self._total = self._summed(None, Block([], nothing, self._flat.size, []))
        return self._solver(self._total, completion.penalty, self._rows(plan, completion))

    def _rows(self, plan: SolvePlan, completion: Completion) -> Rows:
        held, budget = self.blocks, self._options["memory_budget"]

        def visit_held(take: Callable[[Block], None]) -> None:
            for block in held:
                take(block)

        def visit_remade(take: Callable[[Block], None]) -> None:
            def take_term(jacobian: Jacobian) -> None:
                for block in jacobian.blocks(plan.dtype, budget, streaming=True):
                    take(block)

            completion.relinearization.visit(take_term)

        return Rows(visit_held, 0, self._ranks) if plan.keeps_rows else Rows(visit_remade, 1, self._ranks)
