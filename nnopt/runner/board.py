"""One run's TensorBoard events."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

from nnopt.runner.storage import writing


class Board:
    """Starts by writing the history anew, so that a resumed run shows each step once in any reader."""

    def __init__(
        self,
        folder: Path,
        hyperparameters: Mapping[str, Any],
        history: Sequence[Mapping[str, float]],
        start: float,
    ) -> None:
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb
        from torch.utils.tensorboard import SummaryWriter

        self._folder, self._start = folder, start
        plain = {k: v if isinstance(v, bool | int | float) else str(v) for k, v in hyperparameters.items()}
        with writing(folder):
            stale = list(folder.glob("events.out.tfevents.*"))
            self._writer = cast(Any, SummaryWriter(str(folder), max_queue=1000))
            # SummaryWriter.add_hparams would open a second run, and fix the columns for all other runs.
            summary = hparams_pb(plain, f"{folder.parent.name}/{folder.name}", start)
            self._writer.file_writer.add_summary(summary, walltime=start)
            for path in stale:
                path.unlink()
        self.add(*history)

    def add(self, *records: Mapping[str, float]) -> None:
        """The step is the epoch. The clock runs only in training, so TensorBoard's relative time is fair."""
        with writing(self._folder):
            for record in records:
                for tag, value in record.items():
                    if tag == "lr" or "/" in tag:
                        self._writer.add_scalar(tag, value, record["epoch"], self._start + record["seconds"])
            self._writer.flush()

    def close(self) -> None:
        with writing(self._folder):
            self._writer.close()
