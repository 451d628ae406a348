"""Make a closure on a GPU behave as it does on the CPU, for the length of a step.

Backward passes run on the caller's thread. Autograd would give them a thread of their own, which lacks the caller's
patches, and which numbers the nodes that it makes apart from the caller's.

And a value outside a function's domain raises the CPU's error, which a search takes for a step too long. On CUDA it
would be a device-side assert, after which every operation of the process fails.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from nnopt.core.autograd.graph import is_transformed
from nnopt.core.autograd.patch import Patch

_binary_cross_entropy = Patch(torch._C._nn, "binary_cross_entropy")
_multinomial = Patch(torch, "multinomial")


@contextmanager
def like_the_cpu() -> Iterator[None]:
    with (
        torch.autograd.set_multithreading_enabled(False),
        _binary_cross_entropy.to(_checked_binary_cross_entropy),
        _multinomial.to(_checked_multinomial),
    ):
        yield


def _checked_binary_cross_entropy(input: Tensor, target: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    if _needs_check(input) and not (_is_probability(input) & _is_probability(target)):
        raise RuntimeError(
            "all elements of binary_cross_entropy's input and target should be between 0 and 1"
        )
    return _binary_cross_entropy.original(input, target, *args, **kwargs)


def _checked_multinomial(input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    if _needs_check(input) and not (input.isfinite() & (input >= 0)).all():
        raise RuntimeError("probability tensor contains inf, nan or a negative element")
    return _multinomial.original(input, *args, **kwargs)


def _needs_check(tensor: Tensor) -> bool:
    """The CPU checks for itself. A compiler or a transform of ``torch.func`` does not let the host see values."""
    return not (torch.compiler.is_compiling() or tensor.is_cpu or is_transformed(tensor))


def _is_probability(tensor: Tensor) -> Tensor:
    return ((tensor >= 0) & (tensor <= 1)).all()
