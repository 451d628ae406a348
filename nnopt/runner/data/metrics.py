"""The accuracy or the relative error, whichever the loss calls for. Where the loss does not tell, there is neither."""

from collections import Counter
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from nnopt.runner.data.loss_watch import BINARY_THRESHOLDS, CLASS_LOSSES, SUBTRACTIONS, LossCall, LossTracer

Sums = dict[str, float]

# This is torch's default for ``ignore_index``.
_IGNORED_LABEL = -100
_NORMALISING = {"softmax", "log_softmax", "logsumexp"}
_SELECTING = {"gather", "take_along_dim", "one_hot", "scatter", "arange"}
_LOGISTIC = {"sigmoid", "logsigmoid", "log_sigmoid", "softplus"}


def metric_sums(outputs: Any, targets: Any, tracer: LossTracer) -> Sums:
    """Return the sums that `metric` needs from one batch, whose loss was computed under the tracer."""
    for call in tracer.calls:
        if call.function in CLASS_LOSSES:
            return _classes(call.prediction, call.target, call.options.get("ignore_index", _IGNORED_LABEL))
        if call.function in BINARY_THRESHOLDS:
            return _two_classes(call.prediction, call.target, BINARY_THRESHOLDS[call.function])
    if tracer.calls:
        return _regression(outputs, targets, tracer.calls[0])
    if isinstance(outputs, Tensor) and isinstance(targets, Tensor):
        return _of_own_formula(outputs, targets, tracer)
    return {}


def metric(sums: Counter[str]) -> dict[str, float]:
    """Return the accuracy or the relative error, from the sums of all batches."""
    if sums["labels"]:
        return {"accuracy": sums["correct"] / sums["labels"]}
    if sums["squared_target"]:
        return {"error": (sums["squared_error"] / sums["squared_target"]) ** 0.5}
    return {}


def _regression(outputs: Any, targets: Any, call: LossCall) -> Sums:
    if call.function is F.poisson_nll_loss and call.options.get("log_input", True):
        return _errors(call.prediction.exp(), call.target)
    # What the call compares counts, since the loss may have transformed or masked either side.
    target, prediction = sorted((call.target, call.prediction), key=lambda tensor: tensor.requires_grad)
    if not target.any() and isinstance(outputs, Tensor) and isinstance(targets, Tensor):
        return _errors(outputs, targets)  # it was given residuals
    return _errors(prediction, target)


def _of_own_formula(outputs: Tensor, targets: Tensor, tracer: LossTracer) -> Sums:
    """Return the sums for a loss that the user has written out without torch's loss functions."""
    has_class_axis = outputs.dim() > 1 and outputs.shape[1] > 1
    if has_class_axis and not targets.is_floating_point() and tracer.operations & (_NORMALISING | _SELECTING):
        if outputs.shape[:1] + outputs.shape[2:] == targets.shape:
            return _classes(outputs, targets, _IGNORED_LABEL)
        if outputs.shape[:-1] == targets.shape:
            return _classes(outputs.movedim(-1, 1), targets, _IGNORED_LABEL)
    for operation, prediction, target in tracer.pairings:
        if operation in SUBTRACTIONS and prediction.numel() == target.numel():
            return _errors(prediction, target)
    if outputs.numel() != targets.numel():
        return {}
    if has_class_axis and tracer.operations & _NORMALISING:
        return _classes(outputs, targets.reshape(outputs.shape).float(), _IGNORED_LABEL)
    if ((targets == 0) | (targets == 1) | (targets == -1)).all():
        is_probability = not tracer.operations & _LOGISTIC and bool(((outputs >= 0) & (outputs <= 1)).all())
        return _two_classes(outputs, targets, 0.5 if is_probability else 0.0)
    return {}


def _classes(scores: Tensor, targets: Tensor, ignored: int) -> Sums:
    axis = min(1, scores.dim() - 1)
    labels = targets.argmax(axis) if targets.shape == scores.shape else targets
    is_counted = (labels != ignored) & (labels >= 0)
    is_correct = (scores.argmax(axis) == labels) & is_counted
    return {"correct": is_correct.sum().item(), "labels": is_counted.sum().item()}


def _two_classes(scores: Tensor, targets: Tensor, threshold: float) -> Sums:
    scores, targets = _known(scores, targets)
    return {"correct": ((scores > threshold) == (targets > 0.5)).sum().item(), "labels": len(targets)}


def _errors(predictions: Tensor, targets: Tensor) -> Sums:
    if predictions.numel() != targets.numel():
        return {}
    predictions, targets = _known(predictions, targets)
    return {
        "squared_error": (predictions - targets).abs().square().sum().item(),
        "squared_target": targets.abs().square().sum().item(),
    }


def _known(predictions: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Return the predictions and the targets as flat vectors, without the places whose target is missing."""
    dtype = torch.promote_types(predictions.dtype, torch.float32)
    predictions, targets = predictions.detach().flatten().to(dtype), targets.flatten().to(dtype)
    is_known = targets.isfinite()
    return predictions[is_known], targets[is_known]
