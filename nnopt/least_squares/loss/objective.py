"""A closure that may return residuals in place of a loss."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, SupportsFloat

import torch
from torch import Tensor

from nnopt.core.autograd.graph import plain_tensors
from nnopt.core.closure.caller import Caller, Consume
from nnopt.core.closure.global_state import enter_mode, on_exit
from nnopt.core.closure.kernels import unfuse_recurrent_layers
from nnopt.core.flat import real_pairs
from nnopt.core.objective import Objective
from nnopt.core.point import Point
from nnopt.core.refusal import Refusal
from nnopt.least_squares.loss.branches import KeepingBranches
from nnopt.least_squares.loss.misuse import mark_composite_losses, refuse_false_residuals
from nnopt.least_squares.loss.terms import Loss


def _are_residuals(returned: Any) -> bool:
    return isinstance(returned, tuple | list) or (isinstance(returned, Tensor) and returned.numel() != 1)


class KeptLoss(NamedTuple):
    """The closure's loss at a trial point, with its graph."""

    x: Tensor
    value: float
    graph: Loss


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


class ResidualObjective(Objective):
    """An objective that can keep the graph of a trial, from which the next iteration builds its model."""

    unfuses = False
    """Whether to turn off the CPU's kernels that hide a recurrent layer's products. They also speed up convolutions."""
    keeps_branches = False
    """Whether to note the values of branches, which a loss with such a kink needs."""
    chooses_decay = False
    """Whether a weight decay is chosen from the data, which changes what is minimised in every iteration."""
    _kept: KeptLoss | None = None

    def prepare(self) -> None:
        on_exit(self.release)  # a cycle of references would keep the graph alive
        super().prepare()

    def _call(self, x: Tensor, consume: Consume | None) -> tuple[Tensor, SupportsFloat]:
        self._kept = None  # moving the parameters invalidates its graph
        return super()._call(x, consume)

    def differentiate(self, x: Tensor) -> Point:
        """The loss and its gradient, taken from the graph, so that the closure's clipping of ``.grad`` has no part."""
        params = self.flat.params
        totals: list[Tensor | None] = [None] * len(params)

        def add(loss: Loss) -> None:
            scalar = loss if isinstance(loss, Tensor) else half_sum_of_squares(loss)
            grads = torch.autograd.grad(scalar, params, retain_graph=True, allow_unused=True)
            for index, (total, grad) in enumerate(zip(totals, grads)):
                if grad is not None:
                    totals[index] = grad if total is None else total + grad

        return self.point(*self.run(x, add), totals)

    def run_and_keep(self, x: Tensor) -> tuple[Tensor, float]:
        """Evaluate a trial point. If the closure hands over one loss, its graph is kept until the next call."""
        graphs: list[Loss | None] = []

        def keep(loss: Loss) -> None:
            graphs[:] = [None] if graphs else [loss]  # those of chunks must not pile up

        x, value = self.run(x, keep)
        if graphs and graphs[0] is not None:
            self._kept = KeptLoss(x, value, graphs[0])
        return x, value

    def kept_at(self, x: Tensor) -> KeptLoss | None:
        return self._kept if self._kept is not None and self._kept.x is x else None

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
