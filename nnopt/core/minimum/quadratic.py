"""A quadratic model of the loss for each of a batch of fits, in units that give each parameter the curvature 1."""

from typing import NamedTuple

import torch
from torch import Tensor

from nnopt.core.minimum.survey import Walls

_ROUNDING_MARGIN = 10  # times the rounding of a matrix, below which a singular value counts as zero
_FACTORING_ERROR = 1e-14  # of the QR factorisation of some thousand rows in float64


class Quadratic(NamedTuple):
    """The model along the eigenvectors of its matrix. Parameters that are not free take no part."""

    directions: Tensor
    """The eigenvectors as rows, in the parameters' own units."""
    curvatures: Tensor
    slopes: Tensor
    resolution: Tensor
    """The least curvature that is no rounding."""

    @classmethod
    def of_triangle(cls, triangle: Tensor, is_free: Tensor, eps: float) -> "Quadratic":
        """Gauss-Newton's model. Where its curvature is rounding, so is its slope."""
        root = triangle[..., :-1].nan_to_num(0, 0, 0) * is_free[:, None]
        peaks = root.abs().amax(1, keepdim=True).clamp_min_(torch.finfo(root.dtype).tiny)
        lengths = peaks * torch.linalg.vector_norm(root / peaks, dim=1, keepdim=True)
        lengths = lengths.masked_fill_(lengths == 0, 1)
        left, values, vectors = torch.linalg.svd(root / lengths)
        least = _ROUNDING_MARGIN * max(eps, _FACTORING_ERROR) * values[:, :1].clamp_min(1)
        slopes = (triangle[..., -1].nan_to_num(0, 0, 0)[:, None] @ left)[:, 0] * values * (values > least)
        return cls(vectors / lengths * is_free[:, None], values.square(), slopes, least.square())

    @classmethod
    def of_walls(cls, walls: Walls, gradient: Tensor, is_free: Tensor, eps: float) -> "Quadratic":
        """The Hessian by differences of gradients along the axes. Its asymmetry shows its error."""
        matrix = (walls.change_of_gradient / walls.span.diagonal(0, 1, 2)[..., None]).nan_to_num_(0, 0, 0)
        units = matrix.diagonal(0, 1, 2).abs().sqrt()
        per_unit = torch.where(is_free & (units > 0), 1 / units, 0)
        matrix = (matrix * per_unit[:, None] * per_unit[..., None]).nan_to_num_(0, 0, 0)
        error = torch.linalg.matrix_norm(matrix - matrix.mT)[:, None]
        matrix.diagonal(0, 1, 2).masked_fill_(~is_free, 1)
        values, vectors = torch.linalg.eigh((matrix + matrix.mT) / 2)
        directions = vectors.mT * per_unit[:, None]
        resolution = error + _ROUNDING_MARGIN * eps ** (2 / 3)
        return cls(directions, values, torch.linalg.vecdot(directions, gradient[:, None]), resolution)

    @property
    def is_resolved(self) -> Tensor:
        """Along which directions the loss clearly curves up."""
        return self.curvatures > self.resolution

    @property
    def rank(self) -> Tensor:
        return self.is_resolved.sum(1)

    @property
    def _positive(self) -> Tensor:
        return self.curvatures.abs().maximum(self.resolution)

    def step(self, damping: Tensor | float = 0.0) -> Tensor:
        return -((self.slopes / (self._positive + damping))[:, None] @ self.directions)[:, 0]

    def decrease(self, damping: Tensor | float = 0.0) -> Tensor:
        """What the model promises for `step`. Without damping it is half the square of Newton's decrement."""
        lengths = self.slopes / (self._positive + damping)
        return torch.linalg.vecdot(lengths, self.slopes - self._positive * lengths / 2)

    def leeway(self, rise: Tensor, counts: Tensor) -> Tensor:
        """How far each parameter can move, along the directions that count, before the model rises by so much."""
        variances = ((counts / self._positive)[:, None] @ self.directions.square())[:, 0]
        return (2 * rise[:, None] * variances).sqrt()
