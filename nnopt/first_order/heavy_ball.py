from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor

from nnopt.core.method import Group, State
from nnopt.core.options import Check, fraction, options_of
from nnopt.first_order.base import FirstOrderMethod, apply_recurrence
from nnopt.first_order.batches import Batch
from nnopt.first_order.kernels import Recurrence


class HeavyBall(FirstOrderMethod):
    """Polyak's heavy ball: a gradient step, plus a share of the last displacement.

        x⁺ = x − lr·g + momentum·(x − x⁻)

    This equals `Momentum` only while ``lr`` is constant: here a cut in ``lr`` does not shrink the
    displacement that is carried over. The other arguments are those of `Momentum`.

    Example:
        >>> import nnopt, torch
        >>> x = torch.tensor(1.0, requires_grad=True)
        >>> optimizer = nnopt.HeavyBall([x], lr=0.1, momentum=0.5)
        >>> for _ in range(2):
        ...     optimizer.zero_grad()
        ...     (x**2 / 2).backward()
        ...     optimizer.step()
        >>> round(x.item(), 3)
        0.76

    Polyak, "Some methods of speeding up the convergence of iteration methods", 1964.
    """

    _checks: ClassVar[Mapping[str, Check]] = {**FirstOrderMethod._checks, "momentum": fraction}

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1e-3,
        momentum: float = 0.9,
        *,
        weight_decay: float = 0.0,
        maximize: bool = False,
        foreach: bool | None = None,
        fused: bool | None = None,
    ) -> None:
        super().__init__(params, options_of(locals()))

    def _start_state(self, state: State, grad: Tensor, group: Group) -> None:
        state.setdefault("scale", 0.0)

    def _update(self, group: Group, batch: Batch, grads: list[Tensor]) -> None:
        apply_recurrence(
            group, batch, grads, heavy_ball_step(batch, float(group["lr"]), float(group["momentum"]))
        )


def heavy_ball_step(batch: Batch, lr: float, momentum: float) -> Recurrence:
    """Return the recurrence for a buffer b with x − x⁻ = −scale·b, and store the new scale.

    Any new scale gives the same iterates. This one keeps both coefficients at most 1, so that b stays of the
    size of the gradients however fast ``lr`` falls.
    """
    carried = momentum * batch.scalars["scale"]
    scale = max(lr, carried)
    batch.store(scale=scale)
    return Recurrence(carried / scale, lr / scale, through=scale) if scale else Recurrence(gain=1.0)
