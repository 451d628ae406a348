"""Levenberg-Marquardt for a batch of fits. Every tensor has a row for each fit, and no row affects another.

An iteration solves (JᵀJ + λD)s = −g, and evaluates the residuals and J at x + s. A fit whose loss falls moves
there. The others keep their model, and raise λ.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from nnopt.core.box import Box
from nnopt.core.devices import widest_float
from nnopt.core.flat import is_small_fit
from nnopt.least_squares.step.scaling import MIXED_UNITS, by_columns, outruns_its_column, spread_of_units
from nnopt.many_fits.jacobians import Jacobians
from nnopt.many_fits.problem import Problem

_FIRST_DAMPING, _FIRST_NETWORK_DAMPING = 1e-2, 1.0
_SMALLEST_NETWORK, _ONE_UNIT = 16, 10
_MOST_DECREASE = 10  # λ falls by up to this factor after a step that gained what was predicted
_CLEAR_DECREASE = 100  # a decrease of this many times the loss's rounding must show


class Pool(NamedTuple):
    """The fits that are under way."""

    fits: Tensor
    """Their numbers."""
    x: Tensor
    gram: Tensor
    """[J | r]ᵀ[J | r] at x. It is in float64 where the device has that, since it squares the condition of J."""
    recent_squares: Tensor
    """The memory that D has of the diagonal of JᵀJ."""
    is_network: Tensor
    """Whether D is a multiple of the identity."""
    damping: Tensor
    rejections: Tensor
    """The trials in a row that were not accepted."""
    iterations: Tensor

    @property
    def loss(self) -> Tensor:
        return self.gram[:, -1, -1] / 2

    @property
    def gradient(self) -> Tensor:
        return self.gram[:, -1, :-1]

    @property
    def squares(self) -> Tensor:
        return self.gram.diagonal(0, 1, 2)[:, :-1]

    @property
    def signal(self) -> Tensor:
        """The square of the size of what the residuals are differences of, which sets their rounding."""
        return torch.linalg.vecdot(self.squares, self.x.to(self.gram).square())

    def rows(self, places: Tensor) -> "Pool":
        return Pool(*(tensor.index_select(0, places) for tensor in self))

    def joined(self, other: "Pool") -> "Pool":
        return Pool(*map(torch.cat, zip(self, other)))


class Proposals(NamedTuple):
    x: Tensor
    decrease: Tensor
    """What the model predicts. It is NaN where the solve failed."""
    is_slight: Tensor
    """Whether the step is lost in rounding, so that the fit has ended."""


def started(problem: Problem, jacobians: Jacobians, fits: Tensor, x: Tensor, iterations: Tensor) -> Pool:
    gram = _gram(jacobians(x, fits))
    squares, counts = gram.diagonal(0, 1, 2)[:, :-1].clone(), torch.zeros_like(fits)
    is_network = spread_of_units(squares, x) < _widest_spread_of_network(problem)
    damping = torch.where(is_network, _FIRST_NETWORK_DAMPING, _FIRST_DAMPING).to(gram)
    return Pool(fits, x, gram, squares, is_network, damping, counts, iterations)


def _widest_spread_of_network(problem: Problem) -> float:
    """Weights without the shapes of layers count as a network only if they are many, and plainly share one unit."""
    if not is_small_fit([*problem.shapes.values()]):
        return MIXED_UNITS
    return _ONE_UNIT if problem.size >= _SMALLEST_NETWORK else 0.0


def _gram(augmented: Tensor) -> Tensor:
    augmented = augmented.to(widest_float(augmented.device))
    return torch.bmm(augmented, augmented.mT)


def proposed(pool: Pool, problem: Problem, eps: float) -> tuple[Pool, Proposals]:
    """The next steps. Where the damping alone hides a decrease, the pool comes back with less of it."""
    rounding = eps * pool.loss.sqrt() * (pool.loss + pool.signal).sqrt()
    x, decrease = _solved(pool, problem)
    is_slight = (decrease.abs() <= rounding) | (x == pool.x).all(1)

    doubtful = (is_slight & (pool.rejections == 0)).nonzero()[:, 0]
    if len(doubtful):
        bold = pool.rows(doubtful)
        bold = bold._replace(damping=bold.damping.clamp_max(problem.size * eps))
        bold_x, bold_decrease = _solved(bold, problem)
        is_hidden = bold_decrease > _CLEAR_DECREASE * rounding[doubtful]
        x[doubtful], decrease[doubtful], is_slight[doubtful] = bold_x, bold_decrease, ~is_hidden
        pool = pool._replace(damping=pool.damping.index_copy(0, doubtful, bold.damping))
    return pool, Proposals(x, decrease, is_slight)


def _solved(pool: Pool, problem: Problem) -> tuple[Tensor, Tensor]:
    """Where each damped step leads, and the decrease that the model predicts."""
    curvature, box = pool.gram[:, :-1, :-1], problem.box_of(pool.fits)
    columns = by_columns(pool.recent_squares, pool.x.to(curvature), pool.loss[:, None])
    scaling = torch.where(pool.is_network[:, None], pool.squares.mean(1, keepdim=True), columns)
    matrix = curvature.clone()
    matrix.diagonal(0, 1, 2).addcmul_(scaling.masked_fill_(scaling == 0, 1), pool.damping[:, None])
    if box is None:
        x = pool.x + _solution(matrix, -pool.gradient).to(pool.x)
    else:
        x = box.moved(pool.x, _step_in_box(box, pool, matrix).to(pool.x))
    step = (x - pool.x).to(curvature)
    slope_half_way = pool.gradient + torch.linalg.vecdot(curvature, step[:, None]) / 2
    return x, -torch.linalg.vecdot(step, slope_half_way)


def _step_in_box(box: Box, pool: Pool, matrix: Tensor) -> Tensor:
    """Pin the parameters whose bounds bind. Then pin those that leave the box, where they leave it, and solve again."""

    def with_pinned(is_pinned: Tensor, pinned_step: Tensor) -> Tensor:
        reduced = matrix.masked_fill(is_pinned[:, None] | is_pinned[:, :, None], 0)
        reduced.diagonal(0, 1, 2).masked_fill_(is_pinned, 1)
        right = -pool.gradient - torch.linalg.vecdot(matrix, pinned_step[:, None])
        return _solution(reduced, torch.where(is_pinned, pinned_step, right))

    is_bound = box.binds(pool.x, pool.gradient)
    step = with_pinned(is_bound, torch.zeros_like(pool.gradient))
    inside = box.clipped(pool.x, step)
    leaves = inside != step
    return with_pinned(is_bound | leaves, inside * leaves)


def _solution(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix⁻¹·right. It is NaN where rounding has made the matrix indefinite."""
    root, failure = torch.linalg.cholesky_ex(matrix)
    return torch.cholesky_solve(right[..., None], root)[..., 0].masked_fill_(failure[:, None] > 0, math.nan)


def after_trials(pool: Pool, proposals: Proposals, jacobians: Jacobians) -> Pool:
    """Try the steps, and steer each λ by its gain ratio, by Nielsen's rule."""
    is_sound = proposals.decrease > 0
    x = torch.where(is_sound[:, None], proposals.x, pool.x)
    gram = _gram(jacobians(x, pool.fits))
    trial = pool._replace(x=x, gram=gram)
    gain_ratio = (pool.loss - trial.loss) / proposals.decrease
    is_lower = is_sound & (gain_ratio > 0) & trial.squares.sum(1).isfinite()
    outruns = outruns_its_column(x - pool.x, pool.recent_squares, trial.squares, pool.loss[:, None])
    outruns &= (is_lower & ~pool.is_network)[:, None]
    is_repeated = outruns.any(1)  # with the same λ, and the longer columns in D
    is_accepted = is_lower & ~is_repeated

    rejections = (pool.rejections + 1).masked_fill_(is_lower, 0)
    fall = (1 - (2 * gain_ratio - 1) ** 3).clamp_min_(1 / _MOST_DECREASE)
    damping = pool.damping * torch.where(is_accepted, fall, 2.0**rejections)
    moves = is_accepted[:, None]
    kept_squares = torch.where(outruns, trial.squares, pool.recent_squares)
    return pool._replace(
        x=torch.where(moves, x, pool.x),
        gram=torch.where(moves[:, None], gram, pool.gram),
        recent_squares=torch.where(moves, trial.squares.maximum(pool.recent_squares / 2), kept_squares),
        damping=damping.clamp_min_(torch.finfo(gram.dtype).eps ** 2),
        rejections=rejections,
        iterations=pool.iterations + 1,
    )


def is_finite(pool: Pool) -> Tensor:
    return pool.gram.diagonal(0, 1, 2).sum(1).isfinite()
