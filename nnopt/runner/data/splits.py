"""The training, validation or test data, on the run's device and with its dtype."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from nnopt.runner.data import forms
from nnopt.runner.errors import RunnerError

Batch = Sequence[Any]
"""A batch holds the inputs, and then the targets."""


def placed(value: Any, device: str, dtype: torch.dtype) -> Any:
    if not isinstance(value, Tensor):
        return value
    return value.detach().to(device, dtype if value.is_floating_point() else None)


class Split:
    """Samples that can be fetched by index."""

    def __init__(self, name: str, source: Any, device: str, dtype: torch.dtype) -> None:
        self.name, self.dtype, self._device = name, dtype, device
        self._samples: forms.Samples | None = None
        self._tensors: Batch = []
        self._members: Tensor | None = None
        self._changes: list[Callable[[Batch], Batch]] = []
        data = forms.read(name, source)
        if isinstance(data, forms.Samples):
            self._samples, self._members = data, data.indices
            self.size = len(data.dataset if data.indices is None else data.indices)
        else:
            self._tensors = [placed(tensor, device, dtype) for tensor in data]
            self.size = len(data[0])
        if not self.size:
            raise RunnerError(f"{name} has no samples")

    @property
    def is_in_memory(self) -> bool:
        return self._samples is None

    def subset(self, indices: Tensor) -> "Split":
        part = copy.copy(self)
        part._members, part.size = self.rows(indices), len(indices)
        return part

    def changed(self, change: Callable[[Batch], Batch]) -> "Split":
        """Return the same samples, with a function applied to each batch."""
        other = copy.copy(self)
        if self.is_in_memory:
            other._tensors = change(self._tensors)
        else:
            other._changes = [*self._changes, change]
        return other

    def rows(self, indices: Tensor) -> Tensor:
        """Return where these samples stand in the user's data."""
        return indices if self._members is None else self._members[indices]

    def __getitem__(self, indices: Tensor) -> Batch:
        rows = self.rows(indices)
        if self._samples is None:
            rows = rows.to(self._device)
            return [tensor.index_select(0, rows) for tensor in self._tensors]
        parts = self._samples.collate([self._samples.dataset[row] for row in rows.tolist()])
        if not isinstance(parts, list | tuple) or len(parts) < 2:
            raise RunnerError(f"each sample of {self.name} must be a tuple (inputs, target)")
        batch: Batch = [placed(part, self._device, self.dtype) for part in parts]
        for change in self._changes:
            batch = change(batch)
        return batch
