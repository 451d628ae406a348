"""One run's TensorBoard events."""

import io
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nnopt.runner.storage import writing


class Board:
    """Writes in the caller's thread. A ``SummaryWriter`` has a thread of its own, which a full disk would kill."""

    def __init__(self, folder: Path, is_on: bool) -> None:
        self._folder, self._is_on = folder, is_on

    def open(
        self, hyperparameters: Mapping[str, Any], history: Sequence[Mapping[str, float]], start: float
    ) -> None:
        """Write the history anew, so that a resumed run shows each step once in any reader."""
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb

        if not self._is_on:
            return
        folder, self._start = self._folder, start
        self._path = folder / f"events.out.tfevents.{time.time_ns()}.nnopt"
        plain = {k: v if isinstance(v, bool | int | float) else str(v) for k, v in hyperparameters.items()}
        # SummaryWriter.add_hparams would open a second run, and fix the columns for all other runs.
        summary = hparams_pb(plain, f"{folder.parent.name}/{folder.name}", start)
        head = [
            {"file_version": "brain.Event:2", "wall_time": start},
            {"summary": summary, "wall_time": start},
        ]
        with writing(folder):
            for path in list(folder.glob("events.out.tfevents.*")):
                path.unlink()
            self._path.write_bytes(_encoded(head + self._events(history)))

    def add(self, record: Mapping[str, float]) -> None:
        if self._is_on:
            with writing(self._path), open(self._path, "ab") as file:
                file.write(_encoded(self._events([record])))

    def _events(self, records: Sequence[Mapping[str, float]]) -> list[dict[str, Any]]:
        """The step is the epoch. The clock runs only in training, so TensorBoard's relative time is fair."""
        return [
            {
                "summary": {
                    "value": [
                        {"tag": k, "simple_value": v} for k, v in record.items() if k == "lr" or "/" in k
                    ]
                },
                "step": int(record["epoch"]),
                "wall_time": self._start + record["seconds"],
            }
            for record in records
        ]


def _encoded(events: Sequence[Mapping[str, Any]]) -> bytes:
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.summary.writer.record_writer import RecordWriter

    writer = RecordWriter(buffer := io.BytesIO())
    for event in events:
        writer.write(Event(**event).SerializeToString())
    return buffer.getvalue()
