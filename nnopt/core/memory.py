"""The memory budget of the methods that hold dense matrices."""

import numpy as np
import torch
from torch import Tensor

from nnopt.core.refusal import Refusal

DEFAULT_BUDGET = 2**30


def require_memory(needed: float, budget: float, what: str, way_out: str) -> None:
    if needed > budget:
        raise Refusal(
            f"{what} needs {_size(needed)} of memory, and memory_budget is {_size(budget)}; {way_out}, "
            "or raise memory_budget (in bytes)"
        )


def large_zeros(rows: int, columns: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return a large matrix of zeros.

    On the CPU it comes from numpy, which asks for huge pages. Touching small ones first costs more than a copy.
    """
    if device.type != "cpu":
        return torch.zeros(rows, columns, dtype=dtype, device=device)
    return (
        torch.from_numpy(np.zeros(rows * columns * dtype.itemsize, np.uint8)).view(dtype).view(rows, columns)
    )


def _size(count: float) -> str:
    power = next((power for power in (4, 3, 2, 1) if count >= 1024**power), 0)
    return f"{count / 1024**power:,.1f} {('bytes', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"
