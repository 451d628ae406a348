"""`train` and `compare`."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from nnopt.core.randomness import seeded
from nnopt.runner import storage
from nnopt.runner.errors import RunnerError, choose
from nnopt.runner.optimizers import OPTIMIZERS
from nnopt.runner.problem import Problem
from nnopt.runner.problems import load_problem
from nnopt.runner.recipe import check_option_keys, make_recipe
from nnopt.runner.result import Result
from nnopt.runner.run import Run
from nnopt.runner.settings import Settings
from nnopt.runner.task import Task

Source = str | Problem | Callable[[], Problem]


def train(problem: Source, optimizer: str = "adam", **settings: Any) -> Result:
    """Train a problem with one optimizer. The arguments are those of `compare`."""
    return compare(problem, [optimizer], **settings)[0]


def compare(problem: Source, optimizers: Sequence[str] | str | None = None, **settings: Any) -> list[Result]:
    """Train a problem with each optimizer, from the same weights and on the same batches.

    Args:
        problem: a built-in name, ``"file.py:function"``, a function that returns a `Problem`, or a `Problem`.
            The seed decides the initial weights, except of a `Problem` that is already built.
        optimizers: names, as ``nnopt list`` shows them. By default, those that suit the problem.
        settings: the command's flags, with underscores: ``epochs``, ``seconds``, ``seed``, ``lr``, ``out`` and
            so on. ``--set`` is ``options={"momentum": 0.8, "adam.eps": 1e-6}``.
    """
    chosen = Settings.of(settings)
    names = None if optimizers is None else _names(optimizers)
    with seeded(chosen.seed, chosen.device):
        task = Task(*load_problem(problem, chosen), chosen)
        names = names or _names(task.problem.optimizers or _suited(task))
        check_option_keys(chosen.options, names)
        for name in task.problem.options:
            choose("optimizer in the problem's options:", name, OPTIMIZERS)
        runs = [Run(task, make_recipe(name, task, len(names) == 1)) for name in names]
        out = Path(chosen.out).expanduser()
        folder = (chosen.resume and _folder_to_resume(out, runs)) or storage.new_folder(out, task.name)
        return [run.execute(folder) for run in runs]


def _names(optimizers: Sequence[str] | str) -> list[str]:
    names = optimizers.split(",") if isinstance(optimizers, str) else optimizers
    if not any(name.strip() for name in names):
        raise RunnerError(f"no optimizer was named. Choose from: {', '.join(OPTIMIZERS)}")
    return list(
        dict.fromkeys(choose("optimizer", name.strip(), OPTIMIZERS) for name in names if name.strip())
    )


def _suited(task: Task) -> list[str]:
    parameters = sum(param.numel() for param in task.parameters())
    return [name for name, entry in OPTIMIZERS.items() if entry.suits(parameters, task.size)]


def _folder_to_resume(out: Path, runs: Sequence[Run]) -> Path | None:
    """The newest folder whose checkpoints belong to these runs."""
    refusals = []
    for folder in storage.earlier_folders(out, runs[0].task.name).values():
        mismatches = {
            run.folder_in(folder): run.mismatch(checkpoint)
            for run in runs
            if (checkpoint := storage.load_checkpoint(run.folder_in(folder)))
        }
        if mismatches and not any(mismatches.values()):
            return folder
        refusals += [f"{path / storage.CHECKPOINT}: {how}" for path, how in mismatches.items() if how]
    if refusals:
        raise RunnerError(
            f"cannot resume {refusals[0]}. Repeat that run's options, or leave out --resume to start a new run"
        )
    print(
        f"nnopt: there is no checkpoint of this run in {out}, so it starts from the beginning",
        file=sys.stderr,
    )
    return None
