"""Find the numbers, such as −9999, that stand for a missing cell.

Only a customary code can be one, and only if it lies outside all the other numbers of its column. So the long tail of
a skewed column is left alone.
"""

from typing import NamedTuple

import numpy as np

_NINES = [10.0**digits - 1 for digits in range(2, 11)]
_EITHER_SIGN = [
    *(
        nines - less for nines in _NINES for less in (0, 1, 2)
    ),  # a survey has 99, 98 and 97 for kinds of no answer
    *(float(f"{nines:.0f}.{decimals}") for nines in _NINES for decimals in (9, 99, 999)),
    *(777, 888, 7777, 8888, 32767, 1e20, 1e30),
]
CODES = np.array([*_EITHER_SIGN, *np.negative(_EITHER_SIGN), -1, -9, -999.25, -32768, 65535])

# A code's distance from the other numbers is measured in their range. At the first distance one cell is enough, at
# the second the code must recur, and at the third it is only pointed out.
_VERY_FAR, _FAR, _APART = 10, 3, 0.5
# From this size on, a code is seldom a true value.
LONG_CODE = 999
# A code that is only pointed out fills at least this many cells.
_SEVERAL = 3
# With up to this many other values, a column is a scale such as −1, 0, 1, 2, in which −1 is a value like the others.
_SCALE_POINTS = 10
# −1 is no neighbour of whole numbers that begin here.
_CLEAR_OF_MINUS_ONE = 3


class Codes(NamedTuple):
    clear: list[float]
    doubtful: list[float]
    """These may as well be true values."""


def find_codes(values: np.ndarray) -> Codes:
    """Return the codes among a column's numbers, of which the missing ones are NaN."""
    known, codes = values[~np.isnan(values)], Codes([], [])
    if not len(known) or (known.min() not in CODES and known.max() not in CODES):
        return codes
    found, counts = np.unique(known, return_counts=True)
    is_code = _are_codes(found)
    others = found[~is_code]
    if not len(others):
        return codes
    spread = others[-1] - others[0] or max(abs(others[0]), 1)
    ends_in_nine = np.mean(np.floor(others) % 10 == 9) > 0.5  # as prices do
    for code, count in zip(found[is_code].tolist(), counts[is_code].tolist()):
        if len(others) == 1 and abs(code) < LONG_CODE:  # the two values of a flag may be any
            continue
        distance = max(others[0] - code, code - others[-1]) / spread
        is_only_negative = code < 0 <= others[0]
        if code == -1:
            is_clear, is_doubtful = _judge_minus_one(count, others, counts[~is_code][0])
        elif code > 0 and ends_in_nine:
            continue
        else:
            is_clear = distance >= _VERY_FAR or (count > 1 and (distance >= _FAR or is_only_negative))
            is_doubtful = is_only_negative or distance >= _FAR or (count >= _SEVERAL and distance >= _APART)
            is_doubtful |= code <= -LONG_CODE and distance > 0
        if is_clear:
            codes.clear.append(code)
        elif is_doubtful:
            codes.doubtful.append(code)
    return codes


def _are_codes(found: np.ndarray) -> np.ndarray:
    """Which of the sorted numbers are customary codes, and do not go on from their neighbours as 95, 96, 97, 98 do."""
    is_code = np.isin(found, CODES)
    for index in np.flatnonzero(is_code & (found > 0)):
        if index and not is_code[index - 1]:
            is_code[index] = found[index] - found[index - 1] > 1
    if len(found) > 2 and found[0] < -1 and not is_code[1:3].any():  # as −9, 0, 9
        is_code[0] &= found[1] - found[0] != found[2] - found[1]
    return is_code


def _judge_minus_one(count: int, others: np.ndarray, count_of_least: int) -> tuple[bool, bool]:
    """Return whether −1 is clearly a code, and whether it may be one. It is often a true value."""
    if others[0] < 0 or (len(others) <= _SCALE_POINTS and others[0] == 0):
        return False, False
    is_apart = others[0] >= _CLEAR_OF_MINUS_ONE or bool((others != others.round()).any())
    is_spike = count >= _SEVERAL and (others[0] > 0 or count > 2 * count_of_least)
    return is_apart and count > 1 and len(others) > _SCALE_POINTS, is_apart or is_spike
