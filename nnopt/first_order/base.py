"""The step that all methods reading ``.grad`` share."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from nnopt.core.method import Group, Method, State
from nnopt.core.options import Check, flag, nonnegative, optional
from nnopt.first_order.batches import Batch, KernelPlan
from nnopt.first_order.kernels import Recurrence, is_plain, momentum_update, same_order


class FirstOrderMethod(Method):
    """A subclass names its buffers and writes ``_update`` for one batch of parameters."""

    _checks: ClassVar[Mapping[str, Check]] = {
        "lr": nonnegative,
        "weight_decay": nonnegative,
        "maximize": flag,
        "foreach": optional(flag),
        "fused": optional(flag),
    }

    def _buffer_names(self, group: Group) -> tuple[str, ...]:
        """Return the names of the state entries that have the shape of their parameter. They start at zero."""
        return ("momentum_buffer",)

    def _buffer_dtype(self, param: Tensor) -> torch.dtype:
        return param.dtype

    def _start_state(self, state: State, grad: Tensor, group: Group) -> None:
        """Add any missing state entries other than the buffers. It runs before the buffers are made."""

    def _update(self, group: Group, batch: Batch, grads: list[Tensor]) -> None:
        raise NotImplementedError

    def _reset_caches(self) -> None:
        self._plans: dict[int, KernelPlan] = {}

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update every parameter that has a gradient. Returns the closure's loss, if there is a closure."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad():
            self._step()
        return loss

    def _step(self) -> None:
        # Every group is planned before any is updated, so that a refusal changes no weight.
        work = [(group, *self._plan(index, group)) for index, group in enumerate(self.param_groups)]
        for group, plan, grads in work:
            for batch, indices in plan.batches:
                self._update(
                    group, batch, grads if len(indices) == len(grads) else [grads[i] for i in indices]
                )

    def _plan(self, index: int, group: Group) -> tuple[KernelPlan, list[Tensor]]:
        params = group["params"]
        grads = [grad for param in params if (grad := param.grad) is not None]
        if len(grads) < len(params):
            params = [param for param in params if param.grad is not None]
        names, plan = self._buffer_names(group), self._plans.get(index)
        if plan is None or not plan.fits(group, params, grads, self.state, names):
            with torch.inference_mode(False), torch.no_grad():
                states = [self._ready_state(p, grad, group, names) for p, grad in zip(params, grads)]
                plan = self._plans[index] = KernelPlan(group, list(params), grads, states, names)
        return plan, grads

    def _ready_state(self, param: Tensor, grad: Tensor, group: Group, names: tuple[str, ...]) -> State:
        state = self.state.get(param, {})
        self._start_state(state, grad, group)
        dtype = self._buffer_dtype(param)
        for name in names:
            buffer = state.get(name)
            if buffer is None:
                state[name] = torch.zeros_like(param, dtype=dtype)
            elif (buffer.shape, buffer.dtype, buffer.device) != (param.shape, dtype, param.device) or (
                is_plain(param)
                and param.is_contiguous() != buffer.is_contiguous()
                and same_order(param, grad)
            ):
                state[name] = self._buffer_copy(param, name, buffer)  # the model was moved or converted
        self.state[param] = state
        return state

    def _buffer_copy(self, param: Tensor, name: str, buffer: Tensor) -> Tensor:
        if buffer.shape != param.shape:
            raise ValueError(
                f"the state's {name} has the shape {tuple(buffer.shape)}, and its parameter "
                f"{tuple(param.shape)}; use the state with the model that it belongs to, or make a new optimizer"
            )
        dense = buffer if buffer.layout is torch.strided else buffer.to_dense()
        return torch.empty_like(param, dtype=self._buffer_dtype(param)).copy_(dense.detach())

    def _restored_state(self, param: Tensor, saved: State, groups: list[Group]) -> State:
        state = dict(saved)
        for name, value in saved.items():
            if isinstance(value, Tensor):
                is_number = name == "step" or value.dim() == 0 < param.dim()
                state[name] = value.clone() if is_number else self._buffer_copy(param, name, value)
        return state


def apply_recurrence(group: Group, batch: Batch, grads: list[Tensor], step: Recurrence) -> None:
    buffers = batch.buffers[0] if batch.buffers else []
    momentum_update(
        batch.params, grads, buffers, step, float(group["weight_decay"]), group["maximize"], batch.fused
    )


def unsupported(name: str, value: Any) -> bool:
    """Check a torch option that is accepted only at its default, False."""
    if value:
        raise ValueError(f"{name}=True is not supported; use the optimizer of torch.optim for that")
    return False
