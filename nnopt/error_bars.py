"""The covariance of fitted parameters."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nnopt.classical.hessian import Hessian
from nnopt.core.closure.inspection import ClosureCache
from nnopt.core.evaluator import CurvatureEvaluator
from nnopt.core.flat import FlatView
from nnopt.core.memory import DEFAULT_BUDGET, require_memory
from nnopt.core.options import flag, positive
from nnopt.core.point import Point
from nnopt.core.ranks import Ranks
from nnopt.core.refusal import Refusal
from nnopt.core.warning import warn_user
from nnopt.least_squares.chooser import jacobians_of
from nnopt.least_squares.loss.objective import ResidualCaller, ResidualObjective
from nnopt.least_squares.loss.reading import reading_mode
from nnopt.least_squares.loss.tally import Tally
from nnopt.least_squares.loss.terms import CONVEX, CROSS_ENTROPY, RESCALED, ROBUST, SQUARES, Loss
from nnopt.least_squares.solvers.qr import triangle_with

_MATRICES = 8  # the triangle, a block of rows, their factorisation, the singular vectors and the result
_ROUNDING_MARGIN = 10  # times the rounding of J, below which a singular value counts as zero


class _Fit(NamedTuple):
    triangle: Tensor
    """R of the QR factorisation of J, in float64."""
    tally: Tally


def covariance(
    params: Iterable[Tensor],
    closure: Callable[[], Any],
    *,
    absolute_sigma: bool = False,
    memory_budget: float = DEFAULT_BUDGET,
) -> Tensor:
    """The n × n covariance of the flattened parameters at their present values, which should be a fit's.

    For squares it is s²(JᵀJ)⁻¹ with s² = ‖r‖²/(m − n), as from SciPy's ``curve_fit``. For cross-entropy it is the
    inverse Gauss-Newton matrix of the summed loss. A mean and a sum give the same. A parameter that the data do not
    determine gets ``inf`` and a warning, and a frozen one gets 0. The weights and ``.grad`` stay as they are.

    Args:
        closure: any that `LevenbergMarquardt` takes.
        absolute_sigma: whether residuals are already divided by their standard deviations, or a scalar loss is a
            negative log-likelihood as it stands. There is then no s².
        memory_budget: the bytes that it may take.
    """
    listed = [params] if isinstance(params, Tensor) else list(params)
    if not listed or not all(isinstance(param, Tensor) for param in listed):
        raise TypeError("covariance needs the fitted tensors, as in covariance(model.parameters(), closure)")
    listed = list(dict.fromkeys(listed))
    if not callable(closure):
        raise TypeError("covariance needs the closure of the fit, which computes its residuals or its loss")
    flag("absolute_sigma", absolute_sigma)
    whole = FlatView(listed)
    needed, what = (
        _MATRICES * whole.size**2 * torch.float64.itemsize,
        f"the covariance of {whole.size:,} parameters",
    )
    require_memory(needed, positive("memory_budget", memory_budget), what, "pass only some of them")

    flat, grads = (
        FlatView([param for param in listed if param.requires_grad]),
        [param.grad for param in listed],
    )
    try:
        for param in listed:
            param.grad = None
        with torch.no_grad():
            caller = ResidualCaller(closure, flat, ClosureCache(), listed)
            objective = ResidualObjective(caller, flat, Ranks(None, flat.device), None, maximize=False)
            objective.unfuses = True
            with objective, CurvatureEvaluator(objective).closure_mode():
                trained = _covariance(objective, absolute_sigma, memory_budget)
    finally:
        for param, grad in zip(listed, grads):
            param.grad = grad

    if (mask := whole.mask([param.requires_grad for param in listed])) is None:
        return trained.to(flat.dtype)
    places, matrix = mask.nonzero()[:, 0], mask.new_zeros(whole.size, whole.size)
    matrix[places[:, None], places] = trained.to(matrix)
    return matrix


def _covariance(objective: ResidualObjective, absolute_sigma: bool, memory_budget: float) -> Tensor:
    point = objective.examine_with_fallbacks(
        lambda x: _linearized(objective, x, memory_budget), objective.start
    )
    if not point.finite:
        raise Refusal(
            "the loss or its Jacobian is not finite at these parameters, so they have no covariance"
        )
    triangle, tally = point.curvature
    _refuse_without_agreed_covariance(tally, absolute_sigma, objective.flat.size)
    rounding = max(objective.eps, torch.finfo(torch.float64).eps * math.sqrt(tally.residuals + tally.labels))
    if absolute_sigma and not tally.origins <= {SQUARES, CROSS_ENTROPY, CONVEX}:
        triangle, rounding = _root_of_hessian(objective), math.sqrt(objective.eps)

    inverse, rank, is_undetermined = _inverse_gram(triangle, rounding)
    if not absolute_sigma:
        inverse *= tally.dispersion(rank)
    if is_undetermined.any():
        places = is_undetermined.nonzero()[:, 0].tolist()
        warn_user(
            f"the data do not determine {len(places)} of the parameters (at {str(places[:10])[1:-1]} in the flattened "
            "order), so their covariance is inf; fix some of them, or add data that tell them apart"
        )
    return inverse.masked_fill_(is_undetermined | is_undetermined[:, None], math.inf)


def _linearized(objective: ResidualObjective, x: Tensor, memory_budget: float) -> Point[_Fit]:
    """Its "gradient" is the sum of each column, which only shows whether all of them are finite."""
    flat, tally = objective.flat, Tally()
    triangle = torch.zeros(flat.size, flat.size + 1, dtype=torch.float64, device=flat.device)

    def add(loss: Loss) -> None:
        nonlocal triangle
        with reading_mode(flat.device):
            for jacobian in jacobians_of(loss, flat):
                tally.add(jacobian.graph.term)
                for block in jacobian.blocks(torch.float64, memory_budget, streaming=True):
                    triangle = triangle_with(triangle, block)

    x, loss = objective.run(x, add)
    triangle = triangle[: flat.size, : flat.size]  # without the residuals' column
    return Point(x, loss, triangle.sum(0), known_curvature=_Fit(triangle, tally))


def _refuse_without_agreed_covariance(tally: Tally, absolute_sigma: bool, weights: int) -> None:
    if ROBUST in tally.origins:
        raise Refusal(
            "an L1 or Huber loss, or a sum of norms, has no agreed covariance; pass a closure that returns the "
            "residuals of the points that are no outliers, or bootstrap the fit"
        )
    if absolute_sigma:
        return
    if others := sorted(tally.origins - {SQUARES, RESCALED, CROSS_ENTROPY}):
        raise Refusal(
            f"this loss has {others[0]}, and so no agreed s²; if it is a negative log-likelihood, sum it over the "
            "data and pass absolute_sigma=True"
        )
    if tally.labels:
        return
    if tally.residuals <= weights:
        raise Refusal(
            f"there are {tally.residuals:.0f} residuals for {weights} parameters, which leaves no degree of freedom "
            "for s²; add data, or divide the residuals by their standard deviations and pass absolute_sigma=True"
        )


def _root_of_hessian(objective: ResidualObjective) -> Tensor:
    """For a likelihood with concave parts, whose curvature LM only bounds from above."""
    point = Hessian.examine(objective, objective.start, "matrix", "autograd")
    matrix = point.curvature.dense(Point(point.x, point.loss)).double()  # over all weights, used or not
    units = matrix.diagonal().abs().sqrt()
    values, vectors = torch.linalg.eigh((matrix / units / units[:, None]).nan_to_num_(0))
    return values.clamp_min_(0).sqrt_()[:, None] * vectors.T * units


def _inverse_gram(root: Tensor, rounding: float) -> tuple[Tensor, int, Tensor]:
    """The pseudo-inverse of rootᵀroot, its rank, and which parameters have a part in its null space.

    The columns are first scaled to one length, so that the parameters' units play no part.
    """
    lengths = torch.linalg.vector_norm(root, dim=0)
    lengths = lengths.masked_fill_(lengths == 0, 1)
    _, values, vectors = torch.linalg.svd(root / lengths)
    is_kept = values > _ROUNDING_MARGIN * rounding * values[0]
    is_undetermined = torch.linalg.vector_norm(vectors[~is_kept], dim=0) > math.sqrt(rounding)
    half = vectors[is_kept] / values[is_kept, None] / lengths
    return half.T @ half, int(is_kept.sum()), is_undetermined
