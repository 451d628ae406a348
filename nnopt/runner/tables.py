"""Results as text."""

import math
import statistics
from collections import Counter
from collections.abc import Sequence

from nnopt.runner.result import Result, by_optimizer

# The attribute, its format, and whether several seeds show its spread.
_COLUMNS = {
    "train loss": ("train_loss", ".3e", True),
    "test loss": ("test_loss", ".3e", True),
    "test accuracy": ("test_accuracy", ".2%", True),
    "test error": ("test_error", ".2e", True),
    "epochs": ("epochs", ",.0f", False),
    "gradient evals": ("gradient_evaluations", ",.0f", False),
    "passes": ("passes", ",.0f", False),
    "seconds": ("seconds", ".2f", False),
}


def _cell(runs: Sequence[Result], name: str, style: str, shows_spread: bool) -> str:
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


def table(results: Sequence[Result]) -> str:
    """The results as aligned text, one row for each optimizer."""
    groups = by_optimizer(results)
    columns = {"optimizer": list(groups)}
    columns["lr"] = [
        f"{runs[0].settings['lr']:g}" if "sweep" in runs[0].settings else "-" for runs in groups.values()
    ]
    columns |= {
        title: [_cell(runs, *column) for runs in groups.values()] for title, column in _COLUMNS.items()
    }
    columns["status"] = [_status(runs) for runs in groups.values()]
    padded = []
    for title, cells in columns.items():
        align = str.ljust if title in ("optimizer", "status") else str.rjust
        if set(cells) != {"-"}:
            padded.append([align(cell, max(map(len, [title, *cells]))) for cell in [title, *cells]])
    lines = ["  ".join(row).rstrip() for row in zip(*padded)]
    if len(results) > len(groups):
        lines.append(f"Medians of {len(results) // len(groups)} seeds, ± half of their range.")
    return "\n".join(lines + [note for name, runs in groups.items() for note in _notes(name, runs)])
