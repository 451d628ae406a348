"""`fit_many` and its result. The fits go through a pool of a fixed size, which new ones join as others end."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from nnopt.core.devices import in_float64
from nnopt.core.memory import DEFAULT_BUDGET, require_memory
from nnopt.core.options import flag, integer, positive
from nnopt.core.status import Status
from nnopt.core.warning import warn_user
from nnopt.error_bars.inverse import at_bounds, inverse_gram, rounding_of_triangle, with_infinities
from nnopt.many_fits.iteration import (
    STATUSES,
    Pool,
    Proposals,
    after_trials,
    is_finite,
    proposed,
    started,
    statuses,
)
from nnopt.many_fits.jacobians import Jacobians
from nnopt.many_fits.problem import Params, Problem

_MATRICES = 12  # the square matrices that a fit holds at once, in its iteration or for its covariance
_CACHED_BYTES = 2**28  # on a CPU, a larger pool is slower, since it falls out of the cache
_LEAST_CACHED_FITS = 32


class Fits:
    """What `fit_many` found. Each attribute has an entry for each fit.

    Attributes:
        params: the parameters, shaped like the start.
        loss: half the sum of the squared residuals.
        status: a `Status`. It is ``running`` if the fit ran out of iterations.
        converged: whether the fit ended at a minimum, as ``converged`` or ``stalled``.
        iterations: the steps that it tried, whether they were accepted or not.
    """

    def __init__(self, problem: Problem, memory_budget: float) -> None:
        self._problem, self._memory_budget = problem, memory_budget
        self._x = torch.empty(problem.count, problem.size, dtype=problem.dtype, device=problem.device)
        self.loss = self._x.new_empty(problem.count)
        self.iterations = self.loss.new_empty(problem.count, dtype=torch.long)
        self._codes = self.loss.new_empty(problem.count, dtype=torch.int8)

    @property
    def params(self) -> Params:
        return self._problem.shaped(self._x)

    @cached_property
    def status(self) -> Sequence[Status]:
        return [STATUSES[code] for code in self._codes.tolist()]

    @cached_property
    def converged(self) -> Tensor:
        return (self._codes == STATUSES.index(Status.CONVERGED)) | (
            self._codes == STATUSES.index(Status.STALLED)
        )

    def __repr__(self) -> str:
        counts = zip(STATUSES, self._codes.bincount().tolist())
        return f"Fits({', '.join(f'{count:,} {status}' for status, count in counts if count)})"

    def _note(self, ended: Pool, codes: Tensor) -> None:
        self._x[ended.fits], self.loss[ended.fits] = ended.x, ended.loss.to(self.loss)
        self.iterations[ended.fits], self._codes[ended.fits] = ended.iterations, codes.to(self._codes)

    @torch.inference_mode(False)
    @torch.no_grad()
    def covariance(self, *, absolute_sigma: bool = False) -> Tensor:
        """The covariance of each fit's flattened parameters, as (fits, n, n), by the rules of `nnopt.covariance`.

        It runs the function again, so the data must not have changed. A fit that is not finite gets NaN.
        """
        problem, is_absolute = self._problem, flag("absolute_sigma", absolute_sigma)
        result = self._x.new_empty(problem.count, problem.size, problem.size)
        if not problem.count:
            return result
        jacobians, capacity = _prepared(problem, self._memory_budget)
        doubts = Counter[str]()
        for first in range(0, problem.count, capacity):
            fits = _numbers(problem, first, capacity)
            result[fits], own_doubts = self._covariance_of(fits, jacobians, is_absolute)
            doubts.update({words: int(applies.sum()) for words, applies in own_doubts.items()})
        for words, count in (+doubts).items():
            warn_user(f"in {count:,} of the {problem.count:,} fits, {words}")
        return result

    def _covariance_of(
        self, fits: Tensor, jacobians: Jacobians, is_absolute: bool
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The covariances, and for each warning the fits to which it applies."""
        x, box, eps = self._x[fits], self._problem.box_of(fits), torch.finfo(self._x.dtype).eps
        augmented = in_float64(jacobians(x, fits))
        was_finite, is_converged = (
            self._codes[fits] != STATUSES.index(Status.NON_FINITE),
            self.converged[fits],
        )
        x, loss, was_finite, is_converged, is_fixed, is_active = (
            each.to(augmented.device)
            for each in (x, self.loss[fits], was_finite, is_converged, *at_bounds(box, x))
        )
        square = augmented[:, -1].square().sum(1)
        signal = torch.linalg.vecdot(augmented[:, :-1].square().sum(2), x.double().square())
        is_same = (square - 2 * loss).abs() <= math.sqrt(eps) * square + eps * signal
        is_sound = was_finite & is_same
        residuals = augmented.masked_fill_(~is_sound[:, None, None], 0).any(1).sum(1)

        triangle = torch.linalg.qr(augmented[:, :-1].mT, mode="r").R
        rounding = rounding_of_triangle(eps, jacobians.residuals)
        inverse, rank, is_undetermined = inverse_gram(triangle, rounding, is_fixed)
        has_freedom = (residuals > rank) | is_absolute
        if not is_absolute:
            inverse *= (square / (residuals - rank))[:, None, None]
        inverse, is_undetermined = with_infinities(inverse.to(x.dtype), is_undetermined, is_fixed)
        return inverse.masked_fill_(~(is_sound & has_freedom)[:, None, None], math.nan).to(fits.device), {
            "the data or the parameters have changed since the fit, so the covariance is NaN": was_finite
            & ~is_same,
            "no degree of freedom is left for s², so the covariance is NaN": is_sound & ~has_freedom,
            "the data do not determine some parameters, whose covariance is inf": (
                is_sound & has_freedom & is_undetermined.any(1)
            ),
            "no minimum was reached, so the error bars mean little": is_sound & ~is_converged,
            "a parameter is at its bound, where an error bar means little": is_sound & is_active.any(1),
        }


@torch.inference_mode(False)
@torch.no_grad()
def fit_many(
    residuals: Callable[..., Any],
    start: Any,
    *data: Any,
    bounds: tuple[Any, Any] | None = None,
    max_iter: int = 1000,
    memory_budget: float = DEFAULT_BUDGET,
    progress: bool = False,
) -> Fits:
    """Many independent least-squares fits at once, by Levenberg-Marquardt. Each minimises its own ½Σr².

    >>> t = torch.linspace(0, 1, 20, dtype=torch.float64)
    >>> curves = torch.stack([2 * torch.exp(-t), 5 * torch.exp(-3 * t)])
    >>> fits = fit_many(lambda p, y: p[0] * torch.exp(-p[1] * t) - y, t.new_ones(2, 2), curves)
    >>> fits.params.round(decimals=6).tolist(), fits.converged.tolist()
    ([[2.0, 1.0], [5.0, 3.0]], [True, True])

    Args:
        residuals: ``residuals(p, *data)`` for one fit. ``torch.vmap`` must be able to run it.
        start: a tensor with a row of parameters for each fit, or a dict of tensors whose first dimension is the fits,
            as from ``torch.func.stack_module_state``. It is not changed.
        data: tensors whose first dimension is the fits.
        bounds: ``(lower, upper)``. Each side is None or broadcasts to ``start``, or is a dict of such sides.
        max_iter: the most steps that one fit tries.
        memory_budget: the bytes that it may take beside the data and the results.
        progress: whether to show a progress bar.
    """
    max_iter, memory_budget = integer(1)("max_iter", max_iter), positive("memory_budget", memory_budget)
    problem = Problem(residuals, start, data, bounds)
    result = Fits(problem, memory_budget)
    if not problem.count:
        return result
    jacobians, capacity = _prepared(problem, memory_budget)
    with tqdm(total=problem.count, unit="fit", disable=not flag("progress", progress)) as bar:
        pool = started(problem, jacobians, _numbers(problem, 0, capacity))
        begun = len(pool.fits)
        while len(pool.fits):
            pool, proposals = proposed(pool, problem)
            has_ended = proposals.is_slight | (pool.iterations >= max_iter) | ~is_finite(pool)
            if len(places := has_ended.nonzero()[:, 0]):
                ended, others = pool.rows(places), (~has_ended).nonzero()[:, 0]
                result._note(ended, statuses(ended, problem, proposals.is_slight[places]))
                pool, proposals = pool.rows(others), Proposals(*(each[others] for each in proposals))
                bar.update(len(places))
            if len(pool.fits):
                pool = after_trials(pool, proposals, jacobians)
            if begun < problem.count and len(pool.fits) <= capacity // 2:
                new = _numbers(problem, begun, capacity - len(pool.fits))
                pool, begun = pool.joined(started(problem, jacobians, new)), begun + len(new)
    return result


def _numbers(problem: Problem, first: int, most: int) -> Tensor:
    return torch.arange(first, min(first + most, problem.count), device=problem.device)


def _prepared(problem: Problem, memory_budget: float) -> tuple[Jacobians, int]:
    """The Jacobians, and how many fits to work on at once."""
    jacobians = Jacobians(problem)
    bytes_of_one = (jacobians.elements + _MATRICES * (problem.size + 1) ** 2) * torch.float64.itemsize
    what = f"one fit of {problem.size:,} parameters to {jacobians.residuals:,} residuals"
    require_memory(bytes_of_one, memory_budget, what, "fit one at a time with LevenbergMarquardt")
    capacity = int(memory_budget // bytes_of_one)
    if problem.device.type == "cpu":
        capacity = min(capacity, max(_CACHED_BYTES // bytes_of_one, _LEAST_CACHED_FITS))
    jacobians.choose_way(capacity)
    return jacobians, capacity
