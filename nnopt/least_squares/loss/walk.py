"""Find the terms of a loss in its graph.

The walk carries the loss's gradient down from the root, as a backward pass would, until it meets a curvature. There it
leaves a term. So the model's gradient is always exact, and only its curvature is chosen:

- A linear operation passes the gradient on.
- A square, a cross-entropy or a robust loss has a reader, which knows its curvature.
- Any other elementwise function adds its second derivative where it is convex. Where it is concave, as the root in
  RMSE or the logarithm in Cauchy's loss, it only passes the gradient on, and so reweights the terms below.

Anything else is refused.
"""

import heapq
from typing import Any

import torch
from torch import Tensor

from nnopt.core.autograd.derivatives import refuse_reentrant
from nnopt.core.autograd.graph import Edge, kind, node_number, pulled_back, traverse
from nnopt.core.host import guess
from nnopt.core.refusal import Refusal
from nnopt.least_squares.loss import classification, elementwise, robust, squares
from nnopt.least_squares.loss.branches import is_pinball, read_branches
from nnopt.least_squares.loss.elementwise import Derivatives
from nnopt.least_squares.loss.operations import ELEMENTWISE, KINKS, LAYERS, is_linear
from nnopt.least_squares.loss.quadratic import read_quadratic_form
from nnopt.least_squares.loss.reader import LinearLoss, Reader, refuse, term_with_gradient
from nnopt.least_squares.loss.terms import (
    CONVEX,
    NORMS,
    RESCALED,
    RESHAPES,
    ROBUST,
    SCALINGS,
    SHIFTS,
    Dependence,
    Term,
    peeled,
)

_READERS: dict[str, Reader] = {
    "MseLoss": squares.read_mse,
    "Pow": squares.read_power,
    **dict.fromkeys(("Mul", "Dot", "Mm", "Bmm"), squares.read_product),
    "LogSoftmax": classification.read_log_softmax,
    "BinaryCrossEntropyWithLogits": classification.read_logistic,
    **dict.fromkeys(("Var", "Std"), squares.read_variance),
    "Logsumexp": classification.read_log_sum_exp,
    "Abs": robust.read_abs,
    **dict.fromkeys(NORMS, robust.read_norm),
    **dict.fromkeys(("HuberLoss", "SmoothL1Loss"), robust.read_huber),
}
"""The reader of each operation that makes a term, by the name of its node."""

_SQUARES = {"MseLoss", "Pow", "Mul", "Dot", "Mm", "Bmm"}
_SLOPE_ONLY = {*RESHAPES, *SCALINGS, *SHIFTS, "ToCopy", "Clamp", "ClampMin", "ClampMax"}
"""A curvature moves down through these, so that the functions of one tensor meet in one term."""


def terms_of_inner_loss(
    edge: Edge, weight: Tensor, dependence: Dependence, loss: Tensor
) -> list[Term] | None:
    """The terms under a tensor that is made of losses, with which the whole loss rises. Otherwise it returns None."""
    if not _is_made_of_losses(edge, dependence):
        return None
    try:
        return Walk(edge, weight, dependence, loss).terms()
    except Refusal:
        return None


def _is_made_of_losses(edge: Edge, dependence: Dependence) -> bool:
    """Whether every path down from this tensor meets a loss, with only linear and elementwise operations before it."""

    def is_loss(node: Any) -> bool:
        return not is_linear(node, dependence.live_inputs(node)) and _reader_of(node, dependence) is not None

    def inputs_above_losses(node: Any) -> list[Any]:
        return [] if is_loss(node) else [child for _, (child, _) in dependence.live_inputs(node)]

    return all(
        kind(node) in ELEMENTWISE or is_linear(node, dependence.live_inputs(node)) or is_loss(node)
        for node in traverse([edge[0]], inputs_above_losses)
    )


def _reader_of(node: Any, dependence: Dependence) -> Reader | None:
    name = kind(node)
    if name in _SQUARES and not squares.is_square(node, dependence):
        return None
    return _READERS.get(name)


def _place_in_walk(node: Any, name: str) -> float:
    """A node's place in the queue. Leaves come last, and an absolute value waits for the others of its tensor."""
    if name == "Abs":
        source = node.next_functions[0][0]
        return _place_in_walk(source, kind(source)) - 0.5
    return 1 if name == "AccumulateGrad" else -node_number(node)


class Walk:
    """One pass through the graph, from its latest nodes to its earliest, so that all that reaches a tensor is there.

    With ``curves_kinks``, functions that are linear in pieces get a curvature too.
    """

    def __init__(
        self, root: Edge, weight: Tensor, dependence: Dependence, loss: Tensor, curves_kinks: bool = False
    ) -> None:
        self._dependence, self._loss, self._curves_kinks = dependence, loss, curves_kinks
        self._waiting: dict[Edge, Derivatives] = {}
        self._queue: list[tuple[float, int, Edge]] = []
        self._absolute_values: dict[Edge, Edge] = {}
        self._arrivals = 0
        self._curved: list[Term] = []
        self._linear: list[Term] = []
        self._reweighting: str | None = None
        self._label_weights: Tensor | None = None
        self._passed: list[Any] = []
        """The operations that are not linear, and yet added no curvature."""
        self.pinballs: list[Any] = []
        """The nodes of quantile losses. What curves below them is the model, not the loss."""
        if dependence.is_live(root[0]):
            self._send(root, weight, None)
        while self._queue:
            edge = heapq.heappop(self._queue)[2]
            gradient, curvature = self._waiting.pop(edge)
            if curvature is None:
                self._pass_gradient(edge, gradient)
            else:
                self._place_curvature(edge, gradient, curvature)

    @property
    def has_curvature(self) -> bool:
        """Whether the loss curves in the model's outputs. A penalty on the weights says nothing of that."""
        if all(self._is_penalty(term) for term in self._linear):
            return bool(self._curved) or not self._linear
        return not all(self._is_penalty(term) for term in self._curved)

    def terms(self) -> list[Term]:
        """The terms that the walk found, in the order in which they were written."""
        if not self.has_curvature:
            node = self._passed[0] if self._passed else self._linear[0].edge[0]
            refuse(
                f"no part of it is plainly convex, not even the operation {kind(node)} ({node.name()})",
                LinearLoss,
            )
        curved = self._curved[::-1]
        if self._reweighting is not None:
            curved = [
                term if term.origin == ROBUST else term._replace(origin=self._reweighting) for term in curved
            ]
        return curved + self._linear

    def _is_penalty(self, term: Term) -> bool:
        return all(
            self._dependence.index(each.edge[0]) is not None for each in peeled(term, self._dependence)
        )

    def _send(self, edge: Edge, gradient: Tensor, curvature: Tensor | None) -> None:
        name = kind(edge[0])
        if name == "Abs":  # a Huber loss by hand takes |r| several times, with weights that partly cancel
            edge = self._absolute_values.setdefault(edge[0].next_functions[0], edge)
        if edge in self._waiting:
            earlier_gradient, earlier_curvature = self._waiting[edge]
            gradient = earlier_gradient + gradient
            if earlier_curvature is not None:
                curvature = earlier_curvature if curvature is None else earlier_curvature + curvature
        else:
            self._arrivals += 1
            heapq.heappush(self._queue, (_place_in_walk(edge[0], name), -self._arrivals, edge))
        self._waiting[edge] = gradient, curvature

    def _pass_gradient(self, edge: Edge, weight: Tensor) -> None:
        node, name = edge[0], kind(edge[0])
        live = self._dependence.live_inputs(node)
        if is_pinball(node, live, self._dependence):
            self.pinballs.append(node)
        if is_linear(node, live):
            if self._curves_kinks and (term := read_branches(edge, weight)) is not None:
                self._curved.append(term)
                return
            pulled = pulled_back(edge, weight)
            for position, child in live:
                if pulled[position] is not None:
                    self._send(child, pulled[position], None)
            return
        if not guess(weight.any(), usual=True):  # a term that is switched off need not be readable
            return
        is_real = not weight.is_complex()
        if name == "Abs" and is_real and (weight < 0).any():  # there it is concave
            self._passed.append(node)
            self._send(live[0][1], pulled_back(edge, weight.clamp(max=0))[0], None)
            weight = weight.clamp(min=0)
            if not weight.any():
                return
        if is_real and (reader := _reader_of(node, self._dependence)) is not None:
            self._curved.append(reader(edge, weight, self._dependence))
            if name == "Logsumexp":
                self._send(live[0][1], pulled_back(edge, weight)[0], None)
        elif is_real and (term := read_quadratic_form(edge, weight, self._dependence)) is not None:
            self._curved.append(term)
        elif is_real and name in ELEMENTWISE:
            is_kink = self._curves_kinks and name in KINKS
            found = (elementwise.kink_derivatives if is_kink else elementwise.input_derivatives)(
                edge, weight, live
            )
            if all(curvature is None for _, curvature in found):
                self._passed.append(node)
                self._note_reweighting(name, weight)
            elif name == "BinaryCrossEntropy":
                self._label_weights = classification.label_weights_of(node, weight)
            for (_, child), derivatives in zip(live, found):
                self._send(child, *derivatives)
        elif is_real and name in LAYERS:
            self._linear.append(self._term(edge, weight, torch.zeros_like(weight)))
        else:
            refuse_reentrant([node])
            refuse(f"it contains the operation {name} ({node.name()})")

    def _note_reweighting(self, name: str, weight: Tensor) -> None:
        if weight.numel() > 1:
            self._reweighting = f"the operation {name}"
        elif self._reweighting is None:
            self._reweighting = RESCALED

    def _place_curvature(self, edge: Edge, gradient: Tensor, curvature: Tensor) -> None:
        name = kind(edge[0])
        if name == "Sigmoid":
            self._send(edge[0].next_functions[0], *elementwise.through_sigmoid(edge, gradient, curvature))
        elif name in RESHAPES:
            self._send(
                edge[0].next_functions[0], pulled_back(edge, gradient)[0], pulled_back(edge, curvature)[0]
            )
        elif name in _SLOPE_ONLY and (only := self._dependence.only_input(edge)):
            position, child = only
            root = pulled_back(edge, curvature.sqrt())[position]
            self._send(child, pulled_back(edge, gradient)[position], root.square())
        elif name == "Softmax":
            if not (gradient > 0).any():
                self._label_weights, curvature = elementwise.softmax_information(edge, gradient)
            self._curved.append(self._term(edge, gradient, curvature))
        elif (inner := terms_of_inner_loss(edge, gradient, self._dependence, self._loss)) is not None:
            self._curved += inner[::-1]
        elif gradient.numel() == 1 and _is_made_of_losses(
            edge, self._dependence
        ):  # it falls as that loss rises
            self._linear.append(self._term(edge, gradient, curvature))
        else:
            self._curved.append(self._term(edge, gradient, curvature))

    def _term(self, edge: Edge, gradient: Tensor, curvature: Tensor) -> Term:
        """The term with these derivatives. A floor on the curvature keeps each residual's square below loss/√eps."""
        eps = min(torch.finfo(gradient.dtype).eps, torch.finfo(torch.float32).eps)
        longest_residual = ((self._loss.abs().max().item() or 1.0) / eps**0.5) ** 0.5
        scale = torch.maximum(curvature.sqrt(), gradient.abs() / longest_residual)
        term = term_with_gradient(edge, scale, gradient)
        if self._label_weights is not None:  # they are those of the operation whose curvature this is
            term, self._label_weights = classification.as_cross_entropy(term, self._label_weights), None
            return term
        return term._replace(origin=CONVEX)
