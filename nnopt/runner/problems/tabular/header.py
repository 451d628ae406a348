"""Tell a table's header from the titles above it, and from the units and the data below it.

A row is judged by how its cells compare with those below them: words above numbers are names or units, and a cell
that is like the others of its column is data.
"""

import math
import re
import statistics
from collections import Counter
from collections.abc import Collection, Sequence
from enum import Enum, auto
from functools import lru_cache
from itertools import pairwise

from nnopt.runner.problems.tabular.cells import is_absent, is_date, rough_number
from nnopt.runner.problems.tabular.text import casefolded

Row = list[str]

# The header fills at least this share of the usual row's filled cells. A title or a note above it fills fewer.
_HEADER_SHARE = 0.6
# A row is compared with this many rows below it, in this many columns at each end, so that a wide table is quick.
_ROWS_COMPARED, _COLUMNS_COMPARED = 100, 20
# A column holds numbers or dates if this share of its cells do. It is low, to allow for a row of units in a short file.
_NUMERIC_SHARE = 0.5
# A column holds a few categories if its cells recur this often on average.
_RECURRENCE = 5
# So many rising numbers in a row are names, such as wavelengths, rather than chance.
_MANY_RISING = 5
_YEARS = range(1500, 2200)
# 1 is the unit of a ratio, and money comes in 1000 EUR.
_UNIT_LIKE_A_NUMBER = re.compile(r"1|[^-+\d]+1,?000|1,?000\D+")


class _Cell(Enum):
    """How a cell compares with those below it."""

    WORD = auto()
    """It is a word above numbers or dates, and does not recur."""
    NUMBER = auto()
    """It is a number of the size of those below it."""
    ODD_NUMBER = auto()
    """It is a number far from those below it."""
    RECURRING = auto()
    """It is a text that comes again below it, or a date above dates."""
    NEW = auto()
    """It is a text that is none of the few categories below it."""
    UNCLEAR = auto()


def width(row: Row) -> int:
    """Return the number of cells up to the last one that is filled."""
    return next((len(row) - number for number, cell in enumerate(reversed(row)) if cell), 0)


def is_year(value: float) -> bool:
    return _YEARS.start <= value < _YEARS.stop and float(value).is_integer()


def find_header(rows: Sequence[Row], wanted: Collection[str], blanks: Sequence[int]) -> int:
    """Return the index of the header.

    ``wanted`` are names that it should have, in their casefolded form. ``blanks`` counts the blank lines above a row.
    """
    usual = statistics.median_high(sum(map(bool, row)) for row in rows)
    usual_width = statistics.median_high(map(width, rows))

    def filled(row: Row) -> int:
        """The empty cells at the start of a whole row count, since an index has no heading."""
        unnamed = next(number for number, cell in enumerate(row) if cell)
        return sum(map(bool, row)) + (unnamed if width(row) >= usual_width else 0)

    def merit(index: int) -> tuple[bool, int, int, int]:
        row = rows[index]
        is_comment = row[0].startswith("#")  # of several comments, the last is the header
        return (
            width(row) >= usual_width,
            min(filled(row), usual_width),
            index - len(rows) if is_comment else -1,
            blanks[index] if index < first_data else 0,  # a blank line ends the notes above the table
        )

    least = max(_HEADER_SHARE * usual, min(usual, 2))
    candidates = [index for index, row in enumerate(rows[:-1]) if filled(row) >= least]
    named = [index for index in candidates if any(casefolded(cell) in wanted for cell in rows[index])]
    if not named:
        return min(candidates, default=0)
    # A name may also be a value, such as 2 or yes, in a row of data.
    first_data = next((index for index in candidates if is_data(rows[index], rows[index + 1 :])), len(rows))
    named = [i for i in named if i < first_data or _has_words_above_numbers(rows[i], rows[i + 1 :])]
    return max(named, key=merit, default=candidates[0])


def is_data(row: Row, below: Sequence[Row]) -> bool:
    """Whether the row is like those below it, and not a row of names."""
    kinds = _compared(row, below)
    if kinds[_Cell.WORD] or kinds[_Cell.NEW] > kinds[_Cell.RECURRING]:
        return False
    if kinds[_Cell.RECURRING] and kinds[_Cell.NUMBER] >= kinds[_Cell.ODD_NUMBER]:
        return kinds[_Cell.NUMBER] > 0 or kinds[_Cell.RECURRING] > kinds[_Cell.UNCLEAR]
    return kinds[_Cell.NUMBER] > kinds[_Cell.ODD_NUMBER] and not _are_numeric_names(row)


def is_units(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row under the header holds units or other remarks on the columns."""
    kinds = _compared(["" if _UNIT_LIKE_A_NUMBER.fullmatch(cell) else cell for cell in row], below)
    if len(row) < 2 or kinds[_Cell.NUMBER] or kinds[_Cell.ODD_NUMBER] or kinds[_Cell.RECURRING]:
        return False
    # One word beside a name is more likely a row of data whose number is unreadable.
    return kinds[_Cell.WORD] > (1 if kinds[_Cell.UNCLEAR] else 0)


def _has_words_above_numbers(row: Row, below: Sequence[Row]) -> bool:
    kinds = _compared(row, below)
    return kinds[_Cell.WORD] > kinds[_Cell.NUMBER] + kinds[_Cell.RECURRING]


def _are_numeric_names(row: Row) -> bool:
    """Whether the row's numbers run as names do: 0, 1, 2, or 10, 20, 30, or years, or many rising ones."""
    values = [value for value in map(_number, row) if not math.isnan(value)]
    steps = {after - before for before, after in pairwise(values)}
    if all(map(is_year, values)):
        return len(set(values)) == len(values)
    if not steps or min(steps) <= 0:
        return False
    return steps == {1} or (len(steps) == 1 and len(values) > 2) or len(values) >= _MANY_RISING


_number = lru_cache(maxsize=2 * _COLUMNS_COMPARED * _ROWS_COMPARED)(rough_number)


def _compared(row: Row, below: Sequence[Row]) -> Counter[_Cell]:
    others = [other for other in below[:_ROWS_COMPARED] if other != row]  # the header may be repeated
    columns = range(len(row))
    return Counter(
        _kind(row[column], [other[column] for other in others if column < len(other)])
        for column in {*columns[:_COLUMNS_COMPARED], *columns[-_COLUMNS_COMPARED:]}
        if not is_absent(row[column])
    )


def _kind(cell: str, below: Sequence[str]) -> _Cell:
    below = [text for text in below if not is_absent(text)]
    values = [value for value in map(_number, below) if not math.isnan(value)]
    if values and len(values) >= _NUMERIC_SHARE * len(below):
        if math.isnan(value := _number(cell)):
            return _Cell.RECURRING if cell in below else _Cell.WORD
        span = max(values) - min(values)
        return _Cell.NUMBER if min(values) - span <= value <= max(values) + span else _Cell.ODD_NUMBER
    if below and sum(map(is_date, below)) >= _NUMERIC_SHARE * len(below):
        return _Cell.RECURRING if is_date(cell) else _Cell.WORD
    if cell in below:
        return _Cell.RECURRING
    return _Cell.NEW if len(below) >= _RECURRENCE * len(set(below)) > 0 else _Cell.UNCLEAR
