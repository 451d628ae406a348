"""Gradient hooks on parameters, under a method that sends rows of a matrix through them in place of a gradient."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from nnopt.core.autograd.graph import gradient_hooks, has_hooks
from nnopt.core.closure.global_state import on_exit
from nnopt.core.refusal import Refusal

# The probe is the dtype's least number to this power. No clipping touches it, and its square is not 0.
_TINY_POWER = 0.25


def suspend_clipping(params: Sequence[Tensor]) -> None:
    """Suspend the clipping of gradient hooks for the rest of the scope. They may look and mask, and no more."""
    for param in filter(has_hooks, params):
        hooks = gradient_hooks(param)
        own = dict(hooks)
        on_exit(partial(_put_back, hooks, own))
        for key, hook in own.items():
            if (mask := _mask_of(hook, param)) is None:
                continue
            if mask.all():
                del hooks[key]
            else:
                hooks[key] = mask.mul


def _put_back(hooks: dict[int, Any], own: dict[int, Any]) -> None:
    """The hooks return in their order, before any that were added since."""
    own.update({key: hook for key, hook in hooks.items() if key not in own})
    hooks.clear()
    hooks.update(own)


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
