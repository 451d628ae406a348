"""The one place where closure methods talk to other processes."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from nnopt.core.devices import float64_device
from nnopt.core.refusal import Refusal

Value = TypeVar("Value")


def _is_running() -> bool:
    return dist.is_available() and dist.is_initialized()


def has_other_ranks() -> bool:
    return _is_running() and dist.get_world_size() > 1


def require_process_group(group: Any, method: str) -> None:
    if group is None and has_other_ranks():
        raise Refusal(
            f"{method} is in a job with several ranks, which must take the same decisions: pass "
            "process_group=torch.distributed.group.WORLD to minimise the mean of their losses, or "
            'process_group="local" for an independent problem on each rank. It cannot run on a shard of '
            "the parameters, as under ZeroRedundancyOptimizer"
        )


def check_process_group(group: Any) -> None:
    if not (group is None or group == "local" or (_is_running() and isinstance(group, dist.ProcessGroup))):
        raise ValueError(
            f'process_group must be a process group that this rank is in, or "local", got {group!r}'
        )


class Ranks:
    """The processes that share an objective. With one process every operation returns its argument."""

    def __init__(self, group: Any, device: torch.device) -> None:
        self._group, self._device = group, device
        self.count = 1 if group is None or group == "local" else dist.get_world_size(group)
        self.index = dist.get_rank(group) if self.count > 1 else 0

    def total(self, tensor: Tensor) -> Tensor:
        """Return the sum of the tensor over the ranks. The argument may be overwritten."""
        if self.count > 1:
            tensor = tensor.contiguous()
            dist.all_reduce(tensor, group=self._group)
        return tensor

    def mean(self, tensor: Tensor) -> Tensor:
        return tensor if self.count == 1 else self.total(tensor).div_(self.count)

    def totals(self, numbers: Sequence[float]) -> list[float]:
        if self.count == 1:
            return list(numbers)
        return self.total(
            torch.tensor(numbers, dtype=torch.float64, device=float64_device(self._device))
        ).tolist()

    def gathered(self, value: Value) -> list[Value]:
        """Return every rank's plain data."""
        values = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value, group=self._group)
        return values

    def each(self, tensor: Tensor) -> Iterator[Tensor]:
        """Yield every rank's tensor in turn."""
        for index in range(self.count):
            shared = tensor.contiguous() if index == self.index else tensor.new_empty(tensor.shape)
            dist.broadcast(shared, dist.get_global_rank(self._group, index), group=self._group)
            yield shared

    def agreeing(self) -> AbstractContextManager[list[float]]:
        """An error in the block on one rank is an error on all, so that none is left waiting.

        It gives a list of one number, which holds the sum over the ranks afterwards.
        """
        return nullcontext([0.0]) if self.count == 1 else self._agreeing()

    @contextmanager
    def _agreeing(self) -> Iterator[list[float]]:
        carried = [0.0]
        try:
            yield carried
        except BaseException:
            self.totals([0.0, 1.0])
            raise
        carried[0], failures = self.totals([carried[0], 0.0])
        if failures:
            raise RuntimeError("the closure raised an error on another rank; see that rank's output")

    def adopt_first(self, tensor: Tensor) -> Tensor:
        """Broadcast the first rank's value into the argument, and return it."""
        if self.count > 1:
            dist.broadcast(tensor, dist.get_global_rank(self._group, 0), group=self._group)
        return tensor
