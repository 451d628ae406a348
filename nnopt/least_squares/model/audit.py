"""Check a model against the gradient that the user's hooks make.

The Jacobian's rows pass through the hooks between a term and the weights, and miss those between it and the loss. That
is right for a hook that only looks, or masks. A graph does not show which kind it has, but the gradient does.
"""

import math

from torch import Tensor

from nnopt.core.flat import norm
from nnopt.core.refusal import Refusal
from nnopt.least_squares.loss.objective import ResidualObjective
from nnopt.least_squares.solvers.interface import Solver

_ALLOWED_SHARE = 0.02  # under autocast, the two ways of finding the gradient may differ by this share


def refuse_distorting_hooks(objective: ResidualObjective, x: Tensor, solver: Solver) -> None:
    trace, point = solver.trace, objective.differentiate(x)
    gradient, rounding = point.gradient, math.sqrt(objective.eps * abs(trace * point.loss))
    if norm(gradient - solver.gradient.to(gradient)) > _ALLOWED_SHARE * norm(gradient) + rounding:
        raise Refusal(
            "a gradient hook changes the gradient in a way that no Jacobian has, and this method takes its step "
            "from the Jacobian; put the hook's effect into the model or the loss, or use LBFGS"
        )
