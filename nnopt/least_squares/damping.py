"""Levenberg-Marquardt's term λD, and how it changes from one iteration to the next."""

import math

import torch
from torch import Tensor

from nnopt.core.method import State
from nnopt.core.objective import Point

LEAST = 1e-30
GOOD_RATIO = 0.5
_GAP_ALLOWED, _GAP_GAIN, _GAP_CLIP = 0.5, 0.3, 1.5


def column_metric(point: Point, memory: State) -> Tensor:
    """A D that does not depend on the units of the parameters: the diagonal of JᵀJ, with two safeguards.

    A parameter with a small column would hardly be damped, and could be thrown to where it has no effect, for good.
    So an entry may fall only by half in an iteration. (Moré's rule, that it never falls, crawls once a column has
    been huge.) And it is raised, by up to a thousand times, to where λ = 1 moves the parameter by at most five
    times its value.
    """
    columns = point.curvature.system.diagonal
    if "columns" in memory:
        columns = torch.maximum(columns, memory["columns"].to(columns) / 2)
    memory["columns"] = columns.clone()
    bounding = (abs(point.loss) / 50 / point.x.to(columns).square()).nan_to_num_(0, 0)
    return torch.where(columns > 0, bounding.clamp_(columns, 1000 * columns), columns.max())


def after_success(damping: float, gain_ratio: float) -> float:
    return max(
        damping * (1 / 3 if gain_ratio > GOOD_RATIO else 1 if gain_ratio > GOOD_RATIO / 2 else 2), LEAST
    )


def batch_floor(floor: float, damping: float, fitted: float, fresh: float) -> float:
    """The least λ for a new batch, from its loss and the loss to which the last batch was fitted.

    The gain ratio cannot see that a step fits its own batch and spoils the rest. So a floor rises for as long as
    new batches have e^0.5 times the loss that the old ones were left with, and falls otherwise.
    """
    if min(fitted, fresh) < 0:
        return 0.0
    gap = min(max(math.log((fresh + 1e-300) / (fitted + 1e-300) or 1e-300), -_GAP_CLIP), _GAP_CLIP)
    return (max(floor, damping / 10) if gap > _GAP_ALLOWED else floor) * math.exp(
        _GAP_GAIN * (gap - _GAP_ALLOWED)
    )
