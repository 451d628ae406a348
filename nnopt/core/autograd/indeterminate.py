"""Backward passes in which 0·∞ and 0/0 are 0.

The model (x/τ)^β does not depend on τ at x = 0, but the chain rule makes that derivative ∞·0, and one NaN ruins the
whole gradient. A factor that is exactly zero means that nothing changes along that path, so 0 is the right value.
"""

from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from nnopt.core.autograd.graph import is_in_backward

_PRODUCTS = {torch.ops.aten.mul.Tensor, torch.ops.aten.div.Tensor}


class ZeroTimesInfinity(TorchDispatchMode):
    """A mode in which the 0·∞ and 0/0 of a backward pass are 0.

    It slows every operation, so it is turned on only once a gradient has come out as NaN.
    It is for odd data points. If a whole tensor is indeterminate, the model has no derivative there, and NaN stays.
    """

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if func not in _PRODUCTS or result.layout is not torch.strided or not is_in_backward():
            return result
        is_indeterminate = result.isnan()
        if not is_indeterminate.any() or is_indeterminate.all():
            return result
        for factor in args:
            is_indeterminate &= ~factor.isnan() if isinstance(factor, Tensor) else factor == factor
        return result.masked_fill_(is_indeterminate, 0)
