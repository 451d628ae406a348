"""The sketched solve, for many residuals and many weights.

Few directions have a curvature that matters beside the damping. Their number is the effective dimension,
d = tr JᵀJ(JᵀJ + λD)⁻¹, and for a network it is far below the number of weights. So a sketch A = SJ with a few
times d rows can stand in for J, and P = AᵀA + λD is solved in residual space. That gives two estimates of the step:

    −P⁻¹AᵀSr, whose error grows with the part of the loss that the step leaves;
    −P⁻¹g with the exact gradient, whose error grows with the part that it removes.

The first is the better one where the loss falls fast, and the second on a plateau or with noisy data. The step is
their mean, weighted by the inverses of these errors. Pilanci and Wainwright, "Iterative Hessian sketch", 2016.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import cached_property
from typing import SupportsFloat

import torch
from torch import Tensor

from nnopt.core.host import later
from nnopt.core.memory import large_zeros
from nnopt.core.ranks import Ranks
from nnopt.least_squares.jacobian.blocks import Block, Part
from nnopt.least_squares.jacobian.gram import tiles
from nnopt.least_squares.jacobian.interface import Jacobian
from nnopt.least_squares.jacobian.sketch import RowSketch, random_signs
from nnopt.least_squares.solvers.interface import (
    Assembler,
    Completion,
    Departure,
    Penalty,
    Setting,
    Shift,
    Solution,
    Solver,
)
from nnopt.least_squares.solvers.kronecker import Basis, kronecker_basis, plain_basis
from nnopt.least_squares.solvers.plan import Request, Size, SolvePlan
from nnopt.least_squares.solvers.residual import PROBES, KernelInverse, ResidualSolver
from nnopt.least_squares.solvers.sketch_size import (
    LEAST_BUCKETS,
    Sketching,
    Work,
    is_crowded,
    kept_columns,
    sketch_bytes,
    sketch_cost,
)

_TILE_ELEMENTS = 2**18  # this many are copied at a time, to stay in the cache
# The formulas for the errors have a pole at d/s = 1, which the damping does not let the true errors reach.
_MOST_CROWDING = 0.7


class SketchSolution(Solution):
    def __init__(
        self, solver: "SketchSolver", inverse: KernelInverse, step: Tensor, dimension: float
    ) -> None:
        super().__init__(step)
        self._solver, self._inverse = solver, inverse
        self.effective_dimension = self.stats["effective_dimension"] = dimension
        # Too many directions matter, or the rows are too dear to sum.
        self.looks_unsuited = (
            is_crowded(solver.order, dimension) or solver.work.general_passes >= solver.order
        )

    def correction(self, departure: Departure) -> Tensor:
        return self._solver.expanded(self._inverse.step_for(self._solver.sketch_of(departure)))

    def note_progress(self, progress: float) -> None:
        solver = self._solver
        solver.sketching.note_step(solver.residuals, self.effective_dimension)
        solver.sketching.resize(solver.order, self.effective_dimension, solver.work, progress)

    def momentum(self, last_step: Tensor) -> tuple[Tensor, float]:
        """The part of the last step along which this sketch has little curvature, and the decrease that it adds."""
        solver = self._solver
        addition = last_step + solver.expanded(self._inverse.step_for(solver.image(last_step)))
        image = solver.image(addition)
        curvature = image.dot(solver.image(self.step) + image / 2)
        curvature += solver.penalty_product(addition, self.step + addition / 2)
        return addition, -float(later(solver.gradient.dot(addition) + curvature))


class SketchSolver(Solver):
    """The model from a sketch, in coordinates in which D is the identity, and from the largest columns there.

    A shift is a multiple of the basis's D, and `trace` is that of D⁻¹JᵀJ.
    """

    most_solves = 1  # a second would cost as much as a new iteration

    def __init__(
        self,
        sketch: RowSketch,
        basis: Basis,
        penalty: Penalty | None,
        ranks: Ranks,
        generator: torch.Generator,
        sketching: Sketching,
    ) -> None:
        """The sketch is that of all ranks. Its rows are used up."""
        rows, dtype = sketch.rows, basis.metric.dtype
        super().__init__(sketch.gradient.to(dtype), penalty, len(rows))
        self._sketch, self._basis, self._ranks, self.sketching = sketch, basis, ranks, sketching
        self.residuals = sketch.count
        self._has_own_metric = bool(basis.rotations) or later((basis.metric != 1).any())
        self.work = Work(rows.shape[1], sketch.pass_cost, sketch.general_passes, sketch.mixing_cost)
        self._probes = random_signs((len(rows), PROBES), generator).to(rows.device, dtype)
        self._root_metric = basis.metric.sqrt()

        basis.rotate_rows(rows)
        self._squares = _column_squares_of(rows, dtype) / basis.metric
        self._kept = self._squares.topk(kept_columns(*rows.shape), sorted=False).indices.sort().values
        self._left_out = self._squares.index_fill(0, self._kept, 0).sum()
        columns = _columns_of(rows, self._kept, dtype).div_(self._root_metric[self._kept])
        sketch.rows = rows[:, :0].clone()
        self._block = Block([Part(0, columns[None])], sketch.residual.to(dtype)[None], len(self._kept), [])
        self._dense = ResidualSolver(self._block, None, by_qr=False)

    def factor(self, shift: Shift) -> SketchSolution | None:
        diagonal = self._scaled_diagonal(shift)
        inverse = self._dense.inverse(self._in_kept(diagonal))
        if inverse is None:
            return None
        dimension = inverse.effective_dimension(self._probes)
        gradient = self._scaled_gradient(self.gradient)
        # The columns that are left out have no more curvature than their squares add up to.
        step = -gradient / (diagonal + self._left_out)
        step[self._kept] = self._blended_step(inverse, gradient[self._kept], dimension)
        return SketchSolution(self, inverse, self._basis.vector(step / self._root_metric), dimension)

    def _blended_step(self, inverse: KernelInverse, gradient: Tensor, dimension: float) -> Tensor:
        """The weighted mean of the two estimates, in the columns that are kept."""
        residual, penalty_gradient = self._block.residual, None
        if self._penalty is not None:
            penalty_gradient = self._scaled_gradient(self._penalty.gradient)[self._kept]
        from_residuals = inverse.step_for(residual, penalty_gradient)
        from_gradient = inverse.step_for(torch.zeros_like(residual), gradient)

        sharing = max(0.0, 1 - self.order / max(self._sketch.count, 1))  # 0 if each row has its own bucket
        crowding = min(max(dimension, 0.0) / self.order * sharing, _MOST_CROWDING)
        from_gradient *= 1 - crowding  # the inverse of a sample covariance is too large by this factor
        removed = 0.0  # the share of ‖r‖² that the step removes
        if residual_square := self._sketch.residual_square:
            removed = -gradient.dot(from_gradient).item() / residual_square
            removed = min(max(removed, 0.0), 1.0)
        relative_error = crowding / (1 - crowding) * (1 - removed)
        return from_gradient.lerp(from_residuals, removed) / (1 + relative_error)

    def shortest_step(self, cutoff: float) -> Solution | None:
        """The Gram matrix cannot resolve what lies below its rounding, so a damping of that size cuts it off."""
        rounding = self.order**0.5 * torch.finfo(self.gradient.dtype).eps
        return self.factor(max(cutoff**2, rounding) * self.trace)

    def squared_length(self, step: Tensor, scaling: Shift) -> SupportsFloat:
        return super().squared_length(self._scaled_step(step), scaling)

    def image(self, step: Tensor) -> Tensor:
        """SJ·step."""
        return self._block.matvec(self._scaled_step(step)[self._kept])

    def effective_parameters(self, shift: Shift) -> float | None:
        """It takes no random probes, whose noise would keep a chosen weight decay from settling."""
        return self._dense.effective_parameters(self._in_kept(self._scaled_diagonal(shift)))

    def _image_square(self, step: Tensor) -> float:
        return self.image(step).square().sum().item()

    def sketch_of(self, departure: Departure) -> Tensor:
        """The sketch Sd of a departure."""
        reached = (
            self._ranks.total(self._sketch.residual_at(departure.term_gradients)) / self._ranks.count**0.5
        )
        linear = self.image(departure.step)
        return reached.to(linear) - self._block.residual - linear

    def expanded(self, kept: Tensor) -> Tensor:
        """A step, from its coordinates in the columns that are kept."""
        coordinates = torch.zeros_like(self.gradient).index_copy_(0, self._kept, kept)
        return self._basis.vector(coordinates / self._root_metric)

    @cached_property
    def diagonal(self) -> Tensor:
        if self._penalty is None:
            return self._squares
        return self._squares + self._penalty.curvature / self._basis.metric

    @property
    def cheap_diagonal(self) -> Tensor | None:
        return None if float(self._has_own_metric) else self.diagonal

    def _column_squares(self) -> Tensor:
        return self._squares

    def _scaled_diagonal(self, shift: Shift) -> Shift:
        return shift if self._penalty is None else shift + self._penalty.curvature / self._basis.metric

    def _in_kept(self, diagonal: Shift) -> Shift:
        return diagonal[self._kept] if isinstance(diagonal, Tensor) else diagonal

    def _scaled_gradient(self, gradient: Tensor) -> Tensor:
        return self._basis.coordinates(gradient) / self._root_metric

    def _scaled_step(self, step: Tensor) -> Tensor:
        return self._basis.coordinates(step) * self._root_metric


def _column_squares_of(rows: Tensor, dtype: torch.dtype) -> Tensor:
    squares = rows.new_zeros(rows.shape[1], dtype=dtype)
    for row in rows:  # one at a time, which needs no copy of the matrix
        squares.addcmul_(row, row)
    return squares


def _columns_of(rows: Tensor, kept: Tensor, dtype: torch.dtype) -> Tensor:
    if len(kept) == rows.shape[1]:
        return rows.to(dtype)
    columns = large_zeros(len(rows), len(kept), dtype, rows.device)
    for tile in tiles(len(rows), _TILE_ELEMENTS // len(kept)):
        columns[tile] = rows[tile].gather(1, kept.expand(tile.stop - tile.start, -1))
    return columns


class SketchAssembler(Assembler):
    name = "sketch"
    is_approximate = True

    @classmethod
    def plan(cls, request: Request, size: Size) -> SolvePlan:
        """The plan for as many of the wanted buckets as fit in the budget."""

        def memory(buckets: int) -> float:
            return sketch_bytes(buckets, request.weights, request.dtype)

        counts = range(LEAST_BUCKETS, max(request.buckets, LEAST_BUCKETS) + 1)
        fitting = bisect_left(counts, True, key=lambda buckets: memory(buckets) > request.memory_budget)
        buckets = counts[max(fitting - 1, 0)]
        dtype = torch.float64 if request.has_float64 else request.dtype
        return SolvePlan(dtype, memory(buckets), sketch_cost(buckets, request.weights), buckets=buckets)

    def __init__(self, setting: Setting, plan: SolvePlan) -> None:
        super().__init__(setting, plan)
        flat, ranks, self._sketching = setting.flat, setting.ranks, setting.records[Sketching]
        # Each rank has a stream of its own, and all share one more.
        self._seed = self._sketching.draws * (ranks.count + 1)
        self._sketch = RowSketch(flat, plan.buckets, _generator(self._seed + 1 + ranks.index))

    def adopt(self, blocks: Sequence[Block], plan: SolvePlan) -> None:
        for block in blocks:
            self._sketch.add_block(block)

    def add(self, jacobian: Jacobian, plan: SolvePlan) -> None:
        jacobian.add_to_sketch(self._sketch, self._options["memory_budget"])

    def finish(self, plan: SolvePlan, completion: Completion) -> Solver:
        sketch, ranks, penalty = self._sketch, self._ranks, completion.penalty
        if ranks.count > 1:
            sketch.rows = ranks.total(sketch.rows).div_(math.sqrt(ranks.count))
            sketch.residual = ranks.total(sketch.residual).div_(math.sqrt(ranks.count))
            sketch.gradient = ranks.mean(sketch.gradient)
            own = [sketch.count, sketch.residual_square, sketch.pass_cost, sketch.general_passes]
            count, square, cost, passes, mixing = ranks.totals([*own, sketch.mixing_cost])
            sketch.count, sketch.residual_squares = int(count), [square / ranks.count]
            sketch.pass_cost, sketch.general_passes = cost / ranks.count, passes / ranks.count
            sketch.mixing_cost = mixing / ranks.count
        if self._options.get("scaling") == "auto":
            curvature = None if penalty is None else penalty.curvature
            basis = kronecker_basis(sketch.rows, self._flat, plan.dtype, curvature, completion.is_bounded)
            if self._is_on_minibatches or self._sketching.can_overfit:
                basis = basis.with_floor()
        else:
            basis = plain_basis(sketch.gradient.to(plan.dtype))
        return SketchSolver(sketch, basis, penalty, ranks, _generator(self._seed), self._sketching)


def _generator(seed: int) -> torch.Generator:
    return torch.Generator("cpu").manual_seed(seed)
