"""The covariance of fitted parameters."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor

from nnopt.classical.hessian import Hessian
from nnopt.core.closure.global_state import Scope, guarded, on_exit
from nnopt.core.closure.inspection import ClosureCache
from nnopt.core.devices import float64_device, in_float64
from nnopt.core.evaluator import CurvatureEvaluator
from nnopt.core.flat import irregular
from nnopt.core.memory import DEFAULT_BUDGET, require_memory
from nnopt.core.minimum.quadratic import Quadratic
from nnopt.core.options import flag, positive
from nnopt.core.point import Point
from nnopt.core.ranks import Ranks
from nnopt.core.refusal import Refusal
from nnopt.core.warning import warn_user
from nnopt.error_bars.fit import Fit
from nnopt.error_bars.inverse import at_bounds, inverse_gram, rounding_of_triangle, with_infinities
from nnopt.error_bars.model_state import refuse_if_random, refuse_running_statistics
from nnopt.error_bars.parameters import Parameters
from nnopt.least_squares.loss.objective import ResidualCaller, ResidualObjective
from nnopt.least_squares.loss.terms import CONVEX, CROSS_ENTROPY, RESCALED, ROBUST, SQUARES

_MATRICES = 8  # the triangle, a block of rows, their factorisation, the singular vectors and the result
# At the true parameters a step to the minimum gains about one variance for each of them. This many times that is far.
_FAR_RATIO = 10
_ROUNDING_MARGIN = 10  # times the rounding of the residuals, below which a gain is none
_SAME_VARIANCE = 0.02  # variances within this fraction of each other count as the same
_LISTED = 10  # the most places that a warning lists


@guarded
def covariance(
    params: Any,
    closure: Callable[[], Any],
    *,
    absolute_sigma: bool = False,
    memory_budget: float = DEFAULT_BUDGET,
) -> Tensor:
    """The n × n covariance of the flattened parameters at their present values, which must be a fit's.

    For squares it is s²(JᵀJ)⁻¹ with s² = ‖r‖²/(m − n), as from SciPy's ``curve_fit``. For cross-entropy it is the
    inverse Gauss-Newton matrix of the summed loss. A mean and a sum give the same. A parameter that the data do not
    determine gets ``inf`` and a warning, and a frozen or fixed one gets 0. The weights and ``.grad`` stay as they are.

    >>> mean, samples = torch.tensor([2.0], requires_grad=True), torch.tensor([1.0, 2.0, 3.0])
    >>> covariance([mean], lambda: mean - samples)
    tensor([[0.3333]])

    Args:
        params: all the fitted parameters, or groups of them with their ``bounds``.
        closure: any that `LevenbergMarquardt` takes, or with ``absolute_sigma`` any smooth one.
        absolute_sigma: whether residuals are already divided by their standard deviations, or a scalar loss is a
            negative log-likelihood, summed over the data. There is then no s².
        memory_budget: the bytes that it may take.
    """
    parameters = Parameters(params, "covariance")
    if not callable(closure):
        raise TypeError("covariance needs the closure of the fit, which computes its residuals or its loss")
    is_absolute, flat = flag("absolute_sigma", absolute_sigma), parameters.trained
    require_memory(
        _MATRICES * parameters.size**2 * torch.float64.itemsize,
        positive("memory_budget", memory_budget),
        f"the covariance of {parameters.size:,} parameters",
        "fit a model with fewer",
    )

    for param in parameters.tensors:
        on_exit(partial(setattr, param, "grad", param.grad))
        param.grad = None
    is_fixed, is_active = at_bounds(parameters.box, flat.read())
    caller = ResidualCaller(closure, flat, ClosureCache(warns_of_strays=False), parameters.tensors)
    objective = ResidualObjective(caller, flat, Ranks(None, flat.device), None, False, parameters.box)
    on_exit(partial(objective.move, objective.start))
    objective.unfuses, objective.replays = True, False
    objective.prepare()
    CurvatureEvaluator(objective).prepare()
    refuse_running_statistics()
    inverse, is_undetermined = _covariance(
        objective, is_absolute, is_fixed.to(float64_device(flat.device)), memory_budget
    )

    inverse, is_infinite = with_infinities(
        inverse.to(flat.dtype).to(flat.device), is_undetermined.to(flat.device), is_fixed
    )
    if is_infinite.any():
        warn_user(
            f"the data do not determine {_named(parameters.places[is_infinite])}, so their covariance is inf; "
            "fix some of them, add data that tell them apart, or fit in float64"
        )
    if is_active.any():
        warn_user(
            f"{_named(parameters.places[is_active])} are at a bound. They count as free, as in SciPy; to hold them "
            "there, fix them with equal bounds"
        )
    matrix = inverse.new_zeros(parameters.size, parameters.size)
    matrix[parameters.places[:, None], parameters.places] = inverse
    return matrix


def _named(places: Tensor) -> str:
    return (
        f"{len(places)} of the parameters (at {str(places[:_LISTED].tolist())[1:-1]} in the flattened order)"
    )


def _covariance(
    objective: ResidualObjective, is_absolute: bool, is_fixed: Tensor, memory_budget: float
) -> tuple[Tensor, Tensor]:
    """The covariance of the trained parameters in float64, and which of them the data do not determine."""

    def linearized(x: Tensor) -> Point[Fit]:
        fit = Fit(objective.flat, is_absolute, memory_budget)
        with Scope():
            fit.watch_derivatives()
            x, loss = objective.run(x, fit.add)
        # The sums of the columns show whether all of them are finite, which a gradient need not.
        return Point(x, loss, fit.triangle.matrix[:, :-1].sum(0), known_curvature=fit)

    point = objective.examine_with_fallbacks(linearized, objective.start)
    if not point.finite:
        _refuse_non_finite()
    losses = torch.tensor(
        [point.loss, objective.run(point.x, lambda loss: None)[1]], dtype=torch.float64, device="cpu"
    )
    refuse_if_random(losses[0], losses[1], objective.eps)
    fit, tally = point.curvature, point.curvature.tally
    _refuse_without_agreed_covariance(fit, is_absolute, int((~is_fixed).sum()))
    if is_absolute and not tally.origins <= {SQUARES, CROSS_ENTROPY}:
        return _inverse_hessian(objective, fit, is_fixed)

    rounding = rounding_of_triangle(objective.eps, tally.residuals + tally.labels)
    inverse, rank, is_undetermined = inverse_gram(fit.triangle.matrix[:, :-1], rounding, is_fixed)
    if (step := _step_to_far_minimum(objective, fit, int(rank))) is not None:
        if not is_absolute:
            _refuse_without_minimum()
        # Without s², the covariance of a linear model is the same everywhere.
        there = linearized(point.x + step).curvature.triangle.matrix[:, :-1].nan_to_num(0, 0, 0)
        if not torch.allclose(
            inverse.diagonal(), inverse_gram(there, rounding, is_fixed)[0].diagonal(), _SAME_VARIANCE, 0
        ):
            _refuse_without_minimum()
    return inverse if is_absolute else inverse * tally.dispersion(int(rank)), is_undetermined


def _step_to_far_minimum(objective: ResidualObjective, fit: Fit, rank: int) -> Tensor | None:
    """Gauss-Newton's step, if it would gain far more than noise in the data explains, by Fisher's F ratio."""
    x, tally, triangle = objective.start, fit.tally, fit.triangle.matrix
    is_free = torch.ones_like(x, dtype=torch.bool)
    if objective.box is not None:
        is_free = ~objective.box.binds(x, fit.triangle.gradient.to(x))
    model = Quadratic.of_triangle(triangle[None], is_free.to(triangle.device)[None], objective.eps)
    gain = 2 * model.decrease().item()
    rounding = (
        (_ROUNDING_MARGIN * objective.eps * triangle[:, :-1] * x.to(triangle.device)).square().sum().item()
    )
    if tally.labels:
        noise = tally.dispersion(rank)
    else:
        noise = max(tally.residual_square - gain, 0) / max(tally.residuals - rank, 1)
    return model.step()[0].to(x) if gain > _FAR_RATIO * rank * noise + rounding else None


def _inverse_hessian(objective: ResidualObjective, fit: Fit, is_fixed: Tensor) -> tuple[Tensor, Tensor]:
    """For a likelihood, whose curvature LM only bounds from above."""
    x = objective.start
    if fit.is_at_zero_of_abs:  # autograd takes the slope of |z| there to be 0, and loses that curvature
        x = x + objective.flat.eps * irregular(len(x), x) * x.abs().where(x != 0, objective.flat.eps)
    point = Hessian.examine(objective, x, "matrix", "autograd")
    matrix = in_float64(point.curvature.dense(Point(point.x, point.loss)))  # over all weights, used or not
    if not matrix.masked_fill_(is_fixed | is_fixed[:, None], 0).isfinite().all():
        _refuse_non_finite()
    units = matrix.diagonal().abs().sqrt()
    values, vectors = torch.linalg.eigh((matrix / units / units[:, None]).nan_to_num_(0, 0, 0))
    root = values.clamp_min(0).sqrt_()[:, None] * vectors.T * units
    inverse, rank, is_undetermined = inverse_gram(root, math.sqrt(objective.eps), is_fixed)
    gradient = in_float64(point.projected_gradient)
    if gradient @ inverse @ gradient > _FAR_RATIO * rank:
        _refuse_without_minimum()
    return inverse, is_undetermined


def _refuse_without_minimum() -> NoReturn:
    raise Refusal(
        "these parameters are many standard errors away from a minimum of this loss, so they have no error bars; fit "
        "until the status is stalled or converged, pass the same bounds, and put any weight decay into the loss"
    )


def _refuse_non_finite() -> NoReturn:
    raise Refusal(
        "the loss or its derivatives are not finite at these parameters, so they have no covariance"
    )


def _refuse_without_agreed_covariance(fit: Fit, is_absolute: bool, free_parameters: int) -> None:
    tally = fit.tally
    if fit.has_kink:
        raise Refusal(
            "an L1 or Huber loss, or another with a kink, has no agreed covariance; pass a closure that returns "
            "the residuals of the points that are no outliers, or bootstrap the fit"
        )
    if fit.left_out:
        raise Refusal(
            "the loss also depends on trainable tensors that are left out, one of shape "
            f"{tuple(fit.left_out[0].shape)}, and the error bars must allow for all that were fitted; pass those too, "
            "and call requires_grad_(False) on any that are known"
        )
    if fit.false_likelihood:
        raise Refusal(
            "with absolute_sigma, a loss must be the negative log-likelihood, summed over the data, and this one is "
            f"{fit.false_likelihood}; return the residuals (model - y) / sigma, or -log_prob(y).sum() with no factor"
        )
    if is_absolute:
        return
    if others := sorted(tally.origins - {SQUARES, RESCALED, CROSS_ENTROPY}):
        raise Refusal(
            f"this loss has {CONVEX if others[0] == ROBUST else others[0]}, and so no agreed s²; if it is a "
            "negative log-likelihood, sum it over the data and pass absolute_sigma=True"
        )
    if not tally.labels and tally.residuals <= free_parameters:
        raise Refusal(
            f"there are {tally.residuals:.0f} residuals for {free_parameters} parameters, which leaves no degree of "
            "freedom for s²; add data, or divide the residuals by their standard deviations and pass "
            "absolute_sigma=True"
        )
