"""Tell a network's minimum from a plateau, on which the gradient has vanished because its units have saturated."""

import torch
from torch import Tensor

from nnopt.core.evaluator import Evaluator
from nnopt.core.flat import irregular
from nnopt.core.point import Point

# The near probe moves each weight by about this share of its size, which shows a minimum's walls in float32 too.
_NEAR = 1e-3
# The far probes move each weight by about this many times its size, which leaves the flat floor of a loss such as L1.
_FAR = 10
# Beside a minimum, a slope grows by more than this factor.
_LEAST_GROWTH = 10
# On a plateau, at least this share of the weights has no effect. A trained network often has some dead weights.
DEAD_SHARE = 0.5


def is_plateau(evaluator: Evaluator, point: Point) -> bool:
    """Whether half of the weights or more have no effect here, although they have one elsewhere.

    Beside a minimum the slopes grow, and one call of the closure shows that. A plateau takes up to four.
    """
    if point.known_gradient is None or not point.loss:
        return False
    objective = evaluator.objective
    rounding, sizes = objective.eps**0.75 * abs(point.loss), point.x.abs().clamp_min_(1)
    is_used = point.masked(sizes) > 0
    if point.box is not None:
        is_used &= point.box.lower < point.box.upper
    least_dead = max(DEAD_SHARE * int(is_used.sum()), 1)
    slopes = point.gradient.abs() * sizes
    is_dead = is_used & (slopes < rounding)
    if is_dead.sum() < least_dead:
        return False

    def beside(step: Tensor) -> Point:
        return evaluator.with_gradient(point.x + torch.where(is_dead, step, 0))

    shares = irregular(len(sizes), sizes)
    direction = (shares + shares.sign()) / 2 * sizes
    near = beside(direction * max(_NEAR, objective.flat.eps**0.5))
    is_dead &= near.gradient.abs() * sizes <= _LEAST_GROWTH * slopes
    if is_dead.sum() < least_dead or not near.finite:
        return False

    far = [beside(sign * _FAR * direction) for sign in (1, -1)]
    if all(
        each.loss > point.loss + rounding and (each.gradient * sizes)[is_dead].norm() > rounding
        for each in far
    ):
        return False  # it has walls on both sides
    if torch.equal(is_dead, is_used):
        return True
    return any(abs(each.loss - point.loss) > rounding for each in [*far, beside(-point.x)])
