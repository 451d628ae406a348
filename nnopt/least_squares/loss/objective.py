"""A closure that may return residuals in place of a loss."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nnopt.core.autograd.graph import plain_tensors
from nnopt.core.closure.caller import Caller, Consume
from nnopt.core.objective import Objective
from nnopt.core.point import Point
from nnopt.core.refusal import Refusal
from nnopt.least_squares.loss.reading import refuse_losses_as_residuals
from nnopt.least_squares.loss.terms import Loss
from nnopt.least_squares.loss.weight_decay import WeightDecay


@contextmanager
def _unfused() -> Iterator[None]:
    backends: list[Any] = [torch.backends.mkldnn, torch.backends.cudnn]
    before = [backend.enabled for backend in backends]
    try:
        for backend in backends:
            backend.enabled = False
        yield
    finally:
        for backend, was_enabled in zip(backends, before):
            backend.enabled = was_enabled


def _are_residuals(returned: Any) -> bool:
    return isinstance(returned, tuple | list) or (isinstance(returned, Tensor) and returned.numel() != 1)


class KeptLoss(NamedTuple):
    x: Tensor
    value: float
    """Without the weight decay, which may have changed since."""
    graph: Loss


class ResidualCaller(Caller):
    """For residuals r, the loss is ½Σr²."""

    def _take_returned(self, returned: Any, consume: Consume | None) -> float:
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
                    refuse_losses_as_residuals(tensor)
            residuals = [torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in tensors]
            if consume is None:
                loss = half_sum_of_squares(residuals)
                self._differentiate(loss, None)
            else:
                loss = half_sum_of_squares([r.detach() for r in residuals])
                consume(tuple(r for r in residuals if r.requires_grad))
        return self._number(loss)


def half_sum_of_squares(residuals: Sequence[Tensor]) -> Tensor:
    squares = [r.to(torch.promote_types(r.dtype, torch.float32)).square().sum() for r in residuals]
    return sum(squares[1:], squares[0]) / 2


class ResidualObjective(Objective):
    """It can keep the graph of a trial."""

    unfuses = False
    """Whether to turn off the kernels that hide a recurrent layer's products. They also speed up convolutions."""
    weight_decay: WeightDecay | None = None
    _kept: KeptLoss | None = None

    def __exit__(self, *exception: Any) -> None:
        self._kept = None  # a cycle of references would keep the graph alive
        super().__exit__(*exception)

    def run(self, x: Tensor, consume: Callable[[Tensor], None] | None = None) -> tuple[Tensor, float]:
        self._kept = None  # moving the parameters invalidates its graph
        x, loss = super().run(x, consume)
        return x, loss + self.decay_at(x)

    def decay_at(self, x: Tensor) -> float:
        return 0.0 if self.weight_decay is None else self.weight_decay.at(x)

    def _evaluate(self, x: Tensor) -> Point:
        point = super()._evaluate(x)
        if self.weight_decay is not None:
            point.gradient.addcmul_(self.weight_decay.diagonal, point.masked(point.x))
        return point

    def closure_loss(self, point: Point) -> float:
        return self.sign * (point.loss - self.decay_at(point.x))

    def run_and_keep(self, x: Tensor) -> tuple[Tensor, float]:
        """For a trial. If the closure hands over one loss, its graph is kept until the closure runs again."""
        graphs: list[Loss | None] = []

        def keep(loss: Loss) -> None:
            graphs[:] = [None] if graphs else [loss]  # those of chunks must not pile up

        x, value = self.run(x, keep)
        if graphs and graphs[0] is not None:
            self._kept = KeptLoss(x, value - self.decay_at(x), graphs[0])
        return x, value

    def kept_at(self, x: Tensor) -> KeptLoss | None:
        return self._kept if self._kept is not None and self._kept.x is x else None

    def release(self) -> None:
        self._kept = None

    def _local_loss(self, consume: Callable[[Tensor], None] | None) -> float:
        with _unfused() if self.unfuses else nullcontext():
            return super()._local_loss(consume)

    def _negated(self, loss: Loss) -> Tensor:
        if not isinstance(loss, Tensor):
            raise Refusal("a sum of squared residuals has no maximum; leave out maximize, or return a loss")
        return -loss
