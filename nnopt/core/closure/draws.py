"""See when this thread, and no other, uses one of the global random generators.

The generators do not know who draws from them, so each library needs a way of its own. All of them slow a closure.
"""

import random
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from types import FrameType
from typing import Any

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from nnopt.core.closure.global_state import Setting, ThreadSetting, enter_mode

Watcher = AbstractContextManager[Any]
"""It is entered before each draw, seeding or reading of the state, and left after it. Such uses may be nested."""

_profiler = ThreadSetting(sys.getprofile, sys.setprofile)
_PYTHONS_GENERATOR = random.random.__self__  # type: ignore[attr-defined]


def can_watch() -> bool:
    """A thread has one hook for profilers, and a running one would not survive its loss."""
    return sys.getprofile() is None


def watch_draws(watchers: Mapping[str, Watcher]) -> None:
    """Watch the generators of these libraries for the rest of the scope: "python", "numpy" and "torch"."""
    if "numpy" in watchers:
        _bit_generator.hold(_AnnouncingGenerator(_bit_generator.users_value))
        _numpys_watcher.hold(watchers["numpy"])
    if "torch" in watchers:
        enter_mode(_RandomOperations(watchers["torch"]))
    if watchers.keys() - {"numpy"}:
        _profiler.hold(_hook_on_methods(watchers.get("python"), watchers.get("torch")))


def _hook_on_methods(python: Watcher | None, torchs: Watcher | None) -> Callable[[FrameType, str, Any], None]:
    """A profiler's hook, which sees the methods of Python's generator and of torch's being called."""

    @torch.compiler.disable
    def hook(frame: FrameType, event: str, function: Any) -> None:
        if event.startswith("c_"):
            owner = getattr(function, "__self__", None)
        else:
            owner = frame.f_locals.get("self") if frame.f_globals is vars(random) else None
        watcher = (
            python if owner is _PYTHONS_GENERATOR else torchs if type(owner) is torch.Generator else None
        )
        if watcher is not None and event.endswith("call"):
            watcher.__enter__()
        elif watcher is not None:
            watcher.__exit__(None, None, None)

    return hook


class _RandomOperations(TorchDispatchMode):
    supports_higher_order_operators = True

    def __init__(self, watcher: Watcher) -> None:
        super().__init__()
        self._watcher = watcher

    @classmethod
    def ignore_compile_internals(cls) -> bool:
        return True  # a compiled model draws other numbers than it would eagerly

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        draws = torch.Tag.nondeterministic_seeded in getattr(func, "tags", ())
        with self._watcher if draws else nullcontext():
            return func(*args, **kwargs or {})


class _NumpyThread(threading.local):
    watcher: Watcher = nullcontext()


_numpy_thread = _NumpyThread()
_numpys_watcher = ThreadSetting(
    lambda: _numpy_thread.watcher, lambda new: setattr(_numpy_thread, "watcher", new)
)


class _AnnouncingLock:
    """numpy takes a generator's lock for each use, in the thread that uses it."""

    def __init__(self, lock: Any) -> None:
        self._lock = lock

    def __enter__(self) -> None:
        self._lock.acquire()
        _numpy_thread.watcher.__enter__()

    def __exit__(self, *exception: Any) -> None:
        try:
            _numpy_thread.watcher.__exit__(*exception)
        finally:
            self._lock.release()


class _AnnouncingGenerator(np.random.MT19937):
    """numpy's generator with another lock. It draws from the very same state."""

    def __init__(self, real: Any) -> None:
        self._real, self._lock = real, _AnnouncingLock(real.lock)

    def __reduce__(self) -> Any:
        return self._real.__reduce__()

    def _legacy_seeding(self, seed: Any) -> None:
        self._real._legacy_seeding(seed)

    lock = property(lambda self: self._lock)  # type: ignore[assignment]
    capsule = property(lambda self: self._real.capsule)  # type: ignore[assignment]
    state = property(lambda self: self._real.state, lambda self, new: setattr(self._real, "state", new))  # type: ignore[assignment]


def _install(generator: Any) -> None:
    """Installing a generator drops the normal deviate that numpy has in store, so that is put back."""
    with generator.lock:
        state = np.random.get_state()
        np.random.set_bit_generator(generator)  # type: ignore[attr-defined]
        np.random.set_state(state)


_bit_generator = Setting(np.random.get_bit_generator, _install)  # type: ignore[attr-defined]
