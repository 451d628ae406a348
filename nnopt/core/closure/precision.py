"""Autocast and a lower precision of matrix products are meant for the closure, not for a method's own algebra."""

from functools import partial
from typing import Any, NamedTuple

import torch

from nnopt.core.closure.global_state import Setting, ThreadSetting

_FULL = {"none", "ieee"}
# From torch 2.9 each backend has a setting of its own, beside the older global one. These functions are what
# torch.backends calls, whose own way to them takes a hundredth of a small step.
_get: Any = getattr(torch._C, "_get_fp32_precision_getter", None)
_set: Any = getattr(torch._C, "_set_fp32_precision_setter", None)
_BACKENDS = ("mkldnn", "cuda") if _get and _set else ()


class _Matmul(NamedTuple):
    overall: str | None
    """torch's global setting. It is None if torch refuses to say, as when the backends' settings disagree with it."""
    by_backend: tuple[str, ...]

    @classmethod
    def current(cls) -> "_Matmul":
        try:
            overall = torch.get_float32_matmul_precision()
        except RuntimeError:
            overall = None
        return cls(overall, tuple([_get(backend, "matmul") for backend in _BACKENDS]))

    @property
    def is_full(self) -> bool:
        return self.overall in ("highest", None) and _FULL.issuperset(self.by_backend)

    def apply(self) -> None:
        if self.overall is not None:
            torch.set_float32_matmul_precision(self.overall)
        for backend, precision in zip(_BACKENDS, self.by_backend):
            _set(backend, "matmul", "none")  # so that one that followed torch.backends goes on following it
            if _get(backend, "matmul") != precision:
                _set(backend, "matmul", precision)


_matmul = Setting(_Matmul.current, _Matmul.apply)


class Precision:
    """Switches, for the rest of a scope, between full precision and what the user had at the start of a step."""

    def __init__(self, device: torch.device) -> None:
        self._is_cast = torch.is_autocast_enabled(device.type)
        self._autocast = ThreadSetting(
            partial(torch.is_autocast_enabled, device.type), partial(torch.set_autocast_enabled, device.type)
        )
        self._users = _matmul.users_value
        self._is_full = self._users.is_full

    def use_full(self) -> None:
        if self._is_cast:
            self._autocast.hold(False)
        if not self._is_full:
            _matmul.hold(_Matmul(self._users.overall and "highest", ("ieee",) * len(_BACKENDS)))

    def use_users(self) -> None:
        if self._is_cast:
            self._autocast.hold(True)
        if not self._is_full:
            _matmul.hold(self._users)
