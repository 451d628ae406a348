"""Apply a run on a table to new rows."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from nnopt.runner import storage
from nnopt.runner.errors import RunnerError, import_extra
from nnopt.runner.problems.tabular.cells import Column, days, numbers
from nnopt.runner.problems.tabular.encoding import CATEGORY, DATE, Encoding, Feature
from nnopt.runner.problems.tabular.reading import Table, find_column, read_table

_ROWS_AT_ONCE = 10_000


def predict(run: str | Path, rows: Any) -> Any:
    """Predict with the network of a run on a table. It takes the best weights, if the run had ``patience``.

    Args:
        run: the run's folder, as ``Result.folder``.
        rows: a CSV file or a ``pandas.DataFrame`` with the input columns. Other columns are ignored.

    Returns a DataFrame with the target, in its own units. A classification also has the probability of each class.
    """
    pandas = import_extra("pandas", "predict")
    folder = Path(run).expanduser()
    encoding = Encoding.load(folder)
    features, target = encoding.features, encoding.target
    if isinstance(rows, str | Path):
        as_text = [feature.name for feature in features if feature.kind == CATEGORY]
        table = read_table(
            Path(rows).expanduser(), [feature.name for feature in features], as_text, is_for_training=False
        )
    else:
        table = Table(pandas.DataFrame(rows).rename(columns=str), ".")
    values = {}
    for feature in features:
        name = find_column(feature.name, list(table.frame.columns), "the run's input")
        values[feature.name] = _values(feature, table.frame[name], table.decimal_mark)

    network, chunks = (
        _trained(encoding, folder),
        torch.arange(len(table.frame), device="cpu").split(_ROWS_AT_ONCE),
    )
    with torch.no_grad():
        outputs = torch.cat([network(encoding.inputs(values, chunk.numpy()).double()) for chunk in chunks])
    if target.kind != CATEGORY:
        columns = {target.name: outputs[:, 0].numpy() * target.deviation + target.mean}
    else:
        columns = {target.name: np.array(target.categories)[outputs.argmax(1).numpy()]}
        columns |= {f"p({name})": p for name, p in zip(target.categories, outputs.softmax(1).T.numpy())}
    return pandas.DataFrame(columns, index=table.frame.index)


def _values(feature: Feature, column: Column, decimal_mark: str | None) -> np.ndarray:
    if feature.kind == CATEGORY:
        return feature.indices(column)
    if feature.kind == DATE and column.count():
        dates = days(column, feature.day_first)
        values = None if dates is None else dates[0]
    else:
        values = numbers(column, decimal_mark)
    if values is None:
        raise RunnerError(
            f"the run takes {feature.name!r} for a {feature.kind}, and the new rows have other text there; "
            "correct those cells, or leave them empty"
        )
    return values


def _trained(encoding: Encoding, folder: Path) -> torch.nn.Module:
    path = folder / storage.BEST_WEIGHTS
    if not path.exists():
        path = folder / storage.WEIGHTS
    with torch.device("meta"):  # so that no random numbers are drawn
        network = encoding.network()
    try:
        network.load_state_dict(torch.load(path, map_location="cpu", weights_only=True), assign=True)
    except Exception as error:  # damage can surface as nearly any exception
        raise RunnerError(f"{path} is missing or damaged; run its command again with --resume") from error
    return network.double()
