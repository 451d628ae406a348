"""Find a NaN or an infinity in the data that reaches the loss or its gradient. One that the loss masks is fine."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from nnopt.runner.data.splits import Split
from nnopt.runner.errors import RunnerError
from nnopt.runner.problem import Problem

# This many complete rows join each trial, since the mean of rows that are all masked is NaN too.
_COMPLETE_ROWS = 8


def refuse_harmful_rows(split: Split, problem: Problem, is_trained_on: bool) -> None:
    """Raise on the first row whose NaN or infinity reaches the loss or its gradient.

    The model must be in evaluation mode.
    """
    chunks = torch.arange(split.size, device="cpu").split(problem.chunk_size)
    is_suspect = torch.cat([_has_non_finite(split[chunk], len(chunk)) for chunk in chunks])
    if not is_suspect.any():
        return
    complete_rows = (~is_suspect).nonzero()[:_COMPLETE_ROWS, 0]

    def gives_non_finite(rows: Tensor) -> bool:
        *inputs, targets = split[torch.cat([rows, complete_rows])]
        return _is_non_finite(problem, problem.loss(problem.model(*inputs), targets), is_trained_on)

    if len(complete_rows) and gives_non_finite(complete_rows[:0]):  # then the fault is not in these rows
        return
    for suspects in is_suspect.nonzero()[:, 0].split(problem.chunk_size):
        if gives_non_finite(suspects):
            row = _first(suspects, gives_non_finite)
            part = "targets" if not _has_non_finite(split[row][:-1], 1) else "inputs"
            raise _error(f"the {part} of {split.name}", int(split.rows(row)))


def refuse_harmful_points(points: Sequence[Tensor], problem: Problem) -> None:
    for number, tensor in enumerate(points):
        rows = _has_non_finite([tensor], len(tensor)).nonzero().flatten().tolist() if tensor.dim() else []
        if rows and _is_non_finite(problem, problem.loss(problem.model, *map(Tensor.detach, points)), True):
            raise _error(f"points[{number}]", rows[0])


def _has_non_finite(batch: Sequence[Any], rows: int) -> Tensor:
    found = torch.zeros(rows, dtype=torch.bool, device="cpu")
    for part in batch:
        if isinstance(part, Tensor) and part.is_floating_point() and part.shape[:1] == (rows,) and rows:
            is_fine = part.is_sparse or part.sum().isfinite()  # far quicker than a look at each row
            if not is_fine:
                found |= ~part.isfinite().reshape(rows, -1).all(1).cpu()
    return found


def _is_non_finite(problem: Problem, loss: Tensor, checks_gradient: bool) -> bool:
    if not loss.isfinite().all():
        return True
    if not (checks_gradient and loss.requires_grad):
        return False
    params = [param for param in problem.model.parameters() if param.requires_grad]
    grads = torch.autograd.grad(loss.sum(), params, allow_unused=True)
    return any(grad is not None and not grad.to_dense().isfinite().all() for grad in grads)


def _first(rows: Tensor, gives_non_finite: Callable[[Tensor], bool]) -> Tensor:
    while len(rows) > 1:
        earlier, later = rows.tensor_split(2)
        rows = earlier if gives_non_finite(earlier) else later
    return rows


def _error(where: str, row: int) -> RunnerError:
    return RunnerError(
        f"row {row} of {where} (counting from 0) has a NaN or an infinity, so that the loss or its gradient is "
        "not finite. Leave out such rows, fill them in, or mask them before the loss computes with them"
    )
