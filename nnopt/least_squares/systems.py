"""The Gauss-Newton model at one point, in the forms in which it can be solved.

The model of the loss is gᵀs + ½sᵀ(JᵀJ + W)s, where the diagonal W comes from weight decay.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from nnopt.core.krylov import truncated_cg
from nnopt.core.ranks import Ranks
from nnopt.least_squares.blocks import Block
from nnopt.least_squares.products import Products, irregular

Shift = float | Tensor
"""A diagonal matrix, or a multiple of the identity."""


class Decay(NamedTuple):
    curvature: Tensor
    gradient: Tensor


class System:
    gradient: Tensor
    order: int
    """The size of the dense matrix, or 0 if there is none."""
    holds_graph = False
    """Whether it is spoilt once the parameters move."""
    cg_iterations = 0
    _root: Tensor | None = None
    """The triangular factor behind the last step."""

    def __init__(self, gradient: Tensor, decay: Decay | None, order: int) -> None:
        self.gradient = gradient if decay is None else gradient + decay.gradient
        self._decay, self.order = decay, order

    @cached_property
    def diagonal(self) -> Tensor:
        """Of JᵀJ + W."""
        return (
            self._column_squares() if self._decay is None else self._column_squares() + self._decay.curvature
        )

    @cached_property
    def trace(self) -> float:
        return self.diagonal.sum().item()

    def step(self, shift: Shift) -> Tensor | None:
        """The solution of (JᵀJ + W + shift)s = −g, or None if rounding made that matrix indefinite."""
        self._root = None  # to make room for the next
        return self._solve(shift if self._decay is None else self._decay.curvature + shift)

    def shortest_step(self, cutoff: float) -> Tensor | None:
        """The minimiser of least norm. Singular values below ``cutoff`` of the largest count as zero."""
        raise NotImplementedError

    def correction(self, departure: Tensor) -> Tensor:
        """The change of the last step if the residuals change by d, given Jᵀd; or d itself in residual space."""
        assert self._root is not None
        return _root_solve(self._root, -departure)

    def _column_squares(self) -> Tensor:
        raise NotImplementedError

    def _solve(self, shift: Shift) -> Tensor | None:
        raise NotImplementedError


def _cholesky(upper: Tensor, shift: Shift) -> Tensor | None:
    # In place, on the transpose: that is LAPACK's own layout, so the matrix is copied once and never reordered.
    lower = upper.clone().T
    lower.diagonal().add_(shift)
    _, failure = torch.linalg.cholesky_ex(lower, out=(lower, lower.new_empty((), dtype=torch.int32)))
    return None if failure else lower.T


def _root_solve(upper: Tensor, right: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(upper.T, right[:, None], upper=False)
    return torch.linalg.solve_triangular(upper, half, upper=True)[:, 0]


def _pseudo_solve(values: Tensor, vectors: Tensor, right: Tensor, cutoff: float) -> Tensor:
    """With a symmetric matrix's eigenvalues and eigenvectors."""
    return vectors @ torch.where(values > cutoff * values.max(), right @ vectors / values, 0)


def _gram_solve(upper: Tensor, right: Tensor, cutoff: float) -> Tensor:
    values, vectors = torch.linalg.eigh(upper, "U")
    return _pseudo_solve(
        values, vectors, right, max(cutoff**2, len(upper) ** 0.5 * torch.finfo(upper.dtype).eps)
    )


def _triangle(*rows: Tensor) -> Tensor:
    return torch.linalg.qr(torch.cat(rows), mode="r").R


def _root_of(shift: Shift, like: Tensor) -> Tensor:
    return (torch.zeros_like(like) + shift).sqrt_()


class NormalEquations(System):
    """In parameter space, from the upper triangle of [J | r]ᵀ[J | r]."""

    def __init__(self, gram: Tensor, decay: Decay | None) -> None:
        self._gram = gram[:-1, :-1]
        super().__init__(gram[:-1, -1].contiguous(), decay, len(self._gram))

    @staticmethod
    def accumulate(gram: Tensor | None, block: Block) -> Tensor:
        gram = block.residual.new_zeros(block.size + 1, block.size + 1) if gram is None else gram
        block.add_gram_to(gram)
        return gram

    @staticmethod
    def averaged(gram: Tensor, ranks: Ranks) -> Tensor:
        return ranks.mean(gram)

    def _column_squares(self) -> Tensor:
        return self._gram.diagonal()

    def _solve(self, shift: Shift) -> Tensor | None:
        self._root = _cholesky(self._gram, shift)
        return None if self._root is None else self.correction(self.gradient)

    def shortest_step(self, cutoff: float) -> Tensor:
        gram = self._gram if self._decay is None else self._gram + self._decay.curvature.diag()
        return _gram_solve(gram, -self.gradient, cutoff)


class Orthogonal(System):
    """In parameter space, from the triangle of a QR factorisation of [J | r]. The condition is not squared."""

    def __init__(self, triangle: Tensor, decay: Decay | None) -> None:
        self._triangle = triangle
        super().__init__(triangle[:, -1] @ triangle[:, :-1], decay, triangle.shape[1] - 1)

    @staticmethod
    def accumulate(triangle: Tensor | None, block: Block) -> Tensor:
        triangle = block.residual.new_zeros(0, block.size + 1) if triangle is None else triangle
        for rows in block.augmented():
            triangle = _triangle(triangle, rows)
        return triangle

    @staticmethod
    def averaged(triangle: Tensor, ranks: Ranks) -> Tensor:
        if ranks.count == 1:
            return triangle
        square = torch.nn.functional.pad(triangle, (0, 0, 0, triangle.shape[1] - len(triangle)))
        merged = square[:0]
        for other in ranks.each(square):
            merged = _triangle(merged, other)
        return merged / ranks.count**0.5

    def _column_squares(self) -> Tensor:
        return self._triangle[:, :-1].square().sum(0)

    def _with_rows_of(self, shift: Shift) -> Tensor:
        root = _root_of(shift, self.gradient)
        extra = root.new_zeros(self.order, self.order + 1)
        extra.diagonal().copy_(root)
        if self._decay is not None:
            extra[:, -1] = torch.where(root > 0, self._decay.gradient / root, 0)
        return _triangle(self._triangle, extra)[: self.order]

    def _solve(self, shift: Shift) -> Tensor:
        triangle = self._with_rows_of(shift)
        self._root = triangle[:, :-1]
        return torch.linalg.solve_triangular(self._root, -triangle[:, -1:], upper=True)[:, 0]

    def shortest_step(self, cutoff: float) -> Tensor:
        triangle = self._triangle if self._decay is None else self._with_rows_of(self._decay.curvature)
        left, values, right = torch.linalg.svd(triangle[:, :-1], full_matrices=False)
        return -torch.where(values > cutoff * values[0], triangle[:, -1] @ left / values, 0) @ right


class ResidualSpace(System):
    """For fewer residuals than parameters. With E = W + shift and w the gradient of the weight decay,

    s = −E⁻¹(w + Jᵀ(I + JE⁻¹Jᵀ)⁻¹(r − JE⁻¹w)).
    """

    def __init__(self, block: Block, decay: Decay | None, orthogonal: bool) -> None:
        self._block, self._orthogonal = block, orthogonal
        super().__init__(block.transposed_times(block.residual), decay, len(block.residual))

    def _column_squares(self) -> Tensor:
        return self._block.column_squares()

    def _square(self, weights: Tensor | None) -> Tensor:
        """J·diag(weights)·Jᵀ, or if orthogonal a triangle R of which that is RᵀR."""
        if not self._orthogonal:
            return self._block.kernel(weights)
        triangle = self.gradient.new_zeros(0, self.order)
        for part in self._block.parts:
            for span, dense in part.pieces():
                triangle = _triangle(
                    triangle, (dense if weights is None else dense.mul_(weights[span].sqrt())).T
                )
        return triangle

    @cached_property
    def _plain_square(self) -> Tensor:
        return self._square(None)

    @cached_property
    def trace(self) -> float:
        if self._decay is not None or self._orthogonal:
            return self.diagonal.sum().item()
        return self._plain_square.trace().item()

    def _solve(self, shift: Shift) -> Tensor | None:
        least, most = (shift, shift) if isinstance(shift, float) else map(float, shift.aminmax())
        self._shift = least
        self._weights = None if isinstance(shift, float) or least == most else least / shift
        square = self._plain_square if self._weights is None else self._square(self._weights)
        residual = self._block.residual
        if self._orthogonal:
            self._root = _triangle(square, _root_of(least, residual).diag())
        elif (root := _cholesky(square, least)) is None:
            return None
        else:
            self._root = root
        if self._decay is None:
            return self.correction(residual)
        pull = self._decay.gradient / shift
        return self.correction(residual - self._block.times(pull)).sub_(pull)

    def correction(self, departure: Tensor) -> Tensor:
        return self._step_for(departure, super().correction, self._shift, self._weights)

    def _step_for(
        self, residual: Tensor, solve: Callable[[Tensor], Tensor], shift: float, weights: Tensor | None
    ) -> Tensor:
        """weights·Jᵀy, with y = solve(residual). A long y leaves a rounding error that one refinement removes."""

        def lifted(rows: Tensor) -> Tensor:
            return (
                self._block.transposed_times(rows)
                if weights is None
                else self._block.transposed_times(rows) * weights
            )

        step = lifted(rows := solve(residual))
        return (
            step + lifted(solve(residual + self._block.times(step) + shift * rows))
            if self._orthogonal
            else step
        )

    def shortest_step(self, cutoff: float) -> Tensor | None:
        if self._decay is not None:  # the formula needs a positive diagonal, also where nothing decays
            curvature = self._decay.curvature
            return self._solve(curvature.clamp_min(torch.finfo(curvature.dtype).eps ** 0.5 * curvature.max()))
        if not self._orthogonal:
            return self._block.transposed_times(
                _gram_solve(self._plain_square, -self._block.residual, cutoff)
            )
        _, values, vectors = torch.linalg.svd(self._plain_square, full_matrices=False)
        return self._step_for(
            self._block.residual, lambda r: _pseudo_solve(values**2, vectors.T, -r, cutoff**2), 0.0, None
        )


class MatrixFree(System):
    """Conjugate gradients on products with J and Jᵀ. ``used`` is 1 for each weight in use, and otherwise 0."""

    holds_graph = True

    def __init__(
        self,
        operators: Sequence[Block | Products],
        decay: Decay | None,
        used: Tensor,
        ranks: Ranks,
        max_iter: int,
    ) -> None:
        self._operators, self._used, self._ranks, self._max_iter = operators, used, ranks, max_iter
        gradient = self._mean([operator.transposed_times(operator.residual) for operator in operators])
        super().__init__(gradient, decay, 0)

    def _mean(self, vectors: list[Tensor]) -> Tensor:
        return self._ranks.mean(sum(vectors, torch.zeros_like(self._used)).to(self._used.dtype))

    @cached_property
    def trace(self) -> float:
        """Hutchinson's estimate, from one vector."""
        with self._ranks.agreeing() as total:
            probe = self._used.masked_scatter(self._used > 0, 2**0.5 * irregular(len(self._used), self._used))
            total[0] = sum(operator.times(probe).square().sum().item() for operator in self._operators)
        decay = 0.0 if self._decay is None else self._decay.curvature.sum().item()
        return total[0] / self._ranks.count + decay

    def _solve(self, shift: Shift) -> Tensor | None:
        def product(vector: Tensor) -> Tensor:
            images = [operator.transposed_times(operator.times(vector)) for operator in self._operators]
            return self._mean(images).add_(shift * vector)

        found = truncated_cg(product, self.gradient, torch.finfo(self._used.dtype).eps ** 0.4, self._max_iter)
        self.cg_iterations += found.iterations
        return found.step if math.isfinite(found.decrease) else None

    def shortest_step(self, cutoff: float) -> Tensor | None:
        return self.step(0.0)  # from zero, the iterates never leave the range of the matrix
