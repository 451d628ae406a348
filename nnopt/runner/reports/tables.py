"""Results as text."""

import math
import statistics
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from nnopt.runner.errors import one_line
from nnopt.runner.result import Result, by_optimizer

# Each column has an attribute, its format, and whether several seeds show its spread.
_COLUMNS = {
    "train loss": ("train_loss", ".3e", True),
    "validation loss": ("validation_loss", ".3e", True),
    "test loss": ("test_loss", ".3e", True),
    "test accuracy": ("test_accuracy", ".2%", True),
    "test error": ("test_error", ".2e", True),
    "epochs": ("epochs", ",.0f", False),
    "best epoch": ("best_epoch", ",.0f", False),
    "gradient evals": ("gradient_evaluations", ",.0f", False),
    "passes": ("passes", ",.0f", False),
    "seconds": ("seconds", ".2f", False),
}
_SETTING_COLUMNS = {"lr": "lr", "batch_size": "batch", "schedule": "schedule"}
_LEFT_ALIGNED = ("optimizer", "schedule", "status", "other settings")
# The name of the row says the first three. The runner sets the others from the sweep, the seeds and the batch size.
_HIDDEN_SETTINGS = {"optimizer", "definition", "built", "sweep", "seed", "cycle_length"}
_WITHOUT_RESULT = ("failed", "refused")
# A table notes unequal times once the longest run takes this many times as long as the shortest.
_UNEQUAL_TIME = 1.2

Rows = Mapping[str, Sequence[Result]]


def _cell(runs: Sequence[Result], name: str, style: str, shows_spread: bool) -> str:
    runs = [run for run in runs if run.steps or run.status != "failed"]
    values = [value for run in runs if (value := getattr(run, name)) is not None]
    if len(values) < 2:
        return format(values[0], style) if values else "-"
    values = sorted(math.inf if math.isnan(value) else value for value in values)
    spread = (
        f" ±{(values[-1] - values[0]) / 2:{'.1%' if '%' in style else '.0e'}}"
        if shows_spread and values[-1] < math.inf
        else ""
    )
    return format(statistics.median(values), style) + spread


def _status(runs: Sequence[Result]) -> str:
    counts = Counter(run.status for run in runs)
    return ", ".join(status if len(counts) == 1 else f"{count} {status}" for status, count in counts.items())


def _notes(name: str, runs: Sequence[Result]) -> list[str]:
    notes = [*dict.fromkeys(f"{name}: {run.message}" for run in runs if run.message)]
    rates, lr = runs[0].settings.get("sweep", ()), runs[0].settings.get("lr")
    if len(rates) > 1 and runs[0].status != "diverged" and lr in (rates[0], rates[-1]):
        notes.append(f"{name}: the best lr, {lr:g}, is at the end of the sweep; a wider one may do better")
    return notes


def _rank(runs: Sequence[Result]) -> tuple[bool, float]:
    losses = [run.train_loss if run.test_loss is None else run.test_loss for run in runs]
    median = statistics.median(math.inf if loss is None or math.isnan(loss) else loss for loss in losses)
    return all(run.status in (*_WITHOUT_RESULT, "diverged") for run in runs), median


def _setting(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(_setting, value))
    return f"{value:g}" if isinstance(value, float) else str(value)


def _differing_settings(rows: Rows) -> tuple[dict[str, list[str]], list[str]]:
    """Return a column for each of the common settings that differ, and one cell in each row for the others."""
    settings = [runs[0].settings for runs in rows.values()]
    keys = [
        key for key in dict.fromkeys(key for own in settings for key in own) if key not in _HIDDEN_SETTINGS
    ]
    cells = {key: [_setting(own[key]) if key in own else "-" for own in settings] for key in keys}
    is_swept = any("sweep" in own for own in settings)
    shown = [key for key in keys if len(set(cells[key])) > 1 or (key == "lr" and is_swept)]
    columns = {title: cells[key] for key, title in _SETTING_COLUMNS.items() if key in shown}
    rare = [key for key in shown if key not in _SETTING_COLUMNS]
    others = [" ".join(f"{key}={_setting(own[key])}" for key in rare if key in own) for own in settings]
    return columns, others


def _general_notes(rows: Rows) -> list[str]:
    notes, results = [], [run for runs in rows.values() for run in runs]
    if len(results) > len(rows):
        notes.append(f"Medians of {len(results) // len(rows)} seeds, ± half of their range.")
    if any(run.best_epoch is not None for run in results):
        notes.append("The validation and test figures are those of each run's best epoch.")
    trained = [runs for runs in rows.values() if runs[0].status not in _WITHOUT_RESULT]
    seconds = [statistics.median(run.seconds for run in runs) for runs in trained]
    limits = {runs[0].time_limit for runs in trained}
    had_equal_time = len(limits) == 1 and all(
        runs[0].time_limit and (runs[0].status != "finished" or runs[0].seconds >= runs[0].time_limit)
        for runs in trained
    )
    if seconds and max(seconds) > _UNEQUAL_TIME * min(seconds) and not had_equal_time:
        notes.append(
            f"The rows had unequal time, from {min(seconds):.2g} to {max(seconds):.3g} s. "
            f"For equal time, give --seconds {math.ceil(max(seconds))} and no --epochs."
        )
    return notes


def table(results: Sequence[Result]) -> str:
    """Return the results as aligned text, one row for each optimizer, with the lowest test loss first.

    Without test data, the training loss decides.

    >>> from tempfile import TemporaryDirectory
    >>> from nnopt.runner import table, train
    >>> with TemporaryDirectory() as folder:
    ...     results = [train("sinc", name, epochs=1, batch_size=1000, out=folder) for name in ("adam", "lm")]
    >>> [line.split()[0] for line in table(results).splitlines()[:3]]
    ['optimizer', 'lm', 'adam']
    """
    rows = dict(sorted(by_optimizer(results).items(), key=lambda row: _rank(row[1])))
    settings, other_settings = _differing_settings(rows)
    columns = {"optimizer": list(rows), **settings}
    columns |= {title: [_cell(runs, *column) for runs in rows.values()] for title, column in _COLUMNS.items()}
    columns["status"] = [_status(runs) for runs in rows.values()]
    columns["other settings"] = other_settings
    padded = []
    for title, cells in columns.items():
        align = str.ljust if title in _LEFT_ALIGNED else str.rjust
        if set(cells) - {"-", ""} or title == "optimizer":
            padded.append([align(cell, max(map(len, [title, *cells]))) for cell in [title, *cells]])
    lines = ["  ".join(row).rstrip() for row in zip(*padded)]
    lines += _general_notes(rows)
    lines += [note for name, runs in rows.items() for note in _notes(name, runs)]
    return "\n".join(map(one_line, lines))
