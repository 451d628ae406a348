"""The typed state of a closure method, and the plain data that holds it.

Each mechanism declares what it remembers as a `Record`. torch stores, copies and moves only plain data, so a
record's attributes *are* a dict in ``optimizer.state``. Nothing has to be written back after a step, and an
exception cannot leave the two apart. The state of the first parameter looks like this:

    {"layout": [96, 32], "nnopt_records": {"progress": {"idle": 0, ...}, "damping": {...}}}

Any other key beside these two belongs to a user's subclass, which knows the dict as ``self._memory``.
"""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from nnopt.core.devices import CPU, float64_device
from nnopt.core.method import State

LAYOUT_KEY = "layout"
_RECORDS_KEY = "nnopt_records"
# A subclass keeps an entry of ``_memory`` on the CPU by ending its name with this suffix.
_CPU_SUFFIX = "_cpu"
_PLAIN = frozenset({float, int, bool, str, type(None)})


@dataclass
class Record:
    """The base of a mechanism's state.

    Every field has a default, and holds a number, a string, None, a tensor, or lists and dicts of these.
    """

    key: ClassVar[str]
    """The name under which the record is stored."""
    cpu_fields: ClassVar[frozenset[str]] = frozenset()
    """The fields whose tensors stay on the CPU. The others follow the parameters, as far as their dtype allows."""

    @classmethod
    def over(cls: "type[AnyRecord]", fields: State) -> "AnyRecord":
        """Return the record whose attributes are this dict."""
        record = cls.__new__(cls)
        record.__dict__ = fields
        return record

    def reset(self) -> None:
        vars(self).update(vars(type(self)()))


AnyRecord = TypeVar("AnyRecord", bound=Record)


def layout_of(params: Sequence[Tensor]) -> list[int]:
    """Return the bytes that each parameter adds to the vector of trainable weights."""
    return [param.numel() * param.element_size() * param.requires_grad for param in params]


class Records:
    """The records in one optimizer's state, by their class: ``records[Progress].idle``."""

    def __init__(self, state: State, layout: list[int], device: torch.device) -> None:
        if state.get(LAYOUT_KEY) != layout:  # what was learnt is about another vector
            state.clear()
            state[LAYOUT_KEY] = layout
        self._stored: dict[str, State] = state.setdefault(_RECORDS_KEY, {})
        self._opened: dict[type, Any] = {}
        self._device = device
        for name in state.keys() - {_RECORDS_KEY}:
            _move(state, name, _device_of(name, device))

    def __getitem__(self, kind: type[AnyRecord]) -> AnyRecord:
        if kind not in self._opened:
            self._opened[kind] = self._open(kind)
        return self._opened[kind]

    def _open(self, kind: type[AnyRecord]) -> AnyRecord:
        fields = self._stored.setdefault(kind.key, {})
        if len(fields) < len(kind.__dataclass_fields__) - len(Record.__dataclass_fields__):
            fields.update(vars(kind()) | fields)  # it is new, or was stored before it had all its fields
        for name, value in fields.items():
            if type(value) not in _PLAIN:
                _move(fields, name, CPU if name in kind.cpu_fields else self._device)
        return kind.over(fields)


def fields_in(state: State) -> Iterable[State]:
    """Return the fields of each record in a state, without opening it."""
    return state.get(_RECORDS_KEY, {}).values()


def restored(saved: State, device: torch.device) -> State:
    """Return a copy of a saved state.

    Records wait on the CPU until they are opened, as only their class knows their place.
    """
    return {
        name: _copied(value, CPU if name == _RECORDS_KEY else _device_of(name, device))
        for name, value in saved.items()
    }


def _device_of(name: str, device: torch.device) -> torch.device:
    return CPU if name.endswith(_CPU_SUFFIX) else device


def _move(entries: State, name: str, device: torch.device) -> None:
    first = value = entries[name]
    while isinstance(first, list | dict) and first:
        first = next(iter(first.values() if isinstance(first, dict) else first))
    if isinstance(first, Tensor) and first.device != device and first.device != _place_of(first, device):
        entries[name] = _copied(value, device)


def _place_of(tensor: Tensor, device: torch.device) -> torch.device:
    return float64_device(device) if tensor.dtype == torch.float64 else device


def _copied(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return value.detach().to(_place_of(value, device), copy=True)
    if isinstance(value, list):
        return [_copied(item, device) for item in value]
    if type(value) is tuple:
        return tuple(_copied(item, device) for item in value)
    if type(value) is dict:
        return {name: _copied(item, device) for name, item in value.items()}
    return copy.deepcopy(value)
