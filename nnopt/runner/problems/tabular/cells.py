"""Numbers and dates as people write them. Each distinct text is read once, so that a long column is quick."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from nnopt.runner.errors import RunnerError
from nnopt.runner.problems.tabular.text import plain

Column = Any
"""A column is a ``pandas.Series``. pandas is optional, so it is imported where it is used."""

MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", "?", "#DIV/0!", "#VALUE!")
# These texts count as missing only among numbers or dates.
_NO_VALUE = {
    "-",
    "--",
    "–",
    "—",
    ".",
    "none",
    "na",
    "n.a.",
    "missing",
    "unknown",
    "nil",
    "undefined",
    "\\n",  # MySQL writes \N
    "nat",
    *map(str.lower, MISSING),
}
# No number takes more characters than this, and the patterns below are slow on a very long text.
_LONGEST_NUMBER = 400

# A column is text unless at least this share of its cells are numbers or dates.
_LEAST_READABLE = 0.9
_TRIED_TEXTS = 200

_CURRENCY_AND_SPACING = re.compile(r"[\s'’$€£¥]|^(?:USD|EUR|GBP|CHF)|(?:USD|EUR|GBP|CHF)$")
_DIGITS_AND_MARKS = re.compile(r"[-+]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{2,3}})*\{mark}\d{{3}}") for mark in ".,"}
_OTHER_MARK = {".": ",", ",": "."}

_LOOKS_LIKE_DATE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d{4}-\d\d$|\d\d?[-/.]\d\d?[-/.]\d{2,4}"
    r"|\d\d?\.?[- ][A-Za-z]{3,9}[-, ]+\d{2,4}|[A-Za-z]{3,9}\.? \d\d?,? \d{4}"
)
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)[-/.]\d{2,4}")
_MONTHS = 12


def distinct(column: Column) -> tuple[np.ndarray, list[str]]:
    """Return for each cell the index of its text, or −1 if it is missing, and the distinct texts."""
    codes, values = column.factorize()
    return codes, [plain(_as_text(value)) for value in values.tolist()]


def _as_text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():  # a column of integers with a gap
        return str(int(value))
    text = str(value)
    return text.lower() if text.strip().lower() in ("true", "false") else text


def is_numeric(column: Column) -> bool:
    return column.dtype.kind in "iuf"


def _stripped_number(text: str) -> str:
    """Strip a number's text down to its sign, digits and marks."""
    if len(text) > _LONGEST_NUMBER:
        return ""
    text = (
        _CURRENCY_AND_SPACING.sub("", unicodedata.normalize("NFKC", text)).replace("−", "-").removesuffix("%")
    )
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        return f"-{text[1:-1]}"
    return f"-{text[:-1]}" if text.endswith("-") else text


def decimal_mark(texts: Iterable[str]) -> str | None:
    """Return the decimal mark, or None if no number shows it. 1,234 does not, since that may be above a thousand."""
    votes = dict.fromkeys(".,", 0)
    for number in filter(_DIGITS_AND_MARKS.fullmatch, map(_stripped_number, texts)):
        marks = re.findall("[.,]", number)
        if marks and marks.count(marks[-1]) == 1 and not _GROUPED[marks[-1]].fullmatch(number):
            votes[marks[-1]] += 1
        elif len(marks) > 1 and _GROUPED[marks[-1]].fullmatch(number):
            votes[_OTHER_MARK[marks[-1]]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def _number(text: str, mark: str) -> float:
    number, grouping = _stripped_number(text), _OTHER_MARK[mark]
    if not _DIGITS_AND_MARKS.fullmatch(number):
        return np.nan
    if grouping in number and not _GROUPED[grouping].fullmatch(number.partition(mark)[0]):
        return np.nan
    try:
        value = float(number.replace(grouping, "").replace(mark, "."))
    except ValueError:
        return np.nan
    return value / 100 if text.endswith("%") else value


def is_absent(text: str) -> bool:
    return text.lower() in _NO_VALUE


def rough_number(text: str) -> float:
    """Return the number in a cell whose column is not known yet, or NaN."""
    return _number(text, decimal_mark([text]) or ".")


def is_date(text: str) -> bool:
    return _LOOKS_LIKE_DATE.match(text) is not None


def has_words(column: Column, values: np.ndarray) -> bool:
    """Whether some cells that are no numbers are not missing either, as 4+."""
    return not all(map(is_absent, distinct(column[np.isnan(values)])[1])) and not is_numeric(column)


def may_be_thousands(text: str) -> bool:
    return _GROUPED["."].fullmatch(text) is not None


def _is_mostly(pattern: re.Pattern[str], texts: Iterable[str]) -> bool:
    """Return whether at least half of the texts match. This quick look spares a column of words the full reading."""
    matches = [pattern.match(text) is not None for text in texts]
    return sum(matches) >= len(matches) / 2 > 0


def _first_texts(column: Column) -> list[str]:
    codes, texts = distinct(column.dropna().head(_TRIED_TEXTS))
    return [texts[code] for code in codes if not is_absent(texts[code])]


def word_among_numbers(column: Column) -> str | None:
    """Return the first text that is no number, such as <0.05, if at least half of the cells are numbers."""
    texts = _first_texts(column)
    words = [text for text in texts if np.isnan(rough_number(text))]
    return words[0] if 0 < len(words) <= len(texts) / 2 else None


def _if_readable(codes: np.ndarray, texts: list[str], values: np.ndarray) -> np.ndarray | None:
    """Return the value of each cell from that of each text, or None if too few cells are readable."""
    cells = np.append(values, np.nan)[codes]
    is_present = np.array([*(not is_absent(text) for text in texts), False])[codes]
    return cells if np.isfinite(cells).sum() >= _LEAST_READABLE * is_present.sum() else None


def numbers(column: Column, files_mark: str | None) -> np.ndarray | None:
    """Return the column's numbers, or None if it is not a column of numbers. A missing or unreadable cell is NaN."""
    if is_numeric(column):
        values = column.to_numpy(np.float64, na_value=np.nan)
        return np.where(np.isfinite(values), values, np.nan)
    first_texts = _first_texts(column)
    if first_texts and not _is_mostly(_DIGITS_AND_MARKS, map(_stripped_number, first_texts)):
        return None
    codes, texts = distinct(column)
    mark = decimal_mark(texts) or files_mark
    values = _if_readable(codes, texts, np.array([_number(text, mark or ".") for text in texts]))
    if mark is None and values is not None and (unclear := next((t for t in texts if "," in t), None)):
        raise RunnerError(
            f"the column {column.name!r} has {unclear!r}, where the comma may mark decimals or thousands; "
            "save the file with decimal points, or without marks for thousands"
        )
    return values


def days(column: Column, day_first: bool | None = None) -> tuple[np.ndarray, bool | None] | None:
    """Return the days since 1970 and whether the day comes before the month, or None if the column has no dates.

    ``day_first`` holds where the dates themselves do not tell.
    """
    import pandas as pd

    if is_numeric(column) or not _is_mostly(_LOOKS_LIKE_DATE, _first_texts(column)):
        return None
    codes, texts = distinct(column)
    day_first = _is_day_first(texts, day_first, column.name)
    dates = pd.to_datetime(pd.Series(texts), format="ISO8601", errors="coerce", utc=True)
    # One format, guessed from the first date, is far quicker than a guess for each.
    for form in (_guessed_format(texts, day_first), "mixed"):
        unread = [i for i in np.flatnonzero(dates.isna()) if _LOOKS_LIKE_DATE.match(texts[i])]
        if form and unread:
            others = pd.Series([texts[i] for i in unread], unread)
            dates = dates.combine_first(
                pd.to_datetime(others, format=form, dayfirst=bool(day_first), errors="coerce", utc=True)
            )
    since_1970 = (dates - pd.Timestamp(0, unit="s", tz="UTC")) / pd.Timedelta(days=1)
    values = _if_readable(codes, texts, since_1970.to_numpy(np.float64, na_value=np.nan))
    return None if values is None else (values, day_first)


def _guessed_format(texts: list[str], day_first: bool | None) -> str | None:
    from pandas.tseries.api import guess_datetime_format

    first = next(filter(_LOOKS_LIKE_DATE.match, texts))
    return guess_datetime_format(first, dayfirst=bool(day_first))


def _is_day_first(texts: list[str], known: bool | None, name: str) -> bool | None:
    matches = [match for text in texts if (match := _DAY_AND_MONTH.match(text))]
    if any(int(match[1]) > _MONTHS or match[2] == "." for match in matches):
        return True
    if any(int(match[3]) > _MONTHS for match in matches):
        return False
    unclear = next((match[0] for match in matches if int(match[1]) != int(match[3])), None)
    if unclear and known is None:
        raise RunnerError(
            f"the column {name!r} has dates such as {unclear}, where the day or the month may come first; "
            "write them as 2024-01-31, or leave the column out with --ignore"
        )
    return known
