"""Read a CSV or TSV file with pandas."""

import io
import re
import warnings
from collections.abc import Collection, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from nnopt.runner.errors import RunnerError, choose, import_extra, one_line
from nnopt.runner.problems.tabular.cells import MISSING, decimal_mark, may_be_thousands
from nnopt.runner.problems.tabular.layout import SPACES, FileLayout, find_layout, split_rows
from nnopt.runner.problems.tabular.text import casefolded, listed, utf8_content

_TOTAL = re.compile(r"\s*(grand total|totals?|sum|summe|gesamt|average|mean)\s*:?\s*", re.IGNORECASE)
_FOOTER_ROWS = 5  # totals may have other totals and a source under them
_COMMENT = re.compile(rb"^#(?: .*)?$", re.MULTILINE)


class Table(NamedTuple):
    frame: Any
    """The cells, as a ``pandas.DataFrame``."""
    decimal_mark: str | None
    """The decimal mark, or None if the file does not show it."""
    notes: Sequence[str] = ()
    header_doubt: str = ""
    """A warning that the file seems to have no header, or ""."""

    def error(self, message: str) -> RunnerError:
        """Return an error about the names of the columns, which tells if the file seems to have none."""
        return RunnerError(one_line(f"{message}. {self.header_doubt}") if self.header_doubt else message)

    def column_name(self, typed: str, flag: str) -> str:
        """Return the name of the column that the user means after ``flag``."""
        try:
            return _find_column(typed, list(self.frame.columns), flag)
        except RunnerError as error:
            raise self.error(str(error)) from None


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
    options = {
        "names": names,
        "decimal": "," if mark == "," and layout.delimiter != "," else ".",
        "na_values": {name: [""] if casefolded(name) in targets else MISSING for name in names},
        "dtype": {name: object for name in names if casefolded(name) in text_names},
    }
    try:
        frame = _parsed(body, layout.delimiter, options)
    except (pandas.errors.ParserError, pandas.errors.ParserWarning) as error:
        raise RunnerError(
            f"the rows of {path} do not fit its header of {len(names)} columns ({_fault(error, layout)}). "
            f"Put quotes around each cell that holds a {layout.delimiter!r}, and close every quote"
        ) from error
    if layout.delimiter == SPACES and frame[names[-1]].isna().any():
        _refuse_short_rows(body, len(names), path)
    if layout.delimiter != SPACES and len(names) > 1:
        _refuse_stray_quote(body, layout, len(frame), path)
    notes = [
        f"Left out a row of units under the header: {listed([*filter(None, row)])}." for row in layout.units
    ]
    if is_for_training:
        frame = _without_other_rows(frame, has_header=not layout.header_is_like_data)
        if totals := _totals(frame):
            frame = frame.drop(index=list(totals))
            notes.append(f"Left out as rows of totals: {listed([*totals.values()])}.")
    doubt = ""
    if layout.header_is_like_data:
        doubt = (
            f"The row taken for the header looks like data: {listed(layout.names)}. "
            "If the file has no header, add a first line with the column names."
        )
    return Table(frame, mark, [doubt, *notes] if doubt else notes, doubt)


def _parsed(body: bytes, delimiter: str, options: dict[str, Any]) -> Any:
    """Return the rows as a DataFrame. Empty cells past the last column do not count."""
    import pandas as pd

    def parse(rows: bytes) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(
                io.BytesIO(rows),
                sep=r"\s+" if delimiter == SPACES else delimiter,
                header=None,
                index_col=False,
                skipinitialspace=True,
                keep_default_na=False,
                **options,
            )

    if delimiter == SPACES:  # the words of a comment would be cells
        return parse(_COMMENT.sub(b"", body))
    try:
        return parse(body)
    except (pd.errors.ParserError, pd.errors.ParserWarning):
        # A row of empty cells keeps its first character, and so stays a row.
        empty_cells = rb'(?<=[^\n])(?:%b *(?:"")?)+$' % re.escape(delimiter.encode())
        return parse(re.sub(empty_cells, b"", body, flags=re.MULTILINE))


def _refuse_short_rows(body: bytes, columns: int, path: Path) -> None:
    """Raise on a row that lacks a cell. Between spaces, nothing shows which one."""
    with closing(split_rows(_COMMENT.sub(b"", body).decode(), SPACES)) as rows:
        for cells, line in rows:
            if len(cells) < columns:
                raise RunnerError(
                    f"line {line} of {path} has {len(cells)} cells between spaces, and its header has {columns}; "
                    "write NA for each missing cell, and put quotes around each name that holds a space"
                )


def _refuse_stray_quote(body: bytes, layout: FileLayout, rows: int, path: Path) -> None:
    """Raise if a quote has joined lines that are each a whole row. A true cell of several lines does not look so."""
    most_lines = body.count(b"\n") + (not body.endswith(b"\n")) - layout.header_lines
    if most_lines <= rows or b'"' not in body:  # which spares most files a look at each line
        return
    lines, first_open, delimiter = 0, 0, layout.delimiter.encode()
    for number, line in enumerate(io.BytesIO(body), 1):
        if not line.strip():
            continue
        if line.count(delimiter) != len(layout.names) - 1:
            return
        lines += 1
        if not first_open and line.count(b'"') % 2:
            first_open = number
    if lines > rows:
        raise RunnerError(
            f"a quote that is not closed, as in line {first_open} of {path}, would join several rows into one cell; "
            "remove such quotes, or write each twice and put quotes around its cell"
        )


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


def _without_other_rows(frame: Any, has_header: bool) -> Any:
    """Return the table without empty rows and repeated headers."""
    frame = frame.dropna(how="all")
    if has_header and all(
        dtype.kind == "O" for name, dtype in frame.dtypes.items() if not name.startswith("unnamed ")
    ):
        is_header = (frame == frame.columns.to_numpy()).mean(axis=1) > 0.5
        frame = frame[~is_header]
    return frame


def _totals(frame: Any) -> dict[int, str]:
    """Return the label of each row of totals at the table's end. A label that recurs is a category."""
    footer = frame.iloc[1:].tail(_FOOTER_ROWS)
    return {
        row: cell.strip()
        for name, dtype in frame.dtypes.items()
        if dtype.kind == "O"
        for row, cell in footer[name].items()
        if isinstance(cell, str) and _TOTAL.fullmatch(cell) and (frame[name] == cell).sum() == 1
    }


def _find_column(typed: str, names: Sequence[str], flag: str) -> str:
    """Return the column that the user means. Letter case and spaces count only if they alone tell two columns apart."""
    matches = [name for name in names if casefolded(name) == casefolded(typed)]
    if any(name.startswith(f"{match} (column ") for name in names for match in matches):
        raise RunnerError(f"two columns are named {typed!r}; rename one of them")
    if typed in names:
        return typed
    if len(matches) > 1:
        raise RunnerError(f"{flag} {typed!r} may mean {' or '.join(map(repr, matches))}; type it exactly")
    return matches[0] if matches else choose(f"column for {flag}:", typed, names)
