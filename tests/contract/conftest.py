"""With --device, every tensor that a test or its module makes is on that device."""

from contextlib import nullcontext

import pytest


def _on(device):
    return nullcontext() if device.type == "cpu" else device


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    with _on(collector.config.device):
        return (yield)


@pytest.fixture(autouse=True)
def _on_device(pytestconfig):
    with _on(pytestconfig.device):
        yield
