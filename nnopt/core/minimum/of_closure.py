"""Put the end of a closure method's run to the test, as a batch of one fit.

A fit with few parameters is surveyed in each of them. A network has too many for that, and most of its directions are
all but flat. It is surveyed along its gradient, and is on a plateau only if half of its weights are. A fit
between the two, without a Jacobian, is surveyed along its gradient, and its parameters without a slope all at once.
"""

import math

import torch
from torch import Tensor

from nnopt.core.box import Box
from nnopt.core.devices import in_float64
from nnopt.core.evaluator import Evaluator
from nnopt.core.flat import is_small_fit
from nnopt.core.minimum.plateau import is_plateau
from nnopt.core.minimum.survey import Ends, Survey, descent_in_own_units
from nnopt.core.minimum.verdict import (
    finds_gauss_newton_step,
    has_lost_parameters,
    is_on_plateau,
    is_plain_minimum,
    verdicts,
)
from nnopt.core.point import Point
from nnopt.core.status import STATUSES, Status
from nnopt.core.stopping import Progress

# Without a Jacobian, each parameter that is surveyed costs two or more calls of the closure. So more than this
# many are surveyed only after a run that has taken about as many calls.
_MOST_SURVEYED = 32


class _Closure:
    """The `Landscape` of the closure in the weights that it uses, or in the coordinates z of x + (z − 1)·lines."""

    def __init__(
        self, evaluator: Evaluator, point: Point, start: Tensor | None = None, lines: Tensor | None = None
    ) -> None:
        self._start = point.x if start is None else start
        self._evaluator, self._point, self._lines = evaluator, point, lines
        self.eps = evaluator.objective.eps

    def weights(self, coordinates: Tensor) -> Tensor:
        point, own = self._point, coordinates.to(self._point.x)
        if self._lines is not None:
            return point.x + (own - 1) @ self._lines
        return own if point.mask is None else point.x.masked_scatter(point.mask > 0, own)

    def _slopes(self, gradient: Tensor) -> Tensor:
        return (self._point.used(gradient) if self._lines is None else self._lines @ gradient).cpu().double()

    def evaluate(self, x: Tensor, fits: Tensor) -> tuple[Tensor, Tensor]:
        losses, slopes = [], []
        for row in x:
            point = self._evaluator.with_gradient(self.weights(row))
            losses.append(point.loss)
            slopes.append(self._slopes(point.gradient))
        return torch.tensor(losses, dtype=torch.float64, device="cpu"), torch.stack(slopes)

    def triangle(self, x: Tensor, fits: Tensor) -> Tensor:
        (row,) = x
        return self.of_used(self._evaluator.triangle(self.weights(row))[1])

    def of_used(self, triangle: Tensor) -> Tensor:
        triangle = in_float64(triangle).cpu()
        if (mask := self._point.mask) is not None:
            columns = torch.cat([triangle[:, :-1][:, mask.cpu() > 0], triangle[:, -1:]], 1)
            triangle = torch.linalg.qr(columns, mode="r").R[: columns.shape[1] - 1]
        return triangle[None]

    def ends(self) -> Ends:
        point = self._point
        if self._lines is None:
            sides = point.box or Box.unbounded(point.x)
            x, first, lower, upper = (point.used(each).cpu()[None] for each in (point.x, self._start, *sides))
        else:
            x = first = torch.ones(1, len(self._lines), dtype=point.x.dtype, device="cpu")
            lower, upper = Box.unbounded(x)
        slopes = self._slopes(point.gradient)[None]
        return Ends(x, slopes.new_tensor([point.loss]), slopes, first, Box(lower, upper))


def verdict_on(
    evaluator: Evaluator, point: Point, progress: Progress, has_failed: bool, normals: Tensor | None = None
) -> Point | Status:
    """`stalled` at a minimum, another status elsewhere, or a lower point from which to go on.

    After a search that ``has_failed``, the gradient may be wrong. Only a loss that has vanished is then a success.
    The survey keeps to the linear constraints whose rows are ``normals``.
    """
    flat = evaluator.objective.flat
    shapes = [shape for shape, offset in zip(flat.shapes, flat.offsets) if point.uses_parameter_at(offset)]
    weights = sum(map(math.prod, shapes))
    if not weights:
        return Status.SATURATED
    is_affordable = evaluator.has_triangle or weights <= max(_MOST_SURVEYED, progress.productive / 2)
    is_small, triangle = is_small_fit(shapes) and is_affordable, None
    if is_small and evaluator.has_triangle:
        point, triangle = evaluator.triangle(point.x)
    elif point.known_gradient is None:
        point = evaluator.with_gradient(point.x)
    if not point.finite:
        return Status.NON_FINITE

    landscape = _Closure(evaluator, point, progress.first_weights)
    if triangle is not None:
        triangle, (x, loss, _, start, box) = landscape.of_used(triangle), landscape.ends()
        if not has_failed and is_plain_minimum(x, start, loss, triangle.mT @ triangle, box, landscape.eps):
            return Status.STALLED
    is_unsurveyed_fit = is_small_fit(shapes) and not (is_small or has_failed) and normals is None
    if is_unsurveyed_fit and has_lost_parameters(landscape, landscape.ends()):
        return Status.SATURATED
    if not is_small or normals is not None:
        lines = _lines_to_survey(point, normals, is_small)
        if not len(lines):  # a vertex
            return Status.SEARCH_FAILED if has_failed else Status.STALLED
        landscape, triangle = _Closure(evaluator, point, lines=lines), None

    survey = Survey(landscape, landscape.ends())
    if has_failed and not survey.has_vanished:
        has_step = triangle is not None and finds_gauss_newton_step(survey, triangle)
        status = Status.RUNNING if has_step else Status.SEARCH_FAILED
    elif not (is_small or survey.has_vanished) and is_plateau(evaluator, point):
        status = Status.SATURATED
    else:
        status = STATUSES[int(verdicts(survey, triangle))]
    if status is Status.RUNNING:
        return evaluator.with_gradient(landscape.weights(survey.lowest_x[0]))
    is_solved = status is Status.STALLED or (not is_small and _is_below_rounding_at_origin(evaluator, point))
    return Status.STALLED if is_solved else status


def has_met_tolerance_on_plateau(evaluator: Evaluator, point: Point, is_constrained: bool) -> bool:
    """A tolerance says how near a minimum is near enough. But on a plateau any is met, however far off that is."""
    flat = evaluator.objective.flat
    if not (is_small_fit(flat.shapes) and flat.size <= _MOST_SURVEYED) or is_constrained:
        return is_plateau(evaluator, point)
    if point.known_gradient is None:
        point = evaluator.with_gradient(point.x)
    if point.used(point.gradient * point.x).abs().min() >= evaluator.objective.eps**0.75 * abs(point.loss):
        return False
    landscape = _Closure(evaluator, point)
    return bool(is_on_plateau(Survey(landscape, landscape.ends())))


def _is_below_rounding_at_origin(evaluator: Evaluator, point: Point) -> bool:
    """Whether a network has all but removed the loss that it has without weights.

    A cross-entropy's terms are then rounded like their logits, which no small move shows.
    """
    empty = evaluator.with_gradient(torch.zeros_like(point.x)).loss
    return abs(point.loss) < evaluator.objective.eps * empty < math.inf


def _lines_to_survey(point: Point, normals: Tensor | None, wants_all: bool) -> Tensor:
    """Steps as long as the weights, at right angles to the normals: all of them, or that of steepest descent.

    Angles are measured in units of the weights' own sizes.
    """
    sizes, lines = (each[None] for each in descent_in_own_units(point.x, point.projected_gradient))
    lines = point.masked(lines)
    if normals is not None:
        rows = torch.nn.functional.normalize(normals * sizes.cpu().double(), eps=0)
        tangents = torch.linalg.svd(rows).Vh[int(torch.linalg.matrix_rank(rows)) :].to(sizes)
        lines = tangents if wants_all or not len(tangents) else lines @ tangents.T @ tangents
    return (lines / lines.abs().amax(1, keepdim=True)).nan_to_num_(0) * sizes
