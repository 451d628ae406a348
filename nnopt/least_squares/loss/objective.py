"""A closure that may return residuals in place of a loss."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, SupportsFloat

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from nnopt.core.autograd.graph import plain_tensors
from nnopt.core.closure.caller import Caller, Consume
from nnopt.core.closure.global_state import enter_mode, on_exit
from nnopt.core.closure.kernels import unfuse_recurrent_layers
from nnopt.core.flat import real_pairs
from nnopt.core.host import later
from nnopt.core.objective import Objective
from nnopt.core.point import Point
from nnopt.core.refusal import Refusal
from nnopt.least_squares.loss.branches import KeepingBranches
from nnopt.least_squares.loss.chunk import Chunk, Reading, Reweighting
from nnopt.least_squares.loss.misuse import mark_composite_losses, refuse_false_residuals
from nnopt.least_squares.loss.terms import Loss


def _are_residuals(returned: Any) -> bool:
    return isinstance(returned, tuple | list) or (isinstance(returned, Tensor) and returned.numel() != 1)


class Adjusting(Reweighting, Protocol):
    """What the objective asks of an `Adjustment`."""

    @property
    def reweights(self) -> bool: ...

    @property
    def decay(self) -> Tensor | None: ...


class KeptChunk(NamedTuple):
    """The closure's whole loss at a trial point, with its graph."""

    x: Tensor
    closure_loss: float
    chunk: Chunk


class ResidualCaller(Caller):
    """Calls a closure that may return residuals r, for which the loss is ½Σr²."""

    def _take_returned(self, returned: Any, consume: Consume | None) -> SupportsFloat:
        if not _are_residuals(returned):
            return super()._take_returned(returned, consume)
        tensors = [returned] if isinstance(returned, Tensor) else returned
        if not (all(isinstance(t, Tensor) for t in tensors) and any(t.requires_grad for t in tensors)):
            raise Refusal(
                "the closure must return a loss, or residuals as a tensor or a tuple of tensors, with their graph; "
                "do not detach them or compute them under no_grad"
            )
        with plain_tensors():
            for tensor in tensors:
                self._inspect(tensor)
                if self._calls == 1:
                    refuse_false_residuals(tensor)
            residuals = [real_pairs(t) for t in tensors]
            loss = half_sum_of_squares(residuals if consume is None else [r.detach() for r in residuals])
            number = self._number(loss)
            if consume is None:
                self._differentiate(loss, None)
            else:
                consume(tuple(r for r in residuals if r.requires_grad))
        return number


def half_sum_of_squares(residuals: Sequence[Tensor]) -> Tensor:
    squares = [r.to(torch.promote_types(r.dtype, torch.float32)).square().sum() for r in residuals]
    return sum(squares[1:], squares[0]) / 2


def _roots_of(chunk: Chunk) -> tuple[list[Any], list[Tensor] | None]:
    """The tensors from which a backward pass gives the chunk's gradient, and the gradients there."""
    if not chunk.is_reweighted:
        return [chunk.loss if isinstance(chunk.loss, Tensor) else half_sum_of_squares(chunk.loss)], None
    terms = chunk.terms
    return [GradientEdge(*term.edge) for term in terms], [term.scale * term.residual for term in terms]


class ResidualObjective(Objective):
    """The closure's loss with its adjustments. It can keep a trial's graph, from which the next model is built."""

    unfuses = False
    """Whether to turn off the CPU's kernels that hide a recurrent layer's products. They also speed up convolutions."""
    keeps_branches = False
    """Whether to note the values of branches, which a loss with such a kink needs."""
    needs_own_steps: str | None = None
    """The option that needs J itself in every iteration, if there is one."""
    adjustments: Sequence[Adjusting] = ()
    _kept: KeptChunk | None = None
    _reading: Reading | None = None
    """That of the call that is under way, or has just ended."""

    def prepare(self) -> None:
        on_exit(self.release)  # a cycle of references would keep the graph alive
        super().prepare()

    def _call(self, x: Tensor, consume: Consume | None) -> tuple[Tensor, SupportsFloat]:
        self._kept = None  # moving the parameters invalidates its graph
        return super()._call(x, consume)

    # What is minimised

    @property
    def decay(self) -> Tensor | None:
        """The diagonal α of the weight decay ½xᵀαx."""
        decays = [decay for each in self.adjustments if (decay := each.decay) is not None]
        return sum(decays[1:], decays[0]) if decays else None

    def decay_at(self, x: Tensor) -> float:
        return 0.0 if (decay := self.decay) is None else float(later(decay.dot(x.square()))) / 2

    def _addition(self, x: Tensor) -> float:
        reading, self._reading = self._reading, None
        if not self.adjustments:
            return 0.0
        decay = self.decay_at(x)  # on a GPU, this read brings the others too
        own = 0.0 if reading is None else reading.end()
        return decay + self.ranks.totals([own])[0] / self.ranks.count

    def _gradient(self, x: Tensor, grads: list[Tensor | None]) -> tuple[Tensor, Tensor | None]:
        gradient, mask = super()._gradient(x, grads)
        if (decay := self.decay) is not None:
            gradient.addcmul_(decay, x if mask is None else x * mask)
        return gradient, mask

    # Calls of the closure

    def read(self, x: Tensor, take: Callable[[Chunk], None]) -> tuple[Tensor, float]:
        """As `run`, and each chunk of the loss is handed over with the weights that are in use."""
        reading = self._new_reading()
        x, loss = self._call(x, lambda loss: reading.hand_over(Chunk(loss, self.flat), take))
        self._reading = reading
        return x, self._read(x, loss)

    def _new_reading(self) -> Reading:
        return Reading([each for each in self.adjustments if each.reweights])

    def _evaluate(self, meanwhile: Callable[[Tensor], None] | None, x: Tensor) -> Point:
        """The closure's own backward pass knows nothing of other weights."""
        if not self.ranks.totals([any(each.reweights for each in self.adjustments)])[0]:
            return super()._evaluate(meanwhile, x)
        point = self.differentiate(x)
        if meanwhile is not None:
            meanwhile(point.gradient)
        return point

    def differentiate(self, x: Tensor) -> Point:
        """The loss and its gradient, taken from the graph, so that the closure's clipping of ``.grad`` has no part."""
        params = self.flat.params
        totals: list[Tensor | None] = [None] * len(params)

        def add(chunk: Chunk) -> None:
            outputs, seeds = _roots_of(chunk)
            grads = torch.autograd.grad(outputs, params, seeds, retain_graph=True, allow_unused=True)
            for index, (total, grad) in enumerate(zip(totals, grads)):
                if grad is not None:
                    totals[index] = grad if total is None else total + grad

        return self.point(*self.read(x, add), totals)

    def run_and_keep(self, x: Tensor) -> tuple[Tensor, float]:
        """Evaluate a trial point. If the closure hands over one loss, its graph is kept until the next call."""
        chunks: list[Chunk | None] = []

        def keep(chunk: Chunk) -> None:
            chunks[:] = [None] if chunks else [chunk]  # their graphs must not pile up

        x, value = self.read(x, keep)
        if chunks and chunks[0] is not None:
            self._kept = KeptChunk(x, self.closure_loss(Point(x, value)), chunks[0])
        return x, value

    def kept_at(self, x: Tensor) -> KeptChunk | None:
        return self._kept if self._kept is not None and self._kept.x is x else None

    def read_again(self, kept: KeptChunk, take: Callable[[Chunk], None]) -> Callable[[], float]:
        """Hand over a kept chunk with the weights that are in use now. All ranks then call the result, for the loss."""
        reading = self._new_reading()
        reading.hand_over(kept.chunk, take)

        def loss() -> float:
            self._reading = reading
            return self._read(kept.x, kept.closure_loss)

        return loss

    def release(self) -> None:
        self._kept = None

    def _local_loss(self, consume: Callable[[Tensor], None] | None) -> SupportsFloat:
        if self.caller.cache.is_new:
            mark_composite_losses()
        if self.unfuses:
            unfuse_recurrent_layers()
        if self.keeps_branches:
            enter_mode(KeepingBranches())
        return super()._local_loss(consume)

    def _negated(self, loss: Loss) -> Tensor:
        if not isinstance(loss, Tensor):
            raise Refusal("a sum of squared residuals has no maximum; leave out maximize, or return a loss")
        return -loss
