"""The matrix-free solve: conjugate gradients on products with J and Jᵀ. Its memory is linear in the weights."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from nnopt.core.flat import irregular
from nnopt.core.krylov import truncated_cg
from nnopt.core.ranks import Ranks
from nnopt.least_squares.jacobian.blocks import Block
from nnopt.least_squares.jacobian.interface import Jacobian
from nnopt.least_squares.jacobian.products import Products
from nnopt.least_squares.jacobian.sketch import random_signs
from nnopt.least_squares.solvers.interface import (
    Assembler,
    Completion,
    Penalty,
    Relinearization,
    Setting,
    Shift,
    Solution,
    Solver,
)
from nnopt.least_squares.solvers.plan import Request, Size, SolvePlan

# A solve ends when its relative residual is this power of eps, a little short of half the digits.
_TOLERANCE_POWER = 0.4

_TRACE_PROBES = 2  # each costs a solve; the same ones serve every iteration, so that the estimate can settle
_PROBES = 32  # this many random vectors give the diagonal of JᵀJ to within a quarter
_PASSES_OF_PRODUCT = 3  # JᵀJv takes a backward pass, and the derivative of one
_PASSES_OF_MODEL = 4  # the closure, the gradient and the graph of the products


def passes_of_cg(iterations: float) -> float:
    """The work of a step with so many iterations, in backward passes."""
    return _PASSES_OF_MODEL + _PASSES_OF_PRODUCT * iterations


class _Operators:
    """The terms' products. Their graphs need the parameters at the model's point, so a trial makes them anew."""

    def __init__(self, operators: Sequence[Block | Products], relinearization: Relinearization) -> None:
        self._operators, self._relinearization = list(operators), relinearization

    def current(self) -> Sequence[Block | Products]:
        if self._relinearization.has_moved:
            self._operators.clear()
            self._relinearization.visit(lambda jacobian: self._operators.append(jacobian.products()))
        return self._operators


class CGSolver(Solver):
    """The model as products with J and Jᵀ. ``used`` is 1 for each weight that the loss uses, and otherwise 0."""

    most_solves = 1  # a second would cost as much as a new iteration

    def __init__(
        self, operators: _Operators, penalty: Penalty | None, used: Tensor, ranks: Ranks, max_iter: int
    ) -> None:
        self._operators, self._used, self._ranks, self._max_iter = operators, used, ranks, max_iter
        gradient = self._mean([operator.rmatvec(operator.residual) for operator in operators.current()])
        super().__init__(gradient, penalty, 0)

    @property
    def has_products(self) -> bool:
        """Whether the user's model has the second derivatives that Jv needs. Otherwise a solve is refused."""
        lacks_some = any(
            isinstance(each, Products) and not each.has_matvec for each in self._operators.current()
        )
        return not self._ranks.totals([lacks_some])[0]

    def factor(self, shift: Shift) -> Solution | None:
        diagonal, operators = self._with_penalty(shift), self._operators.current()

        # A shift by columns also gives the units in which the iteration converges.
        units = (shift.min() / shift).sqrt() if isinstance(shift, Tensor) and shift.min() > 0 else 1.0

        def product(scaled: Tensor) -> Tensor:
            vector = scaled * units
            images = [operator.rmatvec(operator.matvec(vector)) for operator in operators]
            return self._mean(images).add_(diagonal * vector).mul_(units)

        tolerance = torch.finfo(self._used.dtype).eps ** _TOLERANCE_POWER
        found = truncated_cg(product, self.gradient * units, tolerance, self._max_iter)
        if not math.isfinite(found.decrease):
            return None
        solution = Solution(found.step * units)
        solution.inner_steps = solution.stats["cg_iterations"] = found.iterations
        return solution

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
        operators = self._operators.current()
        for _ in range(_TRACE_PROBES):
            signs = [random_signs(each.residual.shape, generator).to(each.residual) for each in operators]
            probe = self._mean([each.rmatvec(own) for each, own in zip(operators, signs)])
            solution = self.with_added_gradient(probe - self.gradient).factor(shift)
            if solution is None:
                return None
            total -= probe.dot(solution.step).item() * self._ranks.count
        return total / _TRACE_PROBES

    def _image_square(self, step: Tensor) -> float:
        operators = self._operators.current()
        with self._ranks.agreeing() as total:
            total[0] = sum(operator.matvec(step).square().sum().item() for operator in operators)
        return total[0] / self._ranks.count

    def _column_squares(self) -> Tensor:
        """The diagonal of JᵀJ: exact for a few weights, and otherwise the mean of (Jᵀz)² over z of random signs."""
        squares, operators = torch.zeros_like(self._used), self._operators.current()
        with self._ranks.agreeing():
            for operator in operators:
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
    """Collects the products of each term, and so keeps the graph of every chunk."""

    name = "cg"
    needs_rows = False

    @classmethod
    def plan(cls, request: Request, size: Size) -> SolvePlan:
        """The shapes do not tell how many iterations it will need, so any other solver that fits comes first."""
        return SolvePlan(request.dtype, memory=0, cost=math.inf)

    def __init__(self, setting: Setting, plan: SolvePlan) -> None:
        super().__init__(setting, plan)
        self._products: list[Block | Products] = []

    def add(self, jacobian: Jacobian, plan: SolvePlan) -> None:
        self._products.append(jacobian.products())

    def finish(self, plan: SolvePlan, completion: Completion) -> Solver:
        flat, mask = self._flat, completion.mask
        used = torch.ones(flat.size, dtype=flat.dtype, device=flat.device) if mask is None else mask
        operators = _Operators([*self.blocks, *self._products], completion.relinearization)
        return CGSolver(operators, completion.penalty, used, self._ranks, self._options["max_cg_iter"])
