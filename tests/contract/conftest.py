from contextlib import nullcontext

import pytest


@pytest.fixture(autouse=True)
def _on_device(pytestconfig):
    """With --device, every tensor that a test makes is on that device."""
    with nullcontext() if pytestconfig.device.type == "cpu" else pytestconfig.device:
        yield
