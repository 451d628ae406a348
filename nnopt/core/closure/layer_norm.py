"""LayerNorm with right derivatives of every order.

torch's kernel saves the mean and the deviation, and its third derivative treats them as constants. So the gradient of
a loss that holds u_xx is wrong. Where a derivative by the model's input may be taken, the formula is spelt out.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from nnopt.core.autograd.graph import is_transformed, leaves_below
from nnopt.core.closure.global_state import Patch

_layer_norm = Patch(torch, "layer_norm")


class LayerNormPatch:
    """Replaces torch's LayerNorm by its formula, if the closure may differentiate by the model's input.

    It is active for a whole step, since activation checkpointing repeats forward passes after the closure has returned.

    Attributes:
        is_deciding: whether it still looks at graphs. The first call of the closure decides for the step.
    """

    def __init__(self, weights: Sequence[Tensor]) -> None:
        self.is_deciding = True
        self._weights, self._is_needed = weights, False
        self._seen: set[Any] = set()

    def watch(self) -> None:
        _layer_norm.route_to(self._layer_norm)

    def forget_graph(self) -> None:
        self._seen.clear()

    def _layer_norm(
        self, original: Callable[..., Tensor], input: Tensor, *args: Any, **kwargs: Any
    ) -> Tensor:
        if self.is_deciding and not self._is_needed:
            self._is_needed = is_transformed(input) or self._depends_on_input(input)
        is_spelt_out = self._is_needed and not input.is_nested
        return (_decomposed_layer_norm if is_spelt_out else original)(input, *args, **kwargs)

    def _depends_on_input(self, tensor: Tensor) -> bool:
        """Whether a tensor other than a trained parameter asks for a gradient below this one."""
        if not tensor.requires_grad:
            return False
        leaves = [tensor] if tensor.grad_fn is None else leaves_below(tensor.grad_fn, self._seen)
        weights = {id(weight) for weight in self._weights if isinstance(weight, nn.Parameter)}
        return any(id(leaf) not in weights for leaf in leaves)


def _decomposed_layer_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    cudnn_enable: bool = True,
) -> Tensor:
    dims = tuple(range(-len(normalized_shape), 0))
    wide = input.to(torch.promote_types(input.dtype, torch.float32))
    centred = wide - wide.mean(dims, keepdim=True)
    result = centred * (centred.square().mean(dims, keepdim=True) + eps).rsqrt()
    if weight is not None:
        result = result * weight
    if bias is not None:
        result = result + bias
    return result.to(input.dtype)
