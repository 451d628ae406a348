"""What this machine cannot run, against mocks: a job on several GPUs, and the shell of Windows."""

import subprocess
import sys
from pathlib import PureWindowsPath
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist

from nnopt.runner.reports import viewing
from nnopt.runner.settings import Settings
from nnopt.runner.world import joined


@pytest.fixture
def gpus(monkeypatch):
    """Rank 6 of a job, which is the third on a machine with four GPUs. `used` lists the devices that it touches."""
    gpus = SimpleNamespace(count=4, current=0, used=[])
    gpus.device_count, gpus.current_device = lambda: gpus.count, lambda: gpus.current
    gpus.set_device = lambda device: gpus.used.append(str(device))
    monkeypatch.setattr(torch, "get_device_module", lambda _: gpus)
    monkeypatch.setattr(torch, "zeros", lambda size, device: gpus.used.append(device) or torch.ones(size))
    for name, value in {"WORLD_SIZE": "8", "RANK": "6", "LOCAL_RANK": "2"}.items():
        monkeypatch.setenv(name, value)
    return gpus


@pytest.mark.parametrize(
    ("asked", "count", "has_joined", "current", "taken"),
    [
        ("cuda", 4, False, 0, "cuda:2"),
        ("cuda:0", 4, False, 0, "cuda:2"),
        ("cuda", 1, False, 0, "cuda:0"),
        ("cuda", 4, True, 0, "cuda:2"),
        ("cuda", 4, True, 3, "cuda"),
        ("cuda:1", 4, True, 0, "cuda:1"),
        ("cpu", 4, False, 0, "cpu"),
    ],
)
def test_a_rank_touches_only_its_own_gpu(gpus, monkeypatch, asked, count, has_joined, current, taken):
    gpus.count, gpus.current = count, current
    monkeypatch.setattr(dist, "is_initialized", lambda: has_joined)
    assert Settings(device=asked).device == taken and gpus.used == [taken]


def test_a_rank_makes_its_gpu_current_before_it_joins_the_job(gpus, monkeypatch):
    monkeypatch.setattr(dist, "init_process_group", lambda _: gpus.used.append("joined"))
    for name in ("barrier", "destroy_process_group"):
        monkeypatch.setattr(dist, name, lambda: None)
    with joined("cuda:2"):
        assert gpus.used == ["cuda:2", "joined"]


@pytest.mark.parametrize("folder", [r"runs\sinc-001", r"C:\My runs\it's-001"])
def test_the_tensorboard_command_is_quoted_as_python_quotes_for_windows(folder, monkeypatch):
    program = [r"C:\Program Files\Python\python.exe", "-m", "tensorboard.main"]
    monkeypatch.setattr(viewing, "_program", lambda: program)
    monkeypatch.setattr(sys, "platform", "win32")
    command = viewing.tensorboard_advice(PureWindowsPath(folder)).splitlines()[1]
    assert command.strip() == subprocess.list2cmdline([*program, "--logdir", folder])


def test_a_sign_that_cmd_would_obey_is_quoted(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(viewing, "_program", lambda: ["tensorboard"])
    assert '--logdir "R&D"' in viewing.tensorboard_advice(PureWindowsPath("R&D"))
