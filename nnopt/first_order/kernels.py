"""The two updates behind all first-order methods, each as a fused kernel and as list operations.

This module holds every private torch name that the first-order methods use.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import increment_version

_FUSED_DEVICES = ("cpu", "cuda")
_FUSED_DTYPES = (torch.float32, torch.float64)
_FUSED_KERNELS = ("_fused_sgd_", "_fused_adam_", "_fused_adamw_")


def is_plain(tensor: Tensor) -> bool:
    """Whether this is an ordinary strided tensor: not sparse, sharded or of another subclass."""
    return type(tensor) in (Tensor, torch.nn.Parameter) and tensor.layout is torch.strided


def _is_dense(tensor: Tensor) -> bool:
    by_stride = sorted(range(tensor.dim()), key=tensor.stride, reverse=True)
    return tensor.is_contiguous() or tensor.permute(by_stride).is_contiguous()


def same_order(a: Tensor, b: Tensor) -> bool:
    """Whether two tensors of one shape lay their elements out alike."""
    return all(size == 1 or i == j for size, i, j in zip(a.shape, a.stride(), b.stride()))


def can_fuse(param: Tensor, others: Sequence[Tensor]) -> bool:
    """Return whether the fused kernels apply. They ignore strides, so all tensors must be dense and laid out alike."""
    return (
        all(hasattr(torch, name) for name in _FUSED_KERNELS)
        and all(map(is_plain, (param, *others)))
        and param.device.type in _FUSED_DEVICES
        and param.dtype in _FUSED_DTYPES
        and _is_dense(param)
        and not param.is_neg()
        and all(
            t.dtype == param.dtype and t.shape == param.shape and same_order(param, t) and not t.is_neg()
            for t in others
        )
    )


def _each(operation: str, tensors: list[Tensor], *args: Any, **kwargs: Any) -> list[Tensor]:
    """Apply a tensor method across lists, through torch's foreach operation if there is one."""
    foreach: Callable[..., Any] | None = getattr(torch, f"_foreach_{operation}", None)
    if foreach is not None and len(tensors) > 1:
        return list(foreach(tensors, *args, **kwargs))
    return [
        getattr(tensor, operation)(*(arg[i] if isinstance(arg, list) else arg for arg in args), **kwargs)
        for i, tensor in enumerate(tensors)
    ]


def _real(tensors: list[Tensor]) -> list[Tensor]:
    return [torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in tensors]


def descent_gradients(
    params: list[Tensor], grads: list[Tensor], weight_decay: float, maximize: bool
) -> list[Tensor]:
    """Return ±g + weight_decay·x, without touching ``.grad``."""
    if maximize:
        grads = _each("neg", grads)
    if weight_decay:
        grads = _each("add", _densified(grads), params, alpha=weight_decay)
    return grads


def _densified(grads: list[Tensor]) -> list[Tensor]:
    return [g if g.layout is torch.strided else g.to_dense() for g in grads]


class Recurrence(NamedTuple):
    """The step b ← keep·b + gain·g, then x ← x − direct·g − through·b. Every momentum method takes such steps."""

    keep: float = 0.0
    gain: float = 0.0
    direct: float = 0.0
    through: float = 0.0


def _fused_form(step: Recurrence, has_buffers: bool) -> tuple[float, float, bool, bool] | None:
    """Return the (lr, momentum, nesterov, is_first_step) with which torch's SGD kernel takes this step, or None."""
    if not has_buffers:
        return step.direct, 0.0, False, False
    if step.keep == 0:
        # The kernel skips the buffer at momentum 0, but copies g into it on a "first step".
        return (step.through, 1.0, False, True) if step.gain == 1 and step.direct == 0 else None
    if step.direct == 0:
        return step.through, step.keep, False, False
    if step.through == step.direct * step.keep:
        return step.direct, step.keep, True, False
    return None


def momentum_update(
    params: list[Tensor],
    grads: list[Tensor],
    buffers: list[Tensor],
    step: Recurrence,
    weight_decay: float,
    maximize: bool,
    fused: bool,
) -> None:
    """Apply a recurrence. Without buffers it is x ← x − direct·g."""
    if fused and (form := _fused_form(step, bool(buffers))):
        torch._fused_sgd_(
            params,
            grads,
            buffers,
            weight_decay=weight_decay,
            momentum=form[1],
            lr=form[0],
            dampening=1 - step.gain,
            nesterov=form[2],
            maximize=maximize,
            is_first_step=form[3],
        )
        increment_version(params)
        return
    grads = descent_gradients(params, grads, weight_decay, maximize)
    if buffers:
        if step.keep:
            _each("mul_", buffers, step.keep)
        else:
            _each("zero_", buffers)
        _each("add_", buffers, grads, alpha=step.gain)
    if step.direct:
        _each("add_", params, grads, alpha=-step.direct)
    if buffers and step.through:
        _each("add_", params, buffers, alpha=-step.through)


def adam_update(
    params: list[Tensor],
    grads: list[Tensor],
    moments: list[list[Tensor]],
    steps: list[Tensor],
    options: dict[str, Any],
    fused: bool,
) -> None:
    """Take one Adam step. ``moments`` holds m, v and, for AMSGrad, the largest v; ``steps`` counts this step."""
    lr, eps, weight_decay = float(options["lr"]), float(options["eps"]), float(options["weight_decay"])
    beta1, beta2 = map(float, options["betas"])
    decoupled, amsgrad = options["decoupled_weight_decay"], len(moments) == 3
    if fused:
        (torch._fused_adamw_ if decoupled else torch._fused_adam_)(
            params,
            grads,
            moments[0],
            moments[1],
            moments[2] if amsgrad else [],
            steps,
            lr=lr,
            beta1=beta1,
            beta2=beta2,
            weight_decay=weight_decay,
            eps=eps,
            amsgrad=amsgrad,
            maximize=options["maximize"],
        )
        increment_version(params)
        return
    if decoupled and weight_decay:
        _each("mul_", params, 1 - lr * weight_decay)
    grads = [g.to(m.dtype) for g, m in zip(grads, moments[0])]
    grads = _real(descent_gradients(params, grads, 0.0 if decoupled else weight_decay, options["maximize"]))
    mean, square, *largest = map(_real, moments)
    _each("lerp_", mean, grads, 1 - beta1)
    _each("mul_", square, beta2)
    _each("addcmul_", square, grads, grads, value=1 - beta2)
    if amsgrad:
        _each("clamp_min_", largest[0], square)
        square = largest[0]
    counts = [float(step) for step in steps]
    denominators = _each("sqrt", square)
    _each("div_", denominators, [(1 - beta2**k) ** 0.5 for k in counts])
    _each("add_", denominators, eps)
    _each("mul_", denominators, [1 - beta1**k for k in counts])
    if any(param.is_conj() for param in params):  # its real pairs would be those of a copy
        for param, direction in zip(params, _each("div", mean, denominators)):
            param.add_(torch.view_as_complex(direction) if param.is_complex() else direction, alpha=-lr)
    else:
        _each("addcdiv_", _real(params), mean, denominators, value=-lr)
