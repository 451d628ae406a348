"""The matrix-free solve: conjugate gradients on products with J and Jᵀ. Its memory is linear in the weights."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from nnopt.core.flat import FlatView, irregular
from nnopt.core.krylov import truncated_cg
from nnopt.core.method import Group
from nnopt.core.ranks import Ranks
from nnopt.least_squares.jacobian.blocks import Block
from nnopt.least_squares.jacobian.interface import Jacobian
from nnopt.least_squares.jacobian.products import Products
from nnopt.least_squares.jacobian.sketch import random_signs
from nnopt.least_squares.solvers.interface import (
    Assembler,
    Factorization,
    Penalty,
    Shift,
    Solution,
    SolvePlan,
    Solver,
    SolveReport,
)

# Of eps: the relative residual at which a solve ends, a little short of half the digits.
_TOLERANCE_POWER = 0.4

_TRACE_PROBES = 2  # each costs a solve; the same ones serve every iteration, so that the estimate can settle
_PROBES = 32  # for the columns' squares, which they give to a quarter


class CGSolver(Solver):
    """It is invalid once the parameters move. ``used`` is 1 for each weight in use, and otherwise 0."""

    most_solves = 1  # a second would cost as much as a new iteration

    def __init__(
        self,
        operators: Sequence[Block | Products],
        penalty: Penalty | None,
        used: Tensor,
        ranks: Ranks,
        max_iter: int,
    ) -> None:
        self._operators, self._used, self._ranks, self._max_iter = operators, used, ranks, max_iter
        gradient = self._mean([operator.rmatvec(operator.residual) for operator in operators])
        super().__init__(gradient, penalty, 0)

    @cached_property
    def can_solve(self) -> bool:
        lacks_products = any(isinstance(each, Products) and not each.has_matvec for each in self._operators)
        return not self._ranks.totals([lacks_products])[0]

    def factor(self, shift: Shift) -> Factorization | None:
        diagonal = self._with_penalty(shift)

        # A shift by columns also gives the units in which the iteration converges.
        units = (shift.min() / shift).sqrt() if isinstance(shift, Tensor) and shift.min() > 0 else 1.0

        def product(scaled: Tensor) -> Tensor:
            vector = scaled * units
            images = [operator.rmatvec(operator.matvec(vector)) for operator in self._operators]
            return self._mean(images).add_(diagonal * vector).mul_(units)

        tolerance = torch.finfo(self._used.dtype).eps ** _TOLERANCE_POWER
        found = truncated_cg(product, self.gradient * units, tolerance, self._max_iter)
        if not math.isfinite(found.decrease):
            return None
        return Factorization(found.step * units, SolveReport(found.iterations))

    @property
    def cheap_diagonal(self) -> None:
        return None

    def shortest_step(self, cutoff: float) -> Solution | None:
        return self.factor(0.0)  # from zero, the iterates never leave the range of the matrix

    @cached_property
    def trace(self) -> float:
        """Hutchinson's estimate, from one vector."""
        probe = self._used.masked_scatter(self._used > 0, 2**0.5 * irregular(len(self._used), self._used))
        penalty = 0.0 if self._penalty is None else self._penalty.curvature.sum().item()
        return self._image_square(probe) + penalty

    def effective_parameters(self, shift: Shift) -> float | None:
        """Hutchinson's estimate. With z of random signs in the rows, it is the mean of (Jᵀz)ᵀ(JᵀJ + E)⁻¹Jᵀz."""
        generator, total = torch.Generator("cpu").manual_seed(self._ranks.index), 0.0
        for _ in range(_TRACE_PROBES):
            signs = [
                random_signs(each.residual.shape, generator).to(each.residual) for each in self._operators
            ]
            probe = self._mean([each.rmatvec(own) for each, own in zip(self._operators, signs)])
            solution = self.with_added_gradient(probe - self.gradient).factor(shift)
            if solution is None:
                return None
            total -= probe.dot(solution.step).item() * self._ranks.count
        return total / _TRACE_PROBES

    def _image_square(self, step: Tensor) -> float:
        with self._ranks.agreeing() as total:
            total[0] = sum(operator.matvec(step).square().sum().item() for operator in self._operators)
        return total[0] / self._ranks.count

    def _column_squares(self) -> Tensor:
        """Exact for a few weights. For more it is the mean of (Jᵀz)² over some z of random signs."""
        squares = torch.zeros_like(self._used)
        with self._ranks.agreeing():
            for operator in self._operators:
                if len(squares) <= _PROBES:
                    for index, unit in enumerate(torch.ones_like(squares).diag()):
                        squares[index] += operator.matvec(unit).square().sum()
                    continue
                generator = torch.Generator("cpu").manual_seed(len(operator.residual))
                for _ in range(_PROBES):
                    signs = random_signs(operator.residual.shape, generator).to(operator.residual)
                    squares += operator.rmatvec(signs).square() / _PROBES
        return self._ranks.mean(squares)

    def _mean(self, vectors: list[Tensor]) -> Tensor:
        return self._ranks.mean(sum(vectors, torch.zeros_like(self._used)).to(self._used.dtype))


class CGAssembler(Assembler):
    """Keeps the graph of every chunk."""

    reads_layers = False

    def __init__(self, flat: FlatView, ranks: Ranks, options: Group, plan: SolvePlan) -> None:
        super().__init__(flat, ranks, options, plan)
        self._products: list[Block | Products] = []

    def add(self, jacobian: Jacobian, plan: SolvePlan) -> None:
        self._products.append(jacobian.products())

    def finish(self, plan: SolvePlan, penalty: Penalty | None, mask: Tensor | None) -> Solver:
        flat = self._flat
        used = torch.ones(flat.size, dtype=flat.dtype, device=flat.device) if mask is None else mask
        return CGSolver(
            [*self.blocks, *self._products], penalty, used, self._ranks, self._options["max_cg_iter"]
        )
