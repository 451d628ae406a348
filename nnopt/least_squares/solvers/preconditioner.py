"""A cheap stand-in for JᵀJ, which is good enough to precondition quasi-Newton steps.

It is P = AᵀA + λD, where A is a sample of rows and D the root of their Kronecker factors, as in `kronecker`. A gives
the few directions with the largest curvature, and D the scales of all the rest. P is solved in residual space, in
coordinates in which D is the identity. A row that is an outer product stays one there, so it is never multiplied out.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from nnopt.core.autograd.graph import has_hooks
from nnopt.core.flat import FlatView
from nnopt.core.records import Record
from nnopt.least_squares.jacobian.blocks import Block, Part, stacked
from nnopt.least_squares.jacobian.costs import COST_OF_READING
from nnopt.least_squares.jacobian.interface import Jacobian
from nnopt.least_squares.jacobian.sketch import random_signs
from nnopt.least_squares.solvers.interface import (
    Assembler,
    Completion,
    Penalty,
    Setting,
    Shift,
    Solution,
    Solver,
)
from nnopt.least_squares.solvers.kronecker import spectrum, thinned
from nnopt.least_squares.solvers.plan import Request, Size, SolvePlan
from nnopt.least_squares.solvers.residual import PROBES, KernelInverse, ResidualSolver

_LEAST_ROWS = 16  # enough for the Kronecker factors
_FIRST_ROWS = 128
_ROWS_PER_DIMENSION = 6
# A round of steps takes some forty backward passes, and as many uses of P. Beside that, making the rows may cost the
# first number of passes, and all the work with them the second.
_PASSES_OF_MAKING, _PASSES_OF_WORK = 32, 10
_USES = 40
_COST_OF_ENTRY = 300  # multiplications to copy and to whiten one number of a row
_COPIES = 3  # of the rows, and of the square matrix
_POWER = 0.5  # D is this power of the Kronecker factors
_DTYPE = torch.float32  # P is only a guide, so its rounding does no harm


@dataclass
class Sampling(Record):
    key = "sampling"

    draws: int = 0
    """The samples drawn so far. It seeds the next."""
    most_rows: int = _FIRST_ROWS
    """More rows would add nothing to the next, since few directions stand out from λD."""

    def note_dimension(self, dimension: float) -> None:
        self.most_rows = max(_FIRST_ROWS, int(_ROWS_PER_DIMENSION * dimension))


class _Whitening(NamedTuple):
    """One parameter's block of D^(−½), which takes a matrix W to leftᵀ·W·right. A vector stands for a diagonal."""

    span: slice
    left: Tensor
    right: Tensor

    def applied(self, matrices: Tensor, transposed: bool = False) -> Tensor:
        matrices = matrices.unflatten(-1, (len(self.left), len(self.right)))
        left, right = (side.t() if transposed else side for side in (self.left, self.right))
        return _times(_times(matrices, right).mT, left).mT.flatten(-2)


def _times(vectors: Tensor, side: Tensor) -> Tensor:
    side = side.to(vectors.dtype)
    return vectors * side if side.dim() == 1 else vectors @ side


def _whitened(part: Part, outputs: int, may_rotate: bool) -> tuple[Part, _Whitening] | None:
    """A parameter's columns in the new coordinates, and the way there. None if the columns are zero."""
    if part.inputs is None:
        sample = thinned(part.delta[0], (outputs, part.size // outputs))
        lefts, rights = sample.mT.flatten(0, 1), sample.flatten(0, 1)
        mean_square = sample.square().mean().item()
    else:
        left, right = (factor[0] for factor in part.factors())
        lefts, rights = left * right.norm(dim=1, keepdim=True), right * left.norm(dim=1, keepdim=True)
        mean_square = lefts.square().sum().item() / (len(left) * part.size)
    if not 0 < mean_square < math.inf:
        return None

    def inverse_root(vectors: Tensor) -> Tensor:
        values, rotation = spectrum(vectors / mean_square**0.5, may_rotate)
        scales = values ** (-_POWER / 2)
        return scales if rotation is None else rotation * scales

    whitening = _Whitening(
        part.span, inverse_root(lefts) * mean_square ** (-_POWER / 2), inverse_root(rights)
    )
    if part.inputs is None:
        return Part(part.start, whitening.applied(part.delta)), whitening
    return Part(part.start, _times(left, whitening.left)[None], _times(right, whitening.right)), whitening


class PreconditionerSolution(Solution):
    """Its step is −P⁻¹g, times λ."""

    def __init__(self, solver: "PreconditionerSolver", inverse: KernelInverse, dimension: float) -> None:
        self._solver, self._inverse = solver, inverse
        super().__init__(-self.precondition(solver.gradient))
        self.effective_dimension = self.stats["effective_dimension"] = dimension

    def precondition(self, vector: Tensor) -> Tensor:
        """λP⁻¹·vector."""
        whitened, rows = self._solver.whitened(vector), self._inverse.block
        # Without this scaling, the vector may not fit the rows' dtype.
        length = whitened.abs().max().clamp_min(torch.finfo(whitened.dtype).tiny)
        step = self._inverse.step_for(rows.matvec((whitened / length).to(rows.residual.dtype)))
        return self._solver.whitened(whitened + length * step, transposed=True)


class PreconditionerSolver(Solver):
    """The exact gradient, beside P. A shift is λ."""

    def __init__(
        self,
        rows: Block,
        flat: FlatView,
        gradient: Tensor,
        penalty: Penalty | None,
        generator: torch.Generator,
        whitens: bool,
    ) -> None:
        super().__init__(gradient, penalty, len(rows.residual))
        parts, self._whitenings = [] if whitens else rows.parts, []
        owners = {start: index for index, start in enumerate(flat.offsets[:-1]) if flat.sizes[index]}
        for part in rows.parts if whitens else ():
            shape, param = flat.shapes[owners[part.start]], flat.params[owners[part.start]]
            # The weights that a hook masks must stay put.
            if (found := _whitened(part, shape[0] if shape else 1, not has_hooks(param))) is not None:
                parts.append(found[0])
                self._whitenings.append(found[1])
        self._rows = rows
        self._dense = ResidualSolver(Block(parts, rows.residual[None], rows.size, []), None, by_qr=False)
        self._probes = random_signs((self.order, PROBES), generator).to(rows.residual)

    def whitened(self, vector: Tensor, transposed: bool = False) -> Tensor:
        """D^(−½)·vector. Parameters of which the sample shows nothing keep their coordinates."""
        result = vector.clone()
        for whitening in self._whitenings:
            result[whitening.span] = whitening.applied(vector[whitening.span], transposed)
        return result

    def factor(self, shift: Shift) -> PreconditionerSolution | None:
        inverse = self._dense.inverse(shift)
        if inverse is None:
            return None
        return PreconditionerSolution(self, inverse, inverse.effective_dimension(self._probes))

    def shortest_step(self, cutoff: float) -> Solution | None:
        return self.factor(cutoff**2 * self._dense.trace)

    def effective_parameters(self, shift: Shift) -> float | None:
        return self._dense.effective_parameters(shift)

    @property
    def mean_square(self) -> float:
        """The mean square of the rows' lengths in the new coordinates."""
        return self._dense.trace / self.order

    def _image_square(self, step: Tensor) -> float:
        return self._rows.matvec(step.to(self._rows.residual)).square().sum().item()

    def _column_squares(self) -> Tensor:
        return self._rows.column_squares().to(self.gradient)


class PreconditionerAssembler(Assembler):
    name = "preconditioner"
    is_approximate = True

    @classmethod
    def plan(cls, request: Request, size: Size) -> SolvePlan:
        """The plan for as many rows as are cheap beside the steps that they serve."""
        costs = size.costs

        def making(rows: int) -> float:
            return rows * costs.sampled_row / max(size.terms, 1)

        def work(rows: int) -> float:
            uses = _USES * COST_OF_READING * rows * (size.width + rows)
            return _COST_OF_ENTRY * rows * size.width + rows**2 * size.width / 4 + rows**3 / 6 + uses

        def memory(rows: int) -> float:
            return _COPIES * rows * (size.width + rows) * request.dtype.itemsize

        def is_too_many(rows: int) -> bool:
            is_slow = max(making(rows) / _PASSES_OF_MAKING, work(rows) / _PASSES_OF_WORK) > costs.backward
            return is_slow or memory(rows) > request.memory_budget

        counts = range(_LEAST_ROWS, max(min(size.rows, request.weights), _LEAST_ROWS) + 1)
        rows = counts[max(bisect_left(counts, True, key=is_too_many) - 1, 0)]
        rows = min(rows, size.rows)
        return SolvePlan(_DTYPE, memory(rows), making(rows) + work(rows), buckets=rows, size=size)

    def __init__(self, setting: Setting, plan: SolvePlan) -> None:
        super().__init__(setting, plan)
        flat, self._sampling = setting.flat, setting.records[Sampling]
        self._generator = torch.Generator("cpu").manual_seed(self._sampling.draws)
        self._gradient = torch.zeros(flat.size, dtype=flat.dtype, device=flat.device)
        self._rows = 0

    def adopt(self, blocks: Sequence[Block], plan: SolvePlan) -> None:
        for block in blocks:
            self._gradient += block.rmatvec(block.residual)

    def add(self, jacobian: Jacobian, plan: SolvePlan) -> None:
        """A term gets the mean of an equal share of the rows, and one in proportion to its size."""
        products = jacobian.products()
        self._gradient += products.rmatvec(products.residual)
        own_rows = jacobian.structure().rows
        share = (1 / plan.size.terms + own_rows / max(plan.size.rows, 1)) / 2
        wanted = min(plan.buckets, self._sampling.most_rows)
        count = min(math.ceil(share * wanted), own_rows)
        # In a first iteration, nothing tells how many more chunks will come.
        if count and self._rows <= wanted:
            for block in jacobian.sample(count, self._generator, self._options["memory_budget"]):
                self.blocks.append(block.to(plan.dtype))
                self._rows += len(block.residual)

    def finish(self, plan: SolvePlan, completion: Completion) -> Solver:
        self._sampling.draws += 1
        rows, self.blocks = stacked(self.blocks, flatten=True), []
        return PreconditionerSolver(
            rows, self._flat, self._gradient, completion.penalty, self._generator, plan.whitens
        )
