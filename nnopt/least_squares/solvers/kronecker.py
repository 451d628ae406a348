"""The damping matrix D of a sketched solve, and the basis in which it is diagonal.

For one weight matrix, JᵀJ is roughly a Kronecker product L ⊗ R of a matrix for its outputs and one for its inputs.
D is the square root of that. With D = I, the directions that the layer's inputs hardly span are all but frozen, and a
network spends hundreds of iterations on a plateau. With D = L ⊗ R they are hardly held at all, and the weights grow
until the fit is poor between the points. The root lies half way, as in Shampoo (Gupta, Koren and Singer, 2018).

In the eigenvectors of L and R, most columns of a wide layer are also nearly zero, so a solve can leave them out.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nnopt.core.autograd.graph import has_hooks
from nnopt.core.flat import FlatView
from nnopt.core.host import later
from nnopt.least_squares.jacobian.gram import tiles

# This share of the mean eigenvalue is added to L and R, so no direction is damped less than a thirtieth of the usual.
_RIDGE = 1e-3
_FLOOR = 0.3  # where a step could overfit, this share of its mean is added to D
_LONGEST_ROTATED_SIDE = 384  # a longer side is only scaled: its eigenvectors would cost more than the solve
_VECTORS_PER_DIMENSION = 64  # enough to estimate L and R
_SAMPLE_ELEMENTS = 2**20  # the sample is kept this small because it is copied a few times, outside the budget
_TILE_ELEMENTS = 2**16  # this many are rotated at a time, to stay in the cache
_LEAST_TILE = 4  # a tile has at least this many matrices, so that the threads can share them


class Rotation(NamedTuple):
    """The rotation of one parameter, seen as a matrix. None stands for the identity."""

    span: slice
    shape: tuple[int, int]
    left: Tensor | None
    right: Tensor | None

    def apply(self, rows: Tensor, inverse: bool = False) -> None:
        """Rotate this parameter's columns of the rows, in place."""
        own = rows[:, self.span].unflatten(1, self.shape)
        turned = own
        if self.right is not None:
            right = (self.right.T if inverse else self.right).to(rows.dtype)
            turned = torch.bmm(turned, right.expand(len(rows), -1, -1))
        if self.left is not None:
            left = (self.left if inverse else self.left.T).to(rows.dtype)
            if self.shape[1] == 1:
                turned = (turned[..., 0] @ left.T)[..., None]
            else:
                turned = torch.bmm(left.expand(len(rows), -1, -1), turned)
        own.copy_(turned)


class Basis(NamedTuple):
    """An orthonormal basis of the weights."""

    rotations: Sequence[Rotation]
    metric: Tensor
    """The diagonal of D in this basis, up to a factor."""
    typical_metric: Tensor | float = 1.0
    """Its mean over the weights that have an effect."""

    def with_floor(self) -> "Basis":
        """The basis with a floor under D, for a minibatch or for points that are few for the network.

        A direction that the points hardly see has little curvature, and so little damping. A step then moves far
        along it, which saturates units and bends the network between the points.
        """
        return self._replace(metric=self.metric + _FLOOR * self.typical_metric)

    def rotate_rows(self, rows: Tensor) -> None:
        for rotation in self.rotations:
            for tile in tiles(len(rows), max(_TILE_ELEMENTS // math.prod(rotation.shape), _LEAST_TILE)):
                rotation.apply(rows[tile])

    def coordinates(self, vector: Tensor) -> Tensor:
        return self._turned(vector, inverse=False)

    def vector(self, coordinates: Tensor) -> Tensor:
        return self._turned(coordinates, inverse=True)

    def _turned(self, vector: Tensor, inverse: bool) -> Tensor:
        turned = vector[None].clone()
        for rotation in self.rotations:
            rotation.apply(turned, inverse)
        return turned[0]


def plain_basis(like: Tensor) -> Basis:
    return Basis([], torch.ones_like(like))


def kronecker_basis(
    rows: Tensor, flat: FlatView, dtype: torch.dtype, penalty: Tensor | None, is_bounded: Tensor | None
) -> Basis:
    """Estimate the basis from rows whose Gram matrix is about JᵀJ.

    The diagonal W of a ``penalty`` must stay diagonal, and the weights with a bound must keep their coordinates.
    """
    samples = []
    for param, start, size, shape in zip(flat.params, flat.offsets, flat.sizes, flat.shapes):
        if size:
            span, outputs = slice(start, start + size), shape[0] if shape else 1
            sample = thinned(rows[:, span], (outputs, size // outputs))
            samples.append((param, span, sample, later(sample.to(dtype).square().mean())))

    rotations, metric = [], rows.new_zeros(flat.size, dtype=dtype)
    for param, span, sample, unread in samples:
        if not 0 < (mean_square := float(unread)) < torch.inf:
            continue
        sample, sides = sample.to(dtype), (sample.shape[1], sample.shape[2])
        may_rotate = penalty is None or bool(penalty[span].min() == penalty[span].max())
        may_rotate &= not has_hooks(param)  # the weights that a hook masks must stay put
        may_rotate &= is_bounded is None or not is_bounded[span].any()
        left_values, left = spectrum(sample.mT.flatten(0, 1), may_rotate)
        right_values, right = spectrum(sample.flatten(0, 1), may_rotate)
        metric[span] = torch.outer(left_values, right_values).flatten().mul_(mean_square).sqrt_()
        if left is not None or right is not None:
            rotations.append(Rotation(span, sides, left, right))
    has_effect, metric = metric > 0, metric / metric.max()
    typical = metric.nansum() / has_effect.sum().clamp_min(1)
    return Basis(rotations, metric.where(has_effect, 1), typical)


def thinned(rows: Tensor, sides: tuple[int, int]) -> Tensor:
    """As many of one parameter's rows as it takes to estimate L and R, as matrices with these sides."""
    wanted = min(_VECTORS_PER_DIMENSION * max(sides) // min(sides), _SAMPLE_ELEMENTS // math.prod(sides) + 1)
    return rows[:: max(1, len(rows) // wanted)].reshape(-1, *sides)


def spectrum(vectors: Tensor, may_rotate: bool) -> tuple[Tensor, Tensor | None]:
    """The eigenvalues of the vectors' covariance, relative to the mean and with the ridge, and its eigenvectors."""
    if may_rotate and 1 < vectors.shape[1] <= _LONGEST_ROTATED_SIDE:
        values, rotation = torch.linalg.eigh(vectors.T @ vectors)
    else:
        values, rotation = vectors.square().sum(0), None
    return values.clamp_min(0) / values.mean() + _RIDGE, rotation
