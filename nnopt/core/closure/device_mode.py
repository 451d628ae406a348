"""Make a closure on a GPU behave as it does on the CPU, for the length of a step.

Backward passes run on the caller's thread. Autograd would give them a thread of their own, which lacks the caller's
patches, and which numbers the nodes that it makes apart from the caller's.

And a value outside a function's domain raises the CPU's error, which a search takes for a step too long. On CUDA it
would be a device-side assert, after which every operation of the process fails.
"""

from typing import Any

import torch
from torch import Tensor

from nnopt.core.autograd.graph import is_transformed
from nnopt.core.closure.global_state import Patch, ThreadSetting

_binary_cross_entropy = Patch(torch._C._nn, "binary_cross_entropy")
_multinomial = Patch(torch, "multinomial")
_multithreading = ThreadSetting(
    torch.autograd.is_multithreading_enabled, torch.autograd.set_multithreading_enabled
)


def act_like_the_cpu() -> None:
    _multithreading.hold(False)
    _binary_cross_entropy.route_to(_checked_binary_cross_entropy)
    _multinomial.route_to(_checked_multinomial)


def _checked_binary_cross_entropy(
    original: Any, input: Tensor, target: Tensor, *args: Any, **kwargs: Any
) -> Tensor:
    if _needs_check(input) and not (_is_probability(input) & _is_probability(target)):
        raise RuntimeError(
            "all elements of binary_cross_entropy's input and target should be between 0 and 1"
        )
    return original(input, target, *args, **kwargs)


def _checked_multinomial(original: Any, input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    if _needs_check(input) and not (input.isfinite() & (input >= 0)).all():
        raise RuntimeError("probability tensor contains inf, nan or a negative element")
    return original(input, *args, **kwargs)


def _needs_check(tensor: Tensor) -> bool:
    """The CPU checks for itself. A transform of ``torch.func`` does not let the host see values."""
    return not (tensor.is_cpu or is_transformed(tensor))


def _is_probability(tensor: Tensor) -> Tensor:
    return ((tensor >= 0) & (tensor <= 1)).all()
