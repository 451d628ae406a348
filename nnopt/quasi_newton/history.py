"""The last curvature pairs (s, y), and the product with the inverse Hessian that they define."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from nnopt.core.flat import norm
from nnopt.core.method import State
from nnopt.core.objective import Point

_BLOCK_ELEMENTS = 2**23


def curvature_pair(s: Tensor, y: Tensor) -> tuple[Tensor, Tensor, float, float, float] | None:
    """The unit vectors, ‖s‖, ‖y‖ and their cosine; or None unless sᵀy is positive beyond rounding."""
    s_norm, y_norm = norm(s), norm(y)
    limits = torch.finfo(s.dtype)
    if not (0 < y_norm < math.inf and 0 < s_norm < limits.max * limits.eps * y_norm):
        return None
    s, y = s / s_norm, y / y_norm
    cosine = s.dot(y).item()
    if not (cosine > 1e-6 or cosine > limits.eps * s.abs().dot(y.abs()).item()):
        return None
    return s, y, s_norm, y_norm, cosine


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
        self.products: Tensor | None = None
        if memory.get("history_size") != size:
            self.clear()

    def clear(self) -> None:
        empty = torch.zeros(0, 0, dtype=torch.float64, device="cpu")
        self._memory.update(
            history_size=self._size, pairs=0, s=[], y=[], inverse_cpu=empty, weights_cpu=empty.sum(0)
        )

    def __len__(self) -> int:
        return min(self._memory["pairs"], self._size)

    def add(self, s: Tensor, y: Tensor, ends: tuple[Tensor, Point] | None = None) -> float | None:
        """Returns sᵀy/yᵀy, or None if the pair was skipped.

        ``ends`` holds Sg for the gradient at the start of s, and the point at its end. Sy is then a difference of
        products that the directions need anyway, which saves a pass over S. The new Sg is left in ``products``.
        """
        pair, memory = curvature_pair(s, y), self._memory
        if pair is None:
            return None
        s, y, s_norm, y_norm, cosine = pair
        rows = min(self._size, max(4, min(128, _BLOCK_ELEMENTS // len(s) // 2 * 2)))
        slot = memory["pairs"] % self._size
        block, row = divmod(slot, rows)
        if block == len(memory["s"]):
            added, ends = min(rows, self._size - slot), None
            for name in ("s", "y"):
                memory[name].append(s.new_zeros(added, len(s)))
            memory["inverse_cpu"] = F.pad(memory["inverse_cpu"], (0, added, 0, added))
            memory["weights_cpu"] = F.pad(memory["weights_cpu"], (0, added))
        memory["s"][block][row], memory["y"][block][row] = s, y
        if ends is not None and y_norm > 0.1 * ends[1].gradient_norm:  # otherwise the difference cancels
            self.products = self.s_times(ends[1].gradient)
            overlaps, unit = self.products - ends[0], y_norm
        else:
            overlaps, unit = self.s_times(y), 1.0
        inverse = memory["inverse_cpu"].numpy()  # numpy indexes far quicker
        inverse[slot] = inverse[:, slot] = 0
        inverse[:, slot] = memory["inverse_cpu"].mv(overlaps).numpy() / (-cosine * unit)
        inverse[slot, slot] = 1 / cosine
        memory["weights_cpu"].numpy()[slot] = gamma = s_norm / y_norm * cosine
        memory["pairs"] += 1
        return gamma

    def s_times(self, vector: Tensor) -> Tensor:
        return self._products("s", vector)

    def times(self, gradient: Tensor, initial: float | Tensor, products: Tensor | None = None) -> Tensor:
        """Hg, where H₀ is a number or a diagonal. ``products`` is Sg, if that is known."""
        if not len(self):
            return gradient * initial
        inverse = self._memory["inverse_cpu"]
        q = inverse.mv(self.s_times(gradient) if products is None else products)
        r = self._minus(gradient, "y", q).mul_(initial)
        rest = self._products("y", r).addcmul_(self._memory["weights_cpu"], q, value=-1)
        return self._minus(r, "s", rest @ inverse)

    def _products(self, name: str, vector: Tensor) -> Tensor:
        products = [
            torch.bmm(vector.expand(2, 1, -1), _halves(block).mT).view(-1)
            if _is_large(block)
            else block.mv(vector)
            for block in self._memory[name]
        ]
        return (products[0] if len(products) == 1 else torch.cat(products)).cpu().double()

    def _minus(self, vector: Tensor, name: str, coefficients: Tensor) -> Tensor:
        blocks, weights = self._memory[name], coefficients.to(vector)
        for block, part in zip(blocks, weights.split(len(blocks[0])) if len(blocks) > 1 else [weights]):
            if _is_large(block):
                first, second = torch.bmm(part.view(2, 1, -1), _halves(block))[:, 0]
                vector = torch.sub(vector, first.add_(second), out=first)
            else:
                vector = vector.addmv(block.T, part, alpha=-1)
        return vector


def _is_large(block: Tensor) -> bool:
    """Some BLAS builds run a matrix-vector product on one core, but a batch of two halves on two."""
    return block.numel() > 2**20 and len(block) % 2 == 0 and block.is_cpu


def _halves(block: Tensor) -> Tensor:
    return block.view(2, len(block) // 2, -1)
