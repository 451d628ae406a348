"""See which of torch's functions a loss calls. That tells what its targets mean, and what form they must have."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

CLASS_LOSSES = (F.cross_entropy, F.nll_loss, F.multi_margin_loss)
BINARY_THRESHOLDS: dict[Callable[..., Any], float] = {
    F.binary_cross_entropy_with_logits: 0.0,
    F.binary_cross_entropy: 0.5,
    F.multilabel_soft_margin_loss: 0.0,
    F.soft_margin_loss: 0.0,
}
"""For each loss of two classes, the prediction that lies between them."""
REGRESSION_LOSSES = (
    F.mse_loss,
    F.l1_loss,
    F.smooth_l1_loss,
    F.huber_loss,
    F.gaussian_nll_loss,
    F.poisson_nll_loss,
)
_LOSSES = {*CLASS_LOSSES, *BINARY_THRESHOLDS, *REGRESSION_LOSSES}

SUBTRACTIONS = frozenset({"sub", "subtract", "rsub", "dist"})
_ARITHMETIC = SUBTRACTIONS | {"add", "mul", "div"}


class LossCall(NamedTuple):
    """A call of one of torch's own loss functions."""

    function: Callable[..., Any]
    prediction: Tensor
    target: Tensor
    options: dict[str, Any]


class Pairing(NamedTuple):
    """Arithmetic between a tensor that depends on the weights and one that does not."""

    operation: str
    prediction: Tensor
    target: Tensor


class LossTracer(TorchFunctionMode):
    """Records the loss functions and the arithmetic that a loss calls.

    Each call is noted before it runs, so that one that raises is known too.
    """

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[LossCall] = []
        self.pairings: list[Pairing] = []
        self.operations: set[str] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "").strip("_")
        if func in _LOSSES:
            options = dict(inspect.signature(func).bind(*args, **kwargs).arguments)
            self.calls.append(LossCall(func, options.pop("input"), options.pop("target"), options))
        elif name in _ARITHMETIC and len(args) >= 2 and all(isinstance(arg, Tensor) for arg in args[:2]):
            target, prediction = sorted(args[:2], key=lambda tensor: tensor.requires_grad)
            if prediction.requires_grad and not target.requires_grad and target.dim():
                self.pairings.append(Pairing(name, prediction, target))
        self.operations.add(name)
        return func(*args, **kwargs)
