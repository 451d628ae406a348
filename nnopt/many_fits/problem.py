"""The user's function, starts, data and bounds, checked and turned into matrices with a row for each fit."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from nnopt.core.arrays import as_tensor
from nnopt.core.box import Box, checked_sides, two_sides
from nnopt.core.flat import real_pairs
from nnopt.core.refusal import Refusal

Params = Tensor | dict[str, Tensor]

_ONLY = ""  # the name under which a start that is one tensor is held


class Problem:
    """All fits. A fit's parameters are one flat row, in the order of the start's tensors.

    Attributes:
        count: the fits.
        size: the parameters of one.
    """

    def __init__(self, residuals: Callable[..., Any], start: Any, data: Sequence[Any], bounds: Any) -> None:
        if not callable(residuals):
            raise TypeError(f"residuals must be a function residuals(p, *data) of one fit, got {residuals!r}")
        if _is_record(start):
            start = {name: start[name] for name in start.dtype.names}
        self._residuals, self.is_named = residuals, isinstance(start, Mapping)
        named = start if isinstance(start, Mapping) else {_ONLY: start}
        self._starts = {name: _tensor(value, _label("start", name)) for name, value in named.items()}
        self.dtype = _checked_dtype(self._starts, self.is_named)
        first = next(iter(self._starts.values()))
        self.count, self.device = len(first), first.device
        self.shapes = {name: value.shape[1:] for name, value in self._starts.items()}
        self._sizes = [shape.numel() for shape in self.shapes.values()]
        self.size = sum(self._sizes)
        if not self.size:
            raise Refusal("start has no parameters to fit")

        given = [(_label("start", name), value) for name, value in self._starts.items()]
        self._data = [_columns(value, f"data[{place}]") for place, value in enumerate(data)]
        self._arrays: list[_Array] = tree_leaves(self._data)
        for label, tensor in [*given, *((each.label, each.values) for each in self._arrays)]:
            if tensor.shape[:1] != (self.count,):
                raise Refusal(
                    f"{label} has the shape {tuple(tensor.shape)}, but its first dimension must be that of the "
                    f"{self.count:,} fits; use what all fits share, such as a grid, directly in the function"
                )
        self._sides = None if bounds is None else self._checked_bounds(bounds)

    def _checked_bounds(self, bounds: Any) -> list[tuple[Tensor, Tensor]]:
        for side in two_sides("bounds", bounds):
            if isinstance(side, Mapping) and (unknown := side.keys() - self._starts.keys()):
                raise Refusal(f"bounds names {sorted(unknown)}, which start does not have")
        return [
            checked_sides(
                [side.get(name) if isinstance(side, Mapping) else side for side in bounds],
                value,
                f"{_label('start', name)}, of shape {tuple(value.shape)}",
                "give each side as a tensor that does, or for a start that is a dict, as a dict",
            )
            for name, value in self._starts.items()
        ]

    @property
    def data_elements(self) -> int:
        """The numbers in the data of one fit."""
        return sum(math.prod(array.values.shape[1:]) for array in self._arrays)

    def start_of(self, fits: Tensor) -> Tensor:
        start, box = self._rows(self._starts.values(), fits), self.box_of(fits)
        return start if box is None else box.nearest(start)

    def box_of(self, fits: Tensor) -> Box | None:
        return None if self._sides is None else Box(*(self._rows(side, fits) for side in zip(*self._sides)))

    def data_of(self, fits: Tensor, change_of_masked: float = 0) -> list[Any]:
        """A masked value is replaced by one of its own fit that is not, plus this change."""
        return tree_map(lambda array: array.rows(fits, change_of_masked), self._data)

    @cached_property
    def masked_arrays(self) -> list["_Array"]:
        return [array for array in self._arrays if np.ma.is_masked(array.values)]

    def has_wholly_masked_data(self, fits: Tensor) -> Tensor:
        """For each of these fits, whether the masks together leave nothing of the arrays of some shape."""
        joined: dict[torch.Size, Tensor] = {}
        for mask in [array.mask(fits) for array in self.masked_arrays]:
            joined[mask.shape] = mask | joined.get(mask.shape, False)
        are_whole = [mask.reshape(len(fits), -1).all(1) for mask in joined.values()]
        return torch.stack(are_whole).any(0).to(fits.device)

    def _rows(self, tensors: Any, fits: Tensor) -> Tensor:
        pieces = [
            tensor.index_select(0, fits).reshape(len(fits), size)
            for tensor, size in zip(tensors, self._sizes)
        ]
        return torch.cat(pieces, 1).to(self.dtype)

    def shaped(self, flat: Tensor) -> Params:
        """The parameters as the user has them, from one row or from several."""
        if not self.is_named:
            return flat
        pieces = zip(self._starts.items(), flat.split(self._sizes, -1))
        return {
            name: piece.reshape(flat.shape[:-1] + own.shape[1:]).to(own.dtype)
            for (name, own), piece in pieces
        }

    def residuals(self, params: Params, *data: Any, check: Callable[[Tensor], None] | None = None) -> Tensor:
        """The real residuals of one fit. Several tensors become one vector, and a single one keeps its shape."""
        returned = self._residuals(params, *data)
        tensors = returned if isinstance(returned, tuple | list) else [returned]
        if not tensors or not all(isinstance(tensor, Tensor) for tensor in tensors):
            raise Refusal(
                f"the function must return a tensor of residuals, or a tuple of them, and returned "
                f"{type(returned).__name__}; write it with torch's operations, not numpy's"
            )
        if check is not None:
            for tensor in tensors:
                check(tensor)
        real = [real_pairs(each) for each in tensors]
        return real[0] if len(real) == 1 else torch.cat([each.flatten() for each in real])


def _label(what: str, name: str) -> str:
    return what if name == _ONLY else f"{what}[{name!r}]"


@dataclass
class _Array:
    """One of the data, with a first dimension for the fits. An array is converted only a few rows at a time."""

    label: str
    values: Tensor | np.ndarray

    def mask(self, fits: Tensor) -> Tensor:
        return torch.from_numpy(np.ma.getmaskarray(np.asanyarray(self.values)[fits.numpy(force=True)]))

    def rows(self, fits: Tensor, change_of_masked: float) -> Tensor:
        if isinstance(self.values, Tensor):
            return self.values.index_select(0, fits.to(self.values.device))
        rows = as_tensor(np.ma.getdata(self.values)[fits.numpy(force=True)], self.label)
        if not isinstance(self.values, np.ma.MaskedArray) or not (mask := self.mask(fits)).any():
            return rows
        by_fit, is_usable = rows.reshape(len(rows), -1), (~mask & rows.isfinite()).reshape(len(rows), -1)
        first_usable = by_fit.gather(1, is_usable.byte().argmax(1, keepdim=True))
        stand_in = first_usable.where(is_usable.any(1, keepdim=True), 1) + change_of_masked
        return torch.where(mask, stand_in.view(-1, *[1] * (rows.dim() - 1)), rows)


def _columns(value: Any, label: str) -> _Array | dict[str, Any]:
    """The fields of a record array that hold no text, by name, or else the array."""
    if _is_record(value):
        names = [name for name in value.dtype.names if value.dtype[name].base.kind not in "SUO"]
        return {name: _columns(value[name], f"{label}[{name!r}]") for name in names}
    return _Array(label, value if isinstance(value, np.ndarray) else _tensor(value, label))


def _is_record(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.names is not None


def _tensor(value: Any, label: str) -> Tensor:
    if not isinstance(value, Tensor | np.ndarray):
        raise TypeError(
            f"{label} must be a tensor whose first dimension is the fits, got {type(value).__name__}"
        )
    return as_tensor(value, label)


def _checked_dtype(starts: Mapping[str, Tensor], is_named: bool) -> torch.dtype:
    if not starts:
        raise Refusal("start has no parameters to fit")
    for name, value in starts.items():
        if value.dtype not in (torch.float32, torch.float64):
            raise Refusal(f"{_label('start', name)} is {value.dtype}; convert it with .double() or .float()")
        if not (1 if is_named else 2) <= value.dim() <= (math.inf if is_named else 2):
            raise Refusal(
                f"{_label('start', name)} has the shape {tuple(value.shape)}, and needs a row of parameters for "
                "each fit; repeat one start as in start.expand(fits, -1), or pass tensors of other shapes in a dict"
            )
    return reduce(torch.promote_types, (value.dtype for value in starts.values()))
