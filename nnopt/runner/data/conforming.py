"""Give a split the dtypes and the shape of targets that the model and the loss need, by trying a few samples."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from nnopt.runner.data.loss_watch import CLASS_LOSSES, LossCall, LossTracer
from nnopt.runner.data.splits import Batch, Split
from nnopt.runner.errors import RunnerError
from nnopt.runner.problem import Problem

# This many samples are tried. A model seldom has as many outputs, which could hide a broadcast.
_TRIED_SAMPLES = 7
# The targets are changed at most twice, once in dtype and once in shape.
_MOST_CHANGES = 2

TargetChange = Callable[[Tensor], Tensor]


def conformed(split: Split, problem: Problem) -> Split:
    """Return the split with the dtypes and shapes that the model and the loss need.

    The model must be in evaluation mode.
    """
    tried = torch.arange(min(split.size, _TRIED_SAMPLES), device="cpu")
    split, outputs = _with_usable_inputs(split, tried, problem)
    if not isinstance(split[tried][-1], Tensor):
        return split
    split = split.changed(partial(_on_targets, _widened))
    for _ in range(_MOST_CHANGES):
        change = _needed_change(split, outputs, split[tried][-1], problem)
        if change is None:
            return split
        split = split.changed(partial(_on_targets, change))
    _refuse_broadcast(_traced(problem, outputs, split[tried][-1]), split.name)
    return split


def _with_usable_inputs(split: Split, tried: Tensor, problem: Problem) -> tuple[Split, Any]:
    """Return the split with inputs that the model takes, and the model's outputs.

    Integers may be features, which must be floats, or indices. A model that takes them as they are gets them so.
    """
    *inputs, _ = split[tried]
    try:
        return split, problem.model(*inputs)
    except RuntimeError:
        for dtype in (split.dtype, torch.int64) if any(map(_is_integer, inputs)) else ():
            cast = split.changed(partial(_with_integer_inputs_as, dtype))
            try:
                return cast, problem.model(*cast[tried][:-1])
            except RuntimeError:
                continue
        raise


def _is_integer(value: Any) -> bool:
    return isinstance(value, Tensor) and not (value.is_floating_point() or value.is_complex())


def _with_integer_inputs_as(dtype: torch.dtype, batch: Batch) -> Batch:
    return [*(part.to(dtype) if _is_integer(part) else part for part in batch[:-1]), batch[-1]]


def _on_targets(change: TargetChange, batch: Batch) -> Batch:
    return [*batch[:-1], change(batch[-1])]


def _widened(targets: Tensor) -> Tensor:
    return targets.long() if _is_integer(targets) and targets.dtype != torch.bool else targets


def _traced(problem: Problem, outputs: Any, targets: Tensor) -> LossTracer:
    """Trace the loss, and ignore its errors. One that no change fixes comes again when the split is scored."""
    tracer = LossTracer()
    try:
        with warnings.catch_warnings(), tracer:
            warnings.simplefilter("ignore")
            problem.loss(outputs, targets)
    except (RuntimeError, ValueError, IndexError, TypeError):
        pass
    return tracer


def _needed_change(split: Split, outputs: Any, targets: Tensor, problem: Problem) -> TargetChange | None:
    tracer = _traced(problem, outputs, targets)
    for call in tracer.calls:
        wants_labels = _wants_labels(call)
        if wants_labels and call.target.dtype != torch.int64:
            return partial(_as_labels, split.name)
        if not wants_labels and _is_integer(call.target):
            return lambda each: each.to(split.dtype)
        shape = _wanted_shape(call)
        if call.target.shape == targets.shape != shape and _can_take(targets, shape):
            return partial(_reshaped, shape)
    for _, prediction, target in tracer.pairings:
        if target.shape == targets.shape and _broadcasts_all_pairs(prediction, target):
            return partial(_reshaped, prediction.shape)
    _refuse_broadcast(tracer, split.name)
    return None


def _wants_labels(call: LossCall) -> bool:
    return call.function in CLASS_LOSSES and call.target.shape != call.prediction.shape


def _wanted_shape(call: LossCall) -> torch.Size:
    shape = call.prediction.shape
    return shape[:1] + shape[2:] if _wants_labels(call) else shape


def _can_take(targets: Tensor, shape: torch.Size) -> bool:
    """Whether the two shapes differ only by axes of length 1."""
    lengths, wanted = ([length for length in each if length != 1] for each in (targets.shape, shape))
    return lengths == wanted and targets.shape[:1] == shape[:1]


def _broadcasts_all_pairs(prediction: Tensor, target: Tensor) -> bool:
    """Return whether broadcasting pairs each prediction with every target, as with a column and a flat vector."""
    return prediction.dim() != target.dim() and _can_take(target, prediction.shape)


def _reshaped(shape: torch.Size, targets: Tensor) -> Tensor:
    return targets.reshape(len(targets), *shape[1:])


def _as_labels(name: str, targets: Tensor) -> Tensor:
    labels = targets.long()
    is_wrong = (labels != targets).reshape(len(targets), -1).any(1)
    if is_wrong.any():
        row = int(is_wrong.nonzero()[0])
        raise RunnerError(
            f"the loss takes class labels, and {name} has the target {targets[row].tolist()} in row {row}; "
            "give whole numbers from 0, and leave out rows whose label is missing"
        )
    return labels


def _refuse_broadcast(tracer: LossTracer, name: str) -> None:
    for call in tracer.calls:
        is_target = call.target.numel() > 1 and call.function not in CLASS_LOSSES
        if is_target and call.target.shape != call.prediction.shape:
            raise RunnerError(
                f"on a batch of {name}, {call.function.__name__} gets outputs of shape "
                f"{tuple(call.prediction.shape)} and targets of shape {tuple(call.target.shape)}; give them one "
                "shape, with expand_as in the loss if several outputs share a target"
            )


def refuse_unknown_label(tracer: LossTracer, name: str) -> None:
    """Raise if a label exceeds the model's outputs. Call it after the loss has raised an IndexError."""
    for call in filter(_wants_labels, tracer.calls[-1:]):
        classes, highest = call.prediction.shape[1], int(call.target.max())
        if highest >= classes:
            raise RunnerError(
                f"{name} has the label {highest}, and the model has {classes} outputs; "
                f"number the classes from 0 to {classes - 1}, or add outputs"
            )
