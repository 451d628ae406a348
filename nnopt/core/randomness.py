"""The global random generators that a model, a Dataset or a closure is likely to draw from."""

import ctypes
import random
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

_numpy_cache: tuple[bytes, tuple[Any, ...]] = (b"", ())


def _numpy_state(generator: "np.random.MT19937") -> tuple[Any, ...]:
    """Return numpy's random state.

    ``get_state`` takes as long as a small closure, so it is called only if the generator's memory has changed.
    """
    global _numpy_cache
    memory, cache = ctypes.string_at(generator.ctypes.state_address, 625 * 4), _numpy_cache
    if (
        memory != cache[0] or cache[1][3]
    ):  # a stored normal deviate can be drawn without a trace in that memory
        kind, keys, *rest = np.random.get_state()
        cache = _numpy_cache = memory, (kind, np.asarray(keys).astype("<u4").tobytes(), *rest)
    return cache[1]


def generator_states(devices: Iterable[torch.device | str] = ()) -> dict[str, Any]:
    """Return the states of the global generators as plain data, which a ``weights_only`` file can hold."""
    states = {"python": random.getstate(), "cpu": torch.get_rng_state()}
    generator = np.random.get_bit_generator()  # type: ignore[attr-defined]
    if type(generator) is np.random.MT19937:
        states["numpy"] = _numpy_state(generator)
    for device in map(torch.device, devices):
        if device.type != "cpu":
            states[str(device)] = torch.get_device_module(device).get_rng_state(device)
    return states


def restore_generators(states: Mapping[str, Any]) -> None:
    global _numpy_cache
    for name, state in states.items():
        if name == "python":
            random.setstate(state)
        elif name == "numpy":
            kind, keys, position, has_gauss, gauss = state
            _numpy_cache = (b"", ())
            np.random.set_state((kind, np.frombuffer(keys, "<u4"), position, has_gauss, gauss))
        elif name == "cpu":
            torch.set_rng_state(state)
        else:
            torch.get_device_module(torch.device(name)).set_rng_state(state, torch.device(name))


def advanced(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, Any]:
    """Return the earlier states of the generators that were drawn from."""
    return {
        name: state
        for name, state in before.items()
        if not (torch.equal(state, after[name]) if isinstance(state, Tensor) else state == after.get(name))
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
