from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from nnopt.core.method import Group, State
from nnopt.core.options import Check, flag, fraction, nonnegative, options_of
from nnopt.core.refusal import Refusal
from nnopt.first_order.base import FirstOrderMethod, unsupported
from nnopt.first_order.batches import Batch
from nnopt.first_order.kernels import adam_update

_MOMENTS = ("exp_avg", "exp_avg_sq")
_AMSGRAD_MOMENTS = (*_MOMENTS, "max_exp_avg_sq")


def _betas(name: str, value: Any) -> tuple[float, float]:
    if not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"{name} must be a pair of numbers in [0, 1), got {value!r}")
    return fraction(f"{name}[0]", value[0]), fraction(f"{name}[1]", value[1])


class Adam(FirstOrderMethod):
    """Steps scaled by running moments of the gradient: ``torch.optim.Adam``, with the same checkpoints.

        m ← β₁m + (1 − β₁)g,   v ← β₂v + (1 − β₂)g²,   x ← x − lr·m̂/(√v̂ + eps)

    where (β₁, β₂) are ``betas``, m̂ = m/(1 − β₁ᵏ) and v̂ = v/(1 − β₂ᵏ). With ``amsgrad``, v̂ uses the largest
    v so far. The arguments are torch's; ``capturable`` and ``differentiable`` must stay False. The moments of
    a float16 parameter are float32, since g² and ``eps`` underflow in float16.

    Example:
        >>> import nnopt, torch
        >>> x = torch.tensor(1.0, requires_grad=True)
        >>> optimizer = nnopt.Adam([x], lr=0.1)
        >>> for _ in range(1):
        ...     optimizer.zero_grad()
        ...     (x**2 / 2).backward()
        ...     optimizer.step()
        >>> round(x.item(), 3)
        0.9

    Kingma and Ba, "Adam: A Method for Stochastic Optimization", 2015.
    """

    _checks: ClassVar[Mapping[str, Check]] = {
        **FirstOrderMethod._checks,
        "betas": _betas,
        "eps": nonnegative,
        "amsgrad": flag,
        "decoupled_weight_decay": flag,
        "capturable": unsupported,
        "differentiable": unsupported,
    }
    _torch_group_keys = frozenset({"betas", "eps", "amsgrad"})

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        amsgrad: bool = False,
        *,
        foreach: bool | None = None,
        maximize: bool = False,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        decoupled_weight_decay: bool = False,
    ) -> None:
        super().__init__(params, options_of(locals()))

    def _prepare_loaded_group(self, group: Group) -> None:
        group["capturable"] = False  # it tells how torch ran the step, and leaves no trace in the state
        super()._prepare_loaded_group(group)

    def _buffer_names(self, group: Group) -> tuple[str, ...]:
        return _AMSGRAD_MOMENTS if group["amsgrad"] else _MOMENTS

    def _buffer_dtype(self, param: Tensor) -> torch.dtype:
        return torch.float32 if param.dtype == torch.float16 else param.dtype

    def _start_state(self, state: State, grad: Tensor, group: Group) -> None:
        if grad.layout is not torch.strided:
            raise Refusal(
                f"{self._name()} does not take sparse gradients; use Momentum or torch.optim.SparseAdam for "
                "that parameter, or build its layer with sparse=False"
            )
        if not isinstance(state.get("step"), Tensor):
            state["step"] = torch.tensor(float(state.get("step", 0)), device="cpu")

    def _update(self, group: Group, batch: Batch, grads: list[Tensor]) -> None:
        batch.count_step()
        adam_update(batch.params, grads, batch.buffers, batch.steps, group, batch.fused)


class AdamW(Adam):
    """`Adam` with decoupled weight decay, x ← (1 − lr·weight_decay)·x before each step: ``torch.optim.AdamW``.

    Example:
        >>> import nnopt, torch
        >>> x = torch.tensor(1.0, requires_grad=True)
        >>> optimizer = nnopt.AdamW([x], lr=0.1, weight_decay=0.5)
        >>> for _ in range(1):
        ...     optimizer.zero_grad()
        ...     (x**2 / 2).backward()
        ...     optimizer.step()
        >>> round(x.item(), 3)
        0.85

    Loshchilov and Hutter, "Decoupled Weight Decay Regularization", 2019.
    """

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
    ) -> None:
        super().__init__(params, **options_of(locals()), decoupled_weight_decay=True)

    def _prepare_group(self, group: Group) -> None:
        group["decoupled_weight_decay"] = True
        super()._prepare_group(group)
