"""A loss as a sum of terms, each a tensor of the graph with a diagonal curvature."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nnopt.core.autograd import graph
from nnopt.core.autograd.graph import Edge, children, kind, pulled_back, saved, shape_of, traverse

RESHAPES = {"View", "UnsafeView", "ReshapeAlias", "Squeeze", "Unsqueeze", "Clone", "Alias"}
TRANSPOSES = {"T", "Transpose", "Permute"}
DROPOUTS = {"NativeDropout", "FusedDropout"}
"""On a GPU, dropout is one node. On the CPU it is a product with its mask."""
SCALINGS = {"Mul", "Div", "Neg", *DROPOUTS}
SHIFTS = {"Add", "Sub", "Rsub"}
NORMS = {"LinalgVectorNorm", "Norm", "Dist", "ForeachNorm"}
ROOTS = {"Sqrt", "Abs", *NORMS}
_PICKS = {"Slice", "Index", "IndexSelect", "MaskedSelect", "Gather"}
_ROW_BY_ROW = {*SCALINGS, *SHIFTS, "Where", "MaskedFill"}  # with one live input, each has a constant slope
_MOST_THINNING = 50  # a grid of which fewer elements are picked than one in this many stays as it is picked
_LEAST_PIECE = 8  # pieces of a join with fewer elements cost more as terms of their own than they save
_LEAST_STATES = 8
_LEAST_SHARING = 3  # apart, the states would go through their graph at least this many times

SQUARES, CROSS_ENTROPY, ROBUST = "squares", "cross-entropy", "robust"
CONVEX = "a function of the outputs that is neither a square nor a cross-entropy"
LINEAR = "a part that is linear in the outputs"
CONCAVE = "a concave term"
RESCALED = "a function of a whole loss"

Loss = Tensor | tuple[Tensor, ...]
"""A loss, or residuals."""


def total(tensor: Tensor) -> Tensor:
    """The sum, in at least single precision."""
    return tensor.sum(dtype=torch.promote_types(tensor.dtype, torch.float32))


class Term(NamedTuple):
    """A tensor z whose change dz changes the loss by ½‖residual + scale ⊙ dz‖² − ½‖residual‖²."""

    edge: Edge
    scale: Tensor
    residual: Tensor
    is_square: bool = False
    """Whether the residual is scale ⊙ z, with nothing added."""
    is_picked: bool = False
    """Whether rows of z are left out, by a scale of zero."""
    leading: int = 0
    """The first dimension of z as the loss saw it, before any reshaping was peeled off."""
    origin: str = SQUARES
    """The kind of loss that it came from. Only a weighted square whose value is ½‖residual‖² has `SQUARES`."""
    label_weights: Tensor | None = None
    """For a cross-entropy, the weight of each label in the loss."""
    tensor: Tensor | None = None
    """z itself, where the graph has kept it. Only such terms can be joined."""
    device: torch.device | None = None
    """Where z lies, if the scale and the residual have been moved from there."""
    measure: Callable[[], Tensor] | None = None
    """Computes the height of each element, unless that is ½·residual²."""
    outer_scale: Tensor | None = None
    """The factor on the whole residual, if the scale also has one on z alone, as k in (k·z − y)²."""

    @torch.no_grad()
    def height(self) -> Tensor:
        """The term's value above its natural zero, which no constant in the loss changes.

        That is the value of a square, a cross-entropy or a robust loss. Any other term has the decrease to the minimum
        of its parabola, or 0 where it is linear or concave. Ask while the graph lives, and before the parameters move.
        """
        return total(self.heights()).to(self.scale.device)

    def heights(self) -> Tensor:
        """The height of each element."""
        return self.residual.square() / 2 if self.measure is None else self.measure()

    def to(self, device: torch.device) -> "Term":
        if self.scale.device == device:
            return self
        return self._replace(
            scale=self.scale.to(device), residual=self.residual.to(device), device=self.scale.device
        )


class Dependence:
    """Tells which tensors of a graph depend on the parameters. The others are constants."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        self._indices = {id(param): index for index, param in enumerate(params)}
        self._known: dict[Any, bool] = {None: False}

    def index(self, node: Any) -> int | None:
        """Which parameter this node is."""
        return self._indices.get(id(node.variable)) if kind(node) == "AccumulateGrad" else None

    def is_live(self, root: Any) -> bool:
        known, path = self._known, [root]
        while root not in known:
            node = path[-1]
            children = [child for child, _ in node.next_functions]
            # Reentrant checkpointing hides its parameters. It is refused later, and must not pass as a constant.
            if (
                self.index(node) is not None
                or kind(node) == graph.REENTRANT_CHECKPOINT
                or any(map(known.get, children))
            ):
                known.update(dict.fromkeys(path, True))
            elif unknown := [child for child in children if child not in known]:
                path.append(unknown[0])
            else:
                known[path.pop()] = False
        return known[root]

    def live_inputs(self, node: Any) -> list[tuple[int, Edge]]:
        return [(i, edge) for i, edge in enumerate(node.next_functions) if self.is_live(edge[0])]

    def only_input(self, edge: Edge) -> tuple[int, Edge] | None:
        """The one live input of an elementwise node, if it is not broadcast and is no divisor."""
        live = self.live_inputs(edge[0])
        if (
            len(live) != 1
            or (kind(edge[0]) == "Div" and live[0][0])
            or shape_of(live[0][1]) != shape_of(edge)
        ):
            return None
        return live[0]


def peeled(term: Term, dependence: Dependence) -> Iterator[Term]:
    """The same rows, moved down through reshaping, joining, picking and constant factors.

    That parts residuals of different origin, and brings weight decay down to the parameters themselves.
    """
    stack = [term._replace(leading=len(term.scale) if term.scale.dim() else 1)]
    while stack:
        edge, scale, residual, is_square, is_picked, leading, origin, labels, *_ = term = stack.pop()
        name = kind(edge[0]) if graph.READABLE else ""
        if name in RESHAPES or _moves_rows(name, edge, scale):
            scales, residuals = pulled_back(edge, scale), pulled_back(edge, residual)
            is_picked = is_picked or name in _PICKS
            measures = _measures_below(term)
            outers = None if term.outer_scale is None else pulled_back(edge, term.outer_scale)
            stack += [
                Term(
                    child,
                    scales[i],
                    residuals[i],
                    is_square,
                    is_picked,
                    leading * (name in RESHAPES),
                    origin,
                    labels,
                    measure=measures[i],
                    outer_scale=None if outers is None else outers[i],
                )
                for i, child in reversed(dependence.live_inputs(edge[0]))
            ]
        elif name in _ROW_BY_ROW and (only := dependence.only_input(edge)):
            is_first_inner_factor = not is_square and name not in SHIFTS and term.outer_scale is None
            outer_scale = scale if is_first_inner_factor else term.outer_scale
            scale = pulled_back(edge, scale)[only[0]]
            stack.append(
                Term(
                    only[1],
                    scale,
                    residual,
                    is_square and name in SCALINGS,
                    is_picked,
                    leading,
                    origin,
                    labels,
                    measure=term.measure,
                    outer_scale=outer_scale,
                )
            )
        elif scale.numel():
            yield term


def _measures_below(term: Term) -> list[Callable[[], Tensor] | None]:
    """For a term whose node only moves elements, the measure of each of that node's inputs."""
    count = len(term.edge[0].next_functions)
    if term.measure is None:
        return [None] * count
    pieces = cache(lambda: pulled_back(term.edge, term.heights()))
    return [partial(lambda position: pieces()[position], position) for position in range(count)]


def is_chain(nodes: Sequence[Any]) -> bool:
    """Whether these tensors are many, and share most of their graph. The middle one stands for all."""
    if len(nodes) < _LEAST_STATES:
        return False
    middle, whole = (sum(1 for _ in traverse(roots, children)) for roots in ([nodes[len(nodes) // 2]], nodes))
    return middle * len(nodes) >= _LEAST_SHARING * whole


def _is_masked_grid(source: tuple[int, ...], picked: int) -> bool:
    """Whether several elements of each row are picked, as where observations are missing."""
    return len(source) > 1 and source[0] < picked and math.prod(source) <= _MOST_THINNING * picked


def _moves_rows(name: str, edge: Edge, scale: Tensor) -> bool:
    """Whether the node only joins large pieces or norms, transposes, or picks rows or elements of a grid, each once."""
    node = edge[0]
    if name in ("Cat", "Stack"):
        pieces = [child for child, _ in node.next_functions if child is not None]
        if all(kind(piece) in ROOTS for piece in pieces):
            return True
        return scale.numel() >= _LEAST_PIECE * len(pieces) and not is_chain(pieces)
    if name in TRANSPOSES:  # the samples are the longer side, and must come first
        return scale.dim() == 2 and shape_of(node.next_functions[0])[0] > len(scale)
    if name == "Slice":
        return saved(node, "dim") == 0
    if name in _PICKS and scale.numel():
        source = shape_of(node.next_functions[0])
        picks_rows = name != "Gather" and scale.dim() and source[1:] == scale.shape[1:]
        if picks_rows or _is_masked_grid(source, scale.numel()):
            return bool(pulled_back(edge, torch.ones_like(scale))[0].max() <= 1)
    return False
