"""Read a CSV or TSV file with pandas."""

import io
import re
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from nnopt.runner.errors import RunnerError, choose, import_extra
from nnopt.runner.problems.tabular.cells import MISSING, decimal_mark, may_be_thousands
from nnopt.runner.problems.tabular.layout import FileLayout, casefolded, find_layout, utf8_content

_TOTAL = re.compile(r"\s*(grand total|totals?|sum|summe|gesamt)\s*:?\s*", re.IGNORECASE)


class Table(NamedTuple):
    frame: Any
    """The cells, as a ``pandas.DataFrame``."""
    decimal_mark: str | None
    """The decimal mark, or None if the file does not show it."""
    notes: Sequence[str] = ()


def read_table(
    path: Path, expected: Collection[str], as_text: Collection[str] = (), is_for_training: bool = True
) -> Table:
    """Read a table whose header should have the ``expected`` names. The columns ``as_text`` are not read as numbers.

    For training, the expected name is the target's. For prediction, every row is kept.
    """
    pandas = import_extra("pandas", "a table")
    content = utf8_content(path)
    layout = find_layout(content, expected, path)
    mark = decimal_mark(cell for row in layout.sample for cell in row)
    if mark is None and layout.delimiter == ",":
        mark = "."
    if mark is None:
        _refuse_unclear_dots(layout)
    names, text_names = _names(layout), set(map(casefolded, as_text))
    targets = set(map(casefolded, expected)) if is_for_training else set()  # NA may be one of its classes
    # Blank lines stand in for the header and what is above it, so that an error gives the file's own line number.
    body = b"\n" * layout.header_lines + content.split(b"\n", layout.header_lines)[-1]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pandas.errors.ParserWarning)
            warnings.simplefilter("ignore", pandas.errors.DtypeWarning)
            frame = pandas.read_csv(
                io.BytesIO(body),
                sep=layout.delimiter,
                header=None,
                names=names,
                index_col=False,
                decimal="," if mark == "," and layout.delimiter != "," else ".",
                skipinitialspace=True,
                keep_default_na=False,
                na_values={name: [""] if casefolded(name) in targets else MISSING for name in names},
                dtype={name: object for name in names if casefolded(name) in text_names},
            )
    except (pandas.errors.ParserError, pandas.errors.ParserWarning) as error:
        raise RunnerError(
            f"the rows of {path} do not fit its header of {len(names)} columns ({_fault(error, layout)}). "
            f"Put quotes around each cell that holds a {layout.delimiter!r}, and close every quote"
        ) from error
    return _without_other_rows(frame, mark) if is_for_training else Table(frame, mark)


def _refuse_unclear_dots(layout: FileLayout) -> None:
    """Raise on a number such as 1.234 whose dot may mark thousands.

    Semicolons suggest a country in which it does. So do integers beside such numbers.
    """
    for name, cells in zip(layout.names, zip(*layout.sample)):
        unclear = next(filter(may_be_thousands, cells), None)
        if unclear and (any(cell.lstrip("-").isdigit() for cell in cells) or layout.delimiter == ";"):
            raise RunnerError(
                f"the column {name!r} has {unclear!r}, where the dot may mark decimals or thousands; "
                "save the file without marks for thousands, and with commas between its cells"
            )


def _fault(error: Exception, layout: FileLayout) -> str:
    if isinstance(error, Warning):
        return f"the first row has {len(layout.sample[0])} cells"
    return str(error).strip().rpartition("error: ")[2]


def _names(layout: FileLayout) -> list[str]:
    """Return the columns' names, with a number for each that is missing or repeated."""
    names: dict[str, None] = {}
    for number, name in enumerate(layout.names, 1):
        name = name or f"unnamed {number}"
        names[f"{name} (column {number})" if name in names else name] = None
    return list(names)


def _without_other_rows(frame: Any, mark: str | None) -> Table:
    """Return the table without empty rows, repeated headers, and a last row of totals."""
    frame, notes = frame.dropna(how="all"), []
    if all(dtype.kind == "O" for name, dtype in frame.dtypes.items() if not name.startswith("unnamed ")):
        is_header = (frame == frame.columns.to_numpy()).mean(axis=1) > 0.5
        frame = frame[~is_header]
    if len(frame) > 1:
        label, last = frame.iloc[:-1, 0], frame.iloc[-1, 0]
        if isinstance(last, str) and _TOTAL.fullmatch(last) and not (label == last).any():
            frame = frame.iloc[:-1]
            notes.append(f"Left out the last row, {last!r}.")
    return Table(frame, mark, notes)


def find_column(typed: str, names: Sequence[str], flag: str) -> str:
    """Return the column that the user means. Letter case and spaces count only if they alone tell two columns apart."""
    matches = [name for name in names if casefolded(name) == casefolded(typed)]
    if any(name.startswith(f"{match} (column ") for name in names for match in matches):
        raise RunnerError(f"two columns are named {typed!r}; rename one of them")
    if typed in names:
        return typed
    if len(matches) > 1:
        raise RunnerError(f"{flag} {typed!r} may mean {' or '.join(map(repr, matches))}; type it exactly")
    return matches[0] if matches else choose(f"column for {flag}:", typed, names)
