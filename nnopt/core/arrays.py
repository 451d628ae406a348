"""A user's array as a tensor."""

import numpy as np
import torch
from torch import Tensor

from nnopt.core.refusal import Refusal


def as_tensor(array: Tensor | np.ndarray, name: str) -> Tensor:
    """It shares the array's memory, unless torch cannot read that byte order, layout or kind of integer."""
    if isinstance(array, Tensor):
        return array.detach()
    if np.ma.is_masked(array):
        raise Refusal(
            f"{name} has masked values, and needs a number in every place; give them with .filled(value)"
        )
    dtype = array.dtype.newbyteorder("=")
    if dtype.kind == "u":  # torch has next to no operations for these, and a difference would wrap around
        dtype = np.promote_types(dtype, np.int8)
    if dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, and has the dtype {array.dtype}")
    has_plain_strides = all(stride >= 0 and stride % dtype.itemsize == 0 for stride in array.strides)
    plain = np.asarray(array, dtype, order="K" if has_plain_strides else "C")
    return torch.from_numpy(np.require(plain, requirements=["ALIGNED", "WRITEABLE"]))
