"""Choose an optimizer's stepsize on validation data."""

import math
from pathlib import Path

from nnopt.runner.optimizers import OPTIMIZERS
from nnopt.runner.recipe import make_stages
from nnopt.runner.result import Result
from nnopt.runner.run import Run
from nnopt.runner.task import Task

_FACTORS = (0.1, 0.3, 1, 3, 10)


class Sweep:
    """Each rate trains on four fifths of the training data for the whole budget, and is scored on the other fifth.

    The test data play no part. A problem without data is scored by its own loss. In a run of several stages, the
    rate is that of the first.
    """

    def __init__(self, name: str, task: Task, is_alone: bool) -> None:
        first, given = make_stages(name, task, is_alone)[0], task.settings.sweep
        self.rates: list[float] = []
        if given and OPTIMIZERS[first.name].has_stepsize:
            around = [float(f"{first.options['lr'] * factor:.3g}") for factor in _FACTORS]
            self.rates = around if given is True else sorted({*given})
        held_out = task.held_out() if self.rates else task
        self.runs = [
            Run(
                held_out,
                name,
                make_stages(name, held_out, is_alone, rate),
                f"sweep-{name}-lr{rate!r}",
                logged=False,
            )
            for rate in self.rates
        ]

    def best(self, folder: Path) -> float | None:
        def score(result: Result) -> float:
            loss = result.train_loss if result.test_loss is None else result.test_loss
            return loss if math.isfinite(loss) and result.status != "diverged" else math.inf

        scores = [score(run.execute(folder)) for run in self.runs]
        return self.rates[scores.index(min(scores))] if scores else None
