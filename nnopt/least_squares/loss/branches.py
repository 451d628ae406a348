"""Kinks that are written as branches, such as ``torch.where(r > 0, q * r, (q - 1) * r)`` or ``r * (q - (r < 0))``.

To autograd these are linear, and it keeps no value that tells how far each element is from its kink. So the closure
is run again, while `KeepingBranches` notes the values.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from nnopt.core.autograd.graph import Edge, kind, saved
from nnopt.least_squares.loss.reader import as_secant, term_with_gradient
from nnopt.least_squares.loss.robust import secant_curvature
from nnopt.least_squares.loss.squares import are_multiples
from nnopt.least_squares.loss.terms import ROBUST, Dependence, Term

_BRANCHES = {"Where", "Mul"}
_VALUE = "nnopt_value"


class KeepingBranches(TorchFunctionMode):
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.grad_fn is not None and kind(result.grad_fn) in _BRANCHES:
            metadata: Any = result.grad_fn.metadata
            metadata[_VALUE] = result.detach()
        return result


def is_pinball(node: Any, live: list[tuple[int, Edge]], dependence: Dependence) -> bool:
    """Whether the node chooses between two multiples of one tensor, as a quantile loss does."""
    return (
        len(live) == 2
        and kind(node) in ("Where", "Maximum")
        and are_multiples(live[0][1], live[1][1], dependence)
    )


def lacks_value(node: Any) -> bool:
    return kind(node) in _BRANCHES and _VALUE not in node.metadata


def read_branches(edge: Edge, weight: Tensor) -> Term | None:
    """The term, if the node chooses between slopes so that its result is never negative, as that of a loss.

    Its curvature is that of the parabola around zero that touches the result.
    """
    node = edge[0]
    if kind(node) not in _BRANCHES or (value := node.metadata.get(_VALUE)) is None or value.is_complex():
        return None
    if kind(node) == "Mul":
        slopes = saved(node, "other" if node.next_functions[1][0] is None else "self")
        if not isinstance(slopes, Tensor) or slopes.numel() != value.numel():
            return None
    if value.numel() == 1 or (value < 0).any() or (weight < 0).any():
        return None
    scale = secant_curvature(weight, value).sqrt_()
    return as_secant(term_with_gradient(edge, scale, weight), ROBUST)
