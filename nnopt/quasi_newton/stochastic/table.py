"""The preconditioner for an embedding table, of which a batch touches few rows.

It keeps one mean square for each row, and has no momentum, which would only delay a rare row's step until its next
turn. With a sparse gradient, a step costs in proportion to the rows that it touches. A step that reads
nothing from a GPU cannot pick those rows out, and works on all.
"""

from dataclasses import dataclass, field
from functools import lru_cache

import torch
from torch import Tensor

from nnopt.core.flat import irregular
from nnopt.quasi_newton.stochastic.preconditioner import Gradient, Preconditioner, Slopes, unset
from nnopt.quasi_newton.stochastic.scalars import (
    Scalar,
    assign_if,
    maximum,
    may_hold,
    reaches,
    scalar_of,
    where,
)

# A row's mean square keeps this share in each step, touched or not. So long a memory also learns how rare a row is.
_SQUARE_MEMORY = 0.999
# This share of a row's divisor is the batch's mean. Its own alone would give a rare row too long a step.
_POOLING = 0.5
# Once a new square would weigh more than this, all squares are scaled down.
_LARGEST_WEIGHT = 1e3
# A pass over the whole table waits until the weight decay shrinks the weights by this share.
_DECAY_AT_ONCE = 0.01


def touched_rows(gradient: Tensor) -> Tensor:
    """Return the indices of a dense matrix's nonzero rows.

    A product finds them several times faster than a comparison.
    """
    return _row_marks(gradient).nonzero().view(-1)


def _row_marks(gradient: Tensor) -> Tensor:
    return gradient.mv(_probe(gradient.shape[1], gradient.dtype, gradient.device))


@lru_cache
def _probe(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return irregular(length, torch.empty(0, dtype=dtype, device=device))


@dataclass
class EmbeddingTable(Preconditioner):
    """The preconditioner of an embedding table, with one running mean square for each row."""

    key = "table"

    square: Tensor = field(default_factory=unset)
    """For each row, a weighted sum of its gradients' squared norms."""
    weight: Scalar = 1.0
    total_weight: Scalar = 0.0
    """The weight of the newest square, and that of all. New ones weigh more, so no step has to shrink the old ones."""
    last_gradient: Tensor | None = None
    """Each row's gradient from the last step that touched it. Only the warm-up needs it."""
    owed_decay: Scalar = 0.0
    """With a dense gradient, the share by which all rows have yet to shrink."""
    last_decay: Tensor | None = None
    """With a sparse gradient, the step at which each row last shrank."""

    def gather(self, gradient: Tensor, is_deferred: bool) -> Gradient:
        if gradient.is_sparse and gradient.sparse_dim() == 1:
            gradient = gradient.coalesce()
            return Gradient(gradient.values(), rows=gradient.indices()[0], was_sparse=True)
        if gradient.is_sparse:
            gradient = gradient.to_dense()
        if is_deferred:
            rows = torch.arange(len(gradient), device=gradient.device)
            return Gradient(gradient, rows=rows, touched=_row_marks(gradient) != 0)
        rows = touched_rows(gradient)
        return Gradient(gradient.index_select(0, rows), rows=rows)

    def observe(self, weights: Tensor, gradient: Gradient) -> Slopes:
        values, rows = gradient.values, gradient.rows
        assert rows is not None
        if not self.has_begun:
            self.square, self.last_gradient = values.new_zeros(len(weights)), values.new_zeros(weights.shape)
        if reaches(self.weight, _LARGEST_WEIGHT):
            self.square /= self.weight
            self.weight, self.total_weight = 1.0, self.total_weight / self.weight

        weight = self.weight / _SQUARE_MEMORY
        assign_if(
            gradient.norm > 0,
            self,
            steps=self.steps + 1,
            weight=weight,
            total_weight=self.total_weight + weight,
        )
        self.square.index_add_(0, rows, torch.linalg.vector_norm(values, dim=1).square_().mul_(self.weight))
        return self._slopes(gradient)

    def _slopes(self, gradient: Gradient) -> Slopes:
        if not self.is_warming_up or self.last_gradient is None:
            self.last_gradient = None
            return Slopes()
        assert gradient.rows is not None
        last, step = self.last_gradient.index_select(0, gradient.rows), self.direction(gradient)
        newest = gradient.values
        if gradient.touched is not None:
            newest = torch.where((gradient.touched & (gradient.norm > 0))[:, None], newest, last)
        self.last_gradient.index_copy_(0, gradient.rows, newest)
        slopes = ((step * each).sum() for each in (last, gradient.values))
        return Slopes(*(self.rate * scalar_of(slope, like=self.steps) for slope in slopes))

    def direction(self, gradient: Gradient) -> Tensor:
        values, rows = gradient.values, gradient.rows
        assert rows is not None
        roots = self.square.index_select(0, rows).sqrt_()
        if gradient.touched is None:
            mean_root = roots.sum().item() / len(rows)
        else:
            mean_root = scalar_of(
                (roots * gradient.touched).sum(), self.steps
            ) / gradient.touched.sum().clamp_min(1)
        pooled = maximum(mean_root, torch.finfo(roots.dtype).tiny ** 0.5)
        unit = (self.total_weight * values.shape[1]) ** 0.5
        divisors = roots.mul_((1 - _POOLING) / unit).add_(_POOLING * pooled / unit)
        return values / divisors.unsqueeze_(1)

    def move(self, weights: Tensor, gradient: Gradient, direction: Tensor, length: Scalar) -> None:
        assert gradient.rows is not None
        weights.index_add_(0, gradient.rows, direction.mul_(-length).to(weights.dtype))

    def decay(self, weights: Tensor, gradient: Gradient, share: Scalar) -> None:
        """Shrink the weights lazily.

        With a sparse gradient, a row makes up for the steps that it has missed when it is next touched.
        """
        if not gradient.was_sparse:
            self.owed_decay = 1 - (1 - self.owed_decay) * (1 - share)
            is_due = self.owed_decay >= _DECAY_AT_ONCE
            if may_hold(is_due):
                weights.mul_(where(is_due, 1 - self.owed_decay, 1.0))
                self.owed_decay = where(is_due, 0.0, self.owed_decay)
            return
        rows = gradient.rows
        assert rows is not None
        if self.last_decay is None:
            self.last_decay = rows.new_full((len(weights),), self.steps)
        missed = (self.steps + 1 - self.last_decay[rows]).to(gradient.values.dtype)
        weights[rows] *= torch.pow(1 - share, missed)[:, None].to(weights.dtype)
        self.last_decay[rows] = self.steps + 1
