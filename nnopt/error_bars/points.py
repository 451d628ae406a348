"""Tell a measurement that happens to be met exactly, as at the origin, from a point that is masked out.

Both are a row of zeros in [J | r]. But a mask multiplies the difference of model and data, or selects, whereas the
model's own zero arises further down. So the graph is followed from the residuals to that difference.
"""

from typing import Any

import torch
from torch import Tensor

from nnopt.core.autograd.graph import READABLE, Edge, kind, pulled_back, shape_of
from nnopt.least_squares.loss.terms import RESHAPES, SCALINGS, SHIFTS, TRANSPOSES

_REARRANGEMENTS = {*RESHAPES, *TRANSPOSES, "Cat", "Stack", "ToCopy"}
_SELECTIONS = {"Where", "MaskedFill", "NanToNum"}
_PICKS = {"Slice", "Index", "IndexSelect", "MaskedSelect", "Select"}


def measured_labels(edge: Edge, labels: Tensor, is_difference: bool = False) -> Tensor:
    """The labels of those elements of a tensor that are differences of model and data, with no mask on them.

    ``labels`` has a positive integer for each element that is asked about, and 0 for the others. ``is_difference`` says
    that the data have been subtracted above this tensor. Where the graph does not tell, nothing is returned.
    """
    found, stack = [labels.new_zeros(0)], [(edge, labels, is_difference)] if READABLE else []
    while stack:
        edge, labels, is_difference = stack.pop()
        node, name = edge[0], kind(edge[0])
        inputs = [
            (position, each) for position, each in enumerate(node.next_functions) if each[0] is not None
        ]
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
            found.append(labels[labels > 0])
    return torch.cat(found)


def _is_elementwise(name: str, edge: Edge, inputs: list[tuple[int, Any]]) -> bool:
    """Whether the node shifts, scales or masks each element of its one input."""
    if name not in {*SCALINGS, *SHIFTS, *_SELECTIONS} or len(inputs) != 1 or (name == "Div" and inputs[0][0]):
        return False
    return shape_of(inputs[0][1]) == shape_of(edge)
