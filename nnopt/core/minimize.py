from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from nnopt.core.joint_method import Closure, JointMethod
from nnopt.core.options import flag, integer
from nnopt.core.status import Status


@dataclass(frozen=True)
class Outcome:
    """Where `minimize` stands: the status, the loss at the current parameters, and the counts so far."""

    status: Status
    loss: float
    steps: int
    iterations: int
    evaluations: int


def minimize(
    optimizer: JointMethod,
    closure: Closure,
    max_steps: int = 10_000,
    callback: Callable[[Outcome], Any] | None = None,
    *,
    progress: bool = False,
    writer: Any = None,
) -> Outcome:
    """Step until the optimizer's status is not ``"running"``, or ``max_steps`` are taken.

    Args:
        callback: gets the `Outcome` so far after each step. It ends the run by returning True, which may be a
            boolean of torch or numpy.
        progress: whether to show a progress bar with the loss.
        writer: a TensorBoard ``SummaryWriter``. After each step it gets ``loss/train``, and the optimizer's other
            ``stats`` under ``optimizer/``.

    Example:
        >>> import nnopt, torch
        >>> x = torch.zeros(2, requires_grad=True)
        >>> outcome = nnopt.minimize(nnopt.LBFGS([x], tolerance_grad=1e-4), lambda: (x - 3).square().sum() + 1)
        >>> print(outcome.status, round(outcome.loss, 3))
        converged 1.0
    """
    if not hasattr(optimizer, "status"):
        raise TypeError(
            f"minimize needs a closure method of nnopt, such as nnopt.LBFGS; {type(optimizer).__name__} "
            "has no status to stop on, so step it in a loop of your own"
        )
    if writer is not None and not hasattr(writer, "add_scalar"):
        raise TypeError(f"writer must be a torch.utils.tensorboard.SummaryWriter, got {writer!r}")
    max_steps = integer(1)("max_steps", max_steps)
    iterations = evaluations = 0
    with tqdm(total=max_steps, unit="step", disable=not flag("progress", progress)) as bar:
        for steps in range(1, max_steps + 1):
            optimizer.step(closure)
            iterations += int(optimizer.stats["iterations"])
            evaluations += int(optimizer.stats["evaluations"])
            outcome = Outcome(optimizer.status, optimizer.stats["loss"], steps, iterations, evaluations)
            if progress:
                bar.set_postfix_str(f"loss {outcome.loss:.3e}, {outcome.status}", refresh=False)
                bar.update()
            if writer is not None:
                _log(writer, optimizer.stats, steps)
            if (callback is not None and _is_true(callback(outcome))) or outcome.status is not Status.RUNNING:
                break
    if hasattr(writer, "flush"):
        writer.flush()
    return outcome


def _log(writer: Any, stats: dict[str, float], step: int) -> None:
    for name, value in stats.items():
        writer.add_scalar("loss/train" if name == "loss" else f"optimizer/{name}", value, step)


def _is_true(answer: Any) -> bool:
    """Return whether a callback's answer is a true boolean.

    A callback that logs may return a count, as ``file.write`` does.
    """
    if isinstance(answer, torch.Tensor):
        return answer.dtype == torch.bool and answer.numel() == 1 and bool(answer)
    if isinstance(answer, np.ndarray):
        return answer.dtype == bool and answer.size == 1 and bool(answer)
    return isinstance(answer, bool | np.bool_) and bool(answer)
