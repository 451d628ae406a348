"""Swap one of torch's functions while a closure runs.

A ``TorchFunctionMode`` could do the same, but would slow every operation and make compiled models recompile.
"""

import threading
from collections.abc import Callable
from typing import Any


class Patch:
    """Calls from a thread that has a handler go to that handler. Those from other threads go to torch."""

    def __init__(self, module: Any, name: str) -> None:
        self._module, self._name = module, name
        self.original: Callable[..., Any] = getattr(module, name)
        self._lock, self._local, self._users = threading.Lock(), threading.local(), 0

    def to(self, handler: Callable[..., Any]) -> "_Patched":
        """Return a context in which this thread's calls go to the handler, with the function's arguments."""
        return _Patched(self, handler)

    def _dispatch(self, *args: Any, **kwargs: Any) -> Any:
        handler = getattr(self._local, "handler", None)
        if handler is None:
            return self.original(*args, **kwargs)
        self._local.handler = None  # activation checkpointing calls backward() inside backward()
        try:
            return handler(*args, **kwargs)
        finally:
            self._local.handler = handler


class _Patched:
    def __init__(self, patch: Patch, handler: Callable[..., Any]) -> None:
        self._patch, self._handler = patch, handler

    def __enter__(self) -> None:
        patch = self._patch
        self._outer = getattr(patch._local, "handler", None)
        with patch._lock:
            current = getattr(patch._module, patch._name)
            if not patch._users and current != patch._dispatch:
                patch.original = current
                setattr(patch._module, patch._name, patch._dispatch)
            patch._users += 1
        patch._local.handler = self._handler

    def __exit__(self, *exception: object) -> None:
        patch = self._patch
        patch._local.handler = self._outer
        with patch._lock:
            patch._users -= 1
            if not patch._users:
                setattr(patch._module, patch._name, patch.original)
