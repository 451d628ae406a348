"""The preconditioner for an embedding table, of which a batch touches few rows.

It keeps one mean square for each row, and has no momentum, which would only delay a rare row's step until its next
turn. With a sparse gradient, a step costs in proportion to the rows that it touches.
"""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from nnopt.core.flat import irregular, norm
from nnopt.quasi_newton.stochastic.preconditioner import Gradient, Preconditioner, Slopes

_SQUARE_MEMORY = 0.999  # for each step, touched or not; long, so that it also learns how rare a row is
_DECAY_AT_ONCE = 0.01  # a pass over the whole table waits until it shrinks the weights by this share
_POOLING = 2 / 3  # of a row's mean square is the batch's; its own alone would give a rare row too long a step


@lru_cache
def _probe(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return irregular(length, torch.empty(0, dtype=dtype, device=device))


def touched_rows(gradient: Tensor) -> Tensor:
    """Those of a dense matrix that are not zero. A product finds them several times faster than a comparison."""
    return gradient.mv(_probe(gradient.shape[1], gradient.dtype, gradient.device)).nonzero().view(-1)


@dataclass
class Table(Preconditioner):
    key = "table"

    square: Tensor | None = None
    """For each row, the running mean of its gradient's mean square, as of its last turn."""
    last_turn: Tensor | None = None
    """For each row, the step at which it was last touched."""
    last_gradient: Tensor | None = None
    """For each row, that of its last turn. Only the warm-up needs it."""
    owed_decay: float = 0.0

    def gather(self, gradient: Tensor) -> Gradient:
        if gradient.is_sparse and gradient.sparse_dim() == 1:
            gradient = gradient.coalesce()
            values = gradient.values()
            return Gradient(values, norm(values.reshape(-1)), gradient.indices()[0], was_sparse=True)
        gradient = gradient.to_dense()
        rows = touched_rows(gradient)
        values = gradient.index_select(0, rows)
        return Gradient(values, norm(values.view(-1)), rows)

    def observe(self, weights: Tensor, gradient: Gradient) -> Slopes:
        values, rows = gradient.values, gradient.rows
        assert rows is not None
        if self.square is None or self.last_turn is None:
            self.square, self.last_turn = values.new_zeros(len(weights)), rows.new_zeros(len(weights))
            self.last_gradient = values.new_zeros(weights.shape)
        self.steps += 1
        kept = torch.pow(_SQUARE_MEMORY, self._waits(gradient))
        square = self.square.index_select(0, rows).mul_(kept)
        norms = torch.linalg.vector_norm(values, dim=1)
        square.addcmul_(norms, norms, value=(1 - _SQUARE_MEMORY) / values.shape[1])
        self.square.index_copy_(0, rows, square)
        self.last_turn.index_fill_(0, rows, self.steps)
        return self._slopes(gradient)

    def _waits(self, gradient: Gradient) -> Tensor:
        """The steps since each touched row's last turn."""
        assert self.last_turn is not None and gradient.rows is not None
        return (self.steps - self.last_turn.index_select(0, gradient.rows)).to(gradient.values.dtype)

    def _slopes(self, gradient: Gradient) -> Slopes:
        if not self.is_warming_up or self.last_gradient is None:
            self.last_gradient = None
            return Slopes()
        assert gradient.rows is not None
        last, step = self.last_gradient.index_select(0, gradient.rows), self.direction(gradient)
        self.last_gradient.index_copy_(0, gradient.rows, gradient.values)
        return Slopes(*(self.rate * (step * each).sum().item() for each in (last, gradient.values)))

    def direction(self, gradient: Gradient) -> Tensor:
        assert self.square is not None and gradient.rows is not None
        square = self.square.index_select(0, gradient.rows)
        square.lerp_(square.mean(), _POOLING)
        factors = square.clamp_(min=torch.finfo(square.dtype).tiny).rsqrt_()
        return gradient.values * factors.mul_((1 - _SQUARE_MEMORY**self.steps) ** 0.5)[:, None]

    def move(self, weights: Tensor, gradient: Gradient, direction: Tensor, length: float) -> None:
        assert gradient.rows is not None
        weights.index_add_(0, gradient.rows, direction.mul_(-length).to(weights.dtype))

    def decay(self, weights: Tensor, gradient: Gradient, share: float) -> None:
        """With a sparse gradient, a row makes up for the steps that it has missed when its turn comes."""
        if not gradient.was_sparse:
            self.owed_decay = 1 - (1 - self.owed_decay) * (1 - share)
            if self.owed_decay >= _DECAY_AT_ONCE:
                weights.mul_(1 - self.owed_decay)
                self.owed_decay = 0.0
        elif self.last_turn is not None and gradient.rows is not None:
            kept = torch.pow(1 - share, self._waits(gradient) + 1)[:, None]
            weights[gradient.rows] *= kept.to(weights.dtype)
