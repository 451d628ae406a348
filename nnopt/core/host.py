"""Bring numbers from a device to the host in few reads.

Each read makes the host wait until a GPU has done all its work, and the GPU then idles until it is given more. So
code asks for numbers with `later` as soon as it can, and takes ``float`` of them as late as it can. The first such call
reads all that have been asked for. Where a condition nearly always comes out one way, `guess` saves waiting for it.

On the CPU there is nothing to wait for, and each function reads at once.
"""

import threading
from collections.abc import Callable, Iterable
from typing import SupportsFloat, TypeVar

import torch
from torch import Tensor

from nnopt.core.autograd.graph import plain_tensors
from nnopt.core.devices import widest_float

Result = TypeVar("Result")


class Lazy:
    """A number that is computed when ``float`` is taken of it, from others that may not have been read yet."""

    def __init__(self, compute: Callable[[], float]) -> None:
        self._compute = compute

    def __float__(self) -> float:
        return self._compute()


class _Batch:
    """The numbers of one device that are read together."""

    def __init__(self) -> None:
        self.tensors: list[Tensor] = []
        self.values: list[float] = []

    def value(self, index: int) -> float:
        if not self.values:
            self.values, self.tensors = torch.stack(self.tensors).tolist(), []
        return self.values[index]


class _Thread(threading.local):
    def __init__(self) -> None:
        self.batches: dict[tuple[torch.device, torch.dtype], _Batch] = {}
        self.guesses: list[tuple[SupportsFloat, bool]] | None = None
        """Each condition with its guess, while `speculate` runs."""


_thread = _Thread()


def later(number: Tensor) -> SupportsFloat:
    """Ask for the present value of a tensor with one element. A truth value becomes 0 or 1."""
    if number.is_cpu:
        return number.item()
    with plain_tensors():
        copy = number.detach().reshape(()).to(widest_float(number.device), copy=True)
    batch = _thread.batches.get((copy.device, copy.dtype))
    if batch is None or batch.values:
        batch = _thread.batches[copy.device, copy.dtype] = _Batch()
    batch.tensors.append(copy)
    index = len(batch.tensors) - 1
    return Lazy(lambda: batch.value(index))


def any_later(conditions: Iterable[Tensor]) -> SupportsFloat:
    """Ask whether any of the conditions holds. On the CPU it stops at the first that does."""
    unread = []
    for condition in conditions:
        if not condition.is_cpu:
            unread.append(later(condition))
        elif condition:
            return 1.0
    return Lazy(lambda: float(any(map(float, unread))))


def guess(condition: Tensor, usual: bool) -> bool:
    """The truth of a condition. Under `speculate` it is the usual one, which is checked afterwards."""
    if condition.is_cpu or _thread.guesses is None:
        return bool(condition)
    _thread.guesses.append((later(condition), usual))
    return usual


def speculate(function: Callable[[], Result]) -> Result:
    """Call a function that has no side effects. If one of its guesses was wrong, call it again without guessing."""
    outer, guesses = _thread.guesses, list[tuple[SupportsFloat, bool]]()
    try:
        _thread.guesses = guesses
        try:
            result = function()
        except Exception:
            if _were_right(guesses):
                raise
        else:
            if _were_right(guesses):
                return result
            del result  # to make room
        _thread.guesses = None
        return function()
    finally:
        _thread.guesses = outer


def _were_right(guesses: Iterable[tuple[SupportsFloat, bool]]) -> bool:
    return all(bool(float(condition)) == usual for condition, usual in guesses)
