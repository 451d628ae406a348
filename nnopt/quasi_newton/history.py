"""The last curvature pairs (s, y), and the product with the inverse Hessian that they define."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from nnopt.core.flat import norm
from nnopt.core.method import State

_BLOCK_ELEMENTS = 2**23


def curvature_pair(s: Tensor, y: Tensor) -> tuple[Tensor, Tensor, float, float] | None:
    """The unit vectors, ‖s‖/‖y‖ and their cosine; or None unless sᵀy is positive beyond rounding."""
    s_norm, y_norm = norm(s), norm(y)
    if not (0 < s_norm < math.inf and 0 < y_norm < math.inf):
        return None
    s, y = s / s_norm, y / y_norm
    cosine = s.dot(y).item()
    eps = torch.finfo(s.dtype).eps
    if not (cosine > eps or cosine > eps * s.abs().dot(y.abs()).item()):
        return None
    return s, y, s_norm / y_norm, cosine


class CurvatureHistory:
    """A ring of pairs, kept in an optimizer's state, in the compact form of Byrd, Nocedal and Schnabel.

    With the pairs as the rows of S and Y, and R the triangle of SYᵀ whose s is no newer than its y,

        q = R⁻¹Sg,   r = H₀(g − Yᵀq),   Hg = r + SᵀR⁻ᵀ(diag(R)·q − Yr).

    These are the two loops of L-BFGS, each as a pair of matrix-vector products. R⁻¹ is kept in float64 and
    in the ring's order: dropping the oldest pair only clears its row and column. The rows are unit vectors,
    so that no product depends on the scale of the loss, and they are allocated in blocks as they are needed.
    """

    def __init__(self, memory: State, size: int) -> None:
        self._memory, self._size = memory, size
        if memory.get("history_size") != size:
            self.clear()

    def clear(self) -> None:
        empty = torch.zeros(0, 0, dtype=torch.float64, device="cpu")
        self._memory.update(history_size=self._size, pairs=0, s=[], y=[], inverse_cpu=empty, weights=[])

    def __len__(self) -> int:
        return min(self._memory["pairs"], self._size)

    def add(self, s: Tensor, y: Tensor) -> float | None:
        """Returns sᵀy/yᵀy, or None if the pair was skipped."""
        pair, memory = curvature_pair(s, y), self._memory
        if pair is None:
            return None
        s, y, ratio, cosine = pair
        rows = min(self._size, max(4, min(128, _BLOCK_ELEMENTS // len(s) // 2 * 2)))
        slot = memory["pairs"] % self._size
        block, row = divmod(slot, rows)
        if block == len(memory["s"]):
            added = min(rows, self._size - slot)
            for name in ("s", "y"):
                memory[name].append(s.new_zeros(added, len(s)))
            memory["inverse_cpu"] = torch.nn.functional.pad(memory["inverse_cpu"], (0, added, 0, added))
            memory["weights"] += [0.0] * added
        inverse = memory["inverse_cpu"].numpy()
        inverse[slot] = inverse[:, slot] = 0
        memory["s"][block][row], memory["y"][block][row] = s, y
        inverse[:, slot] = _times(inverse, self._products("s", y)) / -cosine
        inverse[slot, slot] = 1 / cosine
        memory["weights"][slot] = ratio * cosine
        memory["pairs"] += 1
        return ratio * cosine

    def times(self, gradient: Tensor, initial: Callable[[Tensor], Tensor]) -> Tensor:
        """Hg, where ``initial`` multiplies by H₀."""
        if not len(self):
            return initial(gradient)
        inverse = self._memory["inverse_cpu"].numpy()
        q = _times(inverse, self._products("s", gradient))
        r = initial(self._plus("y", -q, gradient))
        return self._plus("s", _times(inverse.T, self._memory["weights"] * q - self._products("y", r)), r)

    def _products(self, name: str, vector: Tensor) -> np.ndarray:
        products = [
            torch.bmm(vector.expand(2, 1, -1), _halves(block).mT).view(-1)
            if _is_large(block)
            else block.mv(vector)
            for block in self._memory[name]
        ]
        return (products[0] if len(products) == 1 else torch.cat(products)).cpu().numpy().astype(np.float64)

    def _plus(self, name: str, coefficients: np.ndarray, vector: Tensor) -> Tensor:
        blocks = self._memory[name]
        weights = torch.from_numpy(coefficients).to(vector.device, vector.dtype)
        for block, part in zip(blocks, weights.split(len(blocks[0])) if len(blocks) > 1 else [weights]):
            if _is_large(block):
                first, second = torch.bmm(part.view(2, 1, -1), _halves(block))[:, 0]
                vector = first.add_(second).add_(vector)
            else:
                vector = vector.addmv(block.T, part)
        return vector


def _is_large(block: Tensor) -> bool:
    """Some BLAS builds run a matrix-vector product on one core, but a batch of two halves on two."""
    return block.numel() > 2**20 and len(block) % 2 == 0 and block.is_cpu


def _halves(block: Tensor) -> Tensor:
    return block.view(2, len(block) // 2, -1)


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Without BLAS, whose threads in numpy would compete with torch's."""
    return np.einsum("ij,j->i", matrix, vector)
