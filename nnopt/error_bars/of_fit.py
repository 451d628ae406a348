"""The covariance of fitted parameters."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nnopt.classical.hessian import Hessian
from nnopt.core.closure.inspection import ClosureCache
from nnopt.core.devices import float64_device, in_float64, widest_float
from nnopt.core.evaluator import CurvatureEvaluator
from nnopt.core.flat import FlatView
from nnopt.core.memory import DEFAULT_BUDGET, require_memory
from nnopt.core.options import flag, positive
from nnopt.core.point import Point
from nnopt.core.ranks import Ranks
from nnopt.core.refusal import Refusal
from nnopt.core.warning import warn_user
from nnopt.error_bars.doubts import has_kink, is_a_mean, may_be_chi_square, other_parameters
from nnopt.error_bars.inverse import at_bounds, inverse_gram, rounding_of_triangle, with_infinities
from nnopt.error_bars.parameters import Parameters
from nnopt.least_squares.chooser import jacobians_of
from nnopt.least_squares.jacobian.interface import Jacobian
from nnopt.least_squares.loss.objective import ResidualCaller, ResidualObjective
from nnopt.least_squares.loss.reader import UnreadableLoss
from nnopt.least_squares.loss.reading import reading_mode
from nnopt.least_squares.loss.tally import Tally
from nnopt.least_squares.loss.terms import CONVEX, CROSS_ENTROPY, RESCALED, ROBUST, SQUARES, Dependence, Loss
from nnopt.least_squares.solvers.triangular import qr_triangle

_MATRICES = 8  # the triangle, a block of rows, their factorisation, the singular vectors and the result
_LISTED = 10  # the most places that a warning lists


def covariance(
    params: Any,
    closure: Callable[[], Any],
    *,
    absolute_sigma: bool = False,
    memory_budget: float = DEFAULT_BUDGET,
) -> Tensor:
    """The n × n covariance of the flattened parameters at their present values, which should be a fit's.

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
            negative log-likelihood as it stands. There is then no s².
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

    grads = [param.grad for param in parameters.tensors]
    try:
        for param in parameters.tensors:
            param.grad = None
        with torch.no_grad():
            is_fixed, is_active = at_bounds(parameters.box, flat.read())
            caller = ResidualCaller(closure, flat, ClosureCache(), parameters.tensors)
            objective = ResidualObjective(caller, flat, Ranks(None, flat.device), None, maximize=False)
            objective.unfuses = True
            with objective, CurvatureEvaluator(objective).closure_mode():
                inverse, is_undetermined = _covariance(
                    objective, is_absolute, is_fixed.to(float64_device(flat.device)), memory_budget
                )
    finally:
        for param, grad in zip(parameters.tensors, grads):
            param.grad = grad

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
            f"{_named(parameters.places[is_active])} are at a bound, where an error bar means little; they count as "
            "free, unless you fix them with equal bounds"
        )
    matrix = inverse.new_zeros(parameters.size, parameters.size)
    matrix[parameters.places[:, None], parameters.places] = inverse
    return matrix


def _named(places: Tensor) -> str:
    return (
        f"{len(places)} of the parameters (at {str(places[:_LISTED].tolist())[1:-1]} in the flattened order)"
    )


class _Fit:
    """What the closure's losses show.

    Attributes:
        triangle: R of the QR factorisation of [J | r], in float64.
        warnings: why the error bars may be wrong.
    """

    def __init__(self, flat: FlatView, is_absolute: bool, memory_budget: float) -> None:
        self._flat, self._is_absolute, self._memory_budget = flat, is_absolute, memory_budget
        self.triangle = torch.zeros(
            flat.size, flat.size + 1, dtype=torch.float64, device=float64_device(flat.device)
        )
        self.tally, self.has_kink = Tally(), False
        self.warnings: dict[str, None] = {}

    def add(self, loss: Loss) -> None:
        with reading_mode(self._flat.device):
            try:
                jacobians = list(jacobians_of(loss, self._flat))
            except UnreadableLoss:  # it may still be a likelihood
                jacobians = []
                self.tally.origins.add(CONVEX)
            for jacobian in jacobians:
                self._add_term(jacobian)
            self._note_others(loss, max((each.graph.term.scale.numel() for each in jacobians), default=0))
            if isinstance(loss, Tensor):
                may_have_kink = not self.tally.origins.isdisjoint({ROBUST, CONVEX})
                self.has_kink |= may_have_kink and has_kink(loss, Dependence(self._flat.params))
                if self._is_absolute:
                    self._note_doubtful_scale(loss)

    def _add_term(self, jacobian: Jacobian) -> None:
        """A residual that is zero, and stays so whatever the parameters do, is masked. It is no degree of freedom."""
        counted, unmasked = self.tally.residuals, 0
        self.tally.add(jacobian.graph.term)
        for block in jacobian.blocks(widest_float(self._flat.device), self._memory_budget, streaming=True):
            for rows in map(in_float64, block.augmented()):
                self.triangle = qr_triangle(self.triangle, rows)
                unmasked += int(rows.any(1).sum())
        self.tally.residuals = min(self.tally.residuals, counted + unmasked)

    def _note_others(self, loss: Loss, residuals: int) -> None:
        if others := other_parameters(loss, Dependence(self._flat.params), residuals):
            self.warnings[
                f"the loss also depends on other trainable tensors, one of shape {tuple(others[0].shape)}. They count "
                "as known, so if they were fitted, these error bars are too small; pass all the fitted parameters, "
                "and call requires_grad_(False) on the known ones"
            ] = None

    def _note_doubtful_scale(self, loss: Tensor) -> None:
        if may_be_chi_square(loss, Dependence(self._flat.params)):
            self.warnings[
                "with absolute_sigma, a loss is taken for a negative log-likelihood, which is χ²/2. If this one is χ² "
                "or its mean, the error bars are wrong; return the residuals (model - y) / sigma in its place"
            ] = None
        elif is_a_mean(loss):
            self.warnings[
                "with absolute_sigma, a loss is taken for the negative log-likelihood of all the data, and this one "
                "is a mean, which makes the error bars too large; sum it over the data"
            ] = None


def _covariance(
    objective: ResidualObjective, is_absolute: bool, is_fixed: Tensor, memory_budget: float
) -> tuple[Tensor, Tensor]:
    """The covariance of the trained parameters in float64, and which of them the data do not determine."""

    def linearized(x: Tensor) -> Point[_Fit]:
        """Its "gradient" is the sum of each column, which only shows whether all of them are finite."""
        fit = _Fit(objective.flat, is_absolute, memory_budget)
        x, loss = objective.run(x, fit.add)
        return Point(x, loss, fit.triangle[:, :-1].sum(0), known_curvature=fit)

    point = objective.examine_with_fallbacks(linearized, objective.start)
    if not point.finite:
        _refuse_non_finite()
    fit, tally, size = point.curvature, point.curvature.tally, objective.flat.size
    _refuse_without_agreed_covariance(fit, is_absolute, int((~is_fixed).sum()))
    root = fit.triangle[:size, :size]
    rounding = rounding_of_triangle(objective.eps, tally.residuals + tally.labels)
    if is_absolute and not tally.origins <= {SQUARES, CROSS_ENTROPY}:
        root, rounding = _root_of_hessian(objective, is_fixed), math.sqrt(objective.eps)

    inverse, rank, is_undetermined = inverse_gram(root, rounding, is_fixed)
    for warning in fit.warnings:
        warn_user(warning)
    return inverse if is_absolute else inverse * tally.dispersion(int(rank)), is_undetermined


def _refuse_non_finite() -> None:
    raise Refusal(
        "the loss or its derivatives are not finite at these parameters, so they have no covariance"
    )


def _refuse_without_agreed_covariance(fit: _Fit, is_absolute: bool, free_parameters: int) -> None:
    tally = fit.tally
    if fit.has_kink:
        raise Refusal(
            "an L1 or Huber loss, or another with a kink, has no agreed covariance; pass a closure that returns "
            "the residuals of the points that are no outliers, or bootstrap the fit"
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


def _root_of_hessian(objective: ResidualObjective, is_fixed: Tensor) -> Tensor:
    """For a likelihood, whose curvature LM only bounds from above. A negative curvature counts as none."""
    point = Hessian.examine(objective, objective.start, "matrix", "autograd")
    matrix = in_float64(point.curvature.dense(Point(point.x, point.loss)))  # over all weights, used or not
    if not matrix.masked_fill_(is_fixed | is_fixed[:, None], 0).isfinite().all():
        _refuse_non_finite()
    units = matrix.diagonal().abs().sqrt()
    values, vectors = torch.linalg.eigh((matrix / units / units[:, None]).nan_to_num_(0, 0, 0))
    return values.clamp_min_(0).sqrt_()[:, None] * vectors.T * units
