import os

import pytest


@pytest.fixture(autouse=True)
def _without_figure(request, monkeypatch):
    """It is slow to draw, so only a test that asks for `with_figure` gets it."""
    if "with_figure" not in request.fixturenames:
        monkeypatch.setattr("nnopt.runner.api.save_comparison", lambda results, folder: None)


@pytest.fixture
def with_figure():
    pass


@pytest.fixture(autouse=True)
def _without_waiting_for_the_disk(monkeypatch):
    """No test cuts the power."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
