"""Migrations of the files in a run's folder."""

from typing import Any


def checkpoint_with_best_weights(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Version 1 to 2: early stopping keeps the best epoch and its weights."""
    return checkpoint | {"best_weights": None, "progress": checkpoint["progress"] | {"best_epoch": None}}


def result_with_validation(result: dict[str, Any]) -> dict[str, Any]:
    """Version 1 to 2: a result tells of validation, and of its budget in seconds."""
    return result | {"validation_loss": None, "best_epoch": None, "time_limit": None}


def command_with_column_rules(command: dict[str, Any]) -> dict[str, Any]:
    """Version 1 to 2: a command tells by which rules it made inputs of a table's columns."""
    return command | {"column_rules": 1}


def encoding_with_missing_codes(encoding: dict[str, Any]) -> dict[str, Any]:
    """Version 1 to 2: a column has the numbers, such as −9999, that stand for a missing cell."""
    features = [feature | {"missing_codes": []} for feature in encoding["features"]]
    return encoding | {"features": features, "target": encoding["target"] | {"missing_codes": []}}
