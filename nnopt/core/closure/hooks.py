"""Gradient hooks on parameters, under a method that sends rows of a matrix through them in place of a gradient."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from nnopt.core.autograd.graph import gradient_hooks, has_hooks
from nnopt.core.refusal import Refusal

# The probe is the dtype's least number to this power. No clipping touches it, and its square is not 0.
_TINY_POWER = 0.25


def without_clipping(params: Sequence[Tensor]) -> AbstractContextManager[None]:
    """Return a context that suspends the clipping of gradient hooks.

    Hooks may look and mask, and anything else is refused.
    """
    hooked = [*filter(has_hooks, params)]
    return _without_clipping(hooked) if hooked else nullcontext()


@contextmanager
def _without_clipping(params: Sequence[Tensor]) -> Iterator[None]:
    saved = [(gradient_hooks(param), dict(gradient_hooks(param))) for param in params]
    try:
        for param, (hooks, own) in zip(params, saved):
            for key, hook in own.items():
                if (mask := _mask_of(hook, param)) is None:
                    continue
                if mask.all():
                    del hooks[key]
                else:
                    hooks[key] = mask.mul
        yield
    finally:
        for hooks, own in saved:
            later = {key: hook for key, hook in hooks.items() if key not in own}
            hooks.clear()
            hooks.update(own | later)


def _mask_of(hook: Callable[[Tensor], Any], param: Tensor) -> Tensor | None:
    """Return the mask that a hook applies to a gradient too small to clip, or None if the hook only looks."""
    probe = param.new_full(param.shape, torch.finfo(param.dtype).tiny ** _TINY_POWER)
    probe.view(-1)[::2].neg_()
    given = probe.clone()
    returned = hook(given)
    result = given if returned is None else returned
    if returned is None and torch.equal(result, probe):
        return None
    if ((result == probe) | (result == 0)).all():
        return result == probe
    raise Refusal(
        f"a gradient hook on a parameter of shape {tuple(param.shape)} does more than mask or clip, and this method "
        "takes its step from the loss's graph; put the hook's effect into the model or the loss, or use LBFGS"
    )
