"""Look at the loss around the points at which a batch of fits has come to rest.

Every tensor has a row for each fit. Lengths are relative to the parameters, so that their units play no part.
"""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from nnopt.core.box import Box
from nnopt.core.flat import irregular

_GROWTH = 8  # from one probe to the next. A power of two, so that one probe lands exactly on zero
_MOST_PROBES = 30  # in one direction. They span the distance from float64's rounding to the farthest
_LONGEST_JITTER = 0.01  # a loss that ignores this share of each parameter is flat, and not coarse
_CLEAR = 30  # a change of this many times the noise is none of it
_CUBIC_SHARE = 0.1  # a probe is too long for a curvature if the trapezoid rule misses its rise by this share
_LEAST_STEEPNESS = 0.9  # a wall is convex, so at its top it is at least as steep as on average


class Landscape(Protocol):
    """The losses of the fits. Its arguments and results are on the CPU, and the results in float64."""

    eps: float
    """The relative precision of a loss."""

    def evaluate(self, x: Tensor, fits: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and the gradient at each row of x, for the fit that has this place in the batch."""

    def triangle(self, x: Tensor, fits: Tensor) -> Tensor:
        """R of the QR factorisation of [J | r], without its last row. Only least squares are asked for it."""


class Ends(NamedTuple):
    """Where the fits have come to rest, and where they began."""

    x: Tensor
    loss: Tensor
    gradient: Tensor
    start: Tensor
    box: Box


def descent_in_own_units(x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The sizes of the parameters, and steepest descent in those units, up to 1. Without a slope, any direction."""
    sizes, steepest = x.abs().where(x != 0, 1), gradient.abs().amax(-1, keepdim=True)
    descent = torch.where(steepest > 0, -gradient / steepest * sizes, irregular(x.shape[-1], x))
    return sizes, descent / descent.abs().amax(-1, keepdim=True)


class Walls(NamedTuple):
    """What lies along some lines through each point. The first dimensions are the fit and the line."""

    has_effect: Tensor
    """Whether the loss changes anywhere along the line."""
    flat_sides: Tensor
    """On how many of the line's two sides the loss has no wall: it never changes, or only steps to another level."""
    are_parabolas: Tensor
    """Whether both walls are, and so show a curvature. Where a line leaves a curved valley, they are steeper."""
    span: Tensor
    change_of_gradient: Tensor
    """The step from the last probe on one side to that on the other, and what it does to the gradient."""


class _Look(NamedTuple):
    """What one probe along a line has shown."""

    step: Tensor
    change_of_gradient: Tensor
    is_inside: Tensor
    """Whether no bound was in the way."""
    is_level: Tensor
    """Whether neither the loss nor its curvature shows yet."""
    falls_on: Tensor
    levels_off: Tensor
    """Whether the loss has risen, but only to another level."""
    is_too_long: Tensor
    """Whether the loss is far from a parabola over this length."""
    is_idle_overflow: Tensor
    """Whether the loss is not finite, although it has no slope. A term that is multiplied by zero may overflow."""
    is_parabola: Tensor


class Survey:
    """Probes the loss, and remembers the lowest point that it has seen for each fit.

    Attributes:
        noise: how much rounding changes the loss.
        negligible: the decrease for which no fit goes on.
        allowed: the decrease that a model may promise at a minimum, where no step can show it.
        has_vanished: whether the loss is zero but for rounding.
    """

    def __init__(self, landscape: Landscape, ends: Ends) -> None:
        self.landscape, self.ends = landscape, ends
        self.lowest_x, self._lowest_loss = ends.x.clone(), ends.loss.clone()
        self.noise = self._measured_noise()
        half_digits = math.sqrt(landscape.eps) * ends.loss.abs()
        limits = torch.finfo(ends.x.dtype)
        rounding = _CLEAR * self.noise + limits.tiny / limits.eps
        self.negligible, self.allowed = half_digits + 2 * self.noise, half_digits + rounding
        self.has_vanished = ends.loss.abs() <= rounding

    @property
    def has_found_lower(self) -> Tensor:
        return self._lowest_loss < torch.where(
            self.has_vanished, -self.allowed, self.ends.loss - self.negligible
        )

    def inside(self, x: Tensor, fits: Tensor) -> Tensor:
        return x.to(self.ends.x.dtype).clamp(self.ends.box.lower[fits], self.ends.box.upper[fits])

    def probe(self, steps: Tensor, fits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The steps as the dtype and the bounds let them be taken, the rise of the loss, and the gradient there."""
        x = self.inside(self.ends.x[fits] + steps, fits)
        loss, gradient = self.landscape.evaluate(x, fits)
        loss = loss.where(loss.isfinite(), math.inf)
        usable = loss.where(gradient.isfinite().all(1), math.inf)
        self._lowest_loss.scatter_reduce_(0, fits, usable, "amin")
        is_lowest = usable == self._lowest_loss[fits]
        rows = torch.full_like(self._lowest_loss, -1, dtype=torch.long)
        rows.scatter_reduce_(0, fits[is_lowest], is_lowest.nonzero()[:, 0], "amax")
        self.lowest_x[rows >= 0] = x[rows[rows >= 0]]
        return x.double() - self.ends.x[fits], loss - self.ends.loss[fits], gradient

    def _measured_noise(self) -> Tensor:
        """Move the parameters just enough to change the loss, and see by how much it departs from its slope.

        The lower half of the four changes counts, since the loss may have a jump on one side.
        """
        x, loss, gradient = self.ends[:3]
        signs = irregular(2 * x.shape[1], loss).sign().view(2, 1, -1)
        signs, noise = torch.cat([signs, -signs]), self.landscape.eps * loss.abs()
        fits, jitter = torch.arange(len(x), device="cpu"), 2 * torch.finfo(x.dtype).eps
        while len(fits) and jitter < _LONGEST_JITTER:
            repeated = fits.repeat(len(signs))
            steps, rises, _ = self.probe((jitter * signs * x[fits]).flatten(0, 1), repeated)
            departures = (rises - torch.linalg.vecdot(gradient[repeated], steps)).abs().nan_to_num_(0, 0)
            has_changed = rises.view(len(signs), -1).abs().median(0).values > 0
            found = departures.view(len(signs), -1).median(0).values
            noise[fits] = torch.where(has_changed, found.maximum(noise[fits]), noise[fits])
            fits, jitter = fits[~has_changed], jitter * _GROWTH
        return noise

    def walls(self, lines: Tensor, farthest: Tensor, is_wanted: Tensor) -> Walls:
        """Go both ways along each line that is wanted, until the loss clearly rises, or a bound is in the way.

        A line is a step of about the parameters' size, and ``farthest`` the greatest multiple of it that is tried.
        """
        sides = torch.stack([lines, -lines], 2)
        steps, changes = torch.zeros_like(sides), torch.zeros_like(sides)
        is_flat, has_effect, is_parabola = torch.zeros(3, *sides.shape[:3], dtype=torch.bool, device="cpu")
        places = is_wanted[..., None].expand_as(is_flat).nonzero()
        first = _GROWTH ** round(math.log(self.landscape.eps, _GROWTH) / 3)  # as for a central difference
        lengths = sides.new_full((len(places),), first)
        has_grown = has_shrunk = torch.zeros_like(lengths, dtype=torch.bool)
        for _ in range(_MOST_PROBES):
            if not len(places):
                break
            place = fits, line, _ = places.unbind(1)
            look = self._look(lengths[:, None] * sides[place], fits)
            counts = ~(has_shrunk & look.is_level)  # otherwise the last probe, though long, has shown more
            kept = places[counts].unbind(1)
            steps[kept], changes[kept] = look.step[counts], look.change_of_gradient[counts]
            is_parabola[kept] = look.is_parabola[counts]
            has_effect[place] |= ~(look.is_level | (look.is_idle_overflow & has_grown))
            is_last = lengths >= farthest[fits, line]
            is_flat[place] = (
                (look.is_level & look.is_inside & is_last)
                | look.levels_off
                | (look.is_idle_overflow & has_grown)
            )

            grows = (look.is_level | look.falls_on) & look.is_inside & ~is_last & ~has_shrunk
            shrinks = look.is_too_long & ~has_grown & ~grows
            # Beyond a parameter that is next to nothing, the probes skip the lengths that no loss can show.
            least = torch.where(lengths >= 1, self.landscape.eps * farthest[fits, line], 0)
            lengths = torch.where(grows, (lengths * _GROWTH).maximum(least), lengths / _GROWTH)
            places, lengths, has_grown, has_shrunk = (
                each[grows | shrinks] for each in (places, lengths, grows, shrinks)
            )
        span, change = (each[:, :, 0] - each[:, :, 1] for each in (steps, changes))
        return Walls(has_effect.any(2), is_flat.sum(2), is_parabola.all(2), span, change)

    def _look(self, wanted: Tensor, fits: Tensor) -> _Look:
        step, rise, gradient = self.probe(wanted, fits)
        aim = (self.ends.x[fits] + wanted).to(self.ends.x)
        is_inside = (self.inside(aim, fits) == aim).all(1)
        is_finite = rise.isfinite() & gradient.isfinite().all(1)
        first_slope, last_slope = (
            torch.linalg.vecdot(each, step) for each in (self.ends.gradient[fits], gradient)
        )
        above_tangent, turn = rise - first_slope, last_slope - first_slope
        clear = _CLEAR * self.noise[fits]
        is_level = (above_tangent <= clear) & (rise.abs() <= self.negligible[fits].maximum(clear))
        cubic = (above_tangent - turn / 2).abs()
        return _Look(
            step=step.where(is_finite[:, None], 0),
            change_of_gradient=(gradient - self.ends.gradient[fits]).where(is_finite[:, None], 0),
            is_inside=is_inside,
            is_level=is_level,
            falls_on=(rise < -clear) & (last_slope < 0),
            levels_off=(rise > clear) & (last_slope < _LEAST_STEEPNESS * rise) & is_finite,
            is_too_long=rise.isinf() | (cubic > _CUBIC_SHARE * rise.abs() + _GROWTH**2 * clear),
            is_idle_overflow=rise.isinf() & (first_slope == 0),
            is_parabola=cubic <= _CUBIC_SHARE * (above_tangent + clear),
        )
