"""The general path: products with a term's Jacobian, and its rows, for any differentiable code."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from nnopt.core.autograd.derivatives import matrix_rows, noting_lost_graphs
from nnopt.core.flat import irregular, norm
from nnopt.core.refusal import Refusal
from nnopt.least_squares.loss.terms import Term


def gradients_of(
    term: Term, seed: Tensor, inputs: Sequence[Any], create_graph: bool = False
) -> Sequence[Any]:
    output: Any = GradientEdge(*term.edge)
    seed = seed if term.device is None else seed.to(term.device)
    return torch.autograd.grad([output], inputs, [seed], True, create_graph, allow_unused=True)


class Vector(Protocol):
    """What the derivatives are taken by, as one vector. That is a `FlatView`, or a tensor within the graph."""

    @property
    def params(self) -> Sequence[Any]: ...

    sizes: list[int]
    size: int
    dtype: torch.dtype
    device: torch.device
    eps: float

    def join(self, tensors: Sequence[Tensor | None]) -> Tensor: ...


class Products:
    """Products with J = scale ⊙ ∂z/∂x. The parameters must not move.

    ``owner`` is kept because the node of a custom autograd function lives only as long as a tensor above it.
    """

    def __init__(self, term: Term, flat: Vector, custom_nodes: Sequence[Any], owner: object = None) -> None:
        self._term, self._flat, self._custom_nodes, self._owner = term, flat, custom_nodes, owner
        self.residual = term.residual.flatten()

    def rmatvec(self, rows: Tensor) -> Tensor:
        scale = self._term.scale
        seed = rows.reshape(scale.shape).to(scale.dtype) * scale
        return self._flat.join(gradients_of(self._term, seed, self._flat.params))

    @property
    def has_matvec(self) -> bool:
        return self._transpose is not None

    def matvec(self, vector: Tensor) -> Tensor:
        if self._transpose is None:
            raise Refusal(
                "the matrix-free solve differentiates the backward pass, and an operation of this model does not "
                "allow that; use smaller batches or a larger memory_budget, so that a dense solve fits, or use LBFGS"
            )
        return self._forward(*self._transpose, vector)

    @staticmethod
    def _forward(rows: Tensor, image: Tensor, vector: Tensor) -> Tensor:
        return torch.autograd.grad(image, rows, vector.to(image.device, image.dtype), retain_graph=True)[0]

    @cached_property
    def _transpose(self) -> tuple[Tensor, Tensor] | None:
        """u and Jᵀu with its graph, whose derivative by u gives Jv. None if that fails, loudly or silently."""
        scale, flat = self._term.scale, self._flat
        rows = irregular(scale.numel(), scale).requires_grad_()
        try:
            with torch.enable_grad(), noting_lost_graphs(self._custom_nodes) as lost:
                image = flat.join(gradients_of(self._term, rows.view(scale.shape) * scale, flat.params, True))
            if lost:
                return None
            # Each parameter's part of Jᵀu is scaled to length 1, so that none can hide behind another.
            pieces = image.detach().split(flat.sizes)
            vector = torch.cat([piece / (norm(piece) or 1.0) for piece in pieces])
            forward = self._forward(rows, image, vector)
        except RuntimeError:
            return None
        error = abs(forward.dot(rows).item() - image.dot(vector).item())
        eps = max(flat.eps, torch.finfo(scale.dtype).eps)
        return None if error > eps**0.5 * norm(forward) * norm(rows) else (rows, image)

    def rows(self, indices: Tensor, nodes: Iterable[Any]) -> Tensor:
        """These rows of J, by one pass for each row or for each column, whichever is less work."""
        flat = self._flat
        if 2 * flat.size < len(indices) and (transpose := self._transpose) is not None:
            seed = torch.empty(flat.size, dtype=flat.dtype, device=flat.device)
            every, out = torch.arange(flat.size, device=flat.device), seed.new_empty(flat.size, len(indices))
            return matrix_rows(
                lambda unit: self._forward(*transpose, unit)[indices], seed, every, out, nodes
            ).T
        out = torch.empty(len(indices), flat.size, dtype=flat.dtype, device=flat.device)
        return matrix_rows(self.rmatvec, self.residual, indices, out, nodes)
