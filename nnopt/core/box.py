"""Bounds on the weights: the option, and the box that it makes for the flat vector."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from nnopt.core.arrays import as_tensor
from nnopt.core.flat import FlatView
from nnopt.core.method import Group
from nnopt.core.refusal import Refusal


def bounds_option(name: str, value: Any) -> tuple[Any, Any] | None:
    if value is None:
        return None
    lower, upper = two_sides(name, value)
    return _side(name, lower), _side(name, upper)


def two_sides(name: str, value: Any) -> Sequence[Any]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"{name} must be None or a pair (lower, upper), got {value!r}")
    return value


def _side(name: str, value: Any) -> Tensor | float | None:
    if value is None:
        return None
    if isinstance(value, Real):
        return float(value)
    if isinstance(value, Tensor) and not value.is_complex():
        return value.detach()
    try:
        return as_tensor(np.asanyarray(value, float), name).clone()
    except Refusal:
        raise
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"each side of {name} must be None, a number or a real tensor, got {value!r}"
        ) from error


def sides_of(group: Group, number: int) -> dict[Tensor, tuple[Tensor, Tensor]]:
    """Return the bounds of each parameter in its own shape and dtype. Errors name the group by its ``number``."""
    bounds = bounds_option("bounds", group.get("bounds"))
    if bounds is None:
        return {}
    names = group.get("param_names") or [
        f"{index} of group {number}" for index in range(len(group["params"]))
    ]
    way_out = "give that parameter a group with bounds of its own"
    return {
        param: checked_sides(bounds, param, f"the parameter {name}, of shape {tuple(param.shape)}", way_out)
        for param, name in zip(group["params"], names)
        if not is_lazy(param)
    }


def checked_sides(bounds: Sequence[Any], param: Tensor, named: str, way_out: str) -> tuple[Tensor, Tensor]:
    """Return the bounds in the tensor's shape and dtype. ``way_out`` is the advice if they do not broadcast to it."""
    if param.is_complex():
        raise ValueError(
            f"bounds need real weights, and {named} is complex; give it a group with bounds=None"
        )
    exact = []
    for side, default in zip((_side("bounds", side) for side in bounds), (-math.inf, math.inf)):
        tensor = torch.as_tensor(default if side is None else side, dtype=torch.float64, device="cpu")
        sizes = zip(reversed(tensor.shape), reversed(param.shape))
        if tensor.dim() > param.dim() or any(size not in (1, wanted) for size, wanted in sizes):
            raise ValueError(f"bounds of shape {tuple(tensor.shape)} do not broadcast to {named}; {way_out}")
        exact.append(tensor)
    lower, upper = torch.broadcast_tensors(*exact)
    is_sound = (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
    if not is_sound.all():
        low, high = lower[~is_sound][0].item(), upper[~is_sound][0].item()
        raise ValueError(
            f"the bounds of {named}, are ({low:g}, {high:g}); they must have lower ≤ upper and no NaN. "
            "Use None or an infinity for an open side"
        )
    inner_lower, inner_upper = rounded_up(lower, param.dtype), -rounded_up(-upper, param.dtype)
    is_too_narrow, nearest = inner_lower > inner_upper, lower.to(param.dtype)
    lower, upper = (torch.where(is_too_narrow, nearest, side) for side in (inner_lower, inner_upper))
    return lower.to(param.device).expand(param.shape), upper.to(param.device).expand(param.shape)


def rounded_up(exact: Tensor, dtype: torch.dtype) -> Tensor:
    rounded = exact.to(dtype)
    return torch.where(rounded < exact, rounded.nextafter(rounded.new_tensor(math.inf)), rounded)


class Box(NamedTuple):
    lower: Tensor
    upper: Tensor

    @classmethod
    def unbounded(cls, x: Tensor) -> "Box":
        return cls(torch.full_like(x, -math.inf), torch.full_like(x, math.inf))

    def nearest(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper)

    def just_inside(self, x: Tensor, eps: float) -> Tensor:
        inward = (x <= self.lower).to(x) - (x >= self.upper).to(x)
        return self.nearest(x + inward * eps * x.abs().clamp_min_(1))

    def clipped(self, x: Tensor, step: Tensor) -> Tensor:
        """Return the part of each element of a step that stays inside the box."""
        return step.clamp((self.lower - x).to(step), (self.upper - x).to(step))

    def moved(self, x: Tensor, step: Tensor) -> Tensor:
        """Return x + step.

        A weight that reaches its bound gets exactly that value, which a sum could miss by rounding.
        """
        reached = torch.where(step <= self.lower - x, self.lower, x + step)
        return torch.where(step >= self.upper - x, self.upper, reached)

    def longest_step(self, x: Tensor, direction: Tensor) -> float:
        room = torch.where(direction > 0, self.upper, self.lower).sub_(x).div_(direction).abs_()
        return room.nan_to_num_(math.inf, math.inf).min().item()

    def binds(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Return a mask of the weights that are at a bound beyond which the loss falls."""
        return ((x <= self.lower) & (gradient >= 0)) | ((x >= self.upper) & (gradient <= 0))

    def is_active(self, x: Tensor) -> Tensor:
        """Return a mask of the weights that are at a bound."""
        return (x <= self.lower) | (x >= self.upper)

    def count_active(self, x: Tensor) -> int:
        return int(self.is_active(x).sum())


def box_of(groups: Sequence[Group], flat: FlatView) -> Box | None:
    """Return the box of the groups' bounds, or None if no trained weight has a finite bound."""
    if all(group.get("bounds") is None for group in groups):
        return None
    sides = {
        param: own for number, group in enumerate(groups) for param, own in sides_of(group, number).items()
    }
    lower = torch.full((flat.size,), -math.inf, dtype=flat.dtype, device=flat.device)
    upper = -lower
    for param, start, stop in zip(flat.params, flat.offsets, flat.offsets[1:]):
        if param in sides:
            lower[start:stop], upper[start:stop] = (side.flatten() for side in sides[param])
    return Box(lower, upper) if lower.isfinite().any() or upper.isfinite().any() else None
