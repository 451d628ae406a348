"""One run's TensorBoard events."""

import io
import math
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nnopt.runner.storage import writing


class EventWriter:
    """Writes a run's events in the caller's thread.

    A ``SummaryWriter`` has its own thread, which a full disk would kill.
    """

    def __init__(self, folder: Path, is_on: bool) -> None:
        self._folder, self._is_on = folder, is_on

    def open(
        self, hyperparameters: Mapping[str, Any], history: Sequence[Mapping[str, float]], start: float
    ) -> None:
        """Start this run's event file.

        A resumed run leaves the earlier files as they are, since a TensorBoard that is open stops at a deletion.
        Its own file gets only the epochs that they lack or have wrong, so that each shows once in any reader.
        """
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb

        if not self._is_on:
            return
        folder, self._start = self._folder, start
        self._path = folder / f"events.out.tfevents.{time.time_ns()}.nnopt"
        plain = {k: v if isinstance(v, bool | int | float) else str(v) for k, v in hyperparameters.items()}
        # SummaryWriter.add_hparams would open a second run, and fix the columns for all other runs.
        summary = hparams_pb(plain, f"{folder.parent.name}/{folder.name}", start)
        head: list[dict[str, Any]] = [{"file_version": "brain.Event:2", "wall_time": start}]
        with writing(folder):
            self._logged = _logged_losses(folder)
            if not self._logged:
                head.append({"summary": summary, "wall_time": start})
            self._path.write_bytes(_encoded(head + self._events(history)))

    def add(self, record: Mapping[str, float]) -> None:
        if self._is_on:
            with writing(self._path), open(self._path, "ab") as file:
                file.write(_encoded(self._events([record])))

    def end(self, last: Mapping[str, float]) -> None:
        """Hide the epochs that an earlier try logged past its checkpoint, and that this run did not reach."""
        if self._is_on and max(self._logged, default=0) > last["epoch"]:
            self._logged.pop(int(last["epoch"]), None)
            self.add(last)

    def _events(self, records: Sequence[Mapping[str, float]]) -> list[dict[str, Any]]:
        """Return the events of the records that are not logged yet.

        The step is the epoch. The clock runs only in training, so TensorBoard's relative time is fair.
        """
        from tensorboard.compat.proto.event_pb2 import SessionLog

        events = []
        for record in records:
            epoch = int(record["epoch"])
            when = {"step": epoch, "wall_time": self._start + record["seconds"]}
            if epoch in self._logged and _is_same(self._logged[epoch], record["loss/train"]):
                continue
            if any(logged >= epoch for logged in self._logged):
                # A restart drops this epoch and the later ones. One of TensorBoard's readers takes the first
                # START of a run for its beginning, so there are two.
                events += [{"session_log": SessionLog(status=SessionLog.START), **when}] * 2
                self._logged = {}
            values = [
                {"tag": tag, "simple_value": record[tag]} for tag in record if tag == "lr" or "/" in tag
            ]
            events.append({"summary": {"value": values}, **when})
        return events


def _is_same(logged: float | None, loss: float) -> bool:
    if logged is None:
        return False
    with np.errstate(over="ignore"):
        return bool(np.array_equal(np.float32(logged), np.float32(loss), equal_nan=True))


def _logged_losses(folder: Path) -> dict[int, float | None]:
    """Return the training loss by epoch, as a reader would show it. A record that a kill has torn does not count.

    The loss is None from the epoch on at which a restart has a single START, since the readers then disagree.
    """
    from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

    losses: dict[int, float] = {}
    has_started, disputed = False, math.inf
    for path in sorted(folder.glob("events.out.tfevents.*")):
        for event in LegacyEventFileLoader(str(path)).Load():
            if event.HasField("session_log"):
                if not has_started and any(epoch >= event.step for epoch in losses):
                    disputed = event.step
                elif event.step <= disputed:
                    disputed = math.inf
                has_started = True
                losses = {epoch: loss for epoch, loss in losses.items() if epoch < event.step}
            for value in event.summary.value:
                if value.tag == "loss/train":
                    losses[event.step] = value.simple_value
    return {epoch: loss if epoch < disputed else None for epoch, loss in losses.items()}


def _encoded(events: Sequence[Mapping[str, Any]]) -> bytes:
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.summary.writer.record_writer import RecordWriter

    writer = RecordWriter(buffer := io.BytesIO())
    for event in events:
        writer.write(Event(**event).SerializeToString())
    return buffer.getvalue()
