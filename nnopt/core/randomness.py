"""The global random generators that a model, a Dataset or a closure is likely to draw from."""

import random
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor


def generator_states(devices: Iterable[torch.device | str] = ()) -> dict[str, Any]:
    """Plain data, which a ``weights_only`` file can hold."""
    kind, keys, *rest = np.random.get_state()
    states = {
        "python": random.getstate(),
        "numpy": (kind, np.asarray(keys).astype("<u4").tobytes(), *rest),
        "cpu": torch.get_rng_state(),
    }
    for device in map(torch.device, devices):
        if device.type != "cpu":
            states[str(device)] = torch.get_device_module(device).get_rng_state(device)
    return states


def restore_generators(states: Mapping[str, Any]) -> None:
    for name, state in states.items():
        if name == "python":
            random.setstate(state)
        elif name == "numpy":
            kind, keys, position, has_gauss, gauss = state
            np.random.set_state((kind, np.frombuffer(keys, "<u4"), position, has_gauss, gauss))
        elif name == "cpu":
            torch.set_rng_state(state)
        else:
            torch.get_device_module(torch.device(name)).set_rng_state(state, torch.device(name))


def advanced(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, Any]:
    """The earlier states of the generators that were drawn from."""
    return {
        name: state
        for name, state in before.items()
        if not (torch.equal(state, after[name]) if isinstance(state, Tensor) else state == after[name])
    }


def seed_all(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.manual_seed(seed)


@contextmanager
def seeded(seed: int, device: str) -> Iterator[None]:
    """Draw from this seed, and afterwards go on as if nothing had been drawn."""
    states = generator_states([device])
    seed_all(seed)
    try:
        yield
    finally:
        restore_generators(states)
