"""Tell from its operations alone that a graph keeps its samples apart, which saves testing it.

An operation named "…Backward" is a part of a backward pass that has itself been recorded, as for the derivatives in
a physics-informed loss.
"""

from collections.abc import Collection, Sequence
from typing import Any

from nnopt.core.autograd.graph import Consumers, Edge, children, dimensions, kind, saved, shape_of, traverse
from nnopt.least_squares.jacobian.fused import CELLS
from nnopt.least_squares.loss.terms import RESHAPES, SCALINGS, SHIFTS, TRANSPOSES, Dependence

_ACTIVATIONS = {
    "Tanh",
    "Sigmoid",
    "LeakyRelu",
    "Elu",
    "Gelu",
    "Silu",
    "Softplus",
    "Mish",
    "Hardtanh",
    "Threshold",
}
_ELEMENTWISE = {
    *SCALINGS, *SHIFTS, *_ACTIVATIONS, *(f"{name}Backward" for name in _ACTIVATIONS), "Relu", "Sin", "Cos", "Sinh",
    "Cosh", "Atan", "Erf", "Exp", "Log", "Log1P", "Sqrt", "Rsqrt", "Reciprocal", "Abs", "Sign", "Sgn", "Pow", "Clamp",
    "Where", "ToCopy", "Expand",
}  # fmt: skip
_POOLS = {"AvgPool2D", "MaxPool2D", "MaxPool2DWithIndices", "AdaptiveAvgPool2D"}
_ALONG_DIMENSIONS = {
    "Sum", "Mean", "Softmax", "LogSoftmax", "Select", "SelectBackward", "Slice", "SliceBackward", "Cat", "Stack",
    "Unbind", "Split", "SplitWithSizes",
}  # fmt: skip
_DATA_INPUT = {"Addmm": 1, "Mm": 0, "Mv": 0, "Convolution": 0, "Linear": 0}

Shape = tuple[int, ...]


def is_rowwise(root: Any, weights: Collection[Any], samples: int, dependence: Dependence) -> bool:
    """Whether each tensor holds its samples one after the other, and each operation treats them apart.

    ``weights`` are the nodes that hold or compute weights. False only means that it is not known.
    """

    def data_inputs(node: Any) -> list[Any]:
        return [child for child in children(node) if child not in weights and dependence.is_live(child)]

    for node in traverse([root], data_inputs):
        name, shape = kind(node), shape_of((node, 0))
        if not shape or shape[0] % samples:
            return False
        for position, edge in enumerate(node.next_functions):
            if edge[0] in weights:
                if position == _DATA_INPUT.get(name):
                    return False
            elif dependence.is_live(edge[0]) and not keeps_samples_apart(
                node, name, position, shape_of(edge), shape
            ):
                return False
    return True


def mixing_operations(failed: Sequence[Any], passed: Sequence[Any], consumers: Consumers) -> list[str]:
    """The operations that may be why some layers' samples affect one another, the nearest to those layers first.

    What lies above a layer that passed the test is not the cause.
    """

    def above(node: Any) -> list[Any]:
        return [consumer for consumer, _ in consumers[node]]

    cleared = set(traverse(passed, above)).difference(failed)
    names = [
        kind(consumer)
        for node in traverse(failed, above)
        for consumer, position in consumers[node]
        if consumer not in cleared and may_mix(consumer, position, consumer.next_functions[position])
    ]
    suspects = dict.fromkeys(name for name in names if name not in RESHAPES | TRANSPOSES)
    return sorted(suspects, key=lambda name: name in _DATA_INPUT)  # a product of networks is seldom to blame


def may_mix(node: Any, position: int, edge: Edge) -> bool:
    """Whether the node is not known to keep the first axis of this input as it is."""
    source, result = shape_of(edge), shape_of((node, 0))
    return source[:1] != result[:1] or not keeps_samples_apart(node, kind(node), position, source, result)


def keeps_samples_apart(node: Any, name: str, position: int, source: Shape, result: Shape) -> bool:
    if name in _ELEMENTWISE:
        return len(source) == len(result) and source[:1] == result[:1]
    if name in ("Slice", "SliceBackward") and source == result:
        return True
    if name in _ALONG_DIMENSIONS:
        return source[:1] == result[:1] and 0 not in dimensions(node, max(len(source), len(result)))
    if name in CELLS:
        return source[:1] == result[:1] and len(source) == len(result)
    if name == "Linear":
        return position == 0 and len(result) > 1
    if name in ("NativeLayerNorm", "FusedRmsNorm"):
        return position == 0 and len(saved(node, "normalized_shape")) < len(result)
    return name in RESHAPES or name in _POOLS or position == _DATA_INPUT.get(name)
