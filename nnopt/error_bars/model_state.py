"""Error bars describe one function of the parameters. Refuse a model that is another one in each call."""

import math
from typing import NoReturn

from torch import Tensor, nn

from nnopt.core.closure.statistics import watch_running_statistics
from nnopt.core.refusal import Refusal


def refuse_running_statistics() -> None:
    """For the rest of the scope, a layer that is about to update them raises."""
    watch_running_statistics(_refuse_training_mode)


def _refuse_training_mode(layer: nn.Module) -> NoReturn:
    raise Refusal(
        f"the model's {type(layer).__name__} is in training mode, where it mixes the points and would change its "
        "statistics; call model.eval() first"
    )


def refuse_if_random(first: Tensor, second: Tensor, eps: float) -> None:
    """Compare the results of two calls at the same parameters."""
    difference = (first - second).nan_to_num(0, 0, 0).norm() if first.shape == second.shape else math.inf
    if difference > eps**0.75 * first.nan_to_num(0, 0, 0).norm():
        raise Refusal(
            "two calls at the same parameters gave different results, so the error bars would hold that noise; turn "
            "dropout off with model.eval(), and draw random points outside the function"
        )
