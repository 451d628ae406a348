"""A small network for a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch.nn.functional as F

from nnopt.runner.data.blocks import hold_out
from nnopt.runner.errors import RunnerError
from nnopt.runner.problem import Problem
from nnopt.runner.problems.tabular.columns import COLUMN_RULES, Inputs, read_target, standardise
from nnopt.runner.problems.tabular.encoding import CATEGORY, NUMBER, Encoding
from nnopt.runner.problems.tabular.notes import left_out, notes_on
from nnopt.runner.problems.tabular.reading import read_table
from nnopt.runner.settings import Settings

_SUFFIXES = (".csv", ".tsv", ".tab", ".txt")
_LEAST_ROWS = 10
# An encoded table may have this many inputs, and this many numbers in all, which take 2 GB.
_MOST_INPUTS, _MOST_NUMBERS = 10_000, 500_000_000

# A table with fewer rows than this gets the small network. A larger one would only fit their noise.
_FEW_ROWS = 5000
_SMALL_NETWORK, _LARGE_NETWORK = [32], [64, 64]
_STEPS_PER_EPOCH, _BATCH_SIZES = 100, (32, 1024)
_STEPS, _EPOCHS = 3000, (3, 50)
# L-BFGS runs by default on up to this many rows, and Levenberg-Marquardt on up to this many outputs of all rows.
_MOST_FULL_BATCH = 20_000
_MOST_LM_WEIGHTS = 10_000


@dataclass
class TableProblem(Problem):
    encoding: Encoding | None = None
    notes: Sequence[str] = ()
    column_rules: int = COLUMN_RULES

    def save_encoding(self, folder: Path) -> None:
        assert self.encoding is not None
        self.encoding.save(folder)


def is_table(source: str, settings: Settings) -> bool:
    path = Path(source).expanduser()
    return path.suffix.lower() in _SUFFIXES or (settings.target is not None and path.is_file())


def table_problem(path: Path, settings: Settings, column_rules: int = COLUMN_RULES) -> TableProblem:
    table = read_table(path, [] if settings.target is None else [str(settings.target)])
    names = list(table.frame.columns)
    if settings.target is None:
        raise table.error(
            f"say with --target which column of {path} to predict. Choose from: {', '.join(names)}"
        )
    target_name = table.column_name(str(settings.target), "--target")
    unused = {target_name, *(table.column_name(str(name), "--ignore") for name in settings.ignore)}
    if len(names) > _MOST_INPUTS:
        raise RunnerError(f"{path} has {len(names):,} columns, and the limit is {_MOST_INPUTS:,}; keep fewer")

    target, targets = read_target(table.frame[target_name], settings.task, table.decimal_mark, column_rules)
    has_target = ~np.isnan(targets)
    frame, targets = table.frame[has_target], targets[has_target]
    if len(frame) < _LEAST_ROWS:
        raise RunnerError(f"{path} has {len(frame)} rows with a target, and a comparison needs {_LEAST_ROWS}")
    train_rows, test_rows = (rows.numpy() for rows in hold_out(len(frame)))
    if target.kind == NUMBER:
        standardise(target, targets[train_rows])
    inputs = Inputs(train_rows, table.decimal_mark, column_rules)
    used = [name for name in names if name not in unused]
    for name in used:
        inputs.add(frame[name], is_only=len(used) == 1)
    if target.kind == NUMBER:
        inputs.note_doubtful_codes(target.name, targets)
    encoding = Encoding(inputs.features, target, _SMALL_NETWORK if len(frame) < _FEW_ROWS else _LARGE_NETWORK)
    _refuse_size(path, encoding, len(frame), inputs)

    train, test = (
        (encoding.inputs(inputs.values, rows), encoding.targets(targets[rows]))
        for rows in (train_rows, test_rows)
    )
    model, batch_size = encoding.network(), int(np.clip(len(train_rows) // _STEPS_PER_EPOCH, *_BATCH_SIZES))
    weights = sum(param.numel() for param in model.parameters())
    return TableProblem(
        model=model,
        loss=F.cross_entropy if target.kind == CATEGORY else F.mse_loss,
        train=train,
        test=test,
        epochs=int(np.clip(_STEPS * batch_size // len(train_rows), *_EPOCHS)),
        batch_size=batch_size,
        schedule="cosine",
        chunk_size=_MOST_FULL_BATCH,
        options={"adam": {"lr": 0.01}, "lm": {"weight_decay": "auto"}},
        optimizers=_suited(len(train_rows), encoding.widths[-1], weights),
        encoding=encoding,
        notes=notes_on(path, table, inputs, encoding, targets[train_rows], targets[test_rows]),
        column_rules=column_rules,
    )


def _refuse_size(path: Path, encoding: Encoding, rows: int, inputs: Inputs) -> None:
    width = encoding.widths[0]
    if not width:
        raise RunnerError(
            f"{path} has no column to predict from, beside the target. {left_out(inputs)}".strip()
        )
    if width > _MOST_INPUTS or rows * width > _MOST_NUMBERS:
        widest = max(encoding.features, key=lambda feature: feature.width)
        raise RunnerError(
            f"{path} would be {rows:,} rows of {width:,} inputs, and the limits are {_MOST_INPUTS:,} inputs and "
            f"{_MOST_NUMBERS:,} numbers in all; take a sample of the rows, or --ignore columns such as "
            f"{widest.name!r}, which makes {widest.width:,} inputs"
        )


def _suited(rows: int, outputs: int, weights: int) -> list[str]:
    names = ["adam", "stochastic-lbfgs"]
    if rows <= _MOST_FULL_BATCH:
        names.append("lbfgs")
    if rows * outputs <= _MOST_FULL_BATCH and weights <= _MOST_LM_WEIGHTS:
        names.append("lm")
    return names
