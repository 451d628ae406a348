"""Keep the trial points of a closure method out of running statistics."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import batchnorm, instancenorm

from nnopt.core.closure.global_state import Patch, on_exit
from nnopt.core.host import later

Copies = tuple[tuple[Tensor, Tensor], ...]
"""Buffers, each with a copy of its values."""

_FORWARDS = [
    Patch(cls, "forward") for cls in (batchnorm._BatchNorm, nn.SyncBatchNorm, instancenorm._InstanceNorm)
]


class _Thread(threading.local):
    frozen: Copies = ()
    is_counting = False


_thread = _Thread()


def watch_running_statistics(before_update: Callable[[nn.Module], None]) -> None:
    """For the rest of the scope, call this function with each normalisation layer that is about to update them."""

    def forward(original: Callable[..., Any], layer: Any, *args: Any, **kwargs: Any) -> Any:
        if layer.training and layer.track_running_stats:
            before_update(layer)
        return original(layer, *args, **kwargs)

    for patch in _FORWARDS:
        patch.route_to(forward)


class TrialStatistics:
    """Undoes what a call of the closure did to running statistics, unless its point is accepted."""

    def __init__(self) -> None:
        self._before: dict[nn.Module, Copies] = {}

    def watch(self) -> None:
        on_exit(self.undo)
        watch_running_statistics(self._note)

    def _note(self, layer: nn.Module) -> None:
        if layer not in self._before:
            self._before[layer] = _copies_of(layer.buffers(recurse=False))

    def keep(self) -> None:
        self._before.clear()

    def undo(self) -> None:
        for copies in self._before.values():
            _put_back(copies)
        self._before.clear()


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
    own = _copies_of(() if _thread.is_counting else filter(_can_change_in_place, model.buffers()))
    outer = _thread.frozen
    try:
        _thread.frozen = outer + own
        yield
    finally:
        _thread.frozen = outer
        _put_back(own)


def _can_change_in_place(buffer: Tensor) -> bool:
    """Return False for a sparse or an expanded buffer, which is a constant."""
    if buffer.layout is not torch.strided:
        return False
    return all(stride or size == 1 for stride, size in zip(buffer.stride(), buffer.shape))


def _copies_of(buffers: Iterable[Tensor]) -> Copies:
    return tuple((buffer, buffer.detach().clone()) for buffer in buffers)


def _put_back(copies: Copies) -> None:
    for buffer, saved in copies:
        buffer.data.copy_(saved)  # through .data, since a graph may still need the buffer


def begin_counted_call() -> None:
    """The rest of the scope is the first evaluation of a step, which `frozen_statistics` lets through."""
    _put_back(_thread.frozen)
    on_exit(lambda: setattr(_thread, "is_counting", False))
    _thread.is_counting = True


def end_counted_call() -> None:
    """Keep the statistics of that evaluation, unless its batch has made them NaN."""
    frozen = _thread.frozen
    are_finite = [later(buffer.isfinite().all()) for buffer, _ in frozen]
    if all(
        float(is_finite) or not saved.isfinite().all() for is_finite, (_, saved) in zip(are_finite, frozen)
    ):
        for buffer, saved in frozen:
            saved.copy_(buffer.detach())
