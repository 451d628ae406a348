from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import torch

from nnopt.core.options import checked, integer, nonnegative, optional, positive
from nnopt.runner.data.blocks import ORDERS
from nnopt.runner.errors import RunnerError, bad_values, choose
from nnopt.runner.world import device_of_rank

DTYPES = {"float32": torch.float32, "float64": torch.float64, "bfloat16": torch.bfloat16}
TASKS = REGRESSION, CLASSIFICATION = "regression", "classification"
# OpenMP ends the process, without an exception, if it cannot start the threads that were asked for.
_MOST_THREADS = 1024


def _rates(name: str, value: Any) -> bool | list[float]:
    if isinstance(value, bool):
        return value
    if isinstance(value, str) or not hasattr(value, "__len__") or not len(value):
        raise ValueError(f"{name} must be True or a list of stepsizes, got {value!r}")
    return [float(positive(name, rate)) for rate in value]


def _one_target(names: Sequence[str]) -> str:
    if len(set(names)) != 1:
        raise RunnerError(
            f"--target takes one column, got {list(names)}; make a run for each, and --ignore the others there"
        )
    return names[0]


_CHECKS = {
    "epochs": optional(integer(1)),
    "seconds": optional(positive),
    "seed": integer(0),
    "seeds": integer(1),
    "sweep": _rates,
    "lr": optional(nonnegative),
    "batch_size": optional(integer(1)),
    "checkpoint_seconds": nonnegative,
    "patience": optional(integer(1)),
    "threads": optional(integer(1)),
}


@dataclass
class Settings:
    """The keyword arguments of `train` and `compare`. None leaves the choice to the problem."""

    epochs: int | None = None
    seconds: float | None = None
    seed: int = 0
    seeds: int = 1
    sweep: bool | Sequence[float] = False
    lr: float | None = None
    batch_size: int | None = None
    schedule: str | None = None
    order: str = "reshuffle"
    options: Mapping[str, Any] = field(default_factory=dict)
    device: str = "cpu"
    dtype: str | None = None
    model: str | None = None
    data_dir: str | Path = "data"
    download: bool = False
    out: str | Path = "runs"
    resume: bool = False
    checkpoint_seconds: float = 1.0
    patience: int | None = None
    target: str | None = None
    task: str | None = None
    ignore: Sequence[str] = ()
    threads: int | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Settings":
        for name in given:
            choose("setting", name, [field.name for field in fields(cls)])
        return cls(**given)

    def __post_init__(self) -> None:
        with bad_values():
            vars(self).update(checked(vars(self), _CHECKS))
        if self.seed + self.seeds > 2**32:
            raise RunnerError(f"seed must be below 2**32, got {self.seed}")
        choose("order", self.order, ORDERS)
        if self.task is not None:
            choose("task", self.task, TASKS)
        if isinstance(self.target, list | tuple):
            self.target = _one_target(self.target)
        if self.threads is not None and self.threads > _MOST_THREADS:
            raise RunnerError(f"threads must be at most {_MOST_THREADS}, got {self.threads}")
        if isinstance(self.ignore, str):
            self.ignore = [self.ignore]
        if self.dtype is not None:
            self.dtype = choose("dtype", str(self.dtype).removeprefix("torch."), DTYPES)
        try:
            self.device = device_of_rank(str(self.device))  # first, or every rank would take memory on GPU 0
            torch.zeros(1, device=self.device).item()
        except Exception as error:  # each backend fails in its own way
            reason = str(error).splitlines()[0].split(". ")[0]
            raise RunnerError(
                f"device {self.device!r} cannot be used ({reason}); try --device cpu"
            ) from error
