"""Data as tensors or as a Dataset, and the order in which an epoch visits it."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, default_collate

from nnopt.runner.errors import RunnerError

ORDERS = ("reshuffle", "cyclic", "random")


def placed(value: Any, device: str, dtype: torch.dtype) -> Any:
    if not isinstance(value, Tensor):
        return value
    return value.detach().to(device, dtype if value.is_floating_point() else None)


class Split:
    """Samples that can be fetched by index, on the run's device and with its dtype."""

    def __init__(self, name: str, source: Any, device: str, dtype: torch.dtype) -> None:
        self._name, self._device, self._dtype = name, device, dtype
        self._dataset, self._tensors = source, []
        self._members: Tensor | None = None
        if type(source) is TensorDataset:
            source = source.tensors
        if isinstance(source, tuple | list) and all(isinstance(t, Tensor | np.ndarray) for t in source):
            lengths = [len(t) if t.ndim else 0 for t in source]
            if len(source) < 2 or len(set(lengths)) > 1:
                raise RunnerError(
                    f"{name} must be (inputs, targets) of one length, got the lengths {lengths}"
                )
            self._tensors = [
                placed(t if isinstance(t, Tensor) else torch.from_numpy(t.copy()), device, dtype)
                for t in source
            ]
        elif isinstance(source, DataLoader | IterableDataset | Tensor | np.ndarray | dict | str) or not (
            hasattr(source, "__len__") and hasattr(source, "__getitem__")
        ):
            raise RunnerError(
                f"{name} must be (inputs, targets) or a Dataset with a length (for a DataLoader, its "
                f".dataset), got {type(source).__name__}"
            )
        self.size = len(self._tensors[0] if self._tensors else source)
        if not self.size:
            raise RunnerError(f"{name} has no samples")

    def subset(self, indices: Tensor) -> "Split":
        part = copy.copy(self)
        part._members, part.size = indices, len(indices)
        return part

    def __getitem__(self, indices: Tensor) -> Sequence[Any]:
        indices = indices if self._members is None else self._members[indices]
        if self._tensors:
            indices = indices.to(self._device)
            return [tensor.index_select(0, indices) for tensor in self._tensors]
        batch = default_collate([self._dataset[i] for i in indices.tolist()])
        if not isinstance(batch, list | tuple) or len(batch) < 2:
            raise RunnerError(f"each sample of {self._name} must be a tuple (inputs, target)")
        return [placed(part, self._device, self._dtype) for part in batch]


def epoch_blocks(size: int, batch_size: int, order: str, seed: int, epoch: int) -> list[Tensor]:
    """The indices of each step of an epoch. They depend on nothing else, so all optimizers get the same."""
    if order == "cyclic" or batch_size >= size:
        indices = torch.arange(size)
    else:
        mixed = int(np.random.SeedSequence([seed, epoch]).generate_state(1)[0])
        generator = torch.Generator().manual_seed(mixed)
        if order == "random":
            indices = torch.randint(size, (size,), generator=generator)
        else:
            indices = torch.randperm(size, generator=generator)
    return blocks_of(indices, batch_size)


def blocks_of(indices: Tensor, block_size: int) -> list[Tensor]:
    blocks = list(indices.split(block_size))
    if block_size > 1 and len(blocks) > 1 and len(blocks[-1]) == 1:  # BatchNorm cannot train on one sample
        blocks[-2:] = [torch.cat(blocks[-2:])]
    return blocks
