"""What a run leaves: a `Result`, its ``result.json``, and a row of the table."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from nnopt.runner.errors import RunnerError
from nnopt.runner.storage import write_atomically

_FORMAT = 1


@dataclass
class Result:
    """The outcome of one optimizer on one problem. A score that the problem does not have is None.

    Attributes:
        status: ``"finished"`` (the budget is spent), ``"diverged"``, ``"refused"``, or the optimizer's status.
        message: why a run was refused.
        gradient_evaluations: calls of the closure. ``passes`` counts their samples, in training sets.
        seconds: training time, without evaluation, logging, checkpoints and warm-up.
        history: one dict for each epoch from 0, with ``epoch``, ``seconds``, ``passes`` and each logged tag.
    """

    problem: str
    optimizer: str
    status: str
    message: str
    train_loss: float
    test_loss: float | None
    test_accuracy: float | None
    test_error: float | None
    epochs: int
    steps: int
    gradient_evaluations: int
    passes: float
    seconds: float
    settings: dict[str, Any]
    history: list[dict[str, float]]
    folder: Path

    def save(self) -> None:
        content = {"format": _FORMAT} | {k: v for k, v in vars(self).items() if k != "folder"}
        write_atomically(self.folder / "result.json", json.dumps(_strict(content), indent=1).encode())

    @classmethod
    def load(cls, folder: str | Path) -> "Result":
        """Read the ``result.json`` of a run's folder. Numbers that were not finite come back as None."""
        path = Path(folder) / "result.json"
        try:
            content = json.loads(path.read_bytes()) | {"folder": Path(folder)}
            if content["format"] != _FORMAT:
                raise RunnerError(f"{path} has format {content['format']}; upgrade nnopt to read it")
            return cls(**{field.name: content[field.name] for field in fields(cls)})
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise RunnerError(f"{path} is missing, or is not a result of nnopt ({error})") from error


def _strict(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "train loss": ("train_loss", "{:.3e}".format),
    "test loss": ("test_loss", "{:.3e}".format),
    "test accuracy": ("test_accuracy", "{:.2%}".format),
    "test error": ("test_error", "{:.2e}".format),
    "epochs": ("epochs", "{:,.0f}".format),
    "gradient evals": ("gradient_evaluations", "{:,.0f}".format),
    "passes": ("passes", "{:,.0f}".format),
    "seconds": ("seconds", "{:.2f}".format),
}


def table(results: Sequence[Result]) -> str:
    """The results as aligned text, one row for each optimizer."""
    columns = {"optimizer": [result.optimizer for result in results]}
    for title, (name, show) in _COLUMNS.items():
        values = [getattr(result, name) for result in results]
        if any(value is not None for value in values):
            columns[title] = ["-" if value is None else show(value) for value in values]
    columns["status"] = [result.status for result in results]
    padded = []
    for title, cells in columns.items():
        align = str.ljust if title in ("optimizer", "status") else str.rjust
        padded.append([align(cell, max(map(len, [title, *cells]))) for cell in [title, *cells]])
    notes = [f"{result.optimizer}: {result.message}" for result in results if result.message]
    return "\n".join(["  ".join(row).rstrip() for row in zip(*padded)] + notes)
