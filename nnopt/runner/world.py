"""The processes of a job started by ``torchrun``. They all train; the first alone reads and writes the runs."""

import gc
import importlib
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from nnopt.core.flat import FlatView
from nnopt.core.ranks import Ranks
from nnopt.runner.errors import RunnerError

T = TypeVar("T")


class World(Ranks):
    def __init__(self, device: str) -> None:
        super().__init__(self.group, torch.device(device))
        self._group = None  # the default group, without a reference that would keep it alive

    @property
    def group(self) -> Any:
        return dist.group.WORLD if dist.is_available() and dist.is_initialized() else None

    def first(self, function: Callable[[], T]) -> T:
        """Call the function on the first rank, and give every rank its result or its `RunnerError`."""
        if self.count == 1:
            return function()
        outcome: list[Any] = [None, None]
        if self.index == 0:
            try:
                outcome[0] = function()
            except RunnerError as error:
                outcome[1] = error
        dist.broadcast_object_list(outcome, 0)
        if outcome[1] is not None:
            outcome[1].is_relayed = self.index > 0
            raise outcome[1]
        return outcome[0]

    def gathered(self, value: T) -> list[T]:
        values = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value)
        return values

    def average_gradients(self, params: Sequence[Tensor], loss: Tensor) -> Tensor:
        """Average the gradients over the ranks, and return the mean loss.

        It serves the optimizers that take no process group. One message holds the gradients and the loss.
        """
        flat, grads = FlatView(params), [param.grad for param in params]
        notes = torch.tensor(
            [loss.item(), *(g is not None for g in grads)], dtype=flat.dtype, device=flat.device
        )
        gradient, notes = self.mean(torch.cat([flat.join(grads), notes])).split([flat.size, len(notes)])
        for param, grad, is_used in zip(params, flat.split(gradient), notes[1:].tolist()):
            param.grad = grad if is_used else None
        return notes[0]


def is_first_rank() -> bool:
    return os.environ.get("RANK", "0") == "0" or os.environ.get("WORLD_SIZE", "1") == "1"


@contextmanager
def joined(device: str) -> Iterator[str]:
    """Join the job, if there is one and the caller has not. Gives this rank's device."""
    starts = os.environ.get("WORLD_SIZE", "1") != "1" and "RANK" in os.environ and not dist.is_initialized()
    if starts and torch.device(device).type != "cpu":
        device = f"{torch.device(device).type}:{os.environ.get('LOCAL_RANK', 0)}"
        torch.get_device_module(torch.device(device)).set_device(device)
    if starts:
        importlib.import_module(
            "torch._dynamo"
        )  # optimizers import it, and it would keep a group that exists
        dist.init_process_group("gloo" if device == "cpu" else None)
    try:
        yield device
        if starts:
            dist.barrier()
    finally:
        if starts:
            # gloo's threads end when the group is freed. One that outlives the interpreter aborts the process.
            dist.destroy_process_group()
            gc.collect()
