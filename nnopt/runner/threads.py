"""How many threads torch takes for a run.

Threads wait for each other at the end of every operation. On a busy machine one of them is often not running, and a
model whose operations are short then takes tens of times as long. Such a model gains little from threads even on a
quiet machine, so it gets one. The choice follows from sizes and not from a clock, since the number of threads changes
the rounding, and a run must be repeatable.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

import nnopt
from nnopt.runner.data.task import Task
from nnopt.runner.optimizers import Entry
from nnopt.runner.problem import Problem
from nnopt.runner.settings import Settings

# Below this many multiplications in a forward pass, a second thread mostly gains under a tenth. docs/command.md has
# the measurements.
_LEAST_SHARED_WORK = 5e6
# These form and factor a matrix, which takes samples × weights × the lesser of the two multiplications.
_MATRIX_METHODS = (nnopt.LevenbergMarquardt, nnopt.GaussNewton, nnopt.Newton, nnopt.TrustRegionNewton)
# Their steps gain from a second thread once that count is about this many times the limit above.
_MATRIX_DISCOUNT = 100
# torch has followed these on import. torchrun sets the first for each of its processes.
_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")


@contextmanager
def torch_threads(count: int | None) -> Iterator[None]:
    """Set the number of torch's threads for a while. None leaves it as it is."""
    before = torch.get_num_threads()
    if count is None or count == before:
        yield
        return
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def thread_count(settings: Settings, work: float) -> int | None:
    """Return the threads for a step of so many multiplications, or None to keep torch's own setting."""
    if settings.threads is not None:
        return settings.threads
    if any(os.environ.get(name) for name in _VARIABLES) or torch.device(settings.device).type != "cpu":
        return None
    return 1 if work < _LEAST_SHARED_WORK else None


def batch_work(problem: Problem) -> float:
    """Estimate the multiplications of one batch, for a problem whose data have not been looked at yet."""
    return _weights(problem.model) * problem.batch_size


def step_work(task: Task, batch_size: int, optimizer: Entry) -> float:
    """Estimate the multiplications of one step of this optimizer, in units of those of a forward pass."""
    weights = _weights(task.model)
    if task.train is None:
        samples = sum(len(torch.atleast_1d(torch.as_tensor(each))) for each in task.problem.points) or 1
    else:
        first_input = task.train[torch.arange(1, device="cpu")][0]
        samples = batch_size * _positions(first_input, task.model)
    if isinstance(optimizer.make, type) and issubclass(optimizer.make, _MATRIX_METHODS):
        return samples * weights * max(1, min(samples, weights) / _MATRIX_DISCOUNT)
    return samples * weights


def _weights(model: nn.Module) -> int:
    return sum(param.numel() for param in model.parameters() if not nn.parameter.is_lazy(param))


def _positions(batch_of_one: object, model: nn.Module) -> int:
    """Estimate at how many tokens or pixels of a sample the model applies each weight."""
    if not isinstance(batch_of_one, Tensor):
        return 1
    size, shape = batch_of_one.numel(), batch_of_one.shape[1:]
    if not batch_of_one.is_floating_point():
        return size
    is_flattened = any(getattr(module, "in_features", None) == size for module in model.modules())
    if len(shape) < 2 or is_flattened:
        return 1
    return size // max(1, min(shape))  # the shortest dimension is taken for the channels
