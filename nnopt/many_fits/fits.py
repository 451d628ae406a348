"""`fit_many` and its result. The fits go through a pool of a fixed size, which new ones join as others end."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from nnopt.core.closure.global_state import guarded
from nnopt.core.memory import DEFAULT_BUDGET, require_memory
from nnopt.core.options import flag, integer, positive
from nnopt.core.status import STATUSES, Status, code_of
from nnopt.core.warning import warn_user
from nnopt.many_fits.covariances import covariances
from nnopt.many_fits.endings import IN_DOUBT, first_verdicts, surveyed
from nnopt.many_fits.iteration import Pool, Proposals, after_trials, is_finite, proposed, started
from nnopt.many_fits.jacobians import Jacobians
from nnopt.many_fits.problem import Params, Problem

_MATRICES = 24  # the square matrices that a fit holds at once, at most, which is while it is surveyed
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
        self.iterations = self.loss.new_zeros(problem.count, dtype=torch.long)
        self._codes = self.loss.new_empty(problem.count, dtype=torch.int8)

    @property
    def params(self) -> Params:
        return self._problem.shaped(self._x)

    @cached_property
    def status(self) -> Sequence[Status]:
        return [STATUSES[code] for code in self._codes.tolist()]

    @cached_property
    def converged(self) -> Tensor:
        return (self._codes == code_of(Status.CONVERGED)) | (self._codes == code_of(Status.STALLED))

    def __repr__(self) -> str:
        counts = zip(STATUSES, self._codes.bincount().tolist())
        return f"Fits({', '.join(f'{count:,} {status}' for status, count in counts if count)})"

    def _note(self, ended: Pool, codes: Tensor) -> None:
        self._x[ended.fits], self.loss[ended.fits] = ended.x, ended.loss.to(self.loss)
        self.iterations[ended.fits], self._codes[ended.fits] = ended.iterations, codes.to(self._codes)

    def _descend(self, fits: Tensor, jacobians: Jacobians, capacity: int, max_iter: int, bar: tqdm) -> None:
        """Iterate on these fits, from where they stand, until each has come to rest."""
        problem = self._problem

        def begin(new: Tensor) -> Pool:
            return started(problem, jacobians, new, self._x[new], self.iterations[new])

        pool, waiting = begin(fits[:capacity]), fits[capacity:]
        while len(pool.fits):
            pool, proposals = proposed(pool, problem, jacobians.eps)
            has_ended = proposals.is_slight | (pool.iterations >= max_iter) | ~is_finite(pool)
            if len(places := has_ended.nonzero()[:, 0]):
                ended, others = pool.rows(places), (~has_ended).nonzero()[:, 0]
                codes = first_verdicts(ended, problem, proposals.is_slight[places], jacobians.eps)
                self._note(ended, codes)
                pool, proposals = pool.rows(others), Proposals(*(each[others] for each in proposals))
                bar.update(int((codes != IN_DOUBT).sum()))
            if len(pool.fits):
                pool = after_trials(pool, proposals, jacobians)
            if len(waiting) and len(pool.fits) <= capacity // 2:
                room = capacity - len(pool.fits)
                pool, waiting = pool.joined(begin(waiting[:room])), waiting[room:]

    def _settle_doubts(self, jacobians: Jacobians, capacity: int, max_iter: int, bar: tqdm) -> Tensor:
        """Survey the fits that are in doubt. Returns those that go on from a lower point, which counts as a step."""
        doubtful = (self._codes == IN_DOUBT).nonzero()[:, 0]
        for fits in doubtful.split(capacity) if len(doubtful) else ():
            codes, x = surveyed(self._problem, jacobians, capacity, fits, self._x[fits])
            moves = (codes == code_of(Status.RUNNING)) & (self.iterations[fits] < max_iter)
            self._codes[fits] = codes.masked_fill(moves, IN_DOUBT).to(self._codes)
            self._x[fits[moves]] = x[moves]
            self.iterations[fits] += moves
            bar.update(int((~moves).sum()))
        return (self._codes == IN_DOUBT).nonzero()[:, 0]

    @torch.inference_mode(False)
    @guarded
    def covariance(self, *, absolute_sigma: bool = False) -> Tensor:
        """The covariance of each fit's flattened parameters, as (fits, n, n), by the rules of `nnopt.covariance`.

        It runs the function again, so the data must not have changed. A fit that has not `converged` gets NaN.
        """
        problem, is_absolute = self._problem, flag("absolute_sigma", absolute_sigma)
        result = self._x.new_empty(problem.count, problem.size, problem.size)
        if not problem.count:
            return result
        jacobians, capacity = _prepared(problem, self._memory_budget)
        doubts = Counter[str]()
        for fits in torch.arange(problem.count, device=problem.device).split(capacity):
            result[fits], own_doubts = covariances(
                problem, jacobians, fits, self._x[fits], self.loss[fits], self.converged[fits], is_absolute
            )
            doubts.update({words: int(applies.sum()) for words, applies in own_doubts.items()})
        for words, count in (+doubts).items():
            warn_user(f"in {count:,} of the {problem.count:,} fits, {words}")
        return result


@torch.inference_mode(False)
@guarded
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
        data: tensors or arrays whose first dimension is the fits. Residuals that use a masked value are left out, and
            a record array arrives as a dict of its fields.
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
        fits = torch.arange(problem.count, device=problem.device)
        for part in fits.split(capacity):
            result._x[part] = problem.start_of(part)
        while len(fits):
            result._descend(fits, jacobians, capacity, max_iter, bar)
            fits = result._settle_doubts(jacobians, capacity, max_iter, bar)
    return result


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
    jacobians.find_masked_residuals(capacity)
    return jacobians, capacity
