from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor

from nnopt.core.method import Group, State
from nnopt.core.options import Check, flag, fraction, number, options_of
from nnopt.first_order.base import FirstOrderMethod, apply_recurrence, unsupported
from nnopt.first_order.batches import Batch
from nnopt.first_order.kernels import Recurrence


class Momentum(FirstOrderMethod):
    """Gradient descent along a running sum of gradients: ``torch.optim.SGD``, with the same checkpoints.

        v ← momentum·v + (1 − dampening)·g,   x ← x − lr·v

    The first step sets v = g. With ``nesterov``, the step is along g + momentum·v. While ``momentum`` is 0
    the step is along g and v is left alone, as in torch.

    Args:
        weight_decay: adds weight_decay·x to g.
        maximize: ascend instead.
        foreach, fused: as in torch. By default the fused kernel runs wherever it is safe.

    Example:
        >>> import nnopt, torch
        >>> x = torch.tensor(1.0, requires_grad=True)
        >>> optimizer = nnopt.Momentum([x], lr=0.1, momentum=0.9)
        >>> for _ in range(2):
        ...     optimizer.zero_grad()
        ...     (x**2 / 2).backward()
        ...     optimizer.step()
        >>> round(x.item(), 3)
        0.72
    """

    _checks: ClassVar[Mapping[str, Check]] = {
        **FirstOrderMethod._checks,
        "momentum": fraction,
        "dampening": number("[0, 1]"),
        "nesterov": flag,
        "differentiable": unsupported,
    }
    _torch_group_keys = frozenset({"momentum", "dampening", "nesterov"})

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1e-3,
        momentum: float = 0.9,
        dampening: float = 0.0,
        weight_decay: float = 0.0,
        nesterov: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        differentiable: bool = False,
        fused: bool | None = None,
    ) -> None:
        super().__init__(params, options_of(locals()))

    def _prepare_group(self, group: Group) -> None:
        super()._prepare_group(group)
        if group["nesterov"] and group["dampening"]:
            raise ValueError(f"nesterov=True needs dampening=0, got {group['dampening']}")

    def _buffer_names(self, group: Group) -> tuple[str, ...]:
        return ("momentum_buffer",) if group["momentum"] else ()

    def _start_state(self, state: State, grad: Tensor, group: Group) -> None:
        if group["momentum"] and state.get("momentum_buffer") is None:
            state["first_step"] = 1

    def _update(self, group: Group, batch: Batch, grads: list[Tensor]) -> None:
        lr, momentum = float(group["lr"]), float(group["momentum"])
        keep, gain = momentum, 1 - float(group["dampening"])
        if "first_step" in batch.scalars:
            keep, gain = 0.0, 1.0
            batch.store()
        if not momentum:
            step = Recurrence(direct=lr)
        elif group["nesterov"]:
            step = Recurrence(keep, gain, direct=lr, through=lr * momentum)
        else:
            step = Recurrence(keep, gain, through=lr)
        apply_recurrence(group, batch, grads, step)
