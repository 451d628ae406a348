"""Tell a measurement that happens to be met exactly, as at the origin, from a point that is masked out.

Both are a row of zeros in [J | r]. But a mask multiplies the difference of model and data, or selects, whereas the
model's own zero arises further down. So the graph is followed from the residuals to that difference. Below
it, a factor of zeros and ones is still a mask. Other zeros there may be weights, so only a few count as measurements.
"""

from typing import Any

import torch
from torch import Tensor

from nnopt.core.autograd.graph import (
    READABLE,
    Edge,
    children,
    inputs_of,
    kind,
    pulled_back,
    saved,
    shape_of,
    traverse,
)
from nnopt.least_squares.loss.terms import RESHAPES, SCALINGS, SHIFTS, TRANSPOSES

_REARRANGEMENTS = {*RESHAPES, *TRANSPOSES, "Cat", "Stack", "ToCopy"}
_SELECTIONS = {"Where", "MaskedFill", "NanToNum"}
_PICKS = {"Slice", "Index", "IndexSelect", "MaskedSelect", "Select"}
_MOST_REPLICATES = 3  # of a measurement at the origin, in one curve


def with_origin_points(nonzero_rows: Tensor, measured: Tensor | int, curves: int = 1) -> Tensor:
    """The number of data, from the rows that are not zero and the count of `measured_labels`."""
    at_origin = (measured - nonzero_rows).clamp_min(0)
    return nonzero_rows + at_origin * (at_origin <= _MOST_REPLICATES * curves)


def measured_labels(edge: Edge, labels: Tensor, is_difference: bool = False) -> Tensor:
    """The labels of those elements of a tensor that are differences of model and data, with no mask on them.

    ``labels`` has a positive integer for each element that is asked about, and 0 for the others. ``is_difference`` says
    that the data have been subtracted above this tensor. Where the graph does not tell, nothing is returned.
    """
    found, stack = [labels.new_zeros(0)], [(edge, labels, is_difference)] if READABLE else []
    while stack:
        edge, labels, is_difference = stack.pop()
        node, name, inputs = edge[0], kind(edge[0]), inputs_of(edge[0])
        is_difference |= name in SHIFTS
        if name in _REARRANGEMENTS or (name in _PICKS and not is_difference):
            moved = pulled_back(edge, labels.float())
            stack += [(child, moved[position].round().long(), is_difference) for position, child in inputs]
            continue
        if _is_elementwise(name, edge, inputs):
            ((position, child),) = inputs
            slopes = pulled_back(edge, torch.ones_like(labels, dtype=torch.float32))[position].abs()
            if not is_difference or ((slopes == 0) | (slopes == 1)).all():
                stack.append((child, labels * (slopes != 0), is_difference))
                continue
        if is_difference:
            found.append(labels[(labels > 0) & ~_is_masked_below(node, labels)])
    return torch.cat(found)


def _is_masked_below(root: Any, labels: Tensor) -> Tensor:
    """Where some product below this node has a constant factor of zeros and ones that is zero."""
    is_masked = torch.zeros_like(labels, dtype=torch.bool)
    for node in traverse([root], children):
        if kind(node) != "Mul":
            continue
        for name, (source, _) in zip(("self", "other"), node.next_functions):
            factor = saved(node, name) if source is None else None
            if not isinstance(factor, Tensor) or factor.shape != labels.shape[labels.dim() - factor.dim() :]:
                continue
            if ((factor == 0) | (factor == 1)).all():
                is_masked |= factor == 0
    return is_masked


def _is_elementwise(name: str, edge: Edge, inputs: list[tuple[int, Any]]) -> bool:
    """Whether the node shifts, scales or masks each element of its one input."""
    if name not in {*SCALINGS, *SHIFTS, *_SELECTIONS} or len(inputs) != 1 or (name == "Div" and inputs[0][0]):
        return False
    return shape_of(inputs[0][1]) == shape_of(edge)
