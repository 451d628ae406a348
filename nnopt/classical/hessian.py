"""Second derivatives of a closure's loss: by differentiating the gradient, or by differences of gradients."""

import dataclasses
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nnopt.core.autograd.derivatives import matrix_rows, noting_lost_graphs, refuse_reentrant
from nnopt.core.autograd.graph import consumers_below
from nnopt.core.evaluator import CurvatureEvaluator
from nnopt.core.flat import FlatView, norm
from nnopt.core.krylov import ModelStep, truncated_cg
from nnopt.core.memory import require_memory
from nnopt.core.method import Group
from nnopt.core.objective import Objective
from nnopt.core.point import Point
from nnopt.core.records import Record
from nnopt.core.refusal import Refusal

SOURCES = ("autograd", "differences")
_DIAGONAL_ELEMENTS = 2**22  # when only the diagonal is kept, rows are made this many elements at a time
_LOOSEST_SOLVE = 0.3  # the relative residual that ends a solve far from the minimum
_NO_SECOND_DERIVATIVE = (
    'an operation of this model has no second derivative ({}); pass hessian="differences" to Newton or '
    "TrustRegionNewton, or use LBFGS"
)


@contextmanager
def _second_derivatives() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not any(
            words in str(error) for words in ("not implemented", "differentiate twice", "double backward")
        ):
            raise
        raise Refusal(_NO_SECOND_DERIVATIVE.format(str(error).splitlines()[0])) from error


class _GradientGraph:
    """The gradient of one chunk's loss, with its graph."""

    def __init__(self, loss: Tensor, flat: FlatView) -> None:
        self._flat = flat
        nodes = consumers_below(loss.grad_fn) if loss.grad_fn else {}
        refuse_reentrant(nodes)
        with torch.enable_grad(), _second_derivatives(), noting_lost_graphs(nodes) as lost:
            self.grads = torch.autograd.grad(loss, flat.params, create_graph=True, allow_unused=True)
            self._joined = flat.join(self.grads)
        self._nodes = consumers_below(self._joined.grad_fn) if self._joined.grad_fn else {}
        # autograd.grad would skip such a node in silence.
        if any(node.name().endswith("::Error") for node in self._nodes):
            raise Refusal(_NO_SECOND_DERIVATIVE.format("it is marked once_differentiable"))
        if lost:
            raise Refusal(_NO_SECOND_DERIVATIVE.format(f"the backward of the {lost[0]} leaves the graph"))

    def matvec(self, vector: Tensor) -> Tensor:
        if not self._nodes:
            return torch.zeros_like(vector)
        with _second_derivatives():
            grads = torch.autograd.grad(self._joined, self._flat.params, vector, True, allow_unused=True)
        return self._flat.join(grads)

    def rows(self, indices: Tensor) -> Tensor:
        seed = self._joined.detach()
        return matrix_rows(self.matvec, seed, indices, seed.new_empty(len(indices), len(seed)), self._nodes)


class Hessian:
    """The Hessian at one point. ``form`` says what is wanted: the ``"matrix"``, its ``"diagonal"``, or ``"products"``.

    Products by autograd are valid only until the parameters move.
    """

    def __init__(self, objective: Objective, x: Tensor, form: str, source: str) -> None:
        self._objective, self._form, self._x = objective, form, x
        self._graphs: list[_GradientGraph] = []
        self._dense: Tensor | None = None
        self.holds_graph = form == "products" and source == "autograd"
        self._grads: list[Any] = [None] * len(objective.flat.params)

    @classmethod
    def examine(cls, objective: Objective, x: Tensor, form: str, source: str) -> "Point[Hessian]":
        hessian = cls(objective, x, form, source)
        if source == "differences":
            point = objective.evaluate(x)
        else:
            point = objective.point(*objective.run(x, hessian._consume), hessian._grads)
            if form != "products":
                hessian._average_over_ranks()
        return dataclasses.replace(point, known_curvature=hessian)

    def _average_over_ranks(self) -> None:
        if self._dense is None:  # this rank's loss has no graph
            size = len(self._x)
            self._dense = self._x.new_zeros((size, size) if self._form == "matrix" else size)
        self._dense = self._objective.ranks.mean(self._dense)

    def _consume(self, loss: Tensor) -> None:
        flat = self._objective.flat
        graph = _GradientGraph(loss, flat)
        with torch.no_grad():
            for index, grad in enumerate(graph.grads):
                if grad is not None:
                    self._grads[index] = (
                        grad.detach() if self._grads[index] is None else self._grads[index] + grad
                    )
            if self._form == "products":
                self._graphs.append(graph)
                return
            every = torch.arange(flat.size, device=flat.device)
            if self._form == "matrix":
                dense = graph.rows(every)
            else:
                pieces = every.split(max(1, _DIAGONAL_ELEMENTS // flat.size))
                dense = torch.cat([graph.rows(piece).diagonal(int(piece[0])).clone() for piece in pieces])
            self._dense = dense if self._dense is None else self._dense.add_(dense)

    def matvec(self, vector: Tensor) -> Tensor:
        objective = self._objective
        if self.holds_graph:
            with objective.ranks.agreeing():
                first, *more = [graph.matvec(vector) for graph in self._graphs] or [torch.zeros_like(vector)]
            return objective.ranks.mean(sum(more, first))
        if self._dense is not None:
            return self._dense @ vector
        # A central difference, with the step that balances its error against rounding.
        length = objective.eps ** (1 / 3) * max(1.0, norm(self._x * vector) / norm(vector)) / norm(vector)
        ahead, behind = (objective.evaluate(self._x + sign * length * vector).gradient for sign in (1, -1))
        return (ahead - behind) / (2 * length)

    def dense(self, point: Point) -> Tensor:
        """The diagonal; or the matrix, over the weights that the loss uses."""
        if self._dense is None:
            rows = torch.eye(len(self._x), dtype=self._x.dtype, device=self._x.device)
            for row in rows:
                row.copy_(self.matvec(row))
            self._dense = rows
        if self._form == "diagonal":
            return self._dense
        matrix = self._dense if point.mask is None else self._dense[point.mask > 0][:, point.mask > 0]
        return (matrix + matrix.T).div_(2)


class HessianEvaluator(CurvatureEvaluator):
    def __init__(self, objective: Objective, form: str, source: str = "autograd") -> None:
        super().__init__(objective)
        self._form, self._source = form, source

    def examine(self, x: Tensor) -> Point[Hessian]:
        return Hessian.examine(self.objective, x, self._form, self._source)


def require_room_for_matrix(flat: FlatView, options: Group, name: str) -> None:
    """The memory for the matrix, its symmetric part, a factorisation and its workspace."""
    needed = 5 * flat.size**2 * flat.dtype.itemsize
    what = f"{name} with a dense Hessian of {flat.size:,} parameters"
    require_memory(needed, options["memory_budget"], what, 'pass solver="cg", which is matrix-free')


def cg_step(
    point: Point[Hessian], tolerance: float, max_iter: int, radius: float = math.inf, least_gain: float = 0.0
) -> ModelStep:
    """Truncated conjugate gradients on the Newton system, over the weights that the loss uses."""
    return truncated_cg(
        lambda v: point.masked(point.curvature.matvec(v)),
        point.gradient,
        tolerance,
        max_iter,
        radius,
        least_gain,
    )


@dataclass
class Forcing(Record):
    """The relative residual that ends a Newton solve. It falls with the gradient, for a fast finish."""

    key = "forcing"

    largest_gradient_norm: float = 0.0

    def tolerance_at(self, point: Point) -> float:
        self.largest_gradient_norm = max(self.largest_gradient_norm, point.gradient_norm)
        return min(_LOOSEST_SOLVE, (point.gradient_norm / self.largest_gradient_norm) ** 0.5)
