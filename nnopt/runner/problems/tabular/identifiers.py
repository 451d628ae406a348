"""Recognise the columns that name or count the rows, and so tell nothing of another row."""

import re

import numpy as np

from nnopt.runner.problems.tabular.header import is_year

# A column with more than this share of distinct cells holds names or codes.
_IDENTIFYING_SHARE = 0.8
# Up to this many cells may all differ by chance.
_FEW_CELLS = 8
IDENTIFIER_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|uuid|key|index|idx|row)|((row|serial)[\W_]?)?(no|nr|number)\.?|id[\W_].*|unnamed.*|#)|.*[a-z]I[dD]"
)
_COUNTER_NAME = re.compile(
    r"(obs|observation|case|rec|record|sample|seq|sequence|serial|line|row|entry|item|instance|subject|patient"
    r"|respondent|participant|counter|num|s|sl|sr|lfd)[\W_]*(no|nr|num|number|names?|#)?\.?|_n_?|level_\d",
    re.IGNORECASE,
)
# A column of such a name may well go up by one in each row, and is then meant as an input.
_AXIS_NAME = re.compile(
    r"[txyz]|(.*[\W_])?(time|second|minute|hour|day|week|month|quarter|year|period|step|epoch|age)s?([\W_].*)?",
    re.IGNORECASE,
)
# A counter from which rows were removed still has this share of the numbers in its range.
_DENSE = 0.5
# A counter starts at 0 or 1, or that far above a multiple of this, as at 1001.
_ROUND_START = 100


def identifies(distinct_cells: int, cells: int) -> bool:
    return cells > _FEW_CELLS and distinct_cells > _IDENTIFYING_SHARE * cells


def are_distinct_integers(values: np.ndarray) -> bool:
    known = values[~np.isnan(values)]
    return bool((known == known.round()).all()) and identifies(len(np.unique(known)), len(known))


def is_counter(name: str, values: np.ndarray) -> bool:
    """Whether both the name and the numbers are those of a row counter."""
    if not _COUNTER_NAME.fullmatch(name) or not are_distinct_integers(values):
        return False
    return _counts(values[~np.isnan(values)], _DENSE)


def may_be_counter(name: str, values: np.ndarray) -> bool:
    """Whether the name or the numbers are those of a row counter, while the other does not tell."""
    if _AXIS_NAME.fullmatch(name) or not are_distinct_integers(values):
        return False
    known = values[~np.isnan(values)]
    is_rising = bool((np.diff(known) > 0).all())
    if is_rising and _COUNTER_NAME.fullmatch(name):
        return True
    has_round_start = known.min() % _ROUND_START <= 1 and not is_year(known.min())
    return has_round_start and _counts(known, _DENSE if is_rising else 1)


def _counts(known: np.ndarray, share: float) -> bool:
    """Whether no number recurs, and they are at least this share of the whole numbers in their range."""
    return bool(len(np.unique(known)) == len(known) >= share * (np.ptp(known) + 1))
