"""Keep the trial points of a closure method out of running statistics."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor, nn

from nnopt.core.host import later

_held: ContextVar[tuple[tuple[Tensor, Tensor], ...]] = ContextVar("held", default=())
_counting = ContextVar("counting", default=False)


@contextmanager
def frozen_statistics(model: nn.Module) -> Iterator[None]:
    """Let only the first evaluation of each step change the model's buffers, such as BatchNorm's statistics.

    What any other forward pass in the block did to the buffers is undone on exit.

    Example:
        >>> import nnopt, torch
        >>> model, x = torch.nn.BatchNorm1d(2), torch.randn(8, 2)
        >>> optimizer = nnopt.LBFGS(model.parameters())
        >>> with nnopt.frozen_statistics(model):
        ...     loss = optimizer.step(lambda: (model(x) - 1).square().mean())
        >>> optimizer.stats["evaluations"] > 1, model.num_batches_tracked.item()
        (True, 1)
    """
    buffers = () if _counting.get() else filter(_can_change_in_place, model.buffers())
    own = tuple((buffer, buffer.detach().clone()) for buffer in buffers)
    token = _held.set(_held.get() + own)
    try:
        yield
    finally:
        _held.reset(token)
        _put_back(own)


def _can_change_in_place(buffer: Tensor) -> bool:
    """Return False for a sparse or an expanded buffer, which is a constant."""
    if buffer.layout is not torch.strided:
        return False
    return all(stride or size == 1 for stride, size in zip(buffer.stride(), buffer.shape))


def _put_back(held: tuple[tuple[Tensor, Tensor], ...]) -> None:
    for buffer, saved in held:
        buffer.data.copy_(saved)  # through .data, since a graph may still need the buffer


@contextmanager
def counting_statistics() -> Iterator[None]:
    """Mark the first evaluation of a step, whose statistics are kept unless its batch makes them NaN."""
    held = _held.get()
    _put_back(held)
    token = _counting.set(True)
    try:
        yield
    finally:
        _counting.reset(token)
    are_finite = [later(buffer.isfinite().all()) for buffer, _ in held]
    if all(float(is_finite) or not saved.isfinite().all() for is_finite, (_, saved) in zip(are_finite, held)):
        for buffer, saved in held:
            saved.copy_(buffer.detach())
