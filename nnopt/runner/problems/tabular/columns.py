"""Decide what each column of a table is: numbers, dates, categories, or nothing to learn from."""

import re
from collections import defaultdict

import numpy as np

from nnopt.runner.errors import RunnerError
from nnopt.runner.problems.tabular.cells import Column, days, has_words, numbers
from nnopt.runner.problems.tabular.encoding import CATEGORY, DATE, NUMBER, Feature, categories_of
from nnopt.runner.settings import CLASSIFICATION, REGRESSION

MOST_CATEGORIES = 1000
# A text column with more than this share of distinct cells holds names or codes, which tell nothing of another row.
_IDENTIFYING_SHARE = 0.8
# Among classes that look like this, NA is a class too: North America, or Namibia.
_CODE = re.compile("[A-Z]{2,4}")
# Up to this many cells may all differ by chance.
_FEW_CELLS = 8
_IDENTIFIER_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|uuid|key|index|idx|row)|((row|serial)[\W_]?)?(no|nr|number)\.?|id[\W_].*|unnamed.*|#)|.*[a-z]I[dD]"
)


def read_target(column: Column, task: str | None, decimal_mark: str | None) -> tuple[Feature, np.ndarray]:
    """Return the target's feature and its values. The feature of a regression's target is not yet standardised."""
    name, values = column.name, numbers(column, decimal_mark)
    if values is None and task == REGRESSION:
        example = column.dropna().iloc[0]
        raise RunnerError(f"a regression needs numbers, and the column {name!r} has text such as {example!r}")
    if values is not None and not (task == CLASSIFICATION and has_words(column, values)):
        found = np.unique(values[~np.isnan(values)])
        if len(found) < 2:
            raise RunnerError(f"the target {name!r} has fewer than two values, so there is nothing to learn")
        if task == REGRESSION or (task != CLASSIFICATION and found.tolist() != [0, 1]):
            return Feature(name, NUMBER), values
        column = type(column)(values)  # so that 1 and 1.0 are one class
    feature = Feature(name, CATEGORY, categories=categories_of(column))
    if all(map(_CODE.fullmatch, feature.categories)) and (column == "NA").any():
        feature.categories = sorted([*feature.categories, "NA"])
    classes = len(feature.categories)
    if not 2 <= classes <= MOST_CATEGORIES or _identifies(classes, column.count()):
        raise RunnerError(
            f"the target {name!r} has {classes:,} classes in {column.count():,} rows, and a classification takes "
            f"from 2 to {MOST_CATEGORIES:,} that recur; choose another --target, or make its cells plain numbers"
        )
    return feature, feature.indices(column)


def _identifies(distinct_cells: int, cells: int) -> bool:
    return cells > _FEW_CELLS and distinct_cells > _IDENTIFYING_SHARE * cells


class Inputs:
    """The input columns, one by one. Means, deviations and categories come from the training rows alone.

    Attributes:
        values: each feature's values in all rows.
        left_out: the names of the other columns, by the reason.
        unreadable: for each column with cells that are no numbers or dates, the first of them.
    """

    def __init__(self, training_rows: np.ndarray, decimal_mark: str | None) -> None:
        self._training_rows, self._decimal_mark = training_rows, decimal_mark
        self.features: list[Feature] = []
        self.values: dict[str, np.ndarray] = {}
        self.left_out: dict[str, list[str]] = defaultdict(list)
        self.unreadable: dict[str, str] = {}

    def add(self, column: Column) -> None:
        name = column.name
        if not column.count():
            if not name.startswith("unnamed "):  # which a delimiter at the end of each line makes
                self.left_out["empty"].append(name)
        elif (dates := days(column)) is not None:
            self._add_numbers(Feature(name, DATE, day_first=dates[1]), dates[0], column)
        elif (values := numbers(column, self._decimal_mark)) is None:
            self._add_categories(column)
        elif _IDENTIFIER_NAME.fullmatch(name) and _are_distinct_integers(values):
            self.left_out["identifiers"].append(name)
        else:
            self._add_numbers(Feature(name, NUMBER), values, column)

    def _add_numbers(self, feature: Feature, values: np.ndarray, column: Column) -> None:
        is_unreadable = np.isnan(values) & column.notna().to_numpy()
        if is_unreadable.any():
            self.unreadable[feature.name] = str(column.iloc[is_unreadable.argmax()])
        training = values[self._training_rows]
        feature.has_gaps = bool(np.isnan(training).any())
        known = training[~np.isnan(training)]
        if not len(known) or (known.min() == known.max() and not feature.has_gaps):
            self.left_out["constant"].append(feature.name)
            return
        standardise(feature, known)
        self._keep(feature, values)

    def _add_categories(self, column: Column) -> None:
        name, count = column.name, column.nunique()
        if _identifies(count, column.count()) or (
            count > MOST_CATEGORIES and _IDENTIFIER_NAME.fullmatch(name)
        ):
            self.left_out["identifiers"].append(name)
            return
        if count > MOST_CATEGORIES:
            raise RunnerError(
                f"the column {name!r} has {count:,} categories, and the limit is {MOST_CATEGORIES:,}; "
                "merge the rare ones, or leave the column out with --ignore"
            )
        feature = Feature(name, CATEGORY, categories=categories_of(column.iloc[self._training_rows]))
        values = feature.indices(column)
        if feature.width + np.isnan(values[self._training_rows]).any() < 2:
            self.left_out["constant"].append(name)
        else:
            self._keep(feature, values)

    def _keep(self, feature: Feature, values: np.ndarray) -> None:
        self.features.append(feature)
        self.values[feature.name] = values


def standardise(feature: Feature, training_values: np.ndarray) -> None:
    unit = np.abs(training_values).max() or 1.0  # so that the squares cannot overflow
    scaled = training_values / unit
    feature.mean, feature.deviation = float(unit * scaled.mean()), float(unit * scaled.std()) or 1.0


def _are_distinct_integers(values: np.ndarray) -> bool:
    known = values[~np.isnan(values)]
    return bool((known == known.round()).all()) and _identifies(len(np.unique(known)), len(known))
