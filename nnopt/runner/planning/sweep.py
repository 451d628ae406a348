"""Choose an optimizer's stepsize on validation data."""

import math
import statistics
from collections.abc import Callable, Collection, Mapping

from nnopt.runner.data.task import Task
from nnopt.runner.planning.contenders import Contender
from nnopt.runner.planning.options import EarlierSetup, make_stages
from nnopt.runner.result import Result
from nnopt.runner.training.run import Run

_FACTORS = (0.1, 0.3, 1, 3, 10)
_MOST_WIDENINGS = 3
# A rate is scored on this last share of the epochs. At a constant stepsize, the last epoch alone may be lucky.
_SCORED_SHARE = 0.25
# A relative gain counts above this over the root of the validation samples. That is about twice the relative error of
# their mean loss.
_CLEAR_GAIN = 3.0


class Sweep:
    """A search for one optimizer's stepsize.

    Each rate trains for the whole budget, and is scored on the validation data, or on a fifth that is held out.

    The test data play no part. A problem without data is scored by its own loss. In a run of several stages, the
    rate is that of the first.
    """

    def __init__(
        self, contender: Contender, task: Task, unneeded: Collection[str], started: EarlierSetup | None
    ) -> None:
        first, given = make_stages(contender, task, unneeded, started=started)[0], task.settings.sweep
        self._contender, self._unneeded, self._started = contender, unneeded, started
        self._middle: float | None = None
        """The stepsize around which the default rates lie, if they are used."""
        self.rates: list[float] = []
        if given and first.entry.has_stepsize and "lr" not in contender.stages[0].options:
            if given is True:
                self._middle = rounded(first.options["lr"])
                default_rates = {rounded(first.options["lr"] * factor) for factor in _FACTORS}
                self.rates = sorted(started.identity["sweep"] if started else default_rates)
            else:
                self.rates = sorted({*given})
        self._task = task.for_trials() if self.rates else task
        self.runs = [self._run(rate) for rate in self.rates]

    def mismatch(self) -> str:
        """Return how the middle of the default rates differs from the earlier command's, or "" if it does not."""
        if self._started is None or self._middle is None:
            return ""
        before = rounded(self._started.identity["lr"])
        return "" if before == self._middle else f"lr was {before} and is now {self._middle}"

    def _run(self, rate: float) -> Run:
        stages = make_stages(self._contender, self._task, self._unneeded, rate, self._started)
        folder = f"sweep-{self._contender.folder}-lr{rate!r}"
        return Run(self._task, self._contender.names, stages, folder, is_trial=True)

    def best(self, execute: Callable[[Run], Result]) -> float | None:
        """Run the sweep, and return its rate, or None without rates.

        The default rates are widened while the best is the least or the greatest.
        """
        if not self.rates:
            return None
        if self._started and self._started.chosen_rate is not None:
            self.rates = sorted(self._started.tried_rates)
            return self._started.chosen_rate
        scores = {rate: _score(execute(self._run(rate))) for rate in self.rates}
        for _ in range(_MOST_WIDENINGS if self._middle is not None else 0):
            if (best := min(scores, key=scores.__getitem__)) in (min(scores), max(scores)):
                rate = rounded(best * 3 if best == max(scores) else best / 3)
                scores[rate] = _score(execute(self._run(rate)))
        self.rates = sorted(scores)
        return self._choice(scores)

    def _choice(self, scores: Mapping[float, float]) -> float:
        """Return the rate to use.

        A built-in problem's rate is tuned already, so it gives way only to a gain that the noise cannot explain.
        """
        best, task = min(scores, key=scores.__getitem__), self._task
        if self._middle is None or self._middle not in scores or task.test is None or not task.is_built_in:
            return best
        noise = _CLEAR_GAIN / math.sqrt(task.test.size) * abs(scores[best])
        return best if scores[self._middle] > scores[best] + noise else self._middle


def rounded(rate: float) -> float:
    return float(f"{rate:.3g}")


def _score(result: Result) -> float:
    if result.status in ("diverged", "failed"):
        return math.inf
    tag = "loss/train" if result.test_loss is None else "loss/test"
    losses = [record[tag] for record in result.history]
    if result.best_epoch is not None:
        loss = losses[result.best_epoch]
    elif result.settings["schedule"] == "cosine":
        loss = losses[-1]
    else:
        loss = statistics.fmean(losses[-max(1, round(_SCORED_SHARE * result.epochs)) :])
    return loss if math.isfinite(loss) else math.inf
