"""What the normal equations and QR share: a triangle with a row for each weight, into which all rows are summed."""

from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from nnopt.least_squares.jacobian.blocks import Block
from nnopt.least_squares.jacobian.interface import Jacobian
from nnopt.least_squares.solvers.interface import (
    Assembler,
    Factorization,
    Penalty,
    ResidualChange,
    Shift,
    SolvePlan,
    Solver,
)
from nnopt.least_squares.solvers.triangular import cholesky_solve, inverse_diagonal


class TriangularFactorization(Factorization):
    """RᵀR = JᵀJ + W + shift."""

    def __init__(self, root: Tensor, step: Tensor) -> None:
        super().__init__(step)
        self.root = root

    def correction(self, change: ResidualChange) -> Tensor:
        return cholesky_solve(self.root, -change.pulled_back())


class ParameterSpaceSolver(Solver):
    def effective_parameters(self, shift: Shift) -> float | None:
        factorization = self.factor(shift)
        if not isinstance(factorization, TriangularFactorization):
            return None
        return self.order - (inverse_diagonal(factorization.root) * self._with_penalty(shift)).sum().item()


class SummingAssembler(Assembler):
    """Sums the rows of [J | r] block by block, so that the memory does not depend on their number."""

    _total: Tensor | None = None

    @abstractmethod
    def _summed(self, total: Tensor | None, block: Block) -> Tensor: ...

    @abstractmethod
    def _solver(self, total: Tensor, penalty: Penalty | None) -> Solver: ...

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

    def finish(self, plan: SolvePlan, penalty: Penalty | None, mask: Tensor | None) -> Solver:
        if self._total is None:  # the loss is a penalty alone, or this rank has no rows
            nothing = torch.zeros(1, 1, dtype=plan.dtype, device=self._flat.device)
            self._total = self._summed(None, Block([], nothing, self._flat.size, []))
        return self._solver(self._total, penalty)
