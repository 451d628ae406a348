"""Seed, save and restore every generator that a user's model or Dataset is likely to draw from."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from nnopt.core.randomness import restore_torch_generators, torch_generators


def seed_all(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)
    torch.manual_seed(seed)


def generator_states(device: str) -> dict[str, Any]:
    """Plain data, which a ``weights_only`` file can hold."""
    kind, keys, *rest = np.random.get_state()
    return {
        "python": random.getstate(),
        "numpy": (kind, np.asarray(keys).tolist(), *rest),
        "torch": torch_generators([torch.device(device)]),
    }


def restore_generators(states: dict[str, Any]) -> None:
    random.setstate(states["python"])
    np.random.set_state(states["numpy"])
    restore_torch_generators(states["torch"])


@contextmanager
def seeded(seed: int, device: str) -> Iterator[None]:
    """Draw from this seed, and afterwards go on as if nothing had been drawn."""
    states = generator_states(device)
    seed_all(seed)
    try:
        yield
    finally:
        restore_generators(states)
