"""The forms in which people hold data, each turned into tensors or into samples that can be fetched by index."""

from collections.abc import Callable, Sequence
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    IterableDataset,
    TensorDataset,
    default_collate,
)

from nnopt.core.randomness import seeded
from nnopt.runner.errors import RunnerError

# A stream has no length, so it is read into memory until it ends or passes one of these.
_MOST_STREAMED_BYTES, _MOST_STREAMED_BATCHES = 2**31, 100_000
_STREAM_BATCH = 64
# A tuple of more parts than this, among a few others, is a column and not a sample.
_LONGEST_SAMPLE = 3


class Samples(NamedTuple):
    """A map-style data set, of which ``indices`` are used, or all."""

    dataset: Any
    collate: Callable[[list[Any]], Any]
    indices: Tensor | None = None


def read(name: str, source: Any) -> list[Tensor] | Samples:
    """Return the data as samples, or as tensors with the inputs before the targets. Errors call the split ``name``."""
    if isinstance(source, IterableDataset):
        source = DataLoader(source, _STREAM_BATCH)
    if isinstance(source, DataLoader):
        return _from_loader(name, source)
    if type(source) is TensorDataset:
        source = source.tensors
    if _holds_columns(source):
        return _columns(name, source)
    is_indexed = hasattr(source, "__len__") and hasattr(source, "__getitem__")
    if _is_array(source) or isinstance(source, dict | str) or not is_indexed:
        raise RunnerError(
            f"{name} must be (inputs, targets), a Dataset or a DataLoader, got {type(source).__name__}"
        )
    return Samples(source, _collate)


def _is_array(value: Any) -> bool:
    return isinstance(value, Tensor | np.ndarray) or hasattr(value, "to_numpy")


def _holds_columns(source: Any) -> bool:
    """Whether a sequence is (inputs, targets), and not a list of samples."""
    if not isinstance(source, tuple | list):
        return False
    if not source or any(map(_is_array, source[:_LONGEST_SAMPLE])):
        return True
    first = source[0]
    if isinstance(first, tuple):
        return len(first) > max(len(source), _LONGEST_SAMPLE)
    return isinstance(first, list) and len(first) >= len(source)


def _columns(name: str, parts: Sequence[Any]) -> list[Tensor]:
    tensors = [_tensor(name, part) for part in parts]
    lengths = [len(tensor) if tensor.dim() else 0 for tensor in tensors]
    if len(tensors) < 2 or len(set(lengths)) > 1:
        raise RunnerError(f"{name} must be (inputs, targets) of one length, got the lengths {lengths}")
    return tensors


def _tensor(name: str, part: Any) -> Tensor:
    try:
        tensor = part if isinstance(part, Tensor) else _converted(part)
    except (TypeError, ValueError, RuntimeError) as error:
        raise RunnerError(
            f"{name} must hold numbers, in rows of one length ({error}). Encode text as numbers first, "
            "or save the table and run nnopt compare FILE.csv --target COLUMN"
        ) from error
    is_wide_unsigned = tensor.dtype in (torch.uint16, torch.uint32, torch.uint64)  # torch cannot index these
    return tensor.long() if is_wide_unsigned else tensor


def _converted(part: Any) -> Tensor:
    if isinstance(part, list | tuple) and part and isinstance(part[0], Tensor):
        return torch.stack(list(part))
    array = np.asarray(part)
    if array.dtype == object and hasattr(part, "isna"):  # pandas, with columns of mixed or nullable types
        array = np.where(np.asarray(part.isna()), np.nan, array)
    if array.dtype == object:
        array = np.array(array.tolist(), dtype=np.float64)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"it has values such as {array.flat[0]!s}")
    return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))


def _collate(samples: list[Any]) -> Any:
    """Collate samples, and keep a list of numbers whole. torch's own function would take it for several parts."""

    def whole(part: Any) -> Any:
        is_numbers = isinstance(part, list) and part and isinstance(part[0], Number)
        return np.asarray(part) if is_numbers else part

    if isinstance(samples[0], tuple | list):
        samples = [tuple(map(whole, sample)) for sample in samples]
    return default_collate(samples)


def _from_loader(name: str, loader: DataLoader[Any]) -> list[Tensor] | Samples:
    """Return the samples that a loader covers. The runner makes the batches, so that all optimizers get the same."""
    dataset, indices = loader.dataset, None
    with seeded(0, "cpu"):
        if isinstance(dataset, IterableDataset) or loader.batch_sampler is None:
            return _streamed(name, loader)
        sampler = (
            loader.sampler if loader.batch_size else (i for batch in loader.batch_sampler for i in batch)
        )
        if not isinstance(sampler, DistributedSampler):  # the runner shares out each batch itself
            indices = torch.tensor(sorted(map(int, sampler)), dtype=torch.int64, device="cpu")
    if loader.collate_fn is not default_collate:
        return Samples(dataset, loader.collate_fn, indices)
    has_repeats = indices is not None and len(indices.unique()) < len(indices)
    if type(dataset) is TensorDataset and not has_repeats:
        return [tensor if indices is None else tensor[indices] for tensor in _columns(name, dataset.tensors)]
    return Samples(dataset, _collate, indices)


def _streamed(name: str, loader: DataLoader[Any]) -> list[Tensor]:
    batches, size = [], 0
    for batch in loader:
        if not isinstance(batch, tuple | list):
            raise RunnerError(f"each sample of {name} must be a tuple (inputs, target)")
        batches.append(_columns(name, batch))
        size += sum(tensor.nbytes for tensor in batches[-1])
        if size > _MOST_STREAMED_BYTES or len(batches) > _MOST_STREAMED_BATCHES:
            raise RunnerError(
                f"{name} is a stream of more than 2 GiB or {_MOST_STREAMED_BATCHES:,} batches, and a comparison "
                "must hold it to repeat it; give a Dataset with a length, or a part of the stream"
            )
    if not batches:
        raise RunnerError(f"{name} has no samples")
    return [torch.cat(parts) for parts in zip(*batches)]
