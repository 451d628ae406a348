"""What runs around every ``step``. The registries that it reads are private to torch."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch.optim import Optimizer

_torch_optimizer = sys.modules[Optimizer.__module__]


def _is_observed(optimizer: Any) -> bool:
    try:
        return bool(
            optimizer._optimizer_step_pre_hooks
            or optimizer._optimizer_step_post_hooks
            or _torch_optimizer._global_optimizer_pre_hooks
            or _torch_optimizer._global_optimizer_post_hooks
            or torch.autograd._profiler_enabled()
        )
    except AttributeError:
        return True


def wrap_step(step: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap ``step`` in torch's wrapper for hooks and profilers.

    The wrapper is skipped when there are none, since it takes a third of a small step.
    """
    observed = Optimizer.profile_hook_step(step)

    @functools.wraps(step)
    def wrapper(self: Optimizer, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():  # a step decides on addresses and values, which cannot be traced
            return torch.compiler.disable(observed)(self, *args, **kwargs)
        return (observed if _is_observed(self) else step)(self, *args, **kwargs)

    return wrapper
