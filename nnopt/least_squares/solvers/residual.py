"""The solve in residual space, for fewer residuals than weights.

With E = W + shift, and w the gradient of the penalty, the Woodbury identity gives

    s = −E⁻¹(w + Jᵀ(I + JE⁻¹Jᵀ)⁻¹(r − JE⁻¹w)).

The code writes E⁻¹ as weights/λ, where λ is the least entry of E. So the matrix to factor is J·weights·Jᵀ + λI, and
for a multiple of the identity one kernel JJᵀ serves every λ.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, SupportsFloat

import torch
from torch import Tensor

from nnopt.core.host import later
from nnopt.core.refusal import Refusal
from nnopt.least_squares.jacobian.blocks import Block, stacked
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
from nnopt.least_squares.solvers.plan import FEW_WEIGHTS, Request, Size, SolvePlan, dense_plan
from nnopt.least_squares.solvers.triangular import (
    cholesky,
    cholesky_solve,
    eigen_solve,
    gram_pseudo_solve,
    inverse_diagonal,
    qr_triangle,
    square_root_of,
)

PROBES = 8  # this many random vectors give the effective dimension to a few percent


class KernelInverse(NamedTuple):
    block: Block
    solve: Callable[[Tensor], Tensor]
    """Applies (J·weights·Jᵀ + λI)⁻¹."""
    root: Tensor
    """The triangle of that matrix."""
    damping: float
    weights: Tensor | None
    """The entries of λE⁻¹. None stands for ones."""
    refines: bool

    def step_for(self, residual: Tensor, gradient: Tensor | None = None) -> Tensor:
        """−(JᵀJ + E)⁻¹(Jᵀ·residual + gradient)."""
        if gradient is None:
            return self._step_in_row_space(residual)
        pull = gradient / self.damping if self.weights is None else gradient * self.weights / self.damping
        return self._step_in_row_space(residual - self.block.matvec(pull)).sub_(pull)

    def effective_dimension(self, probes: Tensor) -> float:
        """Hutchinson's estimate of tr JᵀJ(JᵀJ + E)⁻¹, from columns of random signs."""
        inverse_trace = float(later((probes * self.solve(probes)).sum())) / probes.shape[1]
        return len(probes) - self.damping * inverse_trace

    def _step_in_row_space(self, residual: Tensor) -> Tensor:
        """weights·Jᵀy. A long y leaves a rounding error there, which one refinement removes."""
        rows = self.solve(-residual)
        step = self._lifted(rows)
        if not self.refines:
            return step
        error = residual + self.block.matvec(step) + self.damping * rows
        return step + self._lifted(self.solve(-error))

    def _lifted(self, rows: Tensor) -> Tensor:
        step = self.block.rmatvec(rows)
        return step if self.weights is None else step * self.weights


class _KernelSolution(Solution):
    def __init__(self, inverse: KernelInverse, step: Tensor) -> None:
        super().__init__(step)
        self._inverse = inverse

    def correction(self, departure: Departure) -> Tensor:
        return self._inverse.step_for(departure.in_rows_of(self._inverse.block))


class ResidualSolver(Solver):
    """The model as one block of rows. With ``by_qr`` the kernel is never formed, only a triangle R whose RᵀR it is."""

    def __init__(self, block: Block, penalty: Penalty | None, by_qr: bool) -> None:
        self._block, self._by_qr = block, by_qr
        super().__init__(block.rmatvec(block.residual), penalty, len(block.residual))

    def factor(self, shift: Shift) -> Solution | None:
        return self._factor(self._with_penalty(shift))

    def _factor(self, diagonal: Shift) -> Solution | None:
        inverse = self.inverse(diagonal)
        if inverse is None:
            return None
        penalty_gradient = None if self._penalty is None else self._penalty.gradient
        return _KernelSolution(inverse, inverse.step_for(self._block.residual, penalty_gradient))

    def inverse(self, diagonal: Shift) -> KernelInverse | None:
        """Factor the matrix for this E. Returns None if rounding made the matrix indefinite."""
        if isinstance(diagonal, Tensor):
            damping, most = map(float, [*map(later, diagonal.aminmax())])
            weights = None if damping == most else damping / diagonal
        else:
            damping, weights = diagonal, None
        kernel = self._plain_kernel if weights is None else self._kernel(weights)
        residual = self._block.residual
        if self._by_qr:
            root = qr_triangle(kernel, square_root_of(damping, residual).diag())
        elif (factored := cholesky(kernel, damping)) is not None:
            root = factored
        else:
            return None
        return KernelInverse(self._block, partial(cholesky_solve, root), root, damping, weights, self._by_qr)

    def shortest_step(self, cutoff: float) -> Solution | None:
        block = self._block
        if self._penalty is not None:  # the formula needs a positive diagonal, also where there is no penalty
            curvature = self._penalty.curvature
            return self._factor(
                curvature.clamp_min(torch.finfo(curvature.dtype).eps ** 0.5 * curvature.max())
            )
        if not self._by_qr:
            return Solution(block.rmatvec(gram_pseudo_solve(self._plain_kernel, -block.residual, cutoff)[0]))
        _, values, vectors = torch.linalg.svd(self._plain_kernel, full_matrices=False)
        solve = partial(eigen_solve, values**2, vectors.T, cutoff=cutoff**2)
        return Solution(
            KernelInverse(block, solve, self._plain_kernel, 0.0, None, refines=True).step_for(block.residual)
        )

    @cached_property
    def _unread_trace(self) -> SupportsFloat:
        if self._penalty is not None or self._by_qr:
            return later(self.diagonal.sum())
        return later(self._plain_kernel.trace())

    def effective_parameters(self, shift: Shift) -> float | None:
        inverse = self.inverse(self._with_penalty(shift))
        if inverse is None:
            return None
        return self.order - inverse.damping * inverse_diagonal(inverse.root).sum().item()

    def _image_square(self, step: Tensor) -> float:
        return self._block.matvec(step).square().sum().item()

    def _column_squares(self) -> Tensor:
        return self._block.column_squares()

    @cached_property
    def _plain_kernel(self) -> Tensor:
        return self._kernel(None)

    def _kernel(self, weights: Tensor | None) -> Tensor:
        """J·weights·Jᵀ, or its triangle."""
        if not self._by_qr:
            return self._block.kernel(weights)
        triangle = self.gradient.new_zeros(0, self.order)
        for part in self._block.parts:
            for span, columns in part.pieces():
                if weights is not None:
                    columns.mul_(weights[span].sqrt())
                triangle = qr_triangle(triangle, columns.T)
        return triangle


class ResidualAssembler(Assembler):
    """Holds the rows in the parameters' dtype, since only their final number tells whether a wider one fits."""

    name = "residual"
    holds_all_rows = True

    @classmethod
    def suits(cls, request: Request, size: Size) -> bool:
        return request.ranks == 1 and size.rows <= request.weights and request.weights > FEW_WEIGHTS

    @classmethod
    def plan(cls, request: Request, size: Size) -> SolvePlan:
        if request.ranks > 1:
            raise Refusal(
                'solver="residual" needs all rows in one process; use solver="auto" with several ranks'
            )
        cost = size.rows**2 * size.width + size.rows**3 / 3
        return dense_plan(request, size.rows, size.rows * size.width, cost)

    def add(self, jacobian: Jacobian, plan: SolvePlan) -> None:
        self.blocks += jacobian.blocks(self._flat.dtype, self._options["memory_budget"], streaming=False)

    def finish(self, plan: SolvePlan, completion: Completion) -> Solver:
        self.blocks = [stacked(self.blocks).to(plan.dtype)]
        return ResidualSolver(self.blocks[0], completion.penalty, plan.by_qr)
