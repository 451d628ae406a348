"""Choose an optimizer's stepsize on validation data."""

import math
from collections.abc import Collection
from pathlib import Path

from nnopt.runner.optimizers import OPTIMIZERS
from nnopt.runner.recipe import make_stages
from nnopt.runner.result import Result
from nnopt.runner.run import Limits, Run
from nnopt.runner.task import Task

_FACTORS = (0.1, 0.3, 1, 3, 10)
_MOST_WIDENINGS = 3


class Sweep:
    """Each rate trains on four fifths of the training data for the whole budget, and is scored on the other fifth.

    The test data play no part. A problem without data is scored by its own loss. In a run of several stages, the
    rate is that of the first.
    """

    def __init__(self, name: str, task: Task, unclaimed: Collection[str]) -> None:
        first, given = make_stages(name, task, unclaimed)[0], task.settings.sweep
        self._name, self._unclaimed, self._widenings = name, unclaimed, _MOST_WIDENINGS * (given is True)
        self.rates: list[float] = []
        if given and OPTIMIZERS[first.name].has_stepsize:
            self.rates = sorted(
                {_rounded(first.options["lr"] * f) for f in _FACTORS} if given is True else {*given}
            )
        self._task = task.held_out() if self.rates else task
        self.runs = [self._run(rate) for rate in self.rates]

    def _run(self, rate: float) -> Run:
        stages = make_stages(self._name, self._task, self._unclaimed, rate)
        return Run(self._task, self._name, stages, f"sweep-{self._name}-lr{rate!r}", is_trial=True)

    def best(self, folder: Path, limits: Limits) -> float | None:
        """The default rates are widened while the best is the least or the greatest."""
        if not self.rates:
            return None
        scores = {rate: _score(run.execute(folder, limits)) for rate, run in zip(self.rates, self.runs)}
        for _ in range(self._widenings):
            if (best := min(scores, key=scores.__getitem__)) in (min(scores), max(scores)):
                rate = _rounded(best * 3 if best == max(scores) else best / 3)
                scores[rate] = _score(self._run(rate).execute(folder, limits))
        self.rates = sorted(scores)
        return min(scores, key=scores.__getitem__)


def _rounded(rate: float) -> float:
    return float(f"{rate:.3g}")


def _score(result: Result) -> float:
    loss = result.train_loss if result.test_loss is None else result.test_loss
    return loss if math.isfinite(loss) and result.status != "diverged" else math.inf
