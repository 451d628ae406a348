"""Settle each optimizer's options, from the defaults, the problem, the user's settings and an earlier command."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from nnopt.core.options import flag, integer
from nnopt.runner.data.blocks import blocks_of
from nnopt.runner.data.task import Task
from nnopt.runner.errors import RunnerError, bad_values, choose
from nnopt.runner.planning.contenders import Contender, Stage
from nnopt.runner.training.recipe import SCHEDULES, Recipe

_FLAGS = ("lr", "schedule", "batch_size")


@dataclass(frozen=True)
class EarlierSetup:
    """How an earlier command set up one optimizer. On resuming, this takes the place of the defaults."""

    identity: Mapping[str, Any]
    """The identity of its run. With a sweep, "sweep" has the rates before any widening, and "lr" is their middle."""
    samples: int
    """The training samples of the run that the identity describes."""
    is_trial: bool = False
    """Whether that run is a sweep's trial, which has fewer samples."""
    tried_rates: Sequence[float] = ()
    """All the rates of its sweep, if that has ended."""
    chosen_rate: float | None = None
    """The rate that its sweep chose, if that has ended."""

    def stage(self, number: int) -> "EarlierSetup":
        """Return the setup of one stage, whose keys then have no prefix."""
        if number == 0:
            return self
        return replace(self, identity=_owned_by(f"stage{number}", self.identity))


def check_option_keys(options: Mapping[str, Any], stages: Sequence[Stage]) -> None:
    """Raise unless every ``option``, ``optimizer.option`` or ``schedule.option`` reaches one of these optimizers."""
    for key in options:
        owner, _, option = key.rpartition(".")
        if owner == "schedule":
            continue
        if owner:
            choose(f"optimizer in {key!r}:", owner, _unique(name for each in stages for name in each.aliases))
        reached = [stage for stage in stages if not owner or owner in stage.aliases]
        if not (owner and any(stage.entry.takes_any_option for stage in reached)):
            known = _unique(name for stage in reached for name in stage.entry.option_names)
            choose(f"option of {' or '.join(_unique(stage.name for stage in reached))}:", option, known)


def _unique(names: Iterable[str]) -> list[str]:
    return [*dict.fromkeys(names)]


def _with_starts(
    contender: Contender, started: EarlierSetup | None
) -> list[tuple[Stage, EarlierSetup | None]]:
    return [
        (stage, started.stage(number) if started else None) for number, stage in enumerate(contender.stages)
    ]


def _needed_flags(stage: Stage, task: Task, started: EarlierSetup | None) -> set[str]:
    entry = stage.entry
    is_batched_by_problem = "batch_size" in _problem_options(stage, task)
    if started and task.is_built_in:
        is_batched_by_problem = started.identity["batch_size"] < started.samples
    has_batches = not entry.full_batch or is_batched_by_problem
    needs = {"lr": entry.has_stepsize, "schedule": not entry.full_batch, "batch_size": has_batches}
    return {key for key, is_needed in needs.items() if is_needed}


def unneeded_flags(contenders: Mapping[Contender, EarlierSetup | None], task: Task) -> set[str]:
    """Return those of ``lr``, ``schedule`` and ``batch_size`` that no optimizer needs.

    Such a flag reaches all the optimizers, and any other reaches only those that need it.
    """
    unneeded = set(_FLAGS)
    for contender, started in contenders.items():
        for stage, stage_start in _with_starts(contender, started):
            unneeded -= _needed_flags(stage, task, stage_start)
    return unneeded


def missed_options(contenders: Mapping[Contender, EarlierSetup | None], task: Task) -> list[str]:
    """Return a sentence for each option that was given to all the optimizers, and reaches only some."""
    settings, unneeded = task.settings, unneeded_flags(contenders, task)
    missed: dict[str, list[str]] = {}
    for contender, started in contenders.items():
        for stage, stage_start in _with_starts(contender, started):
            reaching = _needed_flags(stage, task, stage_start) | unneeded
            for key in _FLAGS:
                if getattr(settings, key) is not None and key not in reaching:
                    missed.setdefault(f"--{key.replace('_', '-')}", []).append(stage.name)
            for key in settings.options:
                if "." not in key and key not in stage.entry.option_names:
                    missed.setdefault(f"the option {key}", []).append(stage.name)
    return [f"{option} does not reach {', '.join(_unique(names))}" for option, names in missed.items()]


def make_stages(
    contender: Contender,
    task: Task,
    unneeded: Collection[str],
    first_lr: float | None = None,
    started: EarlierSetup | None = None,
) -> list[Recipe]:
    recipes = [_recipe(stage, task, unneeded, start) for stage, start in _with_starts(contender, started)]
    if first_lr is not None:
        recipes[0].options["lr"] = first_lr
    if (task.settings.epochs or math.inf) <= sum(recipe.epochs or 0 for recipe in recipes):
        raise RunnerError(
            f"--epochs {task.settings.epochs} counts all stages, and leaves none for the last of {contender.label}"
        )
    return recipes


def _defaults(stage: Stage, task: Task) -> dict[str, Any]:
    """Return the runner's default options for a stage, overridden by the problem's."""
    entry, problem = stage.entry, task.problem
    options: dict[str, Any] = {
        "batch_size": None if entry.full_batch else problem.batch_size,
        "schedule": "constant" if entry.full_batch else problem.schedule,
    }
    return options | dict(entry.defaults) | _problem_options(stage, task)


def _problem_options(stage: Stage, task: Task) -> dict[str, Any]:
    options, like = task.problem.options, stage.entry.like or ""
    found = {key: value for key, value in options.get(like, {}).items() if key == "lr"}
    for name in stage.aliases:
        found |= options.get(name, {})
    return found


def _kept_options(stage: Stage, task: Task, started: EarlierSetup) -> dict[str, Any]:
    """Return the earlier command's options, overridden by those that the user has written into their own problem."""
    known, samples = stage.entry.option_names, started.samples
    options = {key: value for key, value in started.identity.items() if key in known}

    # What follows from the number of samples is worked out again, since a sweep's trials have fewer.
    if task.train is not None:
        steps = len(blocks_of(torch.arange(samples, device="cpu"), options["batch_size"]))
        if options.get("cycle_length", 0) == _cycle_length(steps):
            del options["cycle_length"]
    if started.is_trial and options["batch_size"] == samples:
        options["batch_size"] = max(samples, _defaults(stage, task)["batch_size"] or task.size)

    if task.is_built_in:
        return options
    if not stage.entry.full_batch:
        options |= {
            key: getattr(task.problem, key) for key in ("batch_size", "schedule") if task.is_given(key)
        }
    return options | _problem_options(stage, task)


def _cycle_length(steps_per_epoch: int) -> int | None:
    return steps_per_epoch if steps_per_epoch > 1 else None


def _recipe(stage: Stage, task: Task, unneeded: Collection[str], started: EarlierSetup | None) -> Recipe:
    """Settle one stage's options.

    Later sources win: the defaults or the earlier command's options, the settings, options for this optimizer
    by name, and then those after its own "@".
    """
    name, entry, settings = stage.name, stage.entry, task.settings
    known, own_schedule_options = entry.option_names, _owned_by("schedule", stage.options)
    options = _kept_options(stage, task, started) if started else _defaults(stage, task)
    flags = {
        key: getattr(settings, key) for key in sorted(_needed_flags(stage, task, started).union(unneeded))
    }
    options |= {key: value for key, value in flags.items() if value is not None}
    options |= {key: value for key, value in settings.options.items() if key in known}
    for alias in stage.aliases:
        options |= _owned_by(alias, settings.options)
    options |= {key: value for key, value in stage.options.items() if not key.startswith("schedule.")}
    for key in () if entry.takes_any_option else options:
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
        options.setdefault("cycle_length", _cycle_length(steps))
    schedule = choose("schedule", str(options.pop("schedule")), SCHEDULES)
    is_exempt = schedule == "constant" and "schedule" not in flags
    schedule_options = {} if is_exempt else _owned_by("schedule", settings.options)
    schedule_options |= own_schedule_options
    if started and started.identity["schedule"] == schedule:
        schedule_options = _owned_by("schedule", started.identity) | schedule_options
    for key in schedule_options:
        if not SCHEDULES[schedule][1]:
            raise RunnerError(
                f"the {schedule} schedule has no option {key!r}; try --schedule harmonic or halving"
            )
        choose(f"option of the {schedule} schedule:", key, SCHEDULES[schedule][1])
    recipe = Recipe(
        name, entry, options, batch_size, steps, schedule, schedule_options, snapshots, stage.epochs
    )
    if started and not (entry.has_stepsize or entry.is_users_own):
        recipe.has_stored_lr = options.get("lr") == started.identity.get("lr")
    if not entry.is_users_own:  # whose exception costs only its own row
        recipe.build(task, lambda: 0.0)  # a bad value is refused now, before any optimizer trains
    return recipe


def _owned_by(owner: str, options: Mapping[str, Any]) -> dict[str, Any]:
    prefix = f"{owner}."
    return {key.removeprefix(prefix): value for key, value in options.items() if key.startswith(prefix)}
