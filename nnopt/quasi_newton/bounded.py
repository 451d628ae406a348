"""L-BFGS within bounds, by two-metric projection (Bertsekas, 1982; Benson and Moré, 2001).

The weights that a gradient step would take past a bound go straight to it. The others take the quasi-Newton step of
their own subspace. As in L-BFGS-B (Morales and Nocedal, 2011), that point is projected onto the box, and the line
search runs along the straight line to it.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from nnopt.core.box import Box
from nnopt.core.point import Point

# This many halvings of a step span float64's digits.
_MOST_HALVINGS = 60


def direction_in_box(
    box: Box, point: Point, gamma: float, times_inverse: Callable[[Tensor], Tensor]
) -> Tensor:
    """Return a direction d with x + d in the box.

    ``gamma`` is the length of the gradient step, and ``times_inverse`` applies H.
    """
    gradient_step = point.gradient * -gamma
    to_bound = box.clipped(point.x, gradient_step)
    is_free = (to_bound == gradient_step) & ~point.is_bound
    newton = times_inverse(point.gradient * is_free).neg_()
    step = point.masked(torch.where(is_free, newton, to_bound))
    for _ in range(_MOST_HALVINGS):  # the projection of a long step may lead uphill
        direction = box.clipped(point.x, step)
        if point.gradient.dot(direction) < 0:
            break
        step = torch.where(is_free, step / 2, step)
    return direction


def free_change_of_gradient(before: Point, after: Point) -> Tensor:
    """Return y without the weights that stay at their bounds, so that the pair describes the others' curvature."""
    return (after.gradient - before.gradient).masked_fill_(after.is_bound & (after.x == before.x), 0)
