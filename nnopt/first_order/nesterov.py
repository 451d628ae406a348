import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor

from nnopt.core.method import Group, State
from nnopt.core.options import Check, fraction, one_of, options_of
from nnopt.first_order.base import FirstOrderMethod, apply_recurrence
from nnopt.first_order.batches import Batch
from nnopt.first_order.kernels import Recurrence


class Nesterov(FirstOrderMethod):
    """Nesterov's accelerated gradient: a gradient step from an extrapolated point.

        x⁺ = y − lr·∇f(y),   y⁺ = x⁺ + μₖ·(x⁺ − x),   k = 0, 1, …

    The parameters hold y, where the gradient is needed. `at_iterate` shows x.

    Args:
        momentum: μₖ, when there is no schedule.
        momentum_schedule: ``"sutskever"`` for μₖ = 1 − 3/(5 + k), or ``"optimal"`` for μₖ = (tₖ − 1)/tₖ₊₁
            with t₀ = 1 and tₖ₊₁ = (1 + √(1 + 4tₖ²))/2.

    The other arguments are those of `Momentum`.

    Example:
        >>> import nnopt, torch
        >>> x = torch.tensor(1.0, requires_grad=True)
        >>> optimizer = nnopt.Nesterov([x], lr=0.1, momentum=0.5)
        >>> for _ in range(1):
        ...     optimizer.zero_grad()
        ...     (x**2 / 2).backward()
        ...     optimizer.step()
        >>> round(x.item(), 3)
        0.85

    Nesterov, "A method of solving a convex programming problem with convergence rate O(1/k²)", 1983.
    """

    _checks: ClassVar[Mapping[str, Check]] = {
        **FirstOrderMethod._checks,
        "momentum": fraction,
        "momentum_schedule": one_of(None, "sutskever", "optimal"),
    }
    _showing_iterate = False

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1e-3,
        momentum: float = 0.9,
        momentum_schedule: str | None = None,
        *,
        weight_decay: float = 0.0,
        maximize: bool = False,
        foreach: bool | None = None,
        fused: bool | None = None,
    ) -> None:
        super().__init__(params, options_of(locals()))

    @contextmanager
    def at_iterate(self) -> Iterator[None]:
        """Put x into the parameters, to evaluate or export the model. On exit y returns, bit for bit."""
        outer, self._showing_iterate = self._showing_iterate, True
        held = {} if outer else {p: p.detach().clone() for p, state in self.state.items() if state}
        try:
            for param in held:
                state = self.state[param]
                param.detach().add_(state["momentum_buffer"], alpha=state["scale"])
            yield
        finally:
            self._showing_iterate = outer
            with torch.no_grad():
                for param, y in held.items():
                    param.copy_(y)

    def _start_state(self, state: State, grad: Tensor, group: Group) -> None:
        if not state:
            state.update(scale=0.0, k=0, t=1.0)

    def _step(self) -> None:
        if self._showing_iterate:
            raise RuntimeError("step() was called inside at_iterate(); leave the with block first")
        super()._step()

    def _update(self, group: Group, batch: Batch, grads: list[Tensor]) -> None:
        scale, k, t = batch.scalars["scale"], batch.scalars["k"], batch.scalars["t"]
        next_t = (1 + math.sqrt(1 + 4 * t * t)) / 2
        if group["momentum_schedule"] == "sutskever":
            momentum = 1 - 3 / (5 + k)
        elif group["momentum_schedule"] == "optimal":
            momentum = (t - 1) / next_t
        else:
            momentum = float(group["momentum"])
        step = _recurrence(float(group["lr"]), momentum, scale)
        batch.store(scale=step.through, k=k + 1, t=next_t)
        apply_recurrence(group, batch, grads, step)


def _recurrence(lr: float, momentum: float, scale: float) -> Recurrence:
    """Return the step for a buffer b with y − x = −scale·b. Its ``through`` is the new scale.

    The formula asks for through·keep = momentum·scale and through·gain = momentum·lr, which leaves
    ``through`` free.
    """
    if 0 < momentum * scale <= lr and momentum * lr <= 4 * scale:
        # The one choice that fits the fused kernel, through = lr·keep, taken while it keeps b bounded.
        keep = math.sqrt(momentum * scale / lr)
        return Recurrence(keep, momentum / keep, direct=lr, through=lr * keep)
    size = max(scale, lr)
    if not momentum * size:
        return Recurrence(direct=lr)
    return Recurrence(scale / size, lr / size, direct=lr, through=momentum * size)
