"""Settle how one optimizer trains: its options, its batches and its schedule."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from nnopt.core.closure_method import ClosureMethod
from nnopt.core.options import flag, integer
from nnopt.runner.errors import RunnerError, bad_values, choose
from nnopt.runner.optimizers import OPTIMIZERS
from nnopt.runner.problem import Problem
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
    epochs: int | None = None
    """How long it runs as a stage, if that was given."""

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
        """``progress`` tells what share of the budget is spent."""
        with bad_values(self.name):
            cls = OPTIMIZERS[self.name].cls
            ranks: dict[str, Any] = (
                {"process_group": task.world.group} if issubclass(cls, ClosureMethod) else {}
            )
            optimizer = cls(task.parameters(), **self.options, **ranks)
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


def parts_of(name: str) -> list[tuple[str, int | None]]:
    """The optimizer and the epochs, if given, of each stage of a name such as "adam:20+lm"."""
    parts = []
    for number, part in enumerate(stages := name.split("+"), 1):
        optimizer, colon, epochs = part.partition(":")
        if colon and not (epochs.isascii() and epochs.isdigit() and int(epochs) and number < len(stages)):
            raise RunnerError(
                f"cannot read the stages {name!r}. Write them as adam:20+lm, for 20 epochs of adam; the last "
                "stage takes the rest of --epochs or --seconds"
            )
        parts.append((choose("optimizer", optimizer, OPTIMIZERS), int(epochs) if colon else None))
    return parts


def _claims(name: str, problem: Problem) -> set[str]:
    entry = OPTIMIZERS[name]
    has_batches = not entry.full_batch or "batch_size" in problem.options.get(name, {})
    needs = {"lr": entry.has_stepsize, "schedule": not entry.full_batch, "batch_size": has_batches}
    return {key for key, is_needed in needs.items() if is_needed}


def unclaimed_flags(names: Sequence[str], problem: Problem) -> set[str]:
    """``lr``, ``schedule`` and ``batch_size`` reach the optimizers that need them. If none does, they reach all."""
    return {"lr", "schedule", "batch_size"}.difference(*(_claims(name, problem) for name in names))


def make_stages(
    name: str, task: Task, unclaimed: Collection[str], first_lr: float | None = None
) -> list[Recipe]:
    parts = parts_of(name)
    stages = [replace(_recipe(part, task, unclaimed), epochs=epochs) for part, epochs in parts]
    if first_lr is not None:
        stages[0].options["lr"] = first_lr
    if (task.settings.epochs or math.inf) <= sum(epochs or 0 for _, epochs in parts):
        raise RunnerError(
            f"--epochs {task.settings.epochs} counts all stages, and leaves none for the last of {name}"
        )
    return stages


def _recipe(name: str, task: Task, unclaimed: Collection[str]) -> Recipe:
    """Later sources win: the runner's defaults, the problem's, the settings, then options given by name."""
    entry, problem, settings = OPTIMIZERS[name], task.problem, task.settings
    known = option_names(name)
    options: dict[str, Any] = {
        "batch_size": None if entry.full_batch else problem.batch_size,
        "schedule": "constant" if entry.full_batch else problem.schedule,
    }
    options |= entry.defaults
    options |= {key: value for key, value in problem.options.get(entry.like or "", {}).items() if key == "lr"}
    options |= problem.options.get(name, {})
    flags = {key: getattr(settings, key) for key in sorted(_claims(name, problem).union(unclaimed))}
    options |= {key: value for key, value in flags.items() if value is not None}
    options |= {key: value for key, value in settings.options.items() if key in known}
    options |= _owned_by(name, settings.options)
    for key in options:
        choose(f"option of {name}:", key, known)
    # torch's optimizers would carry numpy's numbers into a checkpoint, which could then not be read safely.
    options = {
        key: value.item() if isinstance(value, np.generic) else value for key, value in options.items()
    }

    with bad_values(name):
        batch_size = options.pop("batch_size")
        batch_size = task.size if batch_size is None else min(integer(1)("batch_size", batch_size), task.size)
        snapshots = flag("snapshots", options.pop("snapshots", False))
    steps = 1 if task.train is None and entry.full_batch else len(task.blocks(0, batch_size))
    if "cycle_length" in known:
        options.setdefault("cycle_length", steps if steps > 1 else None)
    schedule = choose("schedule", str(options.pop("schedule")), SCHEDULES)
    is_exempt = schedule == "constant" and "schedule" not in flags
    schedule_options = {} if is_exempt else _owned_by("schedule", settings.options)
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
