"""What a run leaves: a `Result` and its ``result.json``."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from nnopt.core import formats
from nnopt.runner.errors import RunnerError
from nnopt.runner.storage import migrated, write_atomically


@dataclass
class Result:
    """The outcome of one optimizer on one problem. A score that the problem does not have is None.

    Attributes:
        status: ``"finished"`` (the budget is spent), ``"stopped_early"``, ``"diverged"``, ``"refused"``,
            ``"failed"``, or the optimizer's status.
        message: why a run was refused, or the exception with which it failed.
        gradient_evaluations: calls of the closure. ``passes`` counts their samples, in training sets.
        seconds: training time, without evaluation, logging, checkpoints and warm-up.
        history: one dict for each epoch from 0, with ``epoch``, ``seconds``, ``passes`` and each logged tag.
        best_epoch: with ``patience``, that of the least validation loss. The validation and test scores are then
            those of this epoch, and the training loss is still the last.
        time_limit: the budget in seconds, if it had one.

    >>> from tempfile import TemporaryDirectory
    >>> from nnopt.runner import Result, train
    >>> with TemporaryDirectory() as folder:
    ...     run = train("sinc", "adam", epochs=2, batch_size=5000, out=folder).folder
    ...     result = Result.load(run)
    >>> result.status, result.epochs, result.steps
    ('finished', 2, 8)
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
    validation_loss: float | None = None
    best_epoch: int | None = None
    time_limit: float | None = None

    def save(self) -> None:
        content = {"format": formats.RESULT.version} | {k: v for k, v in vars(self).items() if k != "folder"}
        write_atomically(self.folder / "result.json", json.dumps(_strict(content), indent=1).encode())

    @classmethod
    def load(cls, folder: str | Path) -> "Result":
        """Read the ``result.json`` of a run's folder. Numbers that were not finite come back as None."""
        path = Path(folder) / "result.json"
        try:
            content = dict(json.loads(path.read_bytes()))
            version = content.pop("format")
            content = migrated(formats.RESULT, content, version, str(path)) | {"folder": Path(folder)}
            return cls(**{field.name: content[field.name] for field in fields(cls)})
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise RunnerError(f"{path} is missing, or is not a result of nnopt ({error})") from error


def _strict(value: Any) -> Any:
    """Replace each NaN and infinity by None, since JSON has neither."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def by_optimizer(results: Sequence[Result]) -> dict[str, list[Result]]:
    groups: dict[str, list[Result]] = {}
    for result in results:
        groups.setdefault(result.optimizer, []).append(result)
    return groups
