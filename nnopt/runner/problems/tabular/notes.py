"""The lines that tell the user what was done to a table, and what a trivial model scores on it."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from nnopt.runner.errors import one_line
from nnopt.runner.problems.tabular.columns import Inputs
from nnopt.runner.problems.tabular.encoding import CATEGORY, DATE, NUMBER, Encoding, Feature
from nnopt.runner.problems.tabular.reading import Table
from nnopt.runner.problems.tabular.text import listed


def left_out(inputs: Inputs) -> str:
    return " ".join(f"Left out as {reason}: {listed(names)}." for reason, names in inputs.left_out.items())


def notes_on(
    path: Path, table: Table, inputs: Inputs, encoding: Encoding, train: np.ndarray, test: np.ndarray
) -> list[str]:
    """Return the lines. ``train`` and ``test`` are the target's values in those rows."""
    target = encoding.target
    notes = [f"{path.name}: {len(train):,} rows for training, and {len(test):,} held out for testing."]
    notes += table.notes
    if without_target := len(table.frame) - len(train) - len(test):
        rows = "row" if without_target == 1 else "rows"
        notes.append(f"Left out {without_target:,} {rows} whose target is missing or cannot be read.")
    if target.kind == CATEGORY:
        notes.append(f"Classification of {target.name} into {listed(target.categories)}.")
    else:
        notes.append(
            f"Regression on {target.name}. Losses are in units of its variance; "
            f"its standard deviation is {target.deviation:.4g}."
        )
    notes += [
        template.format(listed(items)) for template, items in _findings(inputs, target).items() if items
    ]
    notes += [left_out(inputs), f"The network is {'-'.join(map(str, encoding.widths))}, with tanh."]
    notes.append(_baseline(target, train, test))
    return [one_line(note) for note in notes if note]


def _findings(inputs: Inputs, target: Feature) -> dict[str, Sequence[str]]:
    """Return each sentence on the columns, with what it lists."""

    def of_kind(kind: str) -> list[str]:
        return [feature.name for feature in inputs.features if feature.kind == kind]

    def counted(counts: Mapping[str, int]) -> list[str]:
        return [f"{name} ({count:,})" for name, count in counts.items() if count]

    def coded(codes: Mapping[str, Sequence[float]]) -> list[str]:
        return [f"{code:.12g} in {name}" for name, own in codes.items() for code in own]

    return {
        "Standardised numbers: {}.": of_kind(NUMBER),
        "Dates, as standardised days: {}.": of_kind(DATE),
        "Categories, with an input for each value: {}.": of_kind(CATEGORY),
        "Rare values that occur only once in training, and so get no input: {}.": counted(inputs.rare),
        "Test rows with a category that has no input from training: {}.": counted(inputs.unseen),
        "Missing cells, which count as the mean or as no category: {}.": counted(inputs.gaps),
        "Taken for missing: cells such as {}.": [
            f"{text!r} in {name}" for name, text in inputs.unreadable.items()
        ],
        "Taken for codes of a missing value: {}.": coded(
            {feature.name: feature.missing_codes for feature in (*inputs.features, target)}
        ),
        "Kept as numbers, but perhaps codes of a missing value: {}. If so, empty those cells.": coded(
            inputs.doubtful_codes
        ),
        "Kept as inputs, but perhaps only counting the rows: {}. If so, use --ignore.": inputs.doubtful_counters,
    }


def _baseline(target: Feature, train: np.ndarray, test: np.ndarray) -> str:
    """Return what the best model that ignores the inputs scores on the test rows."""
    if target.kind != CATEGORY:
        loss = np.mean(np.square(target.standardised(test)))
        return f"Baseline: always predicting the training mean has a test loss of {loss:.3e}."
    counts, labels = np.bincount(train.astype(int), minlength=len(target.categories)), test.astype(int)
    # A class that training lacks is not impossible.
    shares = np.maximum(counts, 1) / np.maximum(counts, 1).sum()
    return (
        f"Baseline: always predicting the commonest class has a test accuracy of "
        f"{np.mean(labels == counts.argmax()):.2%}, and the classes' shares have a test loss of "
        f"{-np.log(shares[labels]).mean():.3e}."
    )
