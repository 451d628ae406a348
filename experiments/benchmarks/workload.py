"""What a workload of the race on minibatches is, and the data that several of them share."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple, TypeVar

import torch
from timing import data_dir
from torch import Tensor, nn

from nnopt.runner.problems.images import load_images

Data = TypeVar("Data")


class Workload(NamedTuple):
    model: nn.Module
    batch: Callable[[], Sequence]
    loss: Callable[..., Tensor]
    """Of one batch."""
    held_out: Sequence[Sequence]
    """Batches of equal size. Their mean loss is the score."""
    weight_decay: float
    """Of the matrices. It is part of the model, so every optimizer gets it."""


@cache
def fashion_mnist(is_train: bool) -> tuple[Tensor, Tensor]:
    images, labels = load_images("FashionMNIST", is_train, data_dir())
    return images.to(torch.get_default_device()), labels.to(torch.get_default_device())


def random_rows(count: int, *tensors: Tensor) -> list[Tensor]:
    chosen = torch.randint(len(tensors[0]), (count,))
    return [tensor[chosen] for tensor in tensors]


def first_batches(count: int, size: int, *tensors: Tensor) -> list[tuple[Tensor, ...]]:
    return list(zip(*(tensor[: count * size].split(size) for tensor in tensors)))


def split_off(count: int, *tensors: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """The first rows, to hold out, and the others."""
    return [tensor[:count] for tensor in tensors], [tensor[count:] for tensor in tensors]


def fixed(make: Callable[[], Data]) -> Callable[[], Data]:
    """Data that are made once, and are the same for every seed."""

    @cache
    def made() -> Data:
        with torch.random.fork_rng():
            torch.manual_seed(1234)
            return make()

    return made
