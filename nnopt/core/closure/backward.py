"""See a closure's calls of ``backward()``. ``Tensor.backward`` calls ``torch.autograd.backward``, which is patched."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nnopt.core.closure.global_state import Patch

_backward = Patch(torch.autograd, "backward", skips_compiled=False)


class BackwardCall(NamedTuple):
    loss: Tensor | None
    """The scalar that the call differentiates, or None if it has no scalar loss."""
    inputs: Any
    """The ``inputs`` argument of ``backward()``."""
    run: Callable[[], None]
    """A function that does the real backward pass."""


def intercept_backward(handler: Callable[[BackwardCall], None]) -> None:
    """Hand this thread's calls of ``backward()`` to the handler, for the rest of the scope."""

    def intercept(original: Any, tensors: Any, grad_tensors: Any = None, *args: Any, **kwargs: Any) -> None:
        run = partial(original, tensors, grad_tensors, *args, **kwargs)
        inputs = args[3] if len(args) > 3 else kwargs.get("inputs")
        handler(BackwardCall(_loss_of(tensors, grad_tensors), inputs, run))

    _backward.route_to(intercept)


def _loss_of(tensors: Any, weights: Any) -> Tensor | None:
    if isinstance(tensors, Tensor) and weights is None:
        return tensors if tensors.numel() == 1 else None
    roots = [tensors] if isinstance(tensors, Tensor) else list(tensors)
    weights = weights if isinstance(weights, list | tuple) else [weights] * len(roots)
    if not roots or not all(isinstance(root, Tensor) and root.numel() == 1 for root in roots):
        return None
    terms = [root if weight is None else root * weight.detach() for root, weight in zip(roots, weights)]
    return sum(terms[1:], terms[0])
