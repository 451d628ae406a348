"""The global random generators that a model, a Dataset or a closure is likely to draw from."""

import random
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

LIBRARIES = ("python", "numpy", "torch")


def library_of(generator: str) -> str:
    """The library of an entry of `generator_states`. torch has a generator for each device."""
    return generator if generator in LIBRARIES else "torch"


def generator_states(
    devices: Iterable[torch.device | str] = (), libraries: Container[str] = LIBRARIES
) -> dict[str, Any]:
    """Return the states of the global generators as plain data, which a ``weights_only`` file can hold."""
    states: dict[str, Any] = {}
    if "python" in libraries:
        states["python"] = random.getstate()
    if "numpy" in libraries and isinstance(np.random.get_bit_generator(), np.random.MT19937):  # type: ignore[attr-defined]
        states["numpy"] = _as_plain_data(np.random.get_state())
    if "torch" in libraries:
        states["cpu"] = torch.get_rng_state()
        for device in map(torch.device, devices):
            if device.type != "cpu":
                states[str(device)] = torch.get_device_module(device).get_rng_state(device)
    return states


def _as_plain_data(numpy_state: Any) -> tuple[Any, ...]:
    kind, keys, *rest = numpy_state
    return kind, np.asarray(keys, "<u4").tobytes(), *rest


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
    """Return the earlier states of the generators that were drawn from."""
    return {
        name: state
        for name, state in before.items()
        if not (torch.equal(state, after[name]) if isinstance(state, Tensor) else state == after.get(name))
    }


def branched_states(library: str, devices: Iterable[torch.device]) -> dict[str, Any]:
    """Return new states for a library's generators, which are seeded by one draw from it."""
    if library == "python":
        return {library: random.Random(random.getrandbits(64)).getstate()}
    if library == "numpy":
        return {library: _as_plain_data(np.random.RandomState(np.random.randint(2**31)).get_state())}
    seed = int(torch.randint(2**62, (), device="cpu"))
    return {
        name: torch.Generator(name).manual_seed(seed).get_state()
        for name in generator_states(devices, [library])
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
