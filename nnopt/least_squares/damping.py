"""Levenberg-Marquardt's term λD, and how it changes from one iteration to the next."""

import math

import torch

from nnopt.core.method import State
from nnopt.least_squares.systems import Shift, System

LEAST = 1e-30
_FASTEST_FALL = 0.2
_COLUMN_MEMORY = 0.5
_GAP_ALLOWED, _GAP_GAIN, _GAP_CLIP = 0.5, 0.3, 1.5


def metric(system: System, by_columns: bool, weights: int, memory: State) -> Shift:
    """D: the mean of the matrix's diagonal; or the diagonal itself, which may fall only by half in an iteration.

    That slow fall keeps a parameter from running off when its column vanishes. Moré's rule, that it never falls,
    crawls once a column has been huge.
    """
    if not by_columns:
        return system.trace / weights
    columns = system.diagonal
    if "columns" in memory:
        columns = torch.maximum(columns, _COLUMN_MEMORY * memory["columns"].to(columns))
    memory["columns"] = columns.clone()
    return torch.where(columns > 0, columns, columns.max())


def after_success(damping: float, gain_ratio: float) -> float:
    """Nielsen's smooth rule."""
    return max(damping * max(_FASTEST_FALL, 1 - (2 * min(gain_ratio, 1) - 1) ** 3), LEAST)


def batch_floor(floor: float, damping: float, fitted: float, fresh: float) -> float:
    """The least λ for a new batch, from its loss and the loss to which the last batch was fitted.

    The gain ratio cannot see that a step fits its own batch and spoils the rest. So a floor rises for as long as
    new batches have e^0.5 times the loss that the old ones were left with, and falls otherwise.
    """
    if min(fitted, fresh) < 0:
        return 0.0
    gap = min(max(math.log((fresh + 1e-300) / (fitted + 1e-300) or 1e-300), -_GAP_CLIP), _GAP_CLIP)
    return (max(floor, damping / 10) if gap > _GAP_ALLOWED else floor) * math.exp(_GAP_GAIN * (gap - _GAP_ALLOWED))
