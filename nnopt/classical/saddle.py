"""Tell a minimum from a saddle or a maximum, where the gradient cannot, and find the way down."""

import math

import torch
from torch import Tensor

from nnopt.classical.hessian import Hessian
from nnopt.core.flat import irregular, norm
from nnopt.core.method import Group
from nnopt.core.objective import Objective
from nnopt.core.point import Point
from nnopt.line_search.line import noise

# This many Lanczos steps are enough, since the extreme eigenvalues converge first.
_MOST_LANCZOS_STEPS = 40
# Each trial step is a quarter of the last, and a decrease goes with its square, so this many span float64's digits.
_MOST_TRIALS = 12


def negative_curvature(objective: Objective, point: Point, options: Group) -> Tensor | None:
    """Return a unit vector along which the loss clearly curves down, or None if Lanczos's method finds none.

    With a tolerance ε, an eigenvalue down to −√ε passes, as in Nesterov and Polyak (2006).
    """
    start = point.masked(irregular(len(point.x), point.x))
    if not start.any():
        return None
    hessian = (
        point.known_curvature or Hessian.examine(objective, point.x, "products", options["hessian"]).curvature
    )
    basis, images = [start / norm(start)], []
    while True:
        images.append(point.masked(hessian.matvec(basis[-1])))
        vectors, rest = torch.stack(basis), images[-1]
        for _ in range(2):  # the second round removes the rounding of the first
            rest = rest - (vectors @ rest) @ vectors
        is_exhausted = not norm(rest) > objective.eps**0.5 * norm(images[-1])
        if is_exhausted or len(basis) == min(_MOST_LANCZOS_STEPS, len(start)):
            break
        basis.append(rest / norm(rest))

    projected = vectors @ torch.stack(images).T
    if not projected.isfinite().all():
        return None
    values, rotation = torch.linalg.eigh(projected + projected.T)
    least, largest = values[0].item() / 2, values.abs().max().item() / 2
    tolerance = max(options["tolerance_grad"] or 0, options["tolerance_change"] or 0)
    if least >= -max(objective.eps**0.5 * largest, math.sqrt(tolerance)):
        return None
    return rotation[:, 0] @ vectors


def lower_point_along(objective: Objective, point: Point, direction: Tensor) -> Point | None:
    """Backtrack along the direction to a point of clearly lower loss, or return None.

    A line search cannot do this, since the slope is next to nothing.
    """
    step = direction * max(norm(point.x), 1.0)
    if point.gradient.dot(step) > 0:
        step = -step
    for _ in range(_MOST_TRIALS):
        trial = objective.evaluate(point.x + step)
        if trial.finite and trial.loss < point.loss - noise(objective.eps, point.loss):
            return trial
        step = step / 4
    return None
