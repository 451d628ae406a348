"""The eigenvectors of one Kronecker factor.

For a weight matrix with the gradient G, the factor of the rows is a running mean of GGᵀ, and that of the columns one
of GᵀG. Only blocks on a factor's diagonal are kept, so the work for each weight does not grow with the layer's width.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from nnopt.quasi_newton.stochastic.scalars import Scalar, is_known

# A block has at most this many rows. Larger blocks cost more time than they gain.
_LARGEST_BLOCK = 64
# A factor may hold this many numbers, even if its weight matrix has fewer.
_SMALL_FACTOR = 2**13
# A factor keeps this share of its old value in an update.
_FACTOR_MEMORY = 0.95


@dataclass
class Eigenbasis:
    """A block-diagonal Kronecker factor and its eigenvectors.

    The methods act on the rows of a matrix. Both tensors have the shape (blocks, size, size).
    """

    vectors: Tensor
    factor: Tensor
    """The factor in the coordinates of the vectors, where it is nearly diagonal."""

    @classmethod
    def identity(cls, side: int, like: Tensor) -> "Eigenbasis":
        """Return the standard basis and a zero factor for the side of the matrix ``like`` that has this length."""
        largest = min(_LARGEST_BLOCK, max(like.numel(), _SMALL_FACTOR) // side)
        size = next(size for size in range(max(largest, 1), 0, -1) if side % size == 0)
        vectors = torch.eye(size, dtype=like.dtype, device=like.device).repeat(side // size, 1, 1)
        return cls(vectors, torch.zeros_like(vectors))

    def observe(self, rotated: Tensor, counts: Scalar) -> None:
        """Add a gradient, in these coordinates, to the running mean, if it counts."""
        blocks = rotated.unflatten(0, self.factor.shape[:2])
        if is_known(counts):
            self.factor.baddbmm_(blocks, blocks.mT, beta=_FACTOR_MEMORY)
        else:
            updated = self.factor.baddbmm(blocks, blocks.mT, beta=_FACTOR_MEMORY)
            torch.where(counts, updated, self.factor, out=self.factor)

    def refresh(self) -> Tensor:
        """Take the factor's eigenvectors. Returns the blocks that turn old coordinates into new ones."""
        values, rotation = _eigenpairs(self.factor)
        self.vectors.copy_(self.vectors @ rotation)
        self.factor.copy_(values.diag_embed())
        return rotation.mT


def blockwise(blocks: Tensor, matrix: Tensor) -> Tensor:
    """Return the product of a block-diagonal matrix with another matrix."""
    count, size, _ = blocks.shape
    if size == 1:  # the eigenvector of a number is 1
        return matrix.contiguous()
    if count == 1:
        return torch.mm(blocks[0], matrix)
    return torch.bmm(blocks, matrix.unflatten(0, (count, size))).view(count * size, -1)


def _eigenpairs(blocks: Tensor) -> tuple[Tensor, Tensor]:
    try:
        values, vectors = torch.linalg.eigh(blocks)
        if vectors.sum().isfinite():
            return values, vectors
    except torch.linalg.LinAlgError:
        pass
    values, vectors = torch.linalg.eigh(blocks.cpu().double())  # float32 may fail on many equal eigenvalues
    return values.to(blocks), vectors.to(blocks)
