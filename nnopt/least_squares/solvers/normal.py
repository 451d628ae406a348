"""The normal equations (JᵀJ + W + shift)s = −g, by Cholesky: the quickest exact solve for many residuals."""

from torch import Tensor

from nnopt.least_squares.jacobian.blocks import Block
from nnopt.least_squares.solvers.interface import Penalty, Shift, Solution, Solver
from nnopt.least_squares.solvers.parameter_space import (
    ParameterSpaceSolver,
    Rows,
    SummingAssembler,
    TriangularSolution,
)
from nnopt.least_squares.solvers.plan import Request, Size
from nnopt.least_squares.solvers.triangular import cholesky, cholesky_solve, gram_pseudo_solve


class NormalSolver(ParameterSpaceSolver):
    """The model from the upper triangle of [J | r]ᵀ[J | r]."""

    def __init__(self, augmented_gram: Tensor, penalty: Penalty | None, rows: Rows) -> None:
        self._gram = augmented_gram[:-1, :-1]
        super().__init__(augmented_gram[:-1, -1].contiguous(), penalty, rows)

    def factor(self, shift: Shift) -> Solution | None:
        root = cholesky(self._gram, self._with_penalty(shift))
        if root is None:
            return None
        return TriangularSolution(root, cholesky_solve(root, -self.gradient), self._rows)

    def _pseudo_step(self, cutoff: float, lengths: Tensor) -> tuple[Tensor, int]:
        gram = self._gram if self._penalty is None else self._gram + self._penalty.curvature.diag()
        step, rank = gram_pseudo_solve(gram / lengths / lengths[:, None], -self.gradient / lengths, cutoff)
        return step / lengths, rank

    def _image_square(self, step: Tensor) -> float:
        return (2 * step.dot(self._gram.triu(1) @ step) + step.square().dot(self._gram.diagonal())).item()

    def _column_squares(self) -> Tensor:
        return self._gram.diagonal()


class NormalAssembler(SummingAssembler):
    name = "normal"

    @classmethod
    def suits(cls, request: Request, size: Size) -> bool:
        return not cls.plan(request, size).by_qr

    def _summed(self, total: Tensor | None, block: Block) -> Tensor:
        if total is None:
            total = block.residual.new_zeros(block.size + 1, block.size + 1)
        block.add_gram_to(total)
        return total

    def _solver(self, total: Tensor, penalty: Penalty | None, rows: Rows) -> Solver:
        return NormalSolver(self._ranks.mean(total), penalty, rows)
