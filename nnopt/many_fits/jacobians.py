"""The residuals and the Jacobians of a batch of fits.

Forward mode gives any Jacobian, for about one evaluation for each parameter. But in most curves each residual is an
elementwise formula of the parameters. If every residual then gets its own copy of them, one backward pass gives all
of J. That is used where it agrees with the plain way on a few of the fits.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from nnopt.core.autograd.graph import READABLE, consumers_below, edge_of, kind, node_outputs, saved, signed
from nnopt.core.flat import irregular
from nnopt.core.refusal import Refusal
from nnopt.many_fits.problem import Problem

_PROBED_FITS = 4
_PROBE_SHIFT = 0.01  # the probe moves each parameter by this share, so that no zero in a start hides a column
_COPIES = 3  # of each tensor that the function makes, with the temporaries of its derivative

Way = Callable[[Tensor, Sequence[Tensor]], Tensor]


class Jacobians:
    """Gives the transpose of [J | r] for each fit, as (fits, parameters + 1, residuals).

    Attributes:
        elements: the numbers that it holds for one fit while it works.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        first = torch.zeros(1, dtype=torch.long, device=problem.device)
        self._shape, made = _one_fit(
            problem, problem.start_of(first)[0], [each[0] for each in problem.data_of(first)]
        )
        self.residuals = self._shape.numel()
        self._made = made + self.residuals
        self.elements = _COPIES * self._made * (1 + min(problem.size, self.residuals)) + self._own_elements
        self._way: Way = self._elementwise

    @property
    def _own_elements(self) -> int:
        return _COPIES * (self._problem.size + 1) * self.residuals + self._problem.data_elements

    def choose_way(self, most_fits: int) -> None:
        """Find the quickest way that works, from a probe of up to so many fits. It raises if none does."""
        problem = self._problem
        fits = torch.linspace(0, problem.count - 1, min(_PROBED_FITS, most_fits), device=problem.device)
        fits = fits.long().clamp_max_(problem.count - 1)
        x, data = problem.start_of(fits), problem.data_of(fits)
        self._way = self._plain_way(x, data)
        shifts = _PROBE_SHIFT * irregular(x.numel(), x).view_as(x).abs()
        x = torch.where(x == 0, shifts, x * (1 + shifts))
        if READABLE and self._is_elementwise(x, data):
            self._way = self._elementwise
            self.elements = _COPIES * self._made + self._own_elements

    def __call__(self, x: Tensor, fits: Tensor) -> Tensor:
        return self._way(x, self._problem.data_of(fits))

    def _plain_way(self, x: Tensor, data: Sequence[Tensor]) -> Way:
        """Forward mode, or reverse mode for few residuals. The other serves where an operation lacks that one."""
        modes = [torch.func.jacfwd, torch.func.jacrev]
        for mode in modes[::-1] if self.residuals < self._problem.size else modes:
            way = partial(self._by_mode, mode)
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", ".*torch.jit.script")  # of torch's own, on first use
                    way(x, data)
                return way
            except (RuntimeError, NotImplementedError) as error:
                failure = error
        raise Refusal(
            f"vmap cannot run the function on many fits at once ({str(failure).splitlines()[0]}). Write branches "
            "with torch.where and masks by multiplication, and use no .item(), numpy, random numbers or "
            "assignment into a tensor; or fit one at a time with LevenbergMarquardt"
        ) from failure

    def _by_mode(self, mode: Any, x: Tensor, data: Sequence[Tensor]) -> Tensor:
        def twice(row: Tensor, *own: Tensor) -> tuple[Tensor, Tensor]:
            residual = self._problem.residuals(self._problem.shaped(row), *own).flatten()
            return residual, residual

        jacobian, residual = torch.vmap(mode(twice, has_aux=True))(x, *data)
        return torch.cat([jacobian.mT, residual[:, None]], 1).to(x.dtype)

    def _is_elementwise(self, x: Tensor, data: Sequence[Tensor]) -> bool:
        if self._problem.is_named and any(self._problem.shapes.values()):
            return False
        try:
            quick, plain = self._elementwise(x, data), self._way(x, data)
        except Exception:  # the user's code may raise anything for parameters of another shape
            return False
        is_finite = plain.isfinite().flatten(1).all(1)
        if quick.shape != plain.shape or not is_finite.any():
            return False
        errors, sizes = (torch.linalg.vector_norm(each[is_finite], dim=2) for each in (quick - plain, plain))
        return bool((errors <= math.sqrt(torch.finfo(x.dtype).eps) * sizes).all() and sizes.any(0).all())

    def _elementwise(self, x: Tensor, data: Sequence[Tensor]) -> Tensor:
        problem = self._problem
        copies = x.view(*x.shape, *[1] * len(self._shape)).expand(*x.shape, *self._shape).requires_grad_()
        with torch.enable_grad():
            params = dict(zip(problem.shapes, copies.unbind(1))) if problem.is_named else copies
            residual = torch.vmap(problem.residuals)(params, *data)
        uses = _uses_of_parameters(residual, copies)
        inputs: list[Any] = [edge for _, edge in uses]
        slopes = torch.autograd.grad(residual, inputs, torch.ones_like(residual), allow_unused=True)
        columns: dict[int, Tensor] = {}
        for (index, _), slope in zip(uses, slopes):
            if slope is not None:
                columns[index] = columns[index] + slope if index in columns else slope
        rows = [*(columns[index] for index in range(problem.size)), residual.detach().to(x.dtype)]
        return torch.stack(rows, 1).view(len(x), len(rows), -1)


def _uses_of_parameters(residual: Tensor, copies: Tensor) -> list[tuple[int, GradientEdge]]:
    """Each place where the function takes one parameter, with its index. Gradients there need no further copying."""
    uses = []
    for node, _ in consumers_below(residual.grad_fn)[edge_of(copies)[0]]:
        if kind(node) == "Unbind" and saved(node, "dim") == 1:
            uses += [(index, GradientEdge(node, index)) for index in range(copies.shape[1])]
        elif kind(node) == "Select" and saved(node, "dim") == 1:
            uses.append((signed(saved(node, "index")) % copies.shape[1], GradientEdge(node, 0)))
        else:
            raise ValueError("the function takes several parameters at once")
    return uses


def _one_fit(problem: Problem, row: Tensor, data: Sequence[Tensor]) -> tuple[torch.Size, int]:
    """The shape of one fit's residuals, and the numbers that the function makes on the way."""
    try:
        with torch.enable_grad():
            residual = problem.residuals(problem.shaped(row.requires_grad_()), *data)
    except (RuntimeError, IndexError) as error:
        if isinstance(error, Refusal):
            raise
        raise Refusal(
            f"the function failed on the first fit ({error}). It gets one row of start, and one of each tensor of "
            f"data, here of the shapes {[tuple(each.shape) for each in data]}; write it with torch's operations"
        ) from error
    if residual.grad_fn is None and residual is not row:
        raise Refusal(
            "the residuals do not depend on the parameters; compute them from p with torch's operations"
        )
    if not residual.dim() and problem.size > 1:
        raise Refusal(
            "the function returned one number; return the residuals, as in model(p) - y, not their loss"
        )
    return residual.shape, node_outputs(consumers_below(edge_of(residual)[0]))
