from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from nnopt.core.method import Group, State
from nnopt.core.options import Check, diagonal, fraction, integer, optional, options_of
from nnopt.first_order.base import FirstOrderMethod, apply_recurrence
from nnopt.first_order.batches import Batch
from nnopt.first_order.heavy_ball import heavy_ball_step
from nnopt.first_order.kernels import Recurrence, descent_gradients


class IncrementalGradient(FirstOrderMethod):
    """One gradient step for each block of the data, in cycles.

        ψᵢ = ψᵢ₋₁ − lr·D gᵢ + momentum·(ψᵢ₋₁ − ψᵢ₋₂)

    Args:
        momentum: a group whose momentum has always been 0 stores no displacement, so its first step with
            momentum has none to add. `HeavyBall` always stores it.
        cycle_length: the number of blocks. The ``lr`` at a cycle's first step holds for the whole cycle,
            and that step has no momentum term. With None, ``lr`` is read at every step.
        scaling: the fixed diagonal D, as one positive number or tensor for each parameter of the group.

    The other arguments are those of `Momentum`. Bertsekas, "Nonlinear Programming", chapter 1.

    Example:
        >>> import nnopt, torch
        >>> x = torch.tensor(0.0, requires_grad=True)
        >>> optimizer = nnopt.IncrementalGradient([x], lr=0.5)
        >>> for sample in (2.0, 4.0):
        ...     optimizer.zero_grad()
        ...     ((x - sample) ** 2 / 2).backward()
        ...     optimizer.step()
        >>> x.item()
        2.5
    """

    _checks: ClassVar[Mapping[str, Check]] = {
        **FirstOrderMethod._checks,
        "momentum": fraction,
        "cycle_length": optional(integer(1)),
    }

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1e-3,
        momentum: float = 0.0,
        cycle_length: int | None = None,
        *,
        scaling: Sequence[Tensor | float] | Tensor | None = None,
        weight_decay: float = 0.0,
        maximize: bool = False,
        foreach: bool | None = None,
        fused: bool | None = None,
    ) -> None:
        super().__init__(params, options_of(locals()))

    def _prepare_group(self, group: Group) -> None:
        super()._prepare_group(group)
        if group["scaling"] is not None:
            group["scaling"] = diagonal("scaling", group["scaling"], group["params"])
        group.setdefault("cycle_position", 0)
        group.setdefault("cycle_lr", float(group["lr"]))
        group.setdefault("has_momentum", bool(group["momentum"]))

    def end_cycle(self) -> None:
        """Make the next step the first of a cycle."""
        for group in self.param_groups:
            group["cycle_position"] = 0

    def _buffer_names(self, group: Group) -> tuple[str, ...]:
        return ("momentum_buffer",) if group["has_momentum"] else ()

    def _start_state(self, state: State, grad: Tensor, group: Group) -> None:
        state.setdefault("scale", 0.0)

    def _step(self) -> None:
        for group in self.param_groups:
            if group["momentum"]:
                group["has_momentum"] = True
            if group["cycle_length"] is None or group["cycle_position"] == 0:
                group["cycle_lr"] = float(group["lr"])
            if group["has_momentum"] and group["cycle_position"] == 0:
                for param in group["params"]:
                    if param.grad is None and param in self.state:
                        self.state[param]["scale"] = 0.0  # or it would carry momentum into this cycle
        super()._step()
        for group in self.param_groups:
            group["cycle_position"] += 1
            if group["cycle_length"] is not None and group["cycle_position"] >= group["cycle_length"]:
                group["cycle_position"] = 0

    def _update(self, group: Group, batch: Batch, grads: list[Tensor]) -> None:
        step = Recurrence(direct=group["cycle_lr"])
        if batch.buffers:
            momentum = float(group["momentum"]) if group["cycle_position"] else 0.0
            step = heavy_ball_step(batch, group["cycle_lr"], momentum)
        if group["scaling"] is not None:
            scaling = dict(zip(group["params"], group["scaling"]))
            grads = descent_gradients(batch.params, grads, float(group["weight_decay"]), group["maximize"])
            grads = [
                torch.empty_like(param).copy_(grad.to_dense()).mul_(scaling[param].to(param.device))
                for param, grad in zip(batch.params, grads)
            ]
            group = {"weight_decay": 0.0, "maximize": False}  # both are in the scaled gradients
        apply_recurrence(group, batch, grads, step)
