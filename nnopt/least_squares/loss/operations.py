"""The kinds of operation that a loss is built from, by the names of their nodes."""

from typing import Any

from nnopt.core.autograd.graph import Edge, kind, saved
from nnopt.least_squares.loss.terms import DROPOUTS, RESHAPES, SHIFTS, TRANSPOSES

_REARRANGEMENTS = {
    *RESHAPES, *TRANSPOSES, "Expand", "Repeat", "Cat", "Stack", "Select", "Slice", "Index", "IndexSelect", "Gather",
    "Diagonal", "Unbind", "Split", "SplitWithSizes", "UnsafeSplit", "UnsafeSplitWithSizes", "UnsafeIndex", "Take",
    "MaskedSelect", "Flip", "Roll", "Rot90", "AsStrided", "NarrowCopy", "ReshapeCopy", "Unfold", "Im2Col", "Tril",
    "DiagEmbed", "BlockDiag", "PixelShuffle", "PixelUnshuffle", "ChannelShuffle", "ToCopy", "ToDense", "ToSparse",
    "Complex", "Conj", "ConjPhysical", "ViewAsReal", "ViewAsComplex", "Triu",
}  # fmt: skip
_STORES = {
    "Where", "MaskedFill", "CopySlices", "CopyBackwards", "Copy", "Fill", "Zero", "IndexPut", "IndexPutImpl",
    "IndexCopy", "IndexFill", "Put", "Scatter", "ScatterAdd", "MaskedScatter", "SelectScatter", "SliceScatter",
    "DiagonalScatter", "AsStridedScatter", "ConstantPadNd", "SelectBackward", "SliceBackward", "DiagonalBackward",
    "IndexAdd",
}  # fmt: skip
_SUMS = {
    *SHIFTS, *DROPOUTS, "Neg", "Sum", "Nansum", "Mean", "Cumsum", "Trace", "NllLoss", "NllLoss2D", "Col2Im",
    "UnfoldBackward", "FftR2C", "FftC2C", "FftC2R", "Deg2Rad", "Rad2Deg",
}  # fmt: skip
_LINEAR = {*_REARRANGEMENTS, *_STORES, *_SUMS}
_LINEAR_FAMILIES = ("AvgPool", "AdaptiveAvgPool", "Upsample", "ReflectionPad", "ReplicationPad")
"""How the names begin of linear operations that have one for each dimension and mode."""

FILTERS = {"Addmm", "Addmv", "Linear", "Convolution"}
"""The layers that, with constant weights, may also take weighted sums of the values of a loss."""
_FACTORS = {
    **dict.fromkeys(("Mul", "Dot", "Vdot", "Mv", "Mm", "Bmm", "Linear", "Convolution"), (0, 1)),
    **dict.fromkeys(("Addmm", "Addmv", "Addbmm", "Baddbmm", "Addr", "Addcmul", "SparseAddmm"), (1, 2)),
}
"""The positions of the two factors of each product. It is linear if one of them is constant."""
_CONSTANT_INPUT = {
    **dict.fromkeys(("Div", "GridSampler2D", "GridSampler3D", "CholeskySolve"), 1),
    **dict.fromkeys(("Addcdiv", "Lerp"), 2),
    **dict.fromkeys(("LinalgSolveEx", "LinalgSolveTriangular", "LinalgLuSolve"), 0),
}
"""The operations that are linear if the input at this position is constant."""

KINKS = {"Relu", "LeakyRelu", "Clamp", "ClampMin", "ClampMax", "Hardtanh", "Maximum", "Minimum", "Threshold"}
ELEMENTWISE = {
    *KINKS, "Mul", "Div", "Pow", "Sqrt", "Rsqrt", "Reciprocal", "Exp", "Exp2", "Expm1", "Log", "Log2", "Log10",
    "Log1P", "Logaddexp", "Logit", "Xlogy", "SpecialXlog1Py", "SpecialEntr", "Lgamma", "Sin", "Cos", "Tan", "Asin",
    "Acos", "Atan", "Sinh", "Cosh", "Tanh", "Asinh", "Acosh", "Atanh", "Erf", "Erfc", "SpecialLogNdtr", "Hypot",
    "Sigmoid", "LogSigmoid", "Softplus", "Elu", "Gelu", "Silu", "NanToNum", "BinaryCrossEntropy", "SoftMarginLoss",
}  # fmt: skip
"""The operations whose second derivative by one input is diagonal. That holds for the two losses under a mean too."""

LAYERS = {*FILTERS, "Mm", "Bmm", "Mv", "Embedding", "Softmax", "AccumulateGrad"}
"""The operations whose results are a model's outputs or weights, in which a part of the loss may be linear."""


def is_linear(node: Any, live: list[tuple[int, Edge]]) -> bool:
    """Return whether the node is linear in ``live``, which are its inputs that depend on the parameters."""
    name = kind(node)
    if name in _LINEAR:
        return True
    if name in _FACTORS:
        return sum(position in _FACTORS[name] for position, _ in live) < 2
    if name in _CONSTANT_INPUT:
        return all(position != _CONSTANT_INPUT[name] for position, _ in live)
    if name in ("ScatterReduce", "IndexReduce", "SegmentReduce"):
        return saved(node, "reduce") in ("sum", "mean")
    return name.startswith(_LINEAR_FAMILIES)
