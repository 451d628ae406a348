"""The last curvature pairs (s, y), and the product with the inverse Hessian that they define."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from nnopt.core.devices import float64_device, in_float64
from nnopt.core.memory import large_zeros
from nnopt.core.point import Point
from nnopt.core.records import Record
from nnopt.quasi_newton.pairs import CurvaturePair, curvature_pair

# Memory comes in blocks of this size, so that a short run of a large model takes little of it.
_BLOCK_ELEMENTS = 2**23
_LEAST_BLOCK_ROWS, _MOST_BLOCK_ROWS = 4, 128  # few rows make many small products; more gain nothing
_LARGE_BLOCK = 2**20  # from this many elements, a second core pays
_LEAST_HALVED_ROWS = 16  # with fewer, adding up the two halves' combinations costs more than that core saves
# If y is shorter than this share of ‖g‖, the difference of two products with gradients cancels.
_LEAST_RELATIVE_Y = 0.1

Initial = float | Tensor | Callable[[Tensor], Tensor]
"""H₀, as a number, a diagonal, or the function that multiplies by it."""


def _empty(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float64, device="cpu")


class Addition(NamedTuple):
    gamma: float
    """sᵀy/yᵀy."""
    products: Tensor | None
    """Sg for the gradient at the end of s, if that was found on the way."""


@dataclass
class CurvatureHistory(Record):
    """A ring of pairs, in the compact form of Byrd, Nocedal and Schnabel.

    With the pairs as the rows of S and Y, and R the triangle of SYᵀ whose s is no newer than its y,

        q = R⁻¹Sg,   r = H₀(g − Yᵀq),   Hg = r + SᵀR⁻ᵀ(diag(R)·q − Yr).

    These are the two loops of L-BFGS, each as a pair of matrix-vector products. R⁻¹ is kept in float64 and
    in the ring's order: dropping the oldest pair only clears its row and column. The rows are unit vectors,
    so that no product depends on the scale of the loss, and they are allocated in blocks as they are needed.
    """

    key = "pairs"

    capacity: int = 0
    added: int = 0
    s: list[Tensor] = field(default_factory=list)
    y: list[Tensor] = field(default_factory=list)
    inverse: Tensor = field(default_factory=lambda: _empty(0, 0))
    diagonal: Tensor = field(default_factory=lambda: _empty(0))
    """diag(R), times the ‖s‖/‖y‖ that the unit vectors have lost."""

    def with_capacity(self, capacity: int) -> "CurvatureHistory":
        """This history, emptied if the user has changed ``history_size``."""
        if capacity != self.capacity:
            self.capacity = capacity
            self.clear()
        return self

    def clear(self) -> None:
        capacity = self.capacity
        self.reset()
        self.capacity = capacity

    def __len__(self) -> int:
        return min(self.added, self.capacity)

    def add(
        self,
        s: Tensor,
        y: Tensor,
        ends: tuple[Tensor, Point] | None = None,
        most_rows: int = _MOST_BLOCK_ROWS,
    ) -> Addition | None:
        """Add a pair. Returns None if it was skipped.

        ``ends`` holds Sg for the gradient at the start of s, and the point at its end. Sy is then a difference of
        products that the directions need anyway, which saves a pass over S. ``most_rows`` limits a block.
        """
        pair = curvature_pair(s, y)
        if pair is None:
            return None
        try:
            return self._store(pair, ends, most_rows)
        except BaseException:  # Ctrl-C, or a lack of memory, has left the rows and R⁻¹ at odds
            self.clear()
            raise

    def _store(self, pair: CurvaturePair, ends: tuple[Tensor, Point] | None, most_rows: int) -> Addition:
        rows = self.s[0].shape[0] if self.s else self._rows_of_block(len(pair.s), most_rows)
        slot = self.added % self.capacity
        block, row = divmod(slot, rows)
        if block == len(self.s):
            self._allocate(min(rows, self.capacity - slot), pair.s)
            ends = None  # its products lack the new rows
        torch.div(pair.s, pair.s_norm, out=self.s[block][row])
        unit_y = torch.div(pair.y, pair.y_norm, out=self.y[block][row])

        if ends is not None and pair.y_norm > _LEAST_RELATIVE_Y * ends[1].gradient_norm:
            products = self.s_times(ends[1].gradient)
            overlaps, unit = products - ends[0], pair.y_norm
        else:
            products = None
            overlaps, unit = self.s_times(unit_y), 1.0
        inverse = _indexable(self.inverse)
        inverse[slot] = inverse[:, slot] = 0
        inverse[:, slot] = _indexable(self.inverse.mv(overlaps)) / (-pair.cosine * unit)
        inverse[slot, slot] = 1 / pair.cosine
        gamma = pair.s_norm / pair.y_norm * pair.cosine
        _indexable(self.diagonal)[slot] = gamma
        self.added += 1
        return Addition(gamma, products)

    def _rows_of_block(self, weights: int, most: int) -> int:
        return min(self.capacity, max(_LEAST_BLOCK_ROWS, min(most, _BLOCK_ELEMENTS // weights // 2 * 2)))

    def _allocate(self, rows: int, like: Tensor) -> None:
        for blocks in (self.s, self.y):  # a row takes no memory until it is written
            blocks.append(large_zeros(rows, len(like), like.dtype, like.device))
        device = float64_device(like.device)
        self.inverse = F.pad(self.inverse.to(device), (0, rows, 0, rows))
        self.diagonal = F.pad(self.diagonal.to(device), (0, rows))

    def s_times(self, vector: Tensor) -> Tensor:
        return _products(self.s, vector)

    def matvec(self, gradient: Tensor, initial: Initial, products: Tensor | None = None) -> Tensor:
        """Hg. ``products`` is Sg, if that is known."""
        if not len(self):
            return initial(gradient) if callable(initial) else gradient * initial
        q = self.inverse.mv(self.s_times(gradient) if products is None else products)
        r = _subtract_rows(gradient.clone(), self.y, q)
        r = initial(r) if callable(initial) else r.mul_(initial)
        rest = _products(self.y, r).addcmul_(self.diagonal, q, value=-1)
        return _subtract_rows(r, self.s, self.inverse.t().mv(rest))


def _indexable(tensor: Tensor) -> Any:
    """On the CPU, numpy indexes far quicker."""
    return tensor.numpy() if tensor.is_cpu else tensor


def _products(blocks: list[Tensor], vector: Tensor) -> Tensor:
    """The product of each row with the vector, in float64."""
    products = []
    for block in blocks:
        if _is_large(block):
            products.append(torch.bmm(vector.expand(2, 1, -1), _halves(block).mT).view(-1))
        elif block.shape[0] == 1:  # BLAS is slow on a matrix of one row
            products.append(block[0].dot(vector).view(1))
        else:
            products.append(block.mv(vector))
    joined = products[0] if len(products) == 1 else torch.cat(products)
    return in_float64(joined)


def _subtract_rows(vector: Tensor, blocks: list[Tensor], coefficients: Tensor) -> Tensor:
    """Subtract a combination of the rows from the vector, in place."""
    weights = coefficients.to(vector)
    parts = weights.split(len(blocks[0])) if len(blocks) > 1 else [weights]
    for block, part in zip(blocks, parts):
        if _is_large(block) and len(block) >= _LEAST_HALVED_ROWS:
            first, second = torch.bmm(part.view(2, 1, -1), _halves(block))[:, 0]
            vector.sub_(first.add_(second))
        elif block.shape[0] == 1:
            vector.addcmul_(block[0], part, value=-1)
        else:
            vector.addmv_(block.t(), part, alpha=-1)
    return vector


def _is_large(block: Tensor) -> bool:
    """Some BLAS builds run a matrix-vector product on one core, but a batch of two halves on two."""
    return block.numel() > _LARGE_BLOCK and len(block) % 2 == 0 and block.is_cpu


def _halves(block: Tensor) -> Tensor:
    return block.view(2, len(block) // 2, -1)
