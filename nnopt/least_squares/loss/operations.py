"""The kinds of operation that a loss is built from, by the names of their nodes."""

from typing import Any

from nnopt.core.autograd.graph import Edge, kind
from nnopt.least_squares.loss.terms import DROPOUTS, RESHAPES, SHIFTS, TRANSPOSES

_LINEAR = {
    *RESHAPES, *TRANSPOSES, *SHIFTS, "Neg", "Sum", "Mean", "Cumsum", "Trace", "ToCopy", "Expand", "Repeat", "Cat",
    "Stack", "Select", "Slice", "Index", "IndexSelect", "Gather", "Diagonal", "Unbind", "Split", "SplitWithSizes",
    "Where", "MaskedFill", "MaskedSelect", "Flip", "Roll", "NllLoss", "NllLoss2D", "Nansum", "CopySlices",
    "CopyBackwards", "Copy", "Fill", "Zero", "IndexPut", "IndexPutImpl", "IndexAdd", "IndexCopy", "Scatter",
    "ScatterAdd", "MaskedScatter", "AsStrided", "ConstantPadNd", "Tril", "Triu", "Take", *DROPOUTS,
}  # fmt: skip
_PRODUCTS = {"Mul", "Div", "Dot", "Mv", "Mm", "Bmm"}

KINKS = {"Relu", "LeakyRelu", "Clamp", "ClampMin", "ClampMax", "Hardtanh", "Maximum", "Minimum", "Threshold"}
ELEMENTWISE = {
    *KINKS, "Mul", "Div", "Pow", "Sqrt", "Rsqrt", "Reciprocal", "Exp", "Exp2", "Expm1", "Log", "Log2", "Log10",
    "Log1P", "Logaddexp", "Logit", "Xlogy", "SpecialXlog1Py", "SpecialEntr", "Lgamma", "Sin", "Cos", "Tan", "Asin",
    "Acos", "Atan", "Sinh", "Cosh", "Tanh", "Asinh", "Acosh", "Atanh", "Erf", "Erfc", "SpecialLogNdtr", "Hypot",
    "Sigmoid", "LogSigmoid", "Softplus", "Elu", "Gelu", "Silu", "NanToNum", "BinaryCrossEntropy", "SoftMarginLoss",
}  # fmt: skip
"""The operations whose second derivative by one input is diagonal. That holds for the two losses under a mean too."""

LAYERS = {
    "Addmm",
    "Linear",
    "Mm",
    "Bmm",
    "Mv",
    "Addmv",
    "Convolution",
    "Embedding",
    "Softmax",
    "AccumulateGrad",
}
"""The operations whose results are a model's outputs or weights, in which a part of the loss may be linear."""


def is_linear(node: Any, live: list[tuple[int, Edge]]) -> bool:
    """Return whether the node is linear in ``live``, which are its inputs that depend on the parameters."""
    name = kind(node)
    if name not in _PRODUCTS:
        return name in _LINEAR
    is_divisor = name == "Div" and any(position == 1 for position, _ in live)
    return len(live) == 1 and not is_divisor
