"""Why fits have ended, by the test of a minimum that the closure methods use too."""

import torch
from torch import Tensor

from nnopt.core.box import Box
from nnopt.core.devices import in_float64
from nnopt.core.flat import is_small_fit
from nnopt.core.minimum.plateau import DEAD_SHARE
from nnopt.core.minimum.survey import Ends, Survey, descent_in_own_units
from nnopt.core.minimum.verdict import is_plain_minimum, verdicts
from nnopt.core.status import Status, code_of
from nnopt.many_fits.iteration import Pool, is_finite
from nnopt.many_fits.jacobians import Jacobians
from nnopt.many_fits.problem import Problem

IN_DOUBT = -1
"""The code of a fit that has come to rest, and has yet to be surveyed."""


def first_verdicts(pool: Pool, problem: Problem, is_at_rest: Tensor, eps: float) -> Tensor:
    """The codes that take no further call of the function. Fits that are not at rest have run out of iterations."""
    box = problem.box_of(pool.fits)
    is_minimum = is_plain_minimum(pool.x, problem.start_of(pool.fits), pool.loss, pool.gram, box, eps)
    codes = torch.where(is_minimum, _codes_of_minima(pool.x, pool.gradient, box), IN_DOUBT)
    codes.masked_fill_(~is_at_rest, code_of(Status.RUNNING))
    return codes.masked_fill_(~is_finite(pool), code_of(Status.NON_FINITE))


def _codes_of_minima(x: Tensor, gradient: Tensor, box: Box | None) -> Tensor:
    has_slope = _projected(x, gradient, box).any(1)
    return torch.where(has_slope, code_of(Status.STALLED), code_of(Status.CONVERGED))


def _projected(x: Tensor, gradient: Tensor, box: Box | None) -> Tensor:
    return gradient if box is None else gradient.masked_fill(box.binds(x, gradient), 0)


def surveyed(
    problem: Problem, jacobians: Jacobians, capacity: int, fits: Tensor, x: Tensor
) -> tuple[Tensor, Tensor]:
    """The codes of fits that were in doubt, and the lower points of those that are ``running``."""
    landscape, places = _Fits(jacobians, capacity, fits), torch.arange(len(fits), device="cpu")
    sides = problem.box_of(fits) or Box.unbounded(x)
    x, start, lower, upper = (each.cpu() for each in (x, problem.start_of(fits), *sides))
    ends = Ends(x, *landscape.evaluate(x, places), start, Box(lower, upper))
    if is_small_fit([*problem.shapes.values()]):
        survey = Survey(landscape, ends)
        codes, lowest = verdicts(survey, landscape.triangle(x, places)), survey.lowest_x
    else:
        codes, lowest = _of_networks(landscape, ends)
    codes = torch.where(codes == code_of(Status.STALLED), _codes_of_minima(x, ends.gradient, ends.box), codes)
    return codes.to(fits.device), lowest.to(fits.device)


def _of_networks(landscape: "_Fits", ends: Ends) -> tuple[Tensor, Tensor]:
    """As by a closure method, a network is surveyed along its gradient. It is saturated if half of its weights are."""
    line, ones = _AlongDescent(landscape, ends), torch.ones_like(ends.x[:, :1])
    slopes = torch.linalg.vecdot(ends.gradient, line.steps)[:, None]
    survey = Survey(line, Ends(ones, ends.loss, slopes, ones, Box.unbounded(ones)))
    codes, places = verdicts(survey, None), torch.arange(len(ones), device="cpu")
    effects = (
        landscape.triangle(ends.x, places)[..., :-1].square().sum(1) * ends.x.abs().clamp_min(1).square()
    )
    is_dead = (effects <= landscape.eps * ends.loss[:, None]) & (ends.box.lower < ends.box.upper)
    codes.masked_fill_(
        (is_dead.double().mean(1) >= DEAD_SHARE) & ~survey.has_vanished, code_of(Status.SATURATED)
    )
    return codes, line.weights(survey.lowest_x, places)


class _Fits:
    """The `Landscape` of some fits. It works on as many points at once as the budget allows."""

    def __init__(self, jacobians: Jacobians, capacity: int, fits: Tensor) -> None:
        self._jacobians, self._capacity, self._fits = jacobians, capacity, fits
        self.eps = jacobians.eps

    def _augmented(self, x: Tensor, places: Tensor) -> Tensor:
        device = self._fits.device
        return in_float64(self._jacobians(x.to(device), self._fits[places.to(device)]))

    def evaluate(self, x: Tensor, fits: Tensor) -> tuple[Tensor, Tensor]:
        parts = map(self._augmented, x.split(self._capacity), fits.split(self._capacity))
        products = torch.cat([torch.linalg.vecdot(part, part[:, -1:]) for part in parts]).cpu()
        return products[:, -1] / 2, products[:, :-1]

    def triangle(self, x: Tensor, fits: Tensor) -> Tensor:
        augmented, size = self._augmented(x, fits).mT, x.shape[1]
        augmented = torch.nn.functional.pad(augmented, (0, 0, 0, max(size - augmented.shape[1], 0)))
        return torch.linalg.qr(augmented, mode="r").R[:, :size].cpu()


class _AlongDescent:
    """The `Landscape` of some fits in the one coordinate z of x + (z − 1)·step."""

    def __init__(self, landscape: _Fits, ends: Ends) -> None:
        self._landscape, self._ends, self.eps = landscape, ends, landscape.eps
        gradient = _projected(ends.x, ends.gradient, ends.box)
        self.steps = torch.mul(*descent_in_own_units(ends.x.double(), gradient))

    def weights(self, z: Tensor, fits: Tensor) -> Tensor:
        x, (lower, upper) = self._ends.x, self._ends.box
        return (x[fits] + (z - 1) * self.steps[fits]).to(x).clamp(lower[fits], upper[fits])

    def evaluate(self, x: Tensor, fits: Tensor) -> tuple[Tensor, Tensor]:
        loss, gradient = self._landscape.evaluate(self.weights(x, fits), fits)
        return loss, torch.linalg.vecdot(gradient, self.steps[fits])[:, None]

    def triangle(self, x: Tensor, fits: Tensor) -> Tensor:
        raise TypeError("a network is surveyed without its Jacobian")
