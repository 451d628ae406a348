"""Settle how one optimizer trains: its options, its batches and its schedule."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from nnopt.core.options import flag, integer
from nnopt.runner.errors import RunnerError, bad_values, choose
from nnopt.runner.optimizers import OPTIMIZERS
from nnopt.runner.task import Task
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
    options: dict[str, Any]
    batch_size: int
    steps_per_epoch: int
    schedule: str
    schedule_options: dict[str, Any]
    snapshots: bool

    def build(self, task: Task, progress: Callable[[], float]) -> tuple[Optimizer, LRScheduler | None]:
        """``progress`` tells what share of the budget is spent."""
        with bad_values(self.name):
            optimizer = OPTIMIZERS[self.name].cls(task.parameters(), **self.options)
        with bad_values(f"the {self.schedule} schedule"):
            return optimizer, self._scheduler(optimizer, progress)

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


def option_names(name: str) -> list[str]:
    """The constructor's options, then the runner's own."""
    cls = OPTIMIZERS[name].cls
    own = [
        option for option in inspect.signature(cls).parameters if option not in ("params", "process_group")
    ]
    return [*own, "batch_size", "schedule", *(["snapshots"] if hasattr(cls, "snapshot") else [])]


def check_option_keys(options: Mapping[str, Any], names: Sequence[str]) -> None:
    """Every ``option``, ``optimizer.option`` or ``schedule.option`` must reach one of these optimizers."""
    for key in options:
        owner, _, option = key.rpartition(".")
        if owner != "schedule":
            owners = [choose(f"optimizer in {key!r}:", owner, names)] if owner else names
            known = dict.fromkeys(option for name in owners for option in option_names(name))
            choose(f"option of {' or '.join(owners)}:", option, known)


def make_recipe(name: str, task: Task, is_alone: bool) -> Recipe:
    """Later sources win: the runner's defaults, the problem's, the settings, then options given by name.

    In a comparison, the setting ``batch_size`` leaves full-batch methods as they are.
    """
    entry, problem, settings = OPTIMIZERS[name], task.problem, task.settings
    known = option_names(name)
    options: dict[str, Any] = {
        "batch_size": None if entry.full_batch else problem.batch_size,
        "schedule": "constant" if entry.full_batch else problem.schedule,
    }
    options |= entry.defaults
    options |= {key: value for key, value in problem.options.get(entry.like or "", {}).items() if key == "lr"}
    options |= problem.options.get(name, {})
    flags = {"lr": settings.lr, "schedule": settings.schedule}
    if options["batch_size"] is not None or is_alone:
        flags["batch_size"] = settings.batch_size
    options |= {key: value for key, value in flags.items() if value is not None}
    options |= {key: value for key, value in settings.options.items() if key in known}
    options |= _owned_by(name, settings.options)
    for key in options:
        choose(f"option of {name}:", key, known)

    with bad_values(name):
        batch_size = options.pop("batch_size")
        batch_size = task.size if batch_size is None else min(integer(1)("batch_size", batch_size), task.size)
        snapshots = flag("snapshots", options.pop("snapshots", False))
    steps = 1 if task.train is None and entry.full_batch else len(task.blocks(0, batch_size))
    if "cycle_length" in known:
        options.setdefault("cycle_length", steps if steps > 1 else None)
    schedule = choose("schedule", str(options.pop("schedule")), SCHEDULES)
    schedule_options = _owned_by("schedule", settings.options)
    for key in schedule_options:
        if not SCHEDULES[schedule][1]:
            raise RunnerError(
                f"the {schedule} schedule has no option {key!r}; try --schedule harmonic or halving"
            )
        choose(f"option of the {schedule} schedule:", key, SCHEDULES[schedule][1])
    recipe = Recipe(name, options, batch_size, steps, schedule, schedule_options, snapshots)
    recipe.build(task, lambda: 0.0)  # a bad value is refused now, before any optimizer trains
    return recipe


def _owned_by(owner: str, options: Mapping[str, Any]) -> dict[str, Any]:
    prefix = f"{owner}."
    return {key.removeprefix(prefix): value for key, value in options.items() if key.startswith(prefix)}
