"""The functions `train` and `compare`, which run optimizers on a problem."""

from contextlib import ExitStack
from typing import Any

from nnopt.core.randomness import seeded
from nnopt.runner.errors import RunnerError
from nnopt.runner.planning.contenders import Definition, Optimizers
from nnopt.runner.planning.plan import Command
from nnopt.runner.problems import Source
from nnopt.runner.reports.figure import save_comparison
from nnopt.runner.result import Result
from nnopt.runner.settings import Settings
from nnopt.runner.threads import torch_threads
from nnopt.runner.training.run import Run
from nnopt.runner.world import joined


def train(problem: Source, optimizer: Definition = "adam", **settings: Any) -> Result:
    """Train a problem with one optimizer. The arguments are those of `compare`. An optimizer's exception is raised.

    >>> from tempfile import TemporaryDirectory
    >>> from nnopt.runner import train
    >>> with TemporaryDirectory() as folder:
    ...     result = train("sinc", "lm", epochs=1, out=folder)
    >>> result.status, result.train_loss < result.history[0]["loss/train"]
    ('finished', True)
    """
    if settings.get("seeds", 1) != 1:
        raise RunnerError("train gives one result; for several seeds use compare")
    return _run(problem, [optimizer], settings, catches_errors=False)[0]


def compare(problem: Source, optimizers: Optimizers | None = None, **settings: Any) -> list[Result]:
    """Train a problem with each optimizer, from the same weights and on the same batches.

    Args:
        problem: a built-in name, ``"file.py:function"``, a function that returns a `Problem`, a `Problem`, or
            the path of a CSV file, with ``target=``. The seed decides the initial weights, except of a `Problem`
            that is already built. Its model is trained in place, and is left as the last run left it.
        optimizers: a list, a string with commas, or a dict that names the rows. Each is a name from
            ``nnopt list``, a class, a function ``make(params)``, or their names, as ``"torch.optim.RMSprop"`` and
            ``"file.py:make"``. ``"adam@lr=0.01"`` sets an option of one row. ``"adam:20+lm"`` is one run in stages:
            20 epochs of Adam, then LM. By default, those that suit the problem.
        settings: the command's flags, with underscores: ``epochs``, ``seconds``, ``seed``, ``lr``, ``out`` and
            so on. ``--set`` is ``options={"momentum": 0.8, "adam.eps": 1e-6}``.

    Returns a result for each optimizer and seed, in the order given. One whose optimizer raised has the status
    ``"failed"``.

    >>> from tempfile import TemporaryDirectory
    >>> from nnopt.runner import compare
    >>> with TemporaryDirectory() as folder:
    ...     adam, lm = compare("sinc", ["adam", "lm"], epochs=1, batch_size=1000, out=folder)
    >>> lm.optimizer, lm.train_loss < adam.train_loss
    ('lm', True)
    """
    return _run(problem, optimizers, settings, catches_errors=True)


def _run(
    problem: Source, optimizers: Optimizers | None, settings: dict[str, Any], catches_errors: bool
) -> list[Result]:
    chosen = Settings.of(settings)
    given = {name for name, value in settings.items() if value is not None}
    with (
        torch_threads(chosen.threads),
        joined(chosen.device),
        seeded(chosen.seed, chosen.device),
        ExitStack() as locks,
    ):
        placement = Command(problem, optimizers, chosen, given).place(locks)
        plan, results = placement.plan, []

        def execute(run: Run) -> Result:
            return run.execute(placement.folder, placement.limits, catches_errors)

        for contender in plan.contenders:
            rate = plan.sweeps[contender.label].best(execute)
            results += [execute(run) for run in plan.runs_of(contender, rate)]
        if len(results) > 1:
            plan.tasks[0].world.first(lambda: save_comparison(results, placement.folder))
        return results
