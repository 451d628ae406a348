"""The damped problem as linear least squares, by QR. It does not square the condition of J.

Nocedal and Wright, Numerical Optimization, section 10.3: the rows √(W + shift) are stacked under the triangle of J.
"""

import torch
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
from nnopt.least_squares.solvers.triangular import qr_triangle, square_root_of


def _triangle_with(triangle: Tensor | None, block: Block) -> Tensor:
    """The triangle of a QR factorisation of [J | r], from that of the earlier rows and a block of new ones."""
    if triangle is None:
        triangle = block.residual.new_zeros(0, block.size + 1)
    for rows in block.augmented():
        triangle = qr_triangle(triangle, rows)
    return triangle


class QRSolver(ParameterSpaceSolver):
    """The model from the triangle of a QR factorisation of [J | r]."""

    def __init__(self, triangle: Tensor, penalty: Penalty | None, rows: Rows) -> None:
        self._triangle = triangle
        super().__init__(triangle[:, -1] @ triangle[:, :-1], penalty, rows)

    def factor(self, shift: Shift) -> Solution:
        triangle = self._with_rows_of(self._with_penalty(shift))
        root = triangle[:, :-1]
        step = torch.linalg.solve_triangular(root, -triangle[:, -1:], upper=True)[:, 0]
        return TriangularSolution(root, step, self._rows)

    def _pseudo_step(self, cutoff: float, lengths: Tensor) -> tuple[Tensor, int]:
        triangle = self._triangle if self._penalty is None else self._with_rows_of(self._penalty.curvature)
        left, values, right = torch.linalg.svd(triangle[:, :-1] / lengths, full_matrices=False)
        is_kept = values > cutoff * values[0]
        return -torch.where(is_kept, triangle[:, -1] @ left / values, 0) @ right / lengths, int(is_kept.sum())

    def _image_square(self, step: Tensor) -> float:
        return (self._triangle[:, :-1] @ step).square().sum().item()

    def _column_squares(self) -> Tensor:
        return self._triangle[:, :-1].square().sum(0)

    def _with_rows_of(self, diagonal: Shift) -> Tensor:
        root = square_root_of(diagonal, self.gradient)
        extra = root.new_zeros(self.order, self.order + 1)
        extra.diagonal().copy_(root)
        if self._penalty is not None:
            extra[:, -1] = torch.where(root > 0, self._penalty.gradient / root, 0)
        return qr_triangle(self._triangle, extra)[: self.order]


class QRAssembler(SummingAssembler):
    name = "qr"

    @classmethod
    def suits(cls, request: Request, size: Size) -> bool:
        return cls.plan(request, size).by_qr

    def _summed(self, total: Tensor | None, block: Block) -> Tensor:
        return _triangle_with(total, block)

    def _solver(self, total: Tensor, penalty: Penalty | None, rows: Rows) -> Solver:
        if self._ranks.count == 1:
            return QRSolver(total, penalty, rows)
        square = torch.nn.functional.pad(total, (0, 0, 0, total.shape[1] - len(total)))
        merged = square[:0]
        for other in self._ranks.each(square):
            merged = qr_triangle(merged, other)
        return QRSolver(merged / self._ranks.count**0.5, penalty, rows)
