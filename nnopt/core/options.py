"""Checks of option values. Each error names the option, the value and what is allowed."""

import difflib
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

Check = Callable[[str, Any], Any]
"""A function of an option's name and value. It returns the value as data for ``weights_only`` files, or raises."""

_OTHER_SPELLINGS = {"learning_rate": "lr", "stepsize": "lr", "wd": "weight_decay", "epsilon": "eps"}


def number(interval: str) -> Check:
    """Return the check of a real number, or a tensor of one, in an interval written as in ``"[0, 1)"``."""
    low, high = (float(end) for end in interval[1:-1].split(","))

    def check(name: str, value: Any) -> Any:
        is_tensor = isinstance(value, Tensor) and value.numel() == 1
        if not (is_tensor or isinstance(value, Real)):
            raise TypeError(f"{name} must be a number in {interval}, got {value!r}")
        x = float(value)
        above = x >= low if interval[0] == "[" else x > low
        below = x <= high if interval[-1] == "]" else x < high
        if not (above and below):
            raise ValueError(f"{name} must be in {interval}, got {value}")
        return value if is_tensor else x

    return check


def integer(minimum: int) -> Check:
    def check(name: str, value: Any) -> int:
        whole = isinstance(value, Integral) or (
            isinstance(value, float) and math.isfinite(value) and value.is_integer()
        )
        if not whole or isinstance(value, bool) or value < minimum:
            raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}")
        return int(value)

    return check


def one_of(*choices: str | None) -> Check:
    def check(name: str, value: Any) -> Any:
        if not isinstance(value, str | None) or value not in choices:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
        return value

    return check


def optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, Integral | np.bool_) or value not in (0, 1):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


nonnegative = number("[0, inf)")
positive = number("(0, inf)")
fraction = number("[0, 1)")


def diagonal(name: str, value: Any, params: list[Tensor]) -> list[Tensor]:
    """Check a positive diagonal matrix, and return it as one tensor for each parameter that broadcasts to its shape."""
    entries = list(value) if isinstance(value, list | tuple) else [value] * len(params)
    if len(entries) != len(params):
        raise ValueError(
            f"{name} needs one entry for each of the group's {len(params)} parameters, got {len(entries)}"
        )
    tensors = []
    for entry, param in zip(entries, params):
        if not isinstance(entry, Tensor | np.ndarray | Real):
            raise TypeError(f"{name} must hold numbers or tensors, got {entry!r}")
        tensor = torch.as_tensor(entry, dtype=param.real.dtype, device=param.device).detach().clone()
        sizes = zip(reversed(tensor.shape), reversed(param.shape))
        if tensor.dim() > param.dim() or any(size not in (1, wanted) for size, wanted in sizes):
            raise ValueError(
                f"{name} has an entry of shape {tuple(tensor.shape)} for a parameter of shape "
                f"{tuple(param.shape)}; give a list with one number or tensor for each parameter"
            )
        if not bool(((tensor > 0) & tensor.isfinite()).all()):
            raise ValueError(f"{name} must be positive and finite, got {entry}")
        tensors.append(tensor)
    return tensors


def options_of(arguments: Mapping[str, Any], without: Collection[str] = ()) -> dict[str, Any]:
    """Turn a constructor's ``locals()`` into the optimizer's defaults, so that its signature lists each option once."""
    return {
        name: value
        for name, value in arguments.items()
        if name not in ("self", "params", "__class__", *without)
    }


def checked(options: Mapping[str, Any], checks: Mapping[str, Check]) -> dict[str, Any]:
    """Return the options that have a check, as their checks return them."""
    return {name: check(name, options[name]) for name, check in checks.items() if name in options}


def refuse_misspellings(keys: Iterable[Any], options: Collection[str]) -> None:
    """Raise on a key of a parameter group that looks like an option but is none.

    Other keys pass, as in torch: schedulers, loggers and wrappers keep their own data in the groups.
    """
    for key in keys:
        if not isinstance(key, str) or key in options:
            continue
        spelling = _OTHER_SPELLINGS.get(key.lower(), key.lower())
        for option in difflib.get_close_matches(spelling, options, n=1, cutoff=0.8):
            is_compound = f"_{option}" in key or f"{option}_" in key  # as OneCycleLR's max_momentum
            if not is_compound:
                raise ValueError(f"unknown option {key!r} in a parameter group; did you mean {option!r}?")
