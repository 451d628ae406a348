"""Where devices differ from the CPU in what they can compute."""

import torch
from torch import Tensor

CPU = torch.device("cpu")


def has_float64(device: torch.device) -> bool:
    """Whether the device can hold float64. Apple's GPUs cannot, nor can some others."""
    if device.type in ("cpu", "cuda"):
        return True
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float64 if has_float64(device) else torch.float32


def float64_device(device: torch.device) -> torch.device:
    """Where the work for this device goes that must be done in float64: the device itself, or else the CPU."""
    return device if has_float64(device) else CPU


def in_float64(tensor: Tensor) -> Tensor:
    """The tensor in float64, on its own device if that has it."""
    return tensor.double() if tensor.is_cpu or has_float64(tensor.device) else tensor.cpu().double()


def add_at_(target: Tensor, dim: int, index: Tensor, source: Tensor) -> Tensor:
    """``index_add_`` with the same rounding in every run. On CUDA, torch's own adds in whatever order threads come."""
    if target.is_cpu:
        return target.index_add_(dim, index, source)
    target.movedim(dim, 0).index_put_((index,), source.movedim(dim, 0), accumulate=True)
    return target
