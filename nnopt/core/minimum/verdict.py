"""Tell whether a fit that has come to rest is at a minimum.

It is, if a quadratic model that curves up in every parameter promises no decrease. That depends neither on the
parameters' units nor on the loss from which the fit began. Most least-squares fits pass on JᵀJ alone, at no cost.

The others are surveyed. The model's steps are tried, and a fit goes on from any point that is clearly lower. The
Hessian is measured too, since JᵀJ may be singular at a true minimum, and a method may have no JᵀJ. A direction without
curvature is harmless if the parameters are redundant, and so is without any elsewhere too. Otherwise the fit is on a
plateau, or has run off along a valley.
"""

import math

import torch
from torch import Tensor

from nnopt.core.box import Box
from nnopt.core.flat import irregular
from nnopt.core.minimum.quadratic import Quadratic
from nnopt.core.minimum.survey import Ends, Landscape, Survey, Walls
from nnopt.core.status import Status, code_of

# On a plateau, and in a valley without an end, the model's step is longer than this fraction of the parameters.
_SHORT_STEP = 0.25
_LEAST_PIVOT = 1e4  # times the rounding of JᵀJ. A smaller one needs the survey's more precise factorisation
_RUN_OFF = 100  # a parameter that has grown by this factor must be determined by the loss
_FAR_OFF = 1000  # the same where there is no Jacobian to tell a valley from a redundancy
_DAMPING_GROWTH, _MOST_STEPS = 16, 40  # they span the dampings from float64's rounding to a negligible step
_ELSEWHERE = 10  # parameters are changed by up to this factor, to see whether they are redundant there too
_OVERRULING = 10  # a matrix overrules Gauss-Newton's only with values of this many times its error
_FARTHEST = 64  # a probe along an axis goes this many times the parameter's size, or this far if that is more
_LEAST_CURVATURE = 1e-3  # less may be that along a curved valley, just off its floor
_SAME_COLUMN = 0.05  # a step that changes no column's length by this fraction is within the model's range
_HUGE = 1e9  # beyond the data in any usual unit, and its fourth power is still a float32


def is_plain_minimum(
    x: Tensor, start: Tensor, loss: Tensor, gram: Tensor, box: Box | None, eps: float
) -> Tensor:
    """Whether JᵀJ is regular, and Gauss-Newton's step is short and promises nothing. ``gram`` is [J | r]ᵀ[J | r]."""
    may_have_run_off = _has_grown(x, start).any(1)
    is_free = torch.ones_like(x, dtype=torch.bool) if box is None else _is_free(x, gram[:, -1, :-1], box)
    x, lengths = x.to(gram), gram.diagonal(0, 1, 2)[:, :-1].sqrt()
    per_length = torch.where(is_free, 1 / lengths, 0)
    matrix = gram[:, :-1, :-1] * per_length[:, None] * per_length[..., None]
    matrix.diagonal(0, 1, 2).fill_(1)
    root, failure = torch.linalg.cholesky_ex(matrix)
    slopes = gram[:, -1, :-1] * per_length
    step = torch.cholesky_solve(slopes[..., None], root)[..., 0]
    least_pivot = root.diagonal(0, 1, 2).amin(1).square()
    is_regular = (failure == 0) & (least_pivot > _LEAST_PIVOT * max(eps**2, torch.finfo(gram.dtype).eps))
    is_regular &= ~may_have_run_off | (least_pivot > _LEAST_CURVATURE)
    rounding = (eps * lengths * x).square().sum(1)  # what rounding the parameters adds to the loss
    promises_nothing = torch.linalg.vecdot(slopes, step) / 2 <= math.sqrt(eps) * loss.abs() + rounding
    is_short = ((step * per_length).abs() <= _SHORT_STEP * x.abs()).all(1)
    return is_regular & promises_nothing & is_short


def _is_free(x: Tensor, gradient: Tensor, box: Box) -> Tensor:
    """Whether no bound holds a parameter."""
    return (box.lower < box.upper) & ~(box.binds(x, gradient) & (gradient != 0))


def finds_gauss_newton_step(survey: Survey, triangle: Tensor) -> Tensor:
    is_free = _is_free(survey.ends.x, survey.ends.gradient, survey.ends.box)
    _try_steps(survey, Quadratic.of_triangle(triangle, is_free, survey.landscape.eps), ~survey.has_vanished)
    return survey.has_found_lower


def verdicts(survey: Survey, triangle: Tensor | None) -> Tensor:
    """The code of each fit's status: `stalled` at a minimum, and `running` if the survey has found a lower point."""
    x = survey.ends.x
    is_free = _is_free(x, survey.ends.gradient, survey.ends.box)
    every = torch.ones(len(x), dtype=torch.bool, device="cpu")
    if triangle is None:
        return _by_walls(survey, is_free, every, None)

    model = Quadratic.of_triangle(triangle, is_free, survey.landscape.eps)
    _try_steps(survey, model, every)
    is_lower, has_vanished = survey.has_found_lower, survey.has_vanished
    is_lost = _has_lost_rank(survey, model, is_free, ~is_lower & (model.rank < is_free.sum(1)))
    is_lost |= _has_effect_elsewhere(survey, is_free & ~triangle[..., :-1].any(1) & ~is_lower[:, None])
    is_settled = (model.decrease() <= survey.allowed) & (has_vanished | ~is_lost)
    is_settled &= ~_has_run_off(survey, model, is_free, model.is_resolved | is_lost[:, None])
    is_settled &= ~_is_thrown_by_step(survey, model, triangle, is_settled & ~is_lower & ~has_vanished)
    is_open = ~is_lower & (~is_settled | (model.rank == 0))
    codes = torch.where(is_lower, code_of(Status.RUNNING), code_of(Status.STALLED))
    if is_open.any():
        codes = torch.where(is_open, _by_walls(survey, is_free, is_open, is_settled), codes)
    has_no_hold = is_lost | (model.leeway(survey.allowed, model.is_resolved) > x.abs()).any(1)
    return codes.masked_fill_(
        has_no_hold & (codes == code_of(Status.SEARCH_FAILED)), code_of(Status.SATURATED)
    )


def is_on_plateau(survey: Survey) -> Tensor:
    x, _, gradient, _, box = survey.ends
    return _along_axes(survey, _is_free(x, gradient, box))[2]


def has_lost_parameters(landscape: Landscape, ends: Ends) -> bool:
    """Whether one fit has parameters without any effect nearby, which have one elsewhere. It takes few probes."""
    x, loss, gradient, _, box = ends
    is_idle = _is_free(x, gradient, box) & (gradient.abs() * _sizes(x) < landscape.eps**2 * loss.abs())
    if not is_idle.any():
        return False
    survey = Survey(landscape, ends)
    nudge = is_idle * _SHORT_STEP * _sizes(x) * irregular(x.shape[1], x)
    _, rise, _ = survey.probe(nudge, torch.zeros(1, dtype=torch.long, device="cpu"))
    is_level = ~survey.has_vanished & (rise.abs() <= survey.noise)
    return bool(is_level and _has_effect_elsewhere(survey, is_idle))


def _sizes(x: Tensor) -> Tensor:
    return x.double().abs().where(x != 0, 1).clamp_min_(torch.finfo(torch.float64).tiny)


def _along_axes(survey: Survey, is_wanted: Tensor) -> tuple[Walls, Tensor, Tensor]:
    """The walls beside these parameters, which of them the loss does not use, and which fits are on a plateau."""
    sizes, (_, _, gradient, _, box) = _sizes(survey.ends.x), survey.ends
    axes = survey.walls(sizes.diag_embed(), _FARTHEST * sizes.reciprocal().clamp_min_(1), is_wanted)
    is_idle = is_wanted & ~axes.has_effect & (gradient == 0)
    has_flat_side = ((axes.flat_sides > 0) & ~is_idle).any(1) | _has_effect_elsewhere(survey, is_idle)
    has_no_data = is_idle.any(1) & (is_idle | (box.lower == box.upper)).all(1)
    return axes, is_idle, has_no_data | (has_flat_side & ~survey.has_vanished)


def _by_walls(survey: Survey, is_free: Tensor, is_open: Tensor, is_settled: Tensor | None) -> Tensor:
    """The codes, from the loss around the points. ``is_settled`` is what Gauss-Newton's model says, if there is one."""
    (x, _, gradient, start, _), has_vanished = survey.ends, survey.has_vanished
    axes, is_idle, has_plateau = _along_axes(survey, is_open[:, None] & is_free)
    model = Quadratic.of_walls(axes, gradient, is_free & ~is_idle, survey.landscape.eps)
    is_open = is_open & ~has_plateau
    _try_steps(survey, model, is_open)
    sizes = _sizes(x).maximum(axes.span.diagonal(0, 1, 2).abs())
    lines = model.directions / (model.directions.abs() / sizes[:, None]).amax(2, keepdim=True)
    curves_down = model.curvatures < -model.resolution  # a loss of zero may be that of a saddle
    is_weak = is_open[:, None] & torch.where(has_vanished[:, None], curves_down, ~model.is_resolved)
    valleys = survey.walls(lines.nan_to_num_(0, 0, 0), torch.ones_like(sizes), is_weak)

    # Redundant parameters lie in a curved valley too, and may have grown from a small start, but not to such a size.
    is_huge = x.abs() > _FAR_OFF * start.abs().clamp_min(1)
    moves_huge = ((lines.abs() > sizes[:, None] / 10) & is_huge[:, None]).any(2)
    has_run_off = (is_weak & moves_huge & (valleys.flat_sides < 2) & ~valleys.are_parabolas).any(1)
    is_minimum = ((model.decrease() <= survey.allowed) | has_vanished) & ~has_run_off
    if is_settled is not None:
        is_curved = model.curvatures > (_OVERRULING * model.resolution).clamp_min(_LEAST_CURVATURE)
        is_isolated = is_curved.all(1) & (axes.are_parabolas | ~is_free).all(1)
        is_minimum = is_settled | (is_minimum & is_isolated)
    codes = torch.full((len(x),), code_of(Status.SEARCH_FAILED), device="cpu")
    for status, applies in (  # a later one overrides an earlier
        (Status.SATURATED, has_run_off),
        (Status.STALLED, is_minimum),
        (Status.RUNNING, survey.has_found_lower),
        (Status.SATURATED, has_plateau),
    ):
        codes.masked_fill_(applies, code_of(status))
    return codes


def _try_steps(survey: Survey, model: Quadratic, is_wanted: Tensor) -> None:
    """Probe the model's step, with more and more damping, until the loss is lower or the promise is negligible."""
    damping = torch.zeros_like(model.resolution)
    weakest = model.curvatures.where(model.is_resolved, 1).amin(1, keepdim=True)
    for _ in range(_MOST_STEPS):
        is_worth_trying = is_wanted & (model.decrease(damping) > survey.negligible) & ~survey.has_vanished
        if not len(fits := (is_worth_trying & ~survey.has_found_lower).nonzero()[:, 0]):
            break
        survey.probe(model.step(damping)[fits], fits)
        damping = (_DAMPING_GROWTH * damping).maximum(weakest)


def _is_thrown_by_step(survey: Survey, model: Quadratic, triangle: Tensor, is_wanted: Tensor) -> Tensor:
    """Whether the model's step is long, and changes J. It is also long for a parameter that is next to zero."""
    x, step = survey.ends.x, model.step()
    is_thrown = is_wanted & (step.abs() > _SHORT_STEP * x.abs()).any(1)
    if len(fits := is_thrown.nonzero()[:, 0]):
        there = survey.landscape.triangle(survey.inside((x + step)[fits], fits), fits)
        before, after = (torch.linalg.vector_norm(each[..., :-1], dim=1) for each in (triangle[fits], there))
        is_thrown[fits] = ~torch.isclose(after, before, _SAME_COLUMN, 0).all(1)
    return is_thrown


def _has_grown(x: Tensor, start: Tensor) -> Tensor:
    return (x.abs() > _RUN_OFF * start.abs()) & (start != 0)


def _has_run_off(survey: Survey, model: Quadratic, is_free: Tensor, counts: Tensor) -> Tensor:
    """Whether a parameter has grown by far, into a valley in which the loss cannot tell its first digit.

    The valley must be far flatter than any at the start, where a linear model has the very same.
    """
    x, start = survey.ends.x, survey.ends.start
    is_suspect = (_has_grown(x, start) & (model.leeway(survey.allowed, counts) > x.abs() / 10)).any(1)
    if len(fits := is_suspect.nonzero()[:, 0]):
        triangle = survey.landscape.triangle(start[fits], fits)
        first = Quadratic.of_triangle(triangle, is_free[fits], survey.landscape.eps)
        flattest_at_first = first.curvatures.where(first.is_resolved, 1).amin(1)
        is_suspect[fits] = flattest_at_first > _RUN_OFF * model.curvatures.where(counts, 1).amin(1)[fits]
    return is_suspect


def _has_effect_elsewhere(survey: Survey, is_idle: Tensor) -> Tensor:
    """Whether parameters without any effect here have one when they are huge or tiny, as a lost peak's have."""
    has_effect, numbers = torch.zeros_like(is_idle[:, 0]), is_idle.cumsum(1) - 1
    # Each is made huge while any other stays, as a width must be beside its centre: they are split by binary digits.
    digits = [numbers >> place & 1 for place in range(int(numbers.max().clamp_min(0)).bit_length())]
    halves = [is_idle & (digit == side) for digit in digits for side in (0, 1)]
    for is_moved, value in [(is_idle, 1 / _HUGE), (is_idle, _HUGE), *((half, _HUGE) for half in halves)]:
        if len(fits := (is_moved.any(1) & ~has_effect).nonzero()[:, 0]):
            elsewhere = survey.inside(survey.ends.x.masked_fill(is_moved, value)[fits], fits)
            change = survey.landscape.evaluate(elsewhere, fits)[0] - survey.ends.loss[fits]
            has_effect[fits] = change.isfinite() & (change.abs() > survey.allowed[fits])
    return has_effect


def _has_lost_rank(survey: Survey, model: Quadratic, is_free: Tensor, is_wanted: Tensor) -> Tensor:
    """Whether J has a higher rank at the start, or at some other point. Otherwise the parameters are redundant."""
    x, is_lost = survey.ends.x, torch.zeros_like(is_wanted)
    shares = irregular(x.shape[1], x)
    for elsewhere in (
        survey.ends.start,
        x * _ELSEWHERE**shares,
        x / _ELSEWHERE**shares,
        shares.abs().expand_as(x),
    ):
        if not len(fits := (is_wanted & ~is_lost).nonzero()[:, 0]):
            break
        triangle = survey.landscape.triangle(survey.inside(elsewhere.where(is_free, x)[fits], fits), fits)
        there = Quadratic.of_triangle(triangle, is_free[fits], survey.landscape.eps)
        is_lost[fits] = (there.curvatures > _OVERRULING**2 * there.resolution).sum(1) > model.rank[fits]
    return is_lost
