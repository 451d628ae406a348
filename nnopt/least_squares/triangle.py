"""All of J as the triangle of its QR factorisation, which the test of a minimum and the error bars need."""

import torch
from torch import Tensor

from nnopt.core.devices import float64_device, in_float64, widest_float
from nnopt.core.flat import FlatView
from nnopt.core.ranks import Ranks
from nnopt.least_squares.jacobian.interface import Jacobian
from nnopt.least_squares.solvers.triangular import qr_triangle


class Triangle:
    """R of the QR factorisation of [J | r], in float64.

    Attributes:
        matrix: its rows but the last, which holds only what no step can remove from r.
        nonzero_rows: the rows of [J | r] that were not all zero.
    """

    def __init__(self, flat: FlatView, memory_budget: float) -> None:
        self._flat, self._memory_budget = flat, memory_budget
        self.matrix = torch.zeros(
            flat.size, flat.size + 1, dtype=torch.float64, device=float64_device(flat.device)
        )
        self.nonzero_rows = 0

    def add(self, jacobian: Jacobian) -> None:
        for block in jacobian.blocks(widest_float(self._flat.device), self._memory_budget, streaming=True):
            for rows in block.augmented():
                self.add_rows(rows)
                self.nonzero_rows += int(rows.any(1).sum())

    def add_rows(self, rows: Tensor) -> None:
        self.matrix = qr_triangle(self.matrix, in_float64(rows))[: self._flat.size]

    def average_over(self, ranks: Ranks) -> None:
        if ranks.count > 1:
            own, self.matrix = self.matrix, torch.zeros_like(self.matrix)
            for other in ranks.each(own / ranks.count**0.5):
                self.add_rows(other)

    @property
    def gradient(self) -> Tensor:
        return self.matrix[:, -1] @ self.matrix[:, :-1]
