"""Apply a run on a table to new rows."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from nnopt.runner import storage
from nnopt.runner.errors import RunnerError, import_extra, one_line
from nnopt.runner.problems.tabular.cells import Column, days, numbers
from nnopt.runner.problems.tabular.encoding import CATEGORY, DATE, Encoding, Feature
from nnopt.runner.problems.tabular.missing_codes import CODES
from nnopt.runner.problems.tabular.reading import Table, read_table
from nnopt.runner.reports.printing import tell

_ROWS_AT_ONCE = 10_000
# A customary code for a missing value is pointed out if it lies this many deviations from the training mean.
_FAR_DEVIATIONS = 10


def predict(run: str | Path, rows: Any) -> Any:
    """Predict with the network of a run on a table. It takes the best weights, if the run had ``patience``.

    Args:
        run: the run's folder, as ``Result.folder``.
        rows: a CSV file or a ``pandas.DataFrame`` with the input columns. Other columns are ignored.

    Returns a DataFrame with the target, in its own units. A classification also has the probability of each class.

    >>> from tempfile import TemporaryDirectory
    >>> import pandas as pd
    >>> from nnopt.runner import predict, train
    >>> houses = pd.DataFrame({"area": range(40, 200)}).eval("price = 1000 + 20 * area")
    >>> with TemporaryDirectory() as folder:
    ...     houses.to_csv(f"{folder}/houses.csv", index=False)
    ...     result = train(f"{folder}/houses.csv", "lm", target="price", epochs=10, out=folder)  # doctest: +ELLIPSIS
    ...     prices = predict(result.folder, pd.DataFrame({"area": [100, 150]}))
    houses.csv: 128 rows for training, and 32 held out for testing.
    ...
    >>> prices["price"].round(-2).tolist()
    [3000.0, 4000.0]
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
        name = table.column_name(feature.name, "the run's input")
        values[feature.name] = _values(feature, table.frame[name], table.decimal_mark)
    for note in table.notes:
        tell(one_line(note))

    network, chunks = (
        _trained(encoding, folder),
        torch.arange(len(table.frame), device="cpu").split(_ROWS_AT_ONCE),
    )
    with torch.no_grad():
        outputs = torch.cat([network(encoding.inputs(values, chunk.numpy()).double()) for chunk in chunks])
    if target.kind != CATEGORY:
        columns = {target.name: outputs[:, 0].numpy() * target.deviation + target.mean}
    else:
        columns = {target.name: [target.categories[index] for index in outputs.argmax(1).tolist()]}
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
    values = feature.without_codes(values)
    codes = values[np.isin(values, CODES) & (np.abs(feature.standardised(values)) > _FAR_DEVIATIONS)]
    if len(codes) and feature.kind != DATE:
        tell(
            f"the column {feature.name!r} has {codes[0]:.12g}, which is far from the numbers in training and "
            "counts as a number. If it stands for a missing value, empty those cells"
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
