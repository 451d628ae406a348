"""Find the table in a file as people save it: its delimiter, its header, and where its data begin."""

import csv
import io
import re
import statistics
from collections.abc import Collection, Generator, Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from nnopt.runner.errors import RunnerError
from nnopt.runner.problems.tabular.cells import is_date
from nnopt.runner.problems.tabular.header import Row, find_header, is_data, is_units, width
from nnopt.runner.problems.tabular.text import MOST_BYTES, casefolded, plain, uncommented

# The layout is found from whole lines: those within so many bytes and a few more, and at most so many rows.
_SAMPLE_BYTES, _MORE_LINES, _SAMPLE_ROWS = 2**21, 10, 500
SPACES = " "
"""As a delimiter, this stands for any run of spaces and tabs."""
# The delimiters are in the order of preference. The comma may also be a decimal mark, and a space a part of a text.
_DELIMITERS = "\t;|," + SPACES
# A data logger writes a row of units, and one on how it took each value.
_MOST_UNIT_ROWS = 2


class FileLayout(NamedTuple):
    delimiter: str
    names: list[str]
    sample: list[Row]
    """The first rows of data."""
    header_lines: int
    """The lines before the data."""
    units: list[Row]
    """The rows between the header and the data."""
    header_is_like_data: bool
    """Whether the file seems to have no header, so that the names are a row of its data."""


def find_layout(content: bytes, expected: Collection[str], path: Path) -> FileLayout:
    """Find the delimiter and the header.

    ``expected`` are names that the header should have. They settle what the shape of the rows leaves open.
    """
    stream = io.BytesIO(content)
    head = b"".join([*stream.readlines(_SAMPLE_BYTES), *islice(stream, _MORE_LINES)]).decode()
    wanted = set(map(casefolded, expected))
    layouts = [layout for delimiter in _DELIMITERS if (layout := _with_delimiter(head, delimiter, wanted))]
    if not layouts:
        raise RunnerError(
            f"{path} has no rows of data; it needs a header, a row for each sample, and every quote closed"
        )
    return max(layouts, key=lambda layout: _plausibility(layout, wanted))


def split_rows(text: str, delimiter: str) -> Generator[tuple[Row, int], None, None]:
    """Yield the cells of each row that is not empty, and the number of its last line."""
    lines: Iterator[str] = io.StringIO(text)
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    limit = csv.field_size_limit(MOST_BYTES)  # it holds for the whole process, so it is put back
    try:
        for row in reader:
            if any(cells := [plain(cell) for cell in row]):
                yield cells, reader.line_num
    finally:
        csv.field_size_limit(limit)


def _with_delimiter(head: str, delimiter: str, wanted: set[str]) -> FileLayout | None:
    with closing(split_rows(head, delimiter)) as found:
        numbered = list(islice(found, _SAMPLE_ROWS))
    rows = [row for row, _ in numbered]
    if len(rows) < 2:
        return None
    if delimiter == SPACES:  # the # of a comment is no cell, unless it heads a column of its own
        usual = statistics.median_high(map(len, rows))
        rows = [[f"# {row[1]}", *row[2:]] if row[0] == "#" and len(row) > usual else row for row in rows]
    header = find_header(rows, wanted, [line - count for count, (_, line) in enumerate(numbered, 1)])
    start = header + 1
    while start <= header + _MOST_UNIT_ROWS and is_units(rows[start], rows[start + 1 :]):
        start += 1
    names, sample = _aligned(rows[header], rows[start:], delimiter), rows[start:]
    if delimiter == SPACES and (len(names) < 2 or re.search("[,;|]", "".join(names))):
        return None
    if names[0].startswith("# ") and (first := uncommented(names[0])) not in names:
        names = [first, *names[1:]]
    lines, units = numbered[start - 1][1], rows[header + 1 : start]
    return FileLayout(delimiter, names, sample, lines, units, is_data(names, sample))


def _aligned(names: Row, sample: list[Row], delimiter: str) -> Row:
    """Return the names with an empty one added if each row has a cell more, since R gives its row names no heading.

    With commas, such a surplus may also come from a decimal comma. With spaces it may come from one in a cell.
    """
    if delimiter == "," or len(names) < 2 or any(len(row) != len(names) + 1 for row in sample):
        return names
    labels = {row[0] for row in sample if not is_date(row[0])}
    if delimiter == SPACES and len(labels) < len(sample):
        return names
    return ["", *names] if any(row[-1] for row in sample) else [*names, ""]


def _plausibility(layout: FileLayout, wanted: set[str]) -> tuple[bool, bool, float, bool]:
    columns, rows = len(layout.names), layout.sample
    has_name = bool(wanted.intersection(map(casefolded, layout.names)))
    even_share = statistics.fmean(width(row) <= columns and width(layout.names) <= len(row) for row in rows)
    if layout.delimiter == SPACES and all(len(row) == 1 for row in rows):  # the names are a title's words
        return False, False, 0, False
    return has_name, columns > 1, round(even_share, 1), all(width(row) <= columns for row in rows)
