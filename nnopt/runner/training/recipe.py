"""How one optimizer trains: its options, its batches and its schedule."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from nnopt.core.options import integer
from nnopt.runner.data.task import Task
from nnopt.runner.errors import bad_values
from nnopt.runner.optimizers import Entry
from nnopt.schedules import HalvingLR, HarmonicLR

SCHEDULES = {
    "constant": ("lr throughout", ()),
    "harmonic": ("lr·scale/(scale + k); halved after five epochs", ("scale", "offset", "power", "every")),
    "halving": ("halved in stages; the first lasts five epochs", ("stage_length", "every")),
    "cosine": ("half a cosine wave, down to 0 at the end of the budget", ()),
}


@dataclass
class Recipe:
    name: str
    entry: Entry
    options: dict[str, Any]
    batch_size: int
    steps_per_epoch: int
    schedule: str
    schedule_options: dict[str, Any]
    snapshots: bool
    epochs: int | None = None
    """The epochs for which it runs as a stage, if that was given."""
    has_stored_lr: bool = False
    """Whether the run has begun with this ``lr``, which a method that finds its own scale may refuse a new run."""

    def described(self) -> dict[str, Any]:
        schedule = {f"schedule.{name}": value for name, value in self.schedule_options.items()}
        snapshots = {"snapshots": True} if self.snapshots else {}
        return {
            "batch_size": self.batch_size,
            "schedule": self.schedule,
            **schedule,
            **snapshots,
            **self.options,
        }

    def build(self, task: Task, progress: Callable[[], float]) -> tuple[Optimizer, LRScheduler | None]:
        """Return a new optimizer and its scheduler. ``progress`` tells what share of the budget is spent."""
        with nullcontext() if self.entry.is_users_own else bad_values(self.name):
            optimizer = self._optimizer(task)
        with bad_values(f"the {self.schedule} schedule"):
            return optimizer, self._scheduler(optimizer, progress)

    def _optimizer(self, task: Task) -> Optimizer:
        options, keywords = dict(self.options), self.entry.keywords
        if "process_group" in keywords:
            options["process_group"] = task.world.group
        lr = None if "lr" in keywords and not self.has_stored_lr else options.pop("lr", None)
        optimizer = self.entry.make(task.parameters(), **options)
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"{self.name} must return a torch optimizer, got {type(optimizer).__name__}")
        if lr is not None:
            _set_lr(optimizer, lr)
        return optimizer

    def _scheduler(self, optimizer: Optimizer, progress: Callable[[], float]) -> LRScheduler | None:
        options = self.schedule_options
        five_epochs = 5 * self.steps_per_epoch / integer(1)("every", options.get("every", 1))
        if self.schedule == "harmonic":
            return HarmonicLR(optimizer, **{"scale": five_epochs, **options})
        if self.schedule == "halving":
            return HalvingLR(optimizer, **{"stage_length": five_epochs, **options})
        if self.schedule == "cosine":
            return LambdaLR(optimizer, lambda _: (1 + math.cos(math.pi * min(progress(), 1.0))) / 2)
        return None


def _set_lr(optimizer: Optimizer, lr: float) -> None:
    """Set the lr of an optimizer whose function takes none. The groups keep their ratios to the first."""
    first = float(optimizer.param_groups[0]["lr"])
    if lr == first:
        return
    for group in optimizer.param_groups:
        group["lr"] = lr * float(group["lr"]) / first if first else lr
