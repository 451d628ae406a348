"""The state of torch's global generators."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor


def torch_generators(devices: Iterable[torch.device]) -> dict[str, Tensor]:
    states = {"cpu": torch.get_rng_state()}
    for device in devices:
        if device.type != "cpu":
            states[str(device)] = torch.get_device_module(device).get_rng_state(device)
    return states


def restore_torch_generators(states: Mapping[str, Tensor]) -> None:
    for name, state in states.items():
        if name == "cpu":
            torch.set_rng_state(state)
        else:
            torch.get_device_module(torch.device(name)).set_rng_state(state, torch.device(name))
