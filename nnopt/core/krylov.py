"""Linear conjugate gradients on a quadratic model, for the matrix-free methods."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from nnopt.core.flat import norm


class ModelStep(NamedTuple):
    step: Tensor
    decrease: float
    """The decrease that the model gᵀs + ½sᵀBs predicts, or NaN if a product was not finite."""
    iterations: int = 0
    on_boundary: bool = False


def truncated_cg(
    product: Callable[[Tensor], Tensor],
    gradient: Tensor,
    tolerance: float,
    max_iter: int,
    radius: float = math.inf,
    least_gain: float = 0.0,
) -> ModelStep:
    """Minimise gᵀs + ½sᵀBs over ‖s‖ ≤ radius from s = 0, until ‖g + Bs‖ ≤ tolerance·‖g‖ (Steihaug, 1983).

    A direction without positive curvature is followed to the boundary. If there is no boundary the iteration
    ends before it; but the first direction is followed as far as the size of its curvature suggests.
    It also ends once an iteration gains less than ``least_gain`` of their average (Nash and Sofer, 1990).
    """
    size = norm(gradient)
    step = torch.zeros_like(gradient)
    if not size:
        return ModelStep(step, 0.0)
    # The residual and the direction are in units of ‖g‖, so that their squares cannot overflow.
    residual = gradient / -size
    direction, square, decrease = residual.clone(), 1.0, 0.0
    for iteration in range(1, max_iter + 1):
        image = product(direction)
        curvature = direction.dot(image).item()
        if not math.isfinite(curvature):
            return ModelStep(step, math.nan, iteration)
        length = size * square / abs(curvature) if curvature > 0 or (curvature and iteration == 1) else 0.0
        reach = _to_boundary(step, direction, radius) if radius < math.inf else math.inf
        on_boundary = reach <= length or (curvature <= 0 and reach < math.inf)
        length = reach if on_boundary else length
        step += length * direction
        decrease += (gain := length * (size * square - length * curvature / 2))
        if on_boundary or curvature <= 0:
            return ModelStep(step, decrease, iteration, on_boundary)
        residual -= square / curvature * image
        previous, square = square, residual.dot(residual).item()
        if square <= tolerance**2 or iteration * gain <= least_gain * decrease:
            break
        direction = (square / previous * direction).add_(residual)
    return ModelStep(step, decrease, iteration)


def _to_boundary(step: Tensor, direction: Tensor, radius: float) -> float:
    """Return the t ≥ 0 with ‖step + t·direction‖ = radius."""
    a, b, c = torch.stack([direction.dot(direction), step.dot(direction), step.dot(step)]).tolist()
    room = max(radius * radius - c, 0.0)
    return room / (b + math.sqrt(b * b + a * room)) if room else 0.0
