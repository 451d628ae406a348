"""Take a closure's losses as they come, and build the Gauss-Newton model of their sum."""

import math
from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor

from nnopt.core.libraries import warn_of_adjoint
from nnopt.core.method import Group
from nnopt.least_squares.jacobian.blocks import Block
from nnopt.least_squares.jacobian.interface import Jacobian
from nnopt.least_squares.jacobian.kinds import jacobians_of
from nnopt.least_squares.loss.objective import ResidualObjective
from nnopt.least_squares.loss.reading import reading_mode
from nnopt.least_squares.loss.tally import Tally
from nnopt.least_squares.loss.terms import RESCALED, Loss, Term
from nnopt.least_squares.model.model import GaussNewtonModel, Rows
from nnopt.least_squares.model.plan import Request, Size, plan_for
from nnopt.least_squares.solvers.interface import Assembler, Penalty, SolvePlan
from nnopt.least_squares.solvers.registry import ASSEMBLERS


class ModelBuilder:
    """The size of J is known only once the closure has returned, so the plan is made again after each term.

    With ``may_abandon``, it gives up on meeting a fused recurrent layer, so that the closure can be run again
    without one.
    """

    def __init__(
        self,
        objective: ResidualObjective,
        options: Group,
        request: Request,
        seed: int,
        may_abandon: bool,
        has_warned: bool,
    ) -> None:
        self._objective, self._flat, self._options = objective, objective.flat, options
        self._request, self._seed, self._may_abandon = request, seed, may_abandon
        self.abandoned, self.has_warned = False, has_warned
        self._plan = plan_for(request, Size())
        self._assembler = self._new_assembler(self._plan)
        self._rows = self._chunks = 0
        self._widths: dict[int, int] = {}
        self._used: set[int] = set()
        self._obstacles: dict[int, str] = {}
        self._term_shapes: list[torch.Size] = []
        self._outer_scales: dict[int, Tensor] = {}
        self._penalty: Penalty | None = None
        decay = objective.weight_decay
        self._tally = Tally() if decay is not None and decay.is_automatic else None

    def add(self, loss: Loss) -> None:
        """Take one chunk."""
        self._chunks += 1
        with reading_mode(self._flat.device):
            for jacobian in jacobians_of(loss, self._flat, len(self._term_shapes)):
                self.abandoned |= self._may_abandon and jacobian.graph.has_fused_rnn
                if self.abandoned:
                    return
                self._used.update(jacobian.graph.parameters)
                term = jacobian.graph.term
                if term.origin == RESCALED and term.label_weights is None:
                    self._outer_scales[len(self._term_shapes)] = term.scale
                self._term_shapes.append(term.scale.shape)
                if jacobian.graph.penalised is not None:
                    self._add_penalty(jacobian.graph.penalised, term)
                elif jacobian.graph.parameters:
                    self._add_rows(jacobian)
                    if self._tally is not None:
                        self._tally.add(term)

    def _add_penalty(self, index: int, term: Term) -> None:
        if self._penalty is None:
            self._penalty = self._no_penalty()
        span = slice(*self._flat.offsets[index : index + 2])
        scale, residual = (t.flatten().to(self._penalty.curvature) for t in (term.scale, term.residual))
        self._penalty.curvature[span].addcmul_(scale, scale)
        self._penalty.gradient[span].addcmul_(scale, residual)

    def _no_penalty(self) -> Penalty:
        return Penalty(*torch.zeros(2, self._flat.size, dtype=self._flat.dtype, device=self._flat.device))

    def _add_rows(self, jacobian: Jacobian) -> None:
        if jacobian.graph.custom_nodes:
            self.has_warned = self.has_warned or warn_of_adjoint(jacobian.graph.custom_nodes)
        # The count alone may already call for a solve that saves the work of reading the layers.
        earlier_rows = self._rows
        self._rows = earlier_rows + jacobian.graph.least_rows
        self._plan_again()
        if self._assembler.reads_layers:
            structure = jacobian.structure()
            self._rows = earlier_rows + structure.rows
            for index, width in structure.widths.items():
                self._widths[index] = max(width, self._widths.get(index, 0))
            self._plan_again()
        if self._assembler.reads_layers:
            self._obstacles |= structure.obstacles
        else:
            self._obstacles |= dict.fromkeys(jacobian.graph.parameters, "the matrix-free solve")
        self._assembler.add(jacobian, self._plan)

    def _plan_again(self) -> None:
        self._follow(plan_for(self._request, Size(self._rows, sum(self._widths.values()), self._chunks)))

    def _follow(self, plan: SolvePlan) -> None:
        """Rows that have been summed up cannot go to another solver. Then the next model gets the new plan."""
        if plan.solver == self._plan.solver:
            self._plan = plan
        elif self._plan.solver == "residual":  # the only one that is sure to hold all the rows so far
            held = self._assembler.blocks
            self._plan, self._assembler = plan, self._new_assembler(plan)
            self._assembler.adopt(held, plan)
        elif self._plan.solver in ("normal", "qr"):
            self._plan = self._plan._replace(keeps_rows=False)

    def _new_assembler(self, plan: SolvePlan) -> Assembler:
        seeded = plan._replace(seed=self._seed)
        return ASSEMBLERS[plan.solver](self._flat, self._objective.ranks, self._options, seeded)

    def finish(self, x: Tensor) -> GaussNewtonModel:
        """The model of the mean loss of all ranks. x is where the closure ran."""
        flat, ranks = self._flat, self._objective.ranks
        if self._plan.solver == "residual" and not self._assembler.blocks:  # there is no such space
            self._follow(SolvePlan("cg", flat.dtype))
        in_use = [index in self._used for index in range(len(flat.sizes))]
        residuals, ranks_with_penalty, ranks_without_rows, widths, *users = ranks.totals(
            [
                self._rows,
                self._penalty is not None,
                not self._plan.keeps_rows,
                sum(self._widths.values()),
                *in_use,
            ]
        )
        used = frozenset(index for index, count in enumerate(users) if count)
        weights = sum(flat.sizes[index] for index in used)
        mask = flat.mask([count > 0 for count in users])
        penalty = None
        if ranks_with_penalty:
            own = self._penalty or self._no_penalty()
            penalty = Penalty(*(ranks.mean(vector).to(self._plan.dtype) for vector in own))
        if (decay := self._objective.weight_decay) is not None:
            diagonal = (decay.diagonal if mask is None else decay.diagonal * mask).to(self._plan.dtype)
            curvature, gradient = penalty or (0.0, 0.0)
            penalty = Penalty(curvature + diagonal, gradient + diagonal * x)
        plan = self._plan
        if (box := self._objective.box) is not None:
            plan = plan._replace(is_bounded=box.lower.isfinite() | box.upper.isfinite())
        solver = self._assembler.finish(plan, penalty, mask)
        return GaussNewtonModel(
            solver=solver,
            solver_name=plan.solver,
            rows=self._remade_rows(x) if ranks_without_rows else self._held_rows(),
            residuals=int(residuals),
            used=used,
            weights=weights,
            mask=mask,
            fast_share=1 - sum(flat.sizes[index] for index in self._obstacles) / (weights or 1),
            obstacles=self._obstacles,
            width=math.ceil(widths / ranks.count),
            term_shapes=self._term_shapes,
            outer_scales=self._outer_scales,
            chunks=self._chunks,
            tally=None if self._tally is None else self._tally.of_all(ranks),
        )

    def _held_rows(self) -> Rows:
        return Rows(partial(_visit_each, self._assembler.blocks), evaluations=0)

    def _remade_rows(self, x: Tensor) -> Rows:
        objective, shapes = self._objective, self._term_shapes
        dtype, budget = self._plan.dtype, self._options["memory_budget"]

        def visit(take: Callable[[Block], None]) -> None:
            expected = enumerate(shapes)

            def remake(loss: Loss) -> None:
                with reading_mode(objective.flat.device):
                    for jacobian, (number, shape) in zip(jacobians_of(loss, objective.flat), expected):
                        jacobian.graph.number = number
                        if jacobian.graph.has_rows and jacobian.graph.term.scale.shape == shape:
                            _visit_each(jacobian.blocks(dtype, budget, streaming=True), take)

            objective.run(x, remake)

        return Rows(visit, evaluations=1)


def _visit_each(blocks: Iterable[Block], take: Callable[[Block], None]) -> None:
    for block in blocks:
        take(block)
