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


def _is_in_job() -> bool:
    return os.environ.get("WORLD_SIZE", "1") != "1" and "RANK" in os.environ


def device_of_rank(device: str) -> str:
    """Give each rank of a job the GPU with its local number, unless the caller has joined the job and chosen one."""
    asked = torch.device(device)
    if asked.type == "cpu" or not _is_in_job():
        return device
    module = torch.get_device_module(asked)
    if dist.is_initialized() and (asked.index is not None or module.current_device()):
        return device
    sees_only_its_own = module.device_count() == 1
    return f"{asked.type}:{0 if sees_only_its_own else os.environ.get('LOCAL_RANK', 0)}"


@contextmanager
def joined(device: str) -> Iterator[None]:
    """Join the job with this rank's device, if there is a job and the caller has not."""
    starts = _is_in_job() and not dist.is_initialized()
    if _is_in_job() and (own := torch.device(device)).type != "cpu" and own.index is not None:
        torch.get_device_module(own).set_device(own)
    if starts:
        # Optimizers import it, and it would keep a group that exists by then.
        importlib.import_module("torch._dynamo")
        dist.init_process_group("gloo" if device == "cpu" else None)
    try:
        yield
        if starts:
            dist.barrier()
    finally:
        if starts:
            # gloo's threads end when the group is freed. One that outlives the interpreter aborts the process.
            dist.destroy_process_group()
            gc.collect()
