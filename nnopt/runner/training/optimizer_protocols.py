"""Where optimizers from elsewhere differ from torch's own."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any


def calls_closure(optimizer: Any, closure: Callable[[], Any]) -> bool:
    """Return whether the optimizer calls a closure.

    Some take no closure, and some take one and ignore it. It finds out by a step, which the caller must undo.
    """
    if not inspect.signature(optimizer.step).parameters:
        return False
    calls: list[None] = []

    def counted() -> Any:
        calls.append(None)
        return closure()

    closure()  # so that there are gradients either way
    optimizer.step(counted)
    return bool(calls)


def _has_modes(optimizer: Any) -> bool:
    """Return whether the optimizer has ``train`` and ``eval`` modes, as the schedule-free optimizers do."""
    return callable(getattr(optimizer, "train", None)) and callable(getattr(optimizer, "eval", None))


def begin_training(optimizer: Any) -> None:
    if _has_modes(optimizer):
        optimizer.train()


@contextmanager
def at_iterate(optimizer: Any) -> Iterator[None]:
    """Put the point to report into the parameters. Some methods, such as Nesterov's, hold one that is ahead of it."""
    if _has_modes(optimizer):
        optimizer.eval()
    try:
        with getattr(optimizer, "at_iterate", nullcontext)():
            yield
    finally:
        begin_training(optimizer)
