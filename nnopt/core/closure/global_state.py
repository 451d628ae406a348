"""The one place where a step changes what it does not own, and changes it back.

Each change first notes how to undo it. A `Scope` undoes the changes that were made inside it. Ctrl-C can arrive between
any two lines, even those of a scope's exit, so each undo may run twice, and `guarded` finishes what is left.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch
from torch.overrides import TorchFunctionMode, _get_current_function_mode
from torch.utils._python_dispatch import TorchDispatchMode, _get_current_dispatch_mode

Value = TypeVar("Value")
Function = TypeVar("Function", bound=Callable[..., Any])


class _Thread(threading.local):
    def __init__(self) -> None:
        self.undos: list[Callable[[], Any]] = []


_thread, _lock = _Thread(), threading.RLock()


def on_exit(undo: Callable[[], Any]) -> None:
    """Call this function when the innermost scope ends. Calling it a second time must do no harm."""
    _thread.undos.append(undo)


def _unwind(depth: int) -> None:
    undos = _thread.undos
    while len(undos) > depth:
        try:
            undos[-1]()
        except Exception:  # unlike an interrupt, it would only come again
            undos.pop()
            raise
        undos.pop()


class Scope:
    """A context that undoes, latest first, the changes that this thread has made inside it."""

    def __enter__(self) -> None:
        self._depth = len(_thread.undos)

    def __exit__(self, *exception: object) -> None:
        _unwind(self._depth)


def guarded(function: Function) -> Function:
    """Run a public function in a scope that no interrupt leaves open. It starts with gradients off."""

    @functools.wraps(function)
    def in_scope(*args: Any, **kwargs: Any) -> Any:
        depth = len(_thread.undos)
        try:
            on_exit(functools.partial(torch.set_grad_enabled, torch.is_grad_enabled()))
            torch.set_grad_enabled(False)
            result = function(*args, **kwargs)
            _unwind(depth)
        except BaseException:
            _unwind(depth)
            raise
        return result

    return in_scope  # type: ignore[return-value]


def enter_mode(mode: TorchDispatchMode | TorchFunctionMode) -> None:
    """Enter one of torch's modes for the rest of the scope."""
    on_exit(functools.partial(leave_mode, mode))
    mode.__enter__()


def leave_mode(mode: TorchDispatchMode | TorchFunctionMode) -> None:
    if mode in (_get_current_dispatch_mode(), _get_current_function_mode()):
        mode.__exit__(None, None, None)


class ThreadSetting(Generic[Value]):
    """A setting of which each thread has its own."""

    def __init__(self, read: Callable[[], Value], write: Callable[[Value], Any]) -> None:
        self._read, self._write = read, write

    def hold(self, value: Value) -> None:
        """Give it this value for the rest of the scope."""
        on_exit(functools.partial(self._write, self._read()))
        self._write(value)


class Setting(Generic[Value]):
    """A setting of the whole process. Steps in several threads may overlap, and the last to end puts it back.

    Attributes:
        original: the user's value, as it was when the first of the present holders came.
    """

    original: Value

    def __init__(self, read: Callable[[], Value], write: Callable[[Value], Any]) -> None:
        self._read, self._write = read, write
        self._held: dict[object, Value] = {}

    @property
    def users_value(self) -> Value:
        with _lock:
            return self.original if self._held else self._read()

    def hold(self, value: Value) -> None:
        """Give it this value for the rest of the scope."""
        holder = object()
        on_exit(functools.partial(self._release, holder))
        with _lock:
            current = self._read()
            if not self._held:
                self.original = current
            self._held[holder] = value
            if current != value:
                self._write(value)

    def _release(self, holder: object) -> None:
        with _lock:
            if holder not in self._held:
                return
            others = [value for other, value in self._held.items() if other is not holder]
            if self._read() != (wanted := others[-1] if others else self.original):
                self._write(wanted)
            del self._held[holder]


class Patch:
    """One of torch's functions, swapped for a handler. Calls from other threads still go to torch.

    A ``TorchFunctionMode`` could do the same, but would slow every operation and make compiled models recompile.
    With ``skips_compiled``, so do the calls that ``torch.compile`` traces.
    """

    def __init__(self, owner: Any, name: str, skips_compiled: bool = True) -> None:
        local = self._local = threading.local()
        function = self._function = Setting(
            lambda: getattr(owner, name), lambda new: setattr(owner, name, new)
        )

        def dispatch(*args: Any, **kwargs: Any) -> Any:
            if skips_compiled and torch.compiler.is_compiling():
                return function.original(*args, **kwargs)
            if (handler := getattr(local, "handler", None)) is None:
                return function.original(*args, **kwargs)
            local.handler = None  # activation checkpointing calls backward() inside backward()
            try:
                return handler(function.original, *args, **kwargs)
            finally:
                local.handler = handler

        self._dispatch = dispatch

    def route_to(self, handler: Callable[..., Any]) -> None:
        """For the rest of the scope, this thread's calls go to the handler. Its first argument is torch's function."""
        self._function.hold(self._dispatch)
        on_exit(functools.partial(setattr, self._local, "handler", getattr(self._local, "handler", None)))
        self._local.handler = handler
