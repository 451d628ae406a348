"""Find the terms of a loss in its graph.

The walk carries the loss's gradient down from the root, as a backward pass would, until it meets a curvature. There it
leaves a term. So the model's gradient is always exact, and only its curvature is chosen:

- A linear operation passes the gradient on.
- A square, a cross-entropy or a robust loss has a reader, which knows its curvature.
- Any other elementwise function adds its second derivative where it is convex. Where it is concave, as the root in
  RMSE or the logarithm in Cauchy's loss, it only passes the gradient on, and so reweights the terms below.
- A square or another loss with a negative weight is concave too, and adds no curvature. Its gradient joins what else
  reaches its input. If nothing does, it is a linear term there.

Anything else is refused.
"""

import heapq
from collections.abc import Iterator
from functools import cache
from typing import Any

import torch
from torch import Tensor

from nnopt.core.autograd.derivatives import refuse_reentrant
from nnopt.core.autograd.graph import Edge, dtype_of, kind, node_number, pulled_back, traverse
from nnopt.core.host import guess
from nnopt.core.refusal import Refusal
from nnopt.least_squares.loss import classification, elementwise, robust, squares
from nnopt.least_squares.loss.branches import is_pinball, read_branches
from nnopt.least_squares.loss.elementwise import Derivatives
from nnopt.least_squares.loss.operations import ELEMENTWISE, FILTERS, KINKS, LAYERS, is_linear
from nnopt.least_squares.loss.parabolas import Labels, Parabola, as_terms
from nnopt.least_squares.loss.quadratic import read_quadratic_form
from nnopt.least_squares.loss.reader import LinearLoss, Reader, has_negative, refuse
from nnopt.least_squares.loss.terms import (
    CONCAVE,
    CONVEX,
    LINEAR,
    NORMS,
    RESCALED,
    RESHAPES,
    ROBUST,
    SCALINGS,
    SHIFTS,
    SQUARES,
    Dependence,
    Term,
    peeled,
)

_PRODUCTS = {"Mul", "Dot", "Mm", "Bmm"}
_READERS: dict[str, Reader] = {
    "MseLoss": squares.read_mse,
    "Pow": squares.read_power,
    **dict.fromkeys(_PRODUCTS, squares.read_product),
    "LogSoftmax": classification.read_log_softmax,
    "BinaryCrossEntropyWithLogits": classification.read_logistic,
    **dict.fromkeys(("Var", "Std"), squares.read_variance),
    "Logsumexp": classification.read_log_sum_exp,
    "Abs": robust.read_abs,
    **dict.fromkeys(NORMS, robust.read_norm),
    **dict.fromkeys(("HuberLoss", "SmoothL1Loss"), robust.read_huber),
}
"""The reader of each operation that makes a term, by the name of its node."""

_SQUARES = {"MseLoss", "Pow", *_PRODUCTS}
_TAKE_ANY_WEIGHT = {*_PRODUCTS, "BinaryCrossEntropyWithLogits"}
_SLOPE_ONLY = {*RESHAPES, *SCALINGS, *SHIFTS, "ToCopy", "Clamp", "ClampMin", "ClampMax"}
"""A curvature moves down through these, so that the functions of one tensor meet in one term."""


def terms_of_inner_loss(
    edge: Edge, weight: Tensor, dependence: Dependence, may_be_concave: bool = False
) -> list[Term] | None:
    """The terms under a tensor that is made of losses, with which the whole loss rises. Otherwise it returns None."""
    if not _is_made_of_losses(edge, dependence):
        return None
    try:
        walk = Walk(edge, weight, dependence)
        return walk.terms() if may_be_concave or not walk.concave else None
    except Refusal:
        return None


def reweighted(terms: list[Term], origin: str) -> list[Term]:
    """The terms of a loss that is under some function. Its squares are no longer plain ones."""
    return [term._replace(origin=origin) if term.origin == SQUARES else term for term in terms]


def _is_loss(node: Any, dependence: Dependence) -> bool:
    return not is_linear(node, dependence.live_inputs(node)) and _reader_of(node, dependence) is not None


def _ends_of_paths(edge: Edge, dependence: Dependence) -> Iterator[Any]:
    """Where the paths down from this tensor meet a loss, or an operation that is neither linear nor elementwise."""

    @cache
    def is_end(node: Any) -> bool:
        is_passed = kind(node) in ELEMENTWISE or is_linear(node, dependence.live_inputs(node))
        return not is_passed or _is_loss(node, dependence)

    def inputs(node: Any) -> list[Any]:
        return [] if is_end(node) else [child for _, (child, _) in dependence.live_inputs(node)]

    return filter(is_end, traverse([edge[0]], inputs))


def _is_made_of_losses(edge: Edge, dependence: Dependence) -> bool:
    return all(_is_loss(node, dependence) for node in _ends_of_paths(edge, dependence))


def _holds_loss(edge: Edge, dependence: Dependence) -> bool:
    """Whether some path down meets a loss. That tells a filter over a loss's values from a frozen layer."""
    return any(_is_loss(node, dependence) for node in _ends_of_paths(edge, dependence))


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
        self, root: Edge, weight: Tensor, dependence: Dependence, curves_kinks: bool = False
    ) -> None:
        self._dependence, self._curves_kinks = dependence, curves_kinks
        self._waiting: dict[Edge, Derivatives] = {}
        self._queue: list[tuple[float, int, Edge]] = []
        self._absolute_values: dict[Edge, Edge] = {}
        self._arrivals = 0
        self._curved: list[Term | Parabola] = []
        self._linear: list[Parabola] = []
        self._concave_gradients: dict[Edge, Tensor] = {}
        self._reweighting: str | None = None
        self._labels: Labels | None = None
        self._has_kinks = False
        self.concave: list[Any] = []
        """The losses that have a negative weight."""
        self._passed: list[Any] = []
        """The operations that are not linear, and yet added no curvature."""
        self.pinballs: list[Any] = []
        """The nodes of quantile losses. What curves below them is the model, not the loss."""
        if dependence.is_live(root[0]):
            self._send(root, weight, None)
        while self._queue:
            edge = heapq.heappop(self._queue)[2]
            gradient, curvature = self._waiting.pop(edge)
            if self.concave and edge in self._concave_gradients:
                self._join_concave(edge, gradient + self._concave_gradients.pop(edge), curvature)
            elif curvature is None:
                self._pass_gradient(edge, gradient)
            else:
                self._place_curvature(edge, gradient, curvature)
        for edge, gradient in self._concave_gradients.items():
            self._linear.append(Parabola(edge, gradient, torch.zeros_like(gradient)))
        terms = as_terms([*self._curved[::-1], *self._linear])
        self._curved_terms, self._linear_terms = terms[: len(self._curved)], terms[len(self._curved) :]

    @property
    def has_curvature(self) -> bool:
        """Whether the loss curves in the model's outputs. A penalty on the weights says nothing of that."""
        if not self._linear:
            return True
        if all(map(self._is_penalty, self._linear_terms)):
            return bool(self._curved)
        return not all(map(self._is_penalty, self._curved_terms))

    def terms(self) -> list[Term]:
        """The terms that the walk found, in the order in which they were written."""
        if self.concave:
            if not self._curved:
                what = f"its term {kind(self.concave[0])} has a negative weight"
                refuse(f"no part of it is plainly convex, and {what}", LinearLoss)
        elif not self.has_curvature:
            node = self._passed[0] if self._passed else self._linear[0].edge[0]
            refuse(
                f"no part of it is plainly convex, not even the operation {kind(node)} ({node.name()})",
                LinearLoss,
            )
        curved = self._curved_terms
        if self._reweighting is not None:
            curved = [
                term if term.origin == ROBUST else term._replace(origin=self._reweighting) for term in curved
            ]
        return curved + [term._replace(origin=LINEAR) for term in self._linear_terms]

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
        if is_linear(node, live) and (name not in FILTERS or _holds_loss(edge, self._dependence)):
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
        if (
            name == "Abs" and not dtype_of(live[0][1]).is_complex and (weight < 0).any()
        ):  # there it is concave
            self._passed.append(node)
            self._send(live[0][1], pulled_back(edge, weight.clamp(max=0))[0], None)
            weight = weight.clamp(min=0)
            if not weight.any():
                return
        if is_real and (reader := _reader_of(node, self._dependence)) is not None:
            self._read(reader, edge, weight)
        elif is_real and (form := read_quadratic_form(edge, weight, self._dependence)) is not None:
            self._add(form, node)
        elif is_real and name in ELEMENTWISE:
            is_kink = self._curves_kinks and name in KINKS
            self._has_kinks |= is_kink
            found = (elementwise.kink_derivatives if is_kink else elementwise.input_derivatives)(
                edge, weight, live
            )
            is_flat = [curvature is None for _, curvature in found]
            if any(is_flat):
                self._note_reweighting(name, weight)
            if all(is_flat):
                self._passed.append(node)
            elif name == "BinaryCrossEntropy":
                self._labels = classification.labels_of_probabilities(node, weight)
            for (_, child), derivatives in zip(live, found):
                self._send(child, *derivatives)
        elif is_real and name in LAYERS:
            self._linear.append(self._parabola(edge, weight, torch.zeros_like(weight)))
        else:
            refuse_reentrant([node])
            refuse(f"it contains the operation {name} ({node.name()})")

    def _read(self, reader: Reader, edge: Edge, weight: Tensor) -> None:
        node, name = edge[0], kind(edge[0])
        if name not in _TAKE_ANY_WEIGHT and has_negative(
            signed := -weight if name == "LogSoftmax" else weight
        ):
            self._leave_concave(edge, weight.where(signed < 0, 0))
            weight = weight.masked_fill(signed < 0, 0)
            if not guess(weight.any(), usual=False):
                return
        self._add(reader(edge, weight, self._dependence), node)
        if name == "Logsumexp":
            self._send(node.next_functions[0], pulled_back(edge, weight)[0], None)

    def _add(self, part: Term | Parabola, node: Any) -> None:
        if isinstance(part, Parabola):
            self.concave.append(node)
            if not guess(part.curvature.any(), usual=False):
                self._leave_gradient(part.edge, part.gradient)
                return
        self._curved.append(part)

    def _leave_concave(self, edge: Edge, weight: Tensor) -> None:
        """Leave the gradient at the inputs of a loss, or at its result if they are complex, since terms are real."""
        self.concave.append(edge[0])
        live = self._dependence.live_inputs(edge[0])
        if any(dtype_of(child).is_complex for _, child in live):
            self._leave_gradient(edge, weight)
            return
        pulled = pulled_back(edge, weight)
        for position, child in live:
            if pulled[position] is not None:
                self._leave_gradient(child, pulled[position])

    def _leave_gradient(self, edge: Edge, gradient: Tensor) -> None:
        self._concave_gradients[edge] = gradient + self._concave_gradients.get(edge, 0)

    def _join_concave(self, edge: Edge, gradient: Tensor, curvature: Tensor | None) -> None:
        """Go on with a gradient that has a concave part. Whatever loss it then reaches is no longer a plain one."""
        if curvature is None:
            self._reweighting = CONCAVE
            self._pass_gradient(edge, gradient)
        else:
            self._labels = None
            self._curved.append(self._parabola(edge, gradient, curvature))

    def _note_reweighting(self, name: str, weight: Tensor) -> None:
        if weight.numel() > 1:
            self._reweighting = f"the operation {name}"
        elif self._reweighting is None:
            self._reweighting = RESCALED

    def _place_curvature(self, edge: Edge, gradient: Tensor, curvature: Tensor) -> None:
        name, is_whole = kind(edge[0]), gradient.numel() == 1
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
                self._labels, curvature = elementwise.softmax_information(edge, gradient)
            self._curved.append(self._parabola(edge, gradient, curvature))
        elif (inner := terms_of_inner_loss(edge, gradient, self._dependence, is_whole)) is not None:
            self._curved += reweighted(inner, RESCALED if is_whole else CONVEX)[::-1]
        elif is_whole and _is_made_of_losses(edge, self._dependence):  # it falls as that loss rises
            self._linear.append(self._parabola(edge, gradient, curvature))
        else:
            self._curved.append(self._parabola(edge, gradient, curvature))

    def _parabola(self, edge: Edge, gradient: Tensor, curvature: Tensor) -> Parabola:
        labels, self._labels = self._labels, None  # they are those of the operation whose curvature this is
        return Parabola(edge, gradient, curvature, labels, self._has_kinks)
