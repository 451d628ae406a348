"""The dense linear algebra that the solvers share. Of a symmetric matrix, only the upper triangle is read."""

import torch
from torch import Tensor

from nnopt.core.host import guess
from nnopt.least_squares.solvers.interface import Shift


def cholesky(upper: Tensor, shift: Shift) -> Tensor | None:
    """The upper triangle R with RᵀR = matrix + shift, or None if rounding made that indefinite."""
    # In place, on the transpose: that is LAPACK's own layout, so the matrix is copied once and never reordered.
    lower = upper.clone().T
    lower.diagonal().add_(shift)
    _, failure = torch.linalg.cholesky_ex(lower, out=(lower, lower.new_empty((), dtype=torch.int32)))
    return None if guess(failure, usual=False) else lower.T


def cholesky_solve(root: Tensor, right: Tensor) -> Tensor:
    """(RᵀR)⁻¹·right, for a vector or a matrix."""
    half = torch.linalg.solve_triangular(root.T, right.reshape(len(right), -1), upper=False)
    return torch.linalg.solve_triangular(root, half, upper=True).reshape(right.shape)


def inverse_diagonal(root: Tensor) -> Tensor:
    """The diagonal of (RᵀR)⁻¹."""
    identity = torch.eye(len(root), dtype=root.dtype, device=root.device)
    return torch.linalg.solve_triangular(root, identity, upper=True).square_().sum(1)


def qr_triangle(*rows: Tensor) -> Tensor:
    """R of the QR factorisation of these rows, stacked."""
    return torch.linalg.qr(torch.cat(rows), mode="r").R


def square_root_of(shift: Shift, like: Tensor) -> Tensor:
    """The square root of a shift's diagonal, as a vector."""
    return (torch.zeros_like(like) + shift).sqrt_()


def eigen_solve(values: Tensor, vectors: Tensor, right: Tensor, cutoff: float) -> Tensor:
    """Apply the pseudo-inverse of a symmetric matrix, from its eigenvalues and eigenvectors."""
    return vectors @ torch.where(values > cutoff * values.max(), right @ vectors / values, 0)


def gram_pseudo_solve(gram: Tensor, right: Tensor, cutoff: float) -> tuple[Tensor, int]:
    """Apply the pseudo-inverse of a Gram matrix, and give its rank.

    ``cutoff`` is for J's singular values, and rises to the rounding.
    """
    values, vectors = torch.linalg.eigh(gram, "U")
    least = max(cutoff**2, len(gram) ** 0.5 * torch.finfo(gram.dtype).eps)
    return eigen_solve(values, vectors, right, least), int((values > least * values.max()).sum())
