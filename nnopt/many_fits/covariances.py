"""The covariances of a batch of fits, by the rules of `nnopt.covariance`."""

import math

import torch
from torch import Tensor

from nnopt.core.devices import in_float64
from nnopt.error_bars.inverse import at_bounds, inverse_gram, rounding_of_triangle, with_infinities
from nnopt.error_bars.points import with_origin_points
from nnopt.many_fits.jacobians import Jacobians
from nnopt.many_fits.problem import Problem


def covariances(
    problem: Problem,
    jacobians: Jacobians,
    fits: Tensor,
    x: Tensor,
    loss: Tensor,
    is_minimum: Tensor,
    is_absolute: bool,
) -> tuple[Tensor, dict[str, Tensor]]:
    """The covariances at x, where the fits had this loss. And for each warning, the fits to which it applies."""
    augmented, eps = in_float64(jacobians(x, fits)), jacobians.eps
    x, loss, is_minimum, is_fixed, is_active = (
        each.to(augmented.device) for each in (x, loss, is_minimum, *at_bounds(problem.box_of(fits), x))
    )
    square = augmented[:, -1].square().sum(1)
    signal = torch.linalg.vecdot(augmented[:, :-1].square().sum(2), x.double().square())
    is_same = (square - 2 * loss).abs() <= math.sqrt(eps) * square + eps * signal
    is_sound = is_minimum & is_same
    residuals = augmented.masked_fill_(~is_sound[:, None, None], 0).any(1).sum(1)
    if not is_absolute and (residuals[is_sound] < jacobians.residuals).any():  # some rows are zero
        measured = jacobians.measured_points(x.to(fits.device), fits)
        residuals = with_origin_points(residuals, measured.to(residuals.device))

    triangle = torch.linalg.qr(augmented[:, :-1].mT, mode="r").R
    rounding = rounding_of_triangle(eps, jacobians.residuals)
    inverse, rank, is_undetermined = inverse_gram(triangle, rounding, is_fixed)
    has_freedom = (residuals > rank) | is_absolute
    if not is_absolute:
        inverse *= (square / (residuals - rank))[:, None, None]
    inverse, is_undetermined = with_infinities(inverse.to(x.dtype), is_undetermined, is_fixed)
    is_given = is_sound & has_freedom
    return inverse.masked_fill_(~is_given[:, None, None], math.nan).to(fits.device), {
        "the data or the parameters have changed since the fit, so the covariance is NaN": is_minimum
        & ~is_same,
        "no degree of freedom is left for s², so the covariance is NaN": is_sound & ~has_freedom,
        "the data do not determine some parameters, whose covariance is inf": is_given
        & is_undetermined.any(1),
        "a parameter is at its bound, and counts as free": is_sound & is_active.any(1),
    }
