"""Take a closure's losses as they come, and choose the solve by the shapes and the memory budget."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor

from nnopt.core.flat import FlatView
from nnopt.core.memory import require_memory
from nnopt.core.method import Group
from nnopt.core.objective import Objective
from nnopt.core.ranks import Ranks
from nnopt.core.refusal import Refusal
from nnopt.least_squares.blocks import Block, stacked
from nnopt.least_squares.jacobian import Jacobian, TermGraph
from nnopt.least_squares.products import Products
from nnopt.least_squares.reading import terms_of
from nnopt.least_squares.systems import Decay, MatrixFree, NormalEquations, Orthogonal, ResidualSpace, System
from nnopt.least_squares.terms import Dependence, Term

SOLVERS = ("auto", "normal", "qr", "residual", "cg")
_TINY = 32  # up to this many parameters, the most accurate solve costs no more than the Python around it

Loss = Tensor | tuple[Tensor, ...]
"""A loss, or residuals."""


@contextmanager
def reading_mode(device: torch.device) -> Iterator[None]:
    is_cast = torch.is_autocast_enabled(device.type)
    with torch.no_grad(), torch.autocast(device.type, enabled=False) if is_cast else nullcontext():
        yield


class Linearization:
    """Rows are held while they are fewer than the parameters. Then they are summed up, chunk by chunk.

    ``precise`` asks for a solve that does not lose half the digits: in float64 for narrower parameters, and
    by QR for float64. It is granted if the budget allows. With ``may_abandon``, it gives up on meeting a fused
    recurrent layer, so that the closure can be run again without one.
    """

    system: System

    def __init__(
        self, flat: FlatView, ranks: Ranks, options: Group, precise: bool, may_abandon: bool
    ) -> None:
        self._flat, self._ranks, self._options = flat, ranks, options
        self._solver, self._budget = options["solver"], options["memory_budget"]
        self._precise = precise or flat.size <= _TINY
        self.rows = self.chunks = 0
        self._widths: dict[int, int] = {}
        self._may_abandon, self.abandoned = may_abandon, False
        self.used, self._general = set[int](), set[int]()
        self.shapes: list[torch.Size] = []
        self._decay: Decay | None = None
        self._blocks: list[Block] = []
        self._holds_all = True
        self._products: list[Products] = []
        self._sum: Tensor | None = None
        self._space = "none" if self._solver == "cg" else "residual"
        if self._solver in ("normal", "qr"):
            what = f'solver="{self._solver}" on {flat.size:,} parameters'
            require_memory(self._needs(flat.size, False), self._budget, what, 'use solver="auto" or "cg"')
            self._leave_residual_space()
        elif self._solver == "residual" and ranks.count > 1:
            raise Refusal(
                'solver="residual" needs all rows in one process; use solver="auto" with several ranks'
            )
        elif self._solver == "auto" and (ranks.count > 1 or flat.size <= _TINY):
            self._leave_residual_space()

    def _form(self, precise: bool) -> tuple[torch.dtype, bool]:
        """The dtype of the solve, and whether it is by QR."""
        flat = self._flat
        widens = precise and flat.dtype != torch.float64 and flat.device.type != "mps"
        by_qr = self._solver == "qr" or (precise and not widens and self._solver != "normal")
        return torch.float64 if widens else flat.dtype, by_qr

    def _needs(self, order: int, precise: bool, elements: int = 0) -> int:
        """The bytes for a dense matrix, its factorisation and their workspace, and for rows and a copy of them."""
        dtype, by_qr = self._form(precise)
        return ((7 if by_qr else 3) * order**2 + 2 * elements) * dtype.itemsize

    @property
    def _elements(self) -> int:
        """In all rows as one block, where a parameter is dense if it is in any term."""
        return self.rows * sum(self._widths.values())

    def _leave_residual_space(self) -> None:
        self._precise &= self._needs(self._flat.size, True) <= self._budget
        self._space = "parameter" if self._needs(self._flat.size, False) <= self._budget else "none"
        if self._space == "parameter":
            self._blocks = [block.to(self._form(self._precise)[0]) for block in self._blocks]
            for block in self._blocks:
                self._accumulate(block)

    def _terms(self, loss: Loss) -> Iterator[tuple[Term, int | None, TermGraph]]:
        """Each term, with the index of the parameter that it is, if it is one."""
        dependence = Dependence(self._flat.params)
        for term in terms_of(loss, dependence):
            yield term, dependence.index(term.edge[0]), TermGraph(term, dependence)

    def consume(self, loss: Loss) -> None:
        self.chunks += 1
        with reading_mode(self._flat.device):
            for term, index, below in self._terms(loss):
                self.abandoned |= self._may_abandon and below.has_fused_rnn
                if self.abandoned:
                    return
                self.used |= below.leaves.keys()
                if index is not None:
                    self._add_decay(index, term)
                elif below.leaves:
                    self._add(term, below, loss)
                self.shapes.append(term.scale.shape)

    def _add_decay(self, index: int, term: Term) -> None:
        if self._decay is None:
            self._decay = Decay(*self._zeros(2))
        span = slice(*self._flat.offsets[index : index + 2])
        scale, residual = (t.flatten().to(self._decay.curvature) for t in (term.scale, term.residual))
        self._decay.curvature[span].addcmul_(scale, scale)
        self._decay.gradient[span].addcmul_(scale, residual)

    def _zeros(self, *batch: int) -> Tensor:
        return torch.zeros(*batch, self._flat.size, dtype=self._flat.dtype, device=self._flat.device)

    def _add(self, term: Term, below: TermGraph, loss: Loss) -> None:
        self.rows += (rows := int(term.scale.count_nonzero()) if term.is_picked else term.scale.numel())
        self._check_room()
        if self._space != "none":
            jacobian = Jacobian(term, below, self._flat, len(self.shapes))
            self.rows += jacobian.rows - rows
            self._widths |= {
                index: max(width, self._widths.get(index, 0)) for index, width in jacobian.widths.items()
            }
            self._check_room()
        if self._space == "none":
            self._products.append(Products(term, self._flat, loss))
            self._general |= below.leaves.keys()
            return
        self._general.update(jacobian.general)
        if self._space == "parameter" and (
            self.chunks > 1 or self._needs(0, True, self._elements) > self._budget / 2
        ):
            self._holds_all, self._blocks = False, []
        for block in self._blocks_of(jacobian):
            if self._space == "parameter":
                self._accumulate(block)
            if self._holds_all:
                self._blocks.append(block)

    def _blocks_of(self, jacobian: Jacobian) -> Iterator[Block]:
        streaming = self._space == "parameter"
        dtype = self._form(self._precise and streaming)[0]
        return jacobian.blocks(dtype, int(self._budget) // (4 * dtype.itemsize), streaming)

    def _check_room(self) -> None:
        needed = self._needs(self.rows, False, self._elements)
        if self._solver == "residual":
            what = f'solver="residual" on {self.rows:,} residuals'
            require_memory(needed, self._budget, what, 'use solver="auto" or "cg", or smaller batches')
        elif self._space == "residual" and (self.rows > self._flat.size or needed > self._budget):
            self._leave_residual_space()

    def _accumulate(self, block: Block) -> None:
        form = Orthogonal if self._form(self._precise)[1] else NormalEquations
        self._sum = form.accumulate(self._sum, block)

    def finish(self) -> None:
        """Set ``system``, the model of the mean loss of all ranks."""
        flat, ranks = self._flat, self._ranks
        in_use = [index in self.used for index in range(len(flat.sizes))]
        rows, decays, losers, *users = ranks.totals(
            [self.rows, bool(self._decay), not self._holds_all, *in_use]
        )
        self.rows, self._holds_all = int(rows), not losers
        self.used = {index for index, count in enumerate(users) if count}
        self.weights = sum(flat.sizes[index] for index in self.used)
        self.fast_share = 1 - sum(flat.sizes[index] for index in self._general) / (self.weights or 1)
        self.mask = flat.mask([count > 0 for count in users])
        if self._space == "residual":
            self._precise &= self._needs(self.rows, True, self._elements) <= self._budget
            self._space = "residual" if self._blocks else "none"
        dtype, by_qr = self._form(self._precise and self._space != "none")
        decay = Decay(*(ranks.mean(t).to(dtype) for t in self._decay or self._zeros(2))) if decays else None
        if self._space == "none":
            used = self._zeros().add_(1) if self.mask is None else self.mask
            self.system = MatrixFree(
                self._blocks + self._products, decay, used, ranks, self._options["max_cg_iter"]
            )
        elif self._space == "residual":
            self._blocks = [stacked(self._blocks).to(dtype)]
            self.system = ResidualSpace(self._blocks[0], decay, by_qr)
        else:
            form = Orthogonal if by_qr else NormalEquations
            if self._sum is None:
                nothing = torch.zeros(1, 1, dtype=dtype, device=flat.device)
                self._sum = form.accumulate(None, Block([], nothing, flat.size, []))
            self.system = form(form.averaged(self._sum, ranks), decay)

    @property
    def bend_cost(self) -> int:
        """The calls of the closure to bend a step and try it."""
        return 1 if self._holds_all else 2

    def bend(self, objective: Objective, x: Tensor, step: Tensor, slopes: Sequence[Tensor] | None) -> Tensor:
        """The system's correction for the residuals' departure at x + step, where the terms have these gradients.

        It is zero without them. Rows that were not kept are made again.
        """
        total = torch.zeros_like(self.system.gradient)
        if self._ranks.totals([slopes is None])[0] or slopes is None:
            return total
        if self._space == "residual":
            return self.system.correction(self._blocks[0].departure(step, slopes))

        def add(block: Block) -> None:
            total.add_(block.transposed_times(block.departure(step, slopes)))

        if self._holds_all:
            for block in self._blocks:
                add(block)
        else:
            objective.run(x, self._replaying(add))
        return self.system.correction(self._ranks.mean(total))

    def _replaying(self, take: Callable[[Block], None]) -> Callable[[Loss], None]:
        shapes = enumerate(self.shapes)

        def consume(loss: Loss) -> None:
            with reading_mode(self._flat.device):
                for (term, index, below), (number, shape) in zip(self._terms(loss), shapes):
                    if index is None and below.leaves and shape == term.scale.shape:
                        for block in self._blocks_of(Jacobian(term, below, self._flat, number)):
                            take(block)

        return consume
