"""`train` and `compare`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from nnopt.core.randomness import seed_all, seeded
from nnopt.runner.errors import RunnerError, choose
from nnopt.runner.figure import save_comparison
from nnopt.runner.optimizers import OPTIMIZERS
from nnopt.runner.problem import Problem
from nnopt.runner.problems import load_problem
from nnopt.runner.recipe import check_option_keys, make_stages, parts_of, unclaimed_flags
from nnopt.runner.result import Result
from nnopt.runner.resuming import folder_for
from nnopt.runner.run import Run
from nnopt.runner.settings import Settings
from nnopt.runner.sweep import Sweep
from nnopt.runner.task import Task
from nnopt.runner.world import joined

Source = str | Problem | Callable[[], Problem]


def train(problem: Source, optimizer: str = "adam", **settings: Any) -> Result:
    """Train a problem with one optimizer. The arguments are those of `compare`."""
    if settings.get("seeds", 1) != 1:
        raise RunnerError("train gives one result; for several seeds use compare")
    return compare(problem, [optimizer], **settings)[0]


def compare(problem: Source, optimizers: Sequence[str] | str | None = None, **settings: Any) -> list[Result]:
    """Train a problem with each optimizer, from the same weights and on the same batches.

    Args:
        problem: a built-in name, ``"file.py:function"``, a function that returns a `Problem`, or a `Problem`.
            The seed decides the initial weights, except of a `Problem` that is already built. Its model is trained
            in place, and is left as the last run left it.
        optimizers: names, as ``nnopt list`` shows them. By default, those that suit the problem.
            ``"adam:20+lm"`` is one run in stages: 20 epochs of Adam, then LM.
        settings: the command's flags, with underscores: ``epochs``, ``seconds``, ``seed``, ``lr``, ``out`` and
            so on. ``--set`` is ``options={"momentum": 0.8, "adam.eps": 1e-6}``.

    Returns a result for each optimizer and seed.
    """
    chosen = Settings.of(settings)
    names = None if optimizers is None else _names(optimizers)
    with joined(chosen.device) as device, seeded(chosen.seed, device):
        tasks = [
            _task(problem, replace(chosen, seed=chosen.seed + i, device=device)) for i in range(chosen.seeds)
        ]
        task = tasks[0]
        names = names or _names(task.problem.optimizers or _suited(task))
        parts = [*dict.fromkeys(part for name in names for part, _ in parts_of(name))]
        check_option_keys(chosen.options, parts)
        for name in task.problem.options:
            choose("optimizer in the problem's options:", name, OPTIMIZERS)
        unclaimed = unclaimed_flags(parts, task.problem)
        sweeps = {name: Sweep(name, task, unclaimed) for name in names}
        if chosen.sweep and not any(sweep.rates for sweep in sweeps.values()):
            raise RunnerError(
                "--sweep tunes first-order methods, and there is none here; the others find their own scale"
            )

        def runs_of(name: str, rate: float | None = None) -> list[Run]:
            labels = [name] if len(tasks) == 1 else [f"{name}-seed{each.settings.seed}" for each in tasks]
            return [
                Run(each, name, make_stages(name, each, unclaimed, rate), label, sweeps[name].rates)
                for each, label in zip(tasks, labels)
            ]

        known = [run for name in names for run in sweeps[name].runs or runs_of(name)]
        folder, limits = task.world.first(lambda: folder_for(known, list(sweeps), chosen))
        results = [
            run.execute(folder, limits)
            for name in names
            for run in runs_of(name, sweeps[name].best(folder, limits))
        ]
        if len(results) > 1:
            task.world.first(lambda: save_comparison(results, folder))
        return results


def _task(problem: Source, settings: Settings) -> Task:
    seed_all(settings.seed)
    return Task(*load_problem(problem, settings), settings)


def _names(optimizers: Sequence[str] | str) -> list[str]:
    names = [
        "".join(name.split())
        for name in (optimizers.split(",") if isinstance(optimizers, str) else optimizers)
    ]
    if not any(names):
        raise RunnerError(f"no optimizer was named. Choose from: {', '.join(OPTIMIZERS)}")
    return [*dict.fromkeys(name for name in names if name and parts_of(name))]


def _suited(task: Task) -> list[str]:
    parameters = sum(param.numel() for param in task.parameters())
    return [name for name, entry in OPTIMIZERS.items() if entry.suits(parameters, task.size)]
