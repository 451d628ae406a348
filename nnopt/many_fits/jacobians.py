"""The residuals and the Jacobians of a batch of fits.

The fits are independent, so one backward pass serves all. A pass for each residual gives any Jacobian, and so does a
pass through the backward pass for each parameter. But in most curves each residual is an elementwise formula of the
parameters. If every residual then gets its own copy of them, a single pass gives all of J.

The graph must show that a formula is elementwise. A quicker way must also agree with a plain backward pass on a few
of the fits. Seeds are multiplied in, and forward mode is not used, because torch spends seconds on imports otherwise.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from nnopt.core.autograd.graph import (
    READABLE,
    children,
    consumers_below,
    edge_of,
    is_batched,
    kind,
    outputs_of,
    saved,
    shape_of,
    signed,
    unwrapped,
)
from nnopt.core.autograd.indeterminate import ZeroTimesInfinity
from nnopt.core.closure.global_state import Scope, enter_mode
from nnopt.core.flat import irregular
from nnopt.core.refusal import Refusal
from nnopt.error_bars.points import measured_labels
from nnopt.least_squares.loss.misuse import mark_composite_losses, refuse_false_residuals
from nnopt.least_squares.loss.operations import ELEMENTWISE
from nnopt.least_squares.loss.terms import RESHAPES, SHIFTS, Dependence
from nnopt.many_fits.problem import Problem

_PROBED_FITS = 4
_PROBE_SHIFT = 0.01  # the probe moves each parameter by this share, so that no zero in a start hides a column
_COPIES = 4  # of each tensor that the function makes, with those of its backward passes
_ELEMENTWISE = {*ELEMENTWISE, *RESHAPES, *SHIFTS, "Neg", "Abs", "Where", "MaskedFill", "ToCopy", "Expand"}
_MASKS_SPREAD = (
    "masked values reach residuals other than their own, as through a sum, a maximum or a comparison of the data; "
    "pass data.filled(0) and ~data.mask as two arrays, and apply the mask in the function"
)

Shape = tuple[int, ...]
Way = Callable[[Tensor, Sequence[Tensor]], Tensor]


class _Temporaries(TorchFunctionMode):
    """Watches the function run under vmap.

    Attributes:
        of_data: the numbers that it makes from one fit's data alone, which no graph shows.
        eps: the precision of the coarsest tensor that it makes for a fit.
    """

    of_data, eps = 0, 0.0

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if isinstance(tensor, Tensor) and is_batched(tensor):
                if not unwrapped(tensor).requires_grad:
                    self.of_data += tensor.numel()
                elif tensor.is_floating_point() or tensor.is_complex():
                    self.eps = max(self.eps, torch.finfo(tensor.dtype).eps)
        return result


class Jacobians:
    """Gives the transpose of [J | r] for each fit, as (fits, parameters + 1, residuals).

    Attributes:
        elements: the numbers that it holds for one fit while it works.
        eps: the relative precision of the residuals.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        first = torch.zeros(1, dtype=torch.long, device=problem.device)
        x, data = problem.start_of(first), problem.data_of(first)
        shapes = _one_fit(problem, x[0].clone(), tree_map(lambda each: each[0], data))
        self.residuals = math.prod(shapes[0])
        self._grids = list(dict.fromkeys(shape for shape in shapes if math.prod(shape) == self.residuals))
        try:
            with _Temporaries() as temporaries:
                self._with_graph(x, data)
        except RuntimeError as error:
            raise Refusal(
                f"vmap cannot run the function on many fits at once ({str(error).splitlines()[0]}). Write branches "
                "with torch.where and masks by multiplication, and use no .item(), numpy, random numbers or "
                "assignment into a tensor; or fit one at a time with LevenbergMarquardt"
            ) from error
        self.eps = max(temporaries.eps, torch.finfo(problem.dtype).eps)
        made, own = sum(map(math.prod, shapes)), (problem.size + 1) * self.residuals
        self.elements = _COPIES * (made + own) + temporaries.of_data + problem.data_elements
        self._way: Way = self._by_rows
        self._is_masked: Tensor | None = None

    def choose_way(self, most_fits: int) -> None:
        """Find the quickest way that works, from a probe of up to so many fits. It raises if none does."""
        problem = self._problem
        fits = torch.linspace(0, problem.count - 1, min(_PROBED_FITS, most_fits), device=problem.device)
        fits = fits.long().clamp_max_(problem.count - 1)
        x, data = problem.start_of(fits), problem.data_of(fits)
        shifts = _PROBE_SHIFT * irregular(x.numel(), x).view_as(x).abs()
        x = torch.where(x == 0, shifts, x * (1 + shifts))
        leaf, residual = self._with_graph(x, data)
        seed = irregular(self.residuals, residual)
        plain = torch.cat([_pulled(residual, seed, leaf), (residual.detach() @ seed)[:, None].to(x)], 1)

        def agrees(way: Way) -> bool:
            """Whether it gives the same seedᵀ[J | r]."""
            try:
                augmented = way(x, data).to(x.dtype)
                errors, sizes = (augmented @ seed.to(x) - plain).abs(), augmented.abs().sum(2)
            except Exception:  # the user's code may raise anything for parameters of another shape
                return False
            is_close = errors <= math.sqrt(torch.finfo(x.dtype).eps) * sizes
            return bool((is_close | ~errors.isfinite()).all())

        has_scalars = READABLE and not (problem.is_named and any(problem.shapes.values()))
        ways: list[Way] = [partial(self._elementwise, grid) for grid in self._grids if has_scalars]
        ways += [self._by_columns] * (problem.size < self.residuals)
        self._way = next(filter(agrees, ways), self._by_rows)

    def find_masked_residuals(self, most_fits: int) -> None:
        """Find the residuals that use a masked value: those which a NaN in its place makes NaN."""
        problem = self._problem
        if not problem.masked_arrays:
            return
        self._is_masked = torch.empty(problem.count, self.residuals, dtype=torch.bool, device=problem.device)
        for fits in torch.arange(problem.count, device=problem.device).split(most_fits):
            x = problem.start_of(fits)
            try:
                plain, other, spoilt = (
                    self._with_graph(x, problem.data_of(fits, change))[1].detach()
                    for change in (0, 1, math.nan)
                )
            except (IndexError, RuntimeError) as error:  # the masked values serve as indices
                raise Refusal(_MASKS_SPREAD) from error
            self._is_masked[fits] = is_masked = spoilt.isnan() & ~plain.isnan()
            is_all = is_masked.all(1) & ~problem.has_wholly_masked_data(fits)
            if is_all.any() or not (is_masked | torch.isclose(plain, other, 0, 0, equal_nan=True)).all():
                raise Refusal(_MASKS_SPREAD)

    def __call__(self, x: Tensor, fits: Tensor) -> Tensor:
        """Where only a fit's derivatives are not finite, they are found again with 0 · ∞ taken as 0."""
        augmented = self._unmasked(x, fits)
        is_finite = augmented.sum(2).isfinite()
        if len(again := (is_finite[:, -1] & ~is_finite.all(1)).nonzero()[:, 0]):
            with Scope():
                enter_mode(ZeroTimesInfinity())
                augmented[again] = self._unmasked(x[again], fits[again])
        return augmented

    def _unmasked(self, x: Tensor, fits: Tensor) -> Tensor:
        augmented = self._way(x, self._problem.data_of(fits)).to(x.dtype)
        return (
            augmented if self._is_masked is None else augmented.masked_fill_(self._is_masked[fits, None], 0)
        )

    def measured_points(self, x: Tensor, fits: Tensor) -> Tensor:
        """For each fit, how many residuals the graph shows to be measurements that no mask has taken out."""
        residual = self._with_graph(x, self._problem.data_of(fits))[1]
        labels = torch.arange(1, len(x) + 1, device=x.device)[:, None].expand_as(residual)
        if self._is_masked is not None:
            labels = labels.masked_fill(self._is_masked[fits], 0)
        return measured_labels(edge_of(residual), labels).bincount(minlength=len(x) + 1)[1:]

    def _with_graph(self, x: Tensor, data: Sequence[Any]) -> tuple[Tensor, Tensor]:
        """The parameters as a leaf, and the residuals as (fits, residuals)."""
        leaf = x.detach().requires_grad_()
        with torch.enable_grad():
            return leaf, torch.vmap(self._problem.residuals)(self._problem.shaped(leaf), *data).reshape(
                len(x), -1
            )

    def _by_rows(self, x: Tensor, data: Sequence[Any]) -> Tensor:
        leaf, residual = self._with_graph(x, data)
        return _augmented(_slopes(residual, leaf, 2), residual)

    def _by_columns(self, x: Tensor, data: Sequence[Any]) -> Tensor:
        """Jᵀu is linear in u, so its derivatives by u are the columns of J."""
        leaf, residual = self._with_graph(x, data)
        seed = torch.zeros_like(residual, requires_grad=True)
        return _augmented(_slopes(_pulled(residual, seed, leaf), seed, 1), residual)

    def _elementwise(self, grid: Shape, x: Tensor, data: Sequence[Any]) -> Tensor:
        problem = self._problem
        copies = x.view(*x.shape, *[1] * len(grid)).expand(*x.shape, *grid).requires_grad_()
        with torch.enable_grad():
            params = dict(zip(problem.shapes, copies.unbind(1))) if problem.is_named else copies
            residual = torch.vmap(problem.residuals)(params, *data)
            total = residual.sum()
        uses = _uses_of_parameters(residual, copies)
        inputs: list[Any] = [edge for _, edge in uses]
        columns: dict[int, Tensor] = {}
        for (index, _), slope in zip(uses, torch.autograd.grad(total, inputs, allow_unused=True)):
            if slope is not None:
                columns[index] = columns[index] + slope if index in columns else slope
        rows = [*(columns[index] for index in range(problem.size)), residual.detach().to(x.dtype)]
        return torch.stack([row.reshape(len(x), -1) for row in rows], 1)


@torch.enable_grad()
def _pulled(residual: Tensor, seed: Tensor, leaf: Tensor) -> Tensor:
    """Jᵀ·seed for each fit. It has a graph if the seed has one."""
    return torch.autograd.grad((residual * seed).sum(), leaf, create_graph=seed.requires_grad)[0]


@torch.enable_grad()
def _slopes(outputs: Tensor, inputs: Tensor, dim: int) -> Tensor:
    """The gradient of each column of the outputs, stacked along this dimension."""
    return torch.stack(
        [torch.autograd.grad(each, inputs, retain_graph=True)[0] for each in outputs.sum(0)], dim
    )


def _augmented(slopes: Tensor, residual: Tensor) -> Tensor:
    return torch.cat([slopes, residual.detach()[:, None].to(slopes)], 1)


def _uses_of_parameters(residual: Tensor, copies: Tensor) -> list[tuple[int, GradientEdge]]:
    """Each place where the function takes one parameter, with its index. It raises unless all else is elementwise."""
    uses, leaf, dependence = [], edge_of(copies)[0], Dependence([copies])
    for node in consumers_below(residual.grad_fn):
        if node is leaf or not dependence.is_live(node):
            continue
        name, takes_parameter = kind(node), leaf in children(node)
        if takes_parameter and name == "Unbind" and saved(node, "dim") == 1:
            uses += [(index, GradientEdge(node, index)) for index in range(copies.shape[1])]
        elif takes_parameter and name == "Select" and saved(node, "dim") == 1:
            uses.append((signed(saved(node, "index")) % copies.shape[1], GradientEdge(node, 0)))
        elif takes_parameter or name not in _ELEMENTWISE:
            raise ValueError(f"the operation {name} is not elementwise")
        if math.prod(shape_of((node, 0))) != residual.numel():
            raise ValueError(f"the operation {name} broadcasts the parameters")
    return uses


def _one_fit(problem: Problem, row: Tensor, data: Sequence[Any]) -> list[Shape]:
    """The shape of one fit's residuals, and those of the tensors that the function makes on the way."""
    try:
        with Scope(), torch.enable_grad():
            mark_composite_losses()
            residual = problem.residuals(
                problem.shaped(row.requires_grad_()), *data, check=refuse_false_residuals
            )
    except Refusal:
        raise
    except (RuntimeError, IndexError) as error:
        raise Refusal(
            f"the function failed on the first fit ({error}). It gets one row of start, and one of each tensor of "
            f"data, here of the shapes {[tuple(each.shape) for each in tree_leaves(data)]}; write it with "
            "torch's operations"
        ) from error
    if not (residual.requires_grad and Dependence([row]).is_live(edge_of(residual)[0])):
        raise Refusal(
            "the residuals do not depend on the parameters; compute them from p with torch's operations"
        )
    if not residual.dim() and problem.size > 1:
        raise Refusal(
            "the function returned one number; return the residuals, as in model(p) - y, not their loss"
        )
    nodes = consumers_below(edge_of(residual)[0]) if READABLE else {}
    return [tuple(residual.shape), *(shape_of(edge) for node in nodes for edge in outputs_of(node))]
