"""Decide what each column of a table is: numbers, dates, categories, or nothing to learn from."""

import re
from collections import defaultdict
from itertools import compress

import numpy as np

from nnopt.runner.errors import RunnerError
from nnopt.runner.problems.tabular.cells import Column, days, has_words, numbers, word_among_numbers
from nnopt.runner.problems.tabular.encoding import CATEGORY, DATE, NUMBER, Feature, categories_of
from nnopt.runner.problems.tabular.identifiers import (
    IDENTIFIER_NAME,
    are_distinct_integers,
    identifies,
    is_counter,
    may_be_counter,
)
from nnopt.runner.problems.tabular.missing_codes import LONG_CODE, find_codes
from nnopt.runner.settings import CLASSIFICATION, REGRESSION

MOST_CATEGORIES = 1000
# Among classes that look like this, NA is a class too: North America, or Namibia.
_CODE = re.compile("[A-Z]{2,4}")
# These stand for a missing category in any letter case. NA does not, since Na is sodium.
_NO_CATEGORY = ("nan", "null", "n/a", "#n/a")
# A text hardly recurs if more than this many of its training cells, and this share of them, occur only once. The
# share is about the chance that a new row has a value which training did not meet.
_MANY_SINGLETONS, _SINGLETON_SHARE = 10, 0.15

COLUMN_RULES = 2
"""The version of the rules by which columns become inputs. A resumed run keeps those that it was started with.

Version 1 knows no codes for missing values, no row counters and no rare categories.
"""


def read_target(
    column: Column, task: str | None, decimal_mark: str | None, rules: int
) -> tuple[Feature, np.ndarray]:
    """Return the target's feature and its values. The feature of a regression's target is not yet standardised."""
    name, values = column.name, numbers(column, decimal_mark)
    if values is None and task == REGRESSION:
        example = column.dropna().iloc[0]
        raise RunnerError(f"a regression needs numbers, and the column {name!r} has text such as {example!r}")
    codes: list[float] = []
    if values is not None and not (task == CLASSIFICATION and has_words(column, values)):
        codes = _missing_codes(values, rules)
        if task == CLASSIFICATION:  # −1 or 99 may well be the label of a class
            codes = [code for code in codes if abs(code) >= LONG_CODE]
        quantity = Feature(name, NUMBER, missing_codes=codes)
        values = quantity.without_codes(values)
        found = np.unique(values[~np.isnan(values)])
        if len(found) < 2:
            raise RunnerError(f"the target {name!r} has fewer than two values, so there is nothing to learn")
        if task == REGRESSION or (task != CLASSIFICATION and found.tolist() != [0, 1]):
            return quantity, values
        column = type(column)(values)  # so that 1 and 1.0 are one class
    feature = Feature(name, CATEGORY, categories=_categories(column, rules), missing_codes=codes)
    if all(map(_CODE.fullmatch, feature.categories)) and (column == "NA").any():
        feature.categories = sorted([*feature.categories, "NA"])
    classes = len(feature.categories)
    if not 2 <= classes <= MOST_CATEGORIES or identifies(classes, column.count()):
        raise RunnerError(
            f"the target {name!r} has {classes:,} classes in {column.count():,} rows, and a classification takes "
            f"from 2 to {MOST_CATEGORIES:,} that recur; choose another --target, or make its cells plain numbers"
        )
    return feature, feature.indices(column)


def _missing_codes(values: np.ndarray, rules: int) -> list[float]:
    return find_codes(values).clear if rules > 1 else []


def _categories(column: Column, rules: int) -> list[str]:
    """Return the column's categories. A word such as Null is one only if there would be no two without it."""
    categories = categories_of(column)
    present = [category for category in categories if category.lower() not in _NO_CATEGORY]
    return present if rules > 1 and len(present) > 1 else categories


class Inputs:
    """The input columns, one by one. Means, deviations and categories come from the training rows alone.

    Attributes:
        values: each feature's values in all rows.
        left_out: the names of the other columns, by the reason.
        unreadable: for each column with cells that are no numbers or dates, the first of them.
        gaps: the number of missing cells of each feature.
        rare, unseen: how many training cells, and how many test cells, of a text have a value without an input.
        doubtful_codes: the numbers of each column that were kept, but may stand for a missing cell.
        doubtful_counters: the features that may only count the rows.
    """

    def __init__(self, training_rows: np.ndarray, decimal_mark: str | None, rules: int) -> None:
        self._training_rows, self._decimal_mark, self._rules = training_rows, decimal_mark, rules
        self.features: list[Feature] = []
        self.values: dict[str, np.ndarray] = {}
        self.left_out: dict[str, list[str]] = defaultdict(list)
        self.unreadable: dict[str, str] = {}
        self.gaps: dict[str, int] = {}
        self.rare: dict[str, int] = {}
        self.unseen: dict[str, int] = {}
        self.doubtful_codes: dict[str, list[float]] = {}
        self.doubtful_counters: list[str] = []

    def add(self, column: Column, is_only: bool) -> None:
        """Make a feature of the column, or leave it out. The only input of a table is never taken for a counter."""
        name = column.name
        if not column.count():
            if not name.startswith("unnamed "):  # which a delimiter at the end of each line makes
                self.left_out["empty"].append(name)
        elif (dates := days(column)) is not None:
            self._add_numbers(Feature(name, DATE, day_first=dates[1]), dates[0], column)
        elif (values := numbers(column, self._decimal_mark)) is None:
            self._add_categories(column)
        elif IDENTIFIER_NAME.fullmatch(name) and are_distinct_integers(values):
            self.left_out["identifiers"].append(name)
        elif self._rules > 1 and not is_only and is_counter(name, values):
            self.left_out["row counters"].append(name)
        else:
            if not is_only and may_be_counter(name, values):
                self.doubtful_counters.append(name)
            feature = Feature(name, NUMBER, missing_codes=_missing_codes(values, self._rules))
            self._add_numbers(feature, values, column)
            self.note_doubtful_codes(name, feature.without_codes(values))

    def note_doubtful_codes(self, name: str, values: np.ndarray) -> None:
        """Record the numbers of a column that may be codes, once those that count as missing are gone from it."""
        codes = find_codes(values)
        self.doubtful_codes[name] = codes.clear + codes.doubtful

    def _add_numbers(self, feature: Feature, values: np.ndarray, column: Column) -> None:
        is_unreadable = np.isnan(values) & column.notna().to_numpy()
        if is_unreadable.any():
            self.unreadable[feature.name] = str(column.iloc[is_unreadable.argmax()])
        values = feature.without_codes(values)
        training = values[self._training_rows]
        feature.has_gaps = bool(np.isnan(training).any())
        known = training[~np.isnan(training)]
        if not len(known) or (known.min() == known.max() and not feature.has_gaps):
            self.left_out["constant"].append(feature.name)
            return
        standardise(feature, known)
        self._keep(feature, values, np.isnan(values))

    def _add_categories(self, column: Column) -> None:
        name, count = column.name, column.nunique()
        if identifies(count, column.count()) or (count > MOST_CATEGORIES and IDENTIFIER_NAME.fullmatch(name)):
            self._leave_out_text(column)
            return
        every = Feature(name, CATEGORY, categories=_categories(column, self._rules))
        indices = every.indices(column)
        training = indices[self._training_rows]
        counts = np.bincount(training[~np.isnan(training)].astype(int), minlength=every.width)
        singletons = int((counts == 1).sum())
        hardly_recurs = self._rules > 1 and singletons > max(
            _MANY_SINGLETONS, _SINGLETON_SHARE * counts.sum()
        )
        kept = list(compress(every.categories, counts > (1 if hardly_recurs else 0)))
        if (len(kept) if hardly_recurs else count) > MOST_CATEGORIES:
            raise RunnerError(
                f"the column {name!r} has {count:,} categories, and the limit is {MOST_CATEGORIES:,}; "
                "merge the rare ones, or leave the column out with --ignore"
            )
        feature = Feature(name, CATEGORY, categories=kept)
        values = feature.indices(column)
        if feature.width + np.isnan(values[self._training_rows]).any() < 2:
            if hardly_recurs:
                self._leave_out_text(column)
            else:
                self.left_out["constant"].append(name)
            return
        is_unknown = np.isnan(values) & ~np.isnan(indices)
        self.rare[name] = int(is_unknown[self._training_rows].sum())
        self.unseen[name] = int(is_unknown.sum()) - self.rare[name]
        self._keep(feature, values, np.isnan(indices))

    def _leave_out_text(self, column: Column) -> None:
        if (word := word_among_numbers(column)) is None:
            self.left_out["identifiers"].append(column.name)
        else:
            self.left_out["numbers with too many other cells"].append(f"{column.name} ({word!r})")

    def _keep(self, feature: Feature, values: np.ndarray, is_missing: np.ndarray) -> None:
        self.features.append(feature)
        self.values[feature.name] = values
        self.gaps[feature.name] = int(is_missing.sum())


def standardise(feature: Feature, training_values: np.ndarray) -> None:
    unit = np.abs(training_values).max() or 1.0  # so that the squares cannot overflow
    scaled = training_values / unit
    feature.mean, feature.deviation = float(unit * scaled.mean()), float(unit * scaled.std()) or 1.0
