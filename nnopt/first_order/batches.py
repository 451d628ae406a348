"""Sort a group's parameters into batches that one kernel call can update, and remember the result."""

from collections.abc import Sequence
from itertools import chain
from operator import attrgetter, is_
from typing import Any

import torch
from torch import Tensor

from nnopt.core.method import Group, State
from nnopt.first_order.kernels import can_fuse, is_plain

_shape_and_dtype = attrgetter("shape", "dtype")


class Batch:
    """Parameters that share a device, a dtype, a kernel and the numbers in their state."""

    def __init__(self, params: list[Tensor], states: list[State], names: Sequence[str], fused: bool) -> None:
        self.params, self.states, self.fused = params, states, fused
        self.buffers: list[list[Tensor]] = [[state[name] for state in states] for name in names]
        self.scalars = _scalars(states[0])
        self.steps: list[Tensor] = []
        if isinstance(states[0].get("step"), Tensor):
            # Views of one tensor, so that one addition counts the step for all.
            device = params[0].device if fused else "cpu"
            self._counts = torch.tensor(
                [float(state["step"]) for state in states], dtype=torch.float32, device=device
            )
            self._one = self._counts.new_ones(())
            self.steps = [count.detach() for count in self._counts]
            for state, step in zip(states, self.steps):
                state["step"] = step
        self._addresses = list(map(Tensor.data_ptr, self.steps))
        self._remember_state()

    def count_step(self) -> None:
        self._counts.add_(self._one)

    def store(self, **scalars: float) -> None:
        """Replace the numbers in the state of every parameter."""
        if scalars != self.scalars:
            dropped, self.scalars = self.scalars.keys() - scalars.keys(), scalars
            for state in self.states:
                state.update(scalars)
                for name in dropped:
                    del state[name]
            self._remember_state()

    def _remember_state(self) -> None:
        self._values = list(chain.from_iterable(map(dict.values, self.states)))

    def owns(self, state: dict[Tensor, State]) -> bool:
        """Whether nobody has replaced or edited these parameters' state. Offloading replaces a tensor's memory."""
        return (
            _identical(list(map(state.get, self.params)), self.states)
            and _identical(list(chain.from_iterable(map(dict.values, self.states))), self._values)
            and (not self.steps or list(map(Tensor.data_ptr, self.steps)) == self._addresses)
        )


def _identical(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) and all(map(is_, first, second))


def _scalars(state: State) -> dict[str, Any]:
    return {name: value for name, value in state.items() if isinstance(value, int | float)}


def _layout(params: list[Tensor], grads: list[Tensor]) -> list[Any] | None:
    """Return all that the choice of a kernel depends on, or None for tensors that have no plain layout."""
    try:
        return [
            *map(Tensor.data_ptr, params),
            *map(Tensor.stride, params),
            *map(Tensor.size, params),
            *map(Tensor.stride, grads),
            *map(_shape_and_dtype, grads),
        ]
    except RuntimeError:
        return None


class KernelPlan:
    """The batches of one group. Users may change anything between steps, so ``fits`` is asked every time."""

    def __init__(
        self,
        group: Group,
        params: list[Tensor],
        grads: list[Tensor],
        states: list[State],
        names: Sequence[str],
    ) -> None:
        self._params, self._options = params, (group["foreach"], group["fused"], names)
        self._layout = _layout(params, grads) if all(map(is_plain, params + grads)) else None
        wants_fused = group["fused"] or (group["fused"] is None and group["foreach"] is None)
        members: dict[Any, list[int]] = {}
        # A parameter that is listed twice is updated once.
        for i in {param: i for i, param in enumerate(params)}.values():
            param, grad, state = params[i], grads[i], states[i]
            fused = wants_fused and can_fuse(param, [grad, *(state[name] for name in names)])
            alone = not fused and (group["foreach"] is False or not (is_plain(param) and is_plain(grad)))
            key = (fused, i if alone else None, param.device, param.dtype, *sorted(_scalars(state).items()))
            members.setdefault(key, []).append(i)
        self.batches = [
            (Batch([params[i] for i in indices], [states[i] for i in indices], names, key[0]), indices)
            for key, indices in members.items()
        ]

    def fits(
        self,
        group: Group,
        params: list[Tensor],
        grads: list[Tensor],
        state: dict[Tensor, State],
        names: Sequence[str],
    ) -> bool:
        return (
            self._layout is not None
            and self._options == (group["foreach"], group["fused"], names)
            and _identical(params, self._params)
            and self._layout == _layout(params, grads)
            and all(batch.owns(state) for batch, _ in self.batches)
        )
