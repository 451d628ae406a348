"""``.grad`` inside a closure whose backward pass is held back.

A second-order method reads the loss's graph, and does not need the backward pass. So each ``.grad`` is a placeholder.
It costs nothing until the closure uses it, and only then gets its true values. Reading and clipping them is harmless.
Any other edit would have to change the Jacobian too, and is refused.
"""

import math
import sys
import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NoReturn

import torch
from torch import Tensor

from nnopt.core.autograd.graph import accumulation_hooks, plain_tensors
from nnopt.core.closure.inspection import ClosureCache
from nnopt.core.flat import gradient_dtype, real_pairs
from nnopt.core.refusal import Refusal

# A clipped gradient may differ from the exact result of clipping by this many eps.
_CLIPPING_ROUNDING = 16
# Clipping factors within this share of each other count as equal. It is above the rounding of bfloat16.
_SAME_FACTOR = 0.02


class _Thread(threading.local):
    active: "HeldGradients | None" = None


_thread = _Thread()


class _LazyGradient(Tensor):
    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with plain_tensors():
            if (held := _thread.active) is not None:
                held.note_use(func)
            return func(*args, **kwargs or {})

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()


class HeldGradients:
    """Puts lazy placeholders into ``.grad``, and checks what the closure does to them.

    Call `check` and `add` for each backward pass, `check` once the closure has returned, and always `remove`.
    """

    def __init__(self, params: Sequence[Tensor], cache: ClosureCache) -> None:
        self._params, self._closure_cache = params, cache
        self._placeholders: list[Tensor] = []
        """The placeholders that are installed in ``.grad``."""
        self._references: list[int] = []
        self._has_norms = False
        self._pending: Tensor | None = None
        self._true_values: list[Tensor] | None = None

    @cached_property
    def _hooks(self) -> list[tuple[Callable[[Tensor], None], Tensor]]:
        return [(hook, param) for param in self._params for hook in accumulation_hooks(param)]

    def add(self, loss: Tensor) -> None:
        """Add a loss's gradient to the placeholders.

        Call it inside `plain_tensors`. The graphs of chunks must not pile up, so only the last one is kept.
        """
        if not self._placeholders:
            self._install()
        self._pending = loss
        if self._hooks or self._closure_cache.is_new or self._closure_cache.reads_gradients:
            self._fill()
        for hook, param in self._hooks:
            hook(param)

    def _install(self) -> None:
        params, cache = self._params, self._closure_cache
        if any(param.grad is not None for param in params):
            refuse_filled_gradients()
        if cache.placeholders is None or cache.placeholders[0] is not params:
            blanks = [
                param.new_full((), math.nan, dtype=gradient_dtype(param)).expand(param.shape)
                for param in params
            ]
            cache.placeholders = params, [blank.detach().as_subclass(_LazyGradient) for blank in blanks]
        self._outer = _thread.active
        self._placeholders = cache.placeholders[1]
        _thread.active = self
        for param, placeholder in zip(params, self._placeholders):
            param.grad = placeholder
        del placeholder
        self._references = list(map(sys.getrefcount, self._placeholders))

    def note_use(self, operation: Any = None) -> None:
        self._has_norms |= "norm" in getattr(operation, "__name__", "")
        self._closure_cache.reads_gradients = True
        self._fill()

    def _fill(self) -> None:
        if self._pending is None:
            return
        loss, self._pending = self._pending, None
        grads = torch.autograd.grad(loss, self._params, retain_graph=True, allow_unused=True)
        values = self._true_values or [torch.zeros_like(param) for param in self._params]
        self._true_values = [old if new is None else old + new for old, new in zip(values, grads)]
        for param, placeholder, value in zip(self._params, self._placeholders, self._true_values):
            placeholder.data = value.to(placeholder.dtype, copy=True)
            param.grad = placeholder

    def check(self) -> None:
        """Raise if the closure has edited ``.grad`` other than by clipping. Call it inside `plain_tensors`."""
        if not self._placeholders:
            return
        if self._true_values is None and list(map(sys.getrefcount, self._placeholders)) > self._references:
            self.note_use()  # the closure has kept one, and may read it later
        grads = [param.grad for param in self._params]
        if self._true_values is None and all(grad is own for grad, own in zip(grads, self._placeholders)):
            return
        if self._true_values is not None and self._is_clipping(self._true_values, grads):
            return
        if not any(grad is not None and grad.any() for grad in grads):
            raise Refusal(
                "the closure clears the gradients of a backward() that is no part of the loss, and this method has "
                "already counted it; get that gradient with torch.autograd.grad instead, or use LBFGS"
            )
        raise Refusal(
            "the closure, or a hook, edits .grad after backward(), and this method takes its step from the loss's "
            "graph, where such an edit has no place; put a mask or a penalty into the model or the loss, freeze "
            "parameters with requires_grad=False, or use LBFGS"
        )

    def _is_clipping(self, true_values: Sequence[Tensor], grads: Sequence[Tensor | None]) -> bool:
        """Return whether the edits are clipping. Unequal factors count as that only if the closure took norms."""
        factors = list(map(_clipping_factor, true_values, grads))
        known = [
            factor
            for factor, true in zip(factors, true_values)
            if factor is not None and true.numel() > 1 and true.any()
        ]
        is_uniform = not known or max(known) <= (1 + _SAME_FACTOR) * min(known)
        return None not in factors and (is_uniform or self._has_norms)

    def remove(self) -> None:
        if not self._placeholders:
            return
        _thread.active = self._outer
        for param in self._params:
            param.grad = None
        if self._true_values is not None:  # the closure may have kept them
            self._closure_cache.placeholders = None
        self._placeholders = []
        self._pending = self._true_values = None


def refuse_filled_gradients() -> NoReturn:
    raise Refusal(
        "the closure fills .grad without loss.backward(), and this method needs the loss's graph; "
        "call loss.backward() or just return the loss, or use LBFGS"
    )


def _clipping_factor(true: Tensor, edited: Tensor | None) -> float | None:
    """Return the factor up to 1 that scaled the gradient before any clamping, or None for any other edit."""
    if edited is None:
        return None if true.any() else 1.0
    if torch.equal(true, edited) or not true.isfinite().all():
        return 1.0
    if true.is_complex():
        true, edited = real_pairs(true), real_pairs(edited)
    limits, peak = torch.finfo(true.dtype), edited.abs().max()
    rounding = _CLIPPING_ROUNDING * limits.eps
    for factor in (1.0, (edited / true).nan_to_num_(0).max().item()):
        clipped = (true * factor).clamp_(-peak, peak)
        if peak > 0 and 0 < factor <= 1 + rounding and torch.allclose(edited, clipped, rounding, limits.tiny):
            return factor
    return None
