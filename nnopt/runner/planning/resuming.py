"""Read what earlier commands left in their folders: the options that they were started with, and how far they got."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nnopt.core import formats
from nnopt.runner import storage
from nnopt.runner.data.task import Task
from nnopt.runner.errors import RunnerError
from nnopt.runner.optimizers import OPTIMIZERS
from nnopt.runner.planning.contenders import Contender
from nnopt.runner.planning.names import parse_stages
from nnopt.runner.planning.options import EarlierSetup
from nnopt.runner.planning.sweep import rounded
from nnopt.runner.training.run import Identity, Limits

_RECORD = "command.json"

# A record of nnopt 0.1.0 has no "runs" and no "steps_per_epoch". These were the defaults of that release.
_UNRECORDED_STEPS_PER_EPOCH = 20
_UNRECORDED_SWEEP_FACTORS = (0.1, 0.3, 1, 3, 10)


@dataclass
class EarlierCommand:
    """What an earlier command left in its folder."""

    folder: Path
    record: dict[str, Any]
    """The content of its ``command.json``."""
    checkpoints: dict[Path, dict[str, Any]]
    """The checkpoint of each run that has begun, by folder, in the order in which they began. They hold no tensors."""

    @classmethod
    def read(cls, folder: Path, record: dict[str, Any]) -> "EarlierCommand":
        found = {}
        for path in folder.glob(f"*/{storage.CHECKPOINT}"):
            if checkpoint := storage.load_checkpoint(path.parent):
                found[path.parent] = {key: checkpoint[key] for key in ("identity", "budget", "progress")}
        in_order = sorted(found, key=lambda run: found[run]["progress"]["started_at"])
        return cls(folder, record, {run: found[run] for run in in_order})

    def settings(self) -> dict[str, Any]:
        """Return the settings that all the command's runs share, as far as they are known."""
        identities = [checkpoint["identity"] for checkpoint in self.checkpoints.values()]
        if not identities:
            return {}
        shared = {"seed": min(each["seed"] for each in identities), "dtype": identities[0]["dtype"]}
        shared["patience"] = identities[0].get("patience")
        if "order" in self.record:
            return shared | {"order": self.record["order"]}
        for identity in identities:
            first_stage = OPTIMIZERS[parse_stages(identity["optimizer"])[0].name]
            if "order" not in first_stage.option_names:  # an optimizer's own option hides the setting
                return shared | {"order": identity["order"]}
        return shared

    def problem_defaults(self) -> dict[str, int]:
        """Return the fields of the command's `Problem` that set the length of a run."""
        defaults = {"steps_per_epoch": self.record.get("steps_per_epoch", _UNRECORDED_STEPS_PER_EPOCH)}
        if self.checkpoints and not any(self.record["limits"]):
            first = next(iter(self.checkpoints.values()))
            definition = first["identity"].get("definition", first["identity"]["optimizer"])
            in_stages = sum(stage.epochs or 0 for stage in parse_stages(definition))
            defaults["epochs"] = first["budget"]["epochs"] - in_stages
        return defaults

    def started(self, contender: Contender, task: Task) -> EarlierSetup | None:
        """Return how the command set up this optimizer, or None if nothing tells."""
        name = contender.label
        trials: list[Identity] = []
        runs: list[Identity] = []
        for folder, checkpoint in self.checkpoints.items():
            if checkpoint["identity"]["optimizer"] == name:
                kind = trials if folder.name.startswith(f"sweep-{contender.folder}-") else runs
                kind.append(checkpoint["identity"])
        tried = runs[0].get("sweep", ()) if runs else ()
        chosen = runs[0]["lr"] if tried else None
        if name in self.record.get("runs", {}):
            return EarlierSetup(self.record["runs"][name], task.size, tried_rates=tried, chosen_rate=chosen)
        if not trials:
            return EarlierSetup(runs[0], task.size) if runs else None
        sweep = _unrecorded_sweep([trial["lr"] for trial in trials])
        if runs:
            return EarlierSetup(runs[0] | sweep, task.size, tried_rates=tried, chosen_rate=chosen)
        return EarlierSetup(trials[0] | sweep, task.trial_size, is_trial=True)


def _unrecorded_sweep(begun: Sequence[float]) -> dict[str, Any]:
    """Infer a sweep's default rates and the ``lr`` in their middle from the rates that it has begun, in order."""
    factors = _UNRECORDED_SWEEP_FACTORS
    rates = [*begun[: len(factors)]]
    rates += [rounded(begun[0] / factors[0] * factor) for factor in factors[len(rates) :]]
    return {"lr": rates[factors.index(1)], "sweep": rates}


def read_record(folder: Path) -> dict[str, Any] | None:
    path = folder / _RECORD
    if not path.exists():
        return None
    try:
        record = dict(json.loads(path.read_bytes()))
        version = record.pop("format")
        record = storage.migrated(formats.COMMAND, record, version, str(path))
        kinds = {"limits": tuple, "optimizers": list, "column_rules": int}
        return record | {key: kind(record[key]) for key, kind in kinds.items()}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise RunnerError(
            f"{path} is damaged, and was left as it is. Leave out --resume to start a new run"
        ) from error


def write_record(folder: Path, command: dict[str, Any], limits: Limits) -> None:
    record = {"format": formats.COMMAND.version, **command, "limits": limits}
    storage.write_atomically(folder / _RECORD, json.dumps(record).encode())
