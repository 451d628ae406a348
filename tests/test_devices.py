"""The tests of devices, on the stand-in. It changes torch for good, so they have a process of their own."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

OF_THE_CONTRACT = {
    "test_state.py": ["test_loading_rewinds_an_optimizer_that_has_moved_on"],
    "test_closures.py": ["test_a_nan_batch_changes_nothing"],
}
"""The stand-in takes ten times as long as the CPU. ``scripts/test --device stand-in`` runs the whole contract."""


@pytest.mark.first
def test_on_the_stand_in(pytestconfig):
    contract = [f"tests/contract/{file}::{name}" for file, names in OF_THE_CONTRACT.items() for name in names]
    tier = ["--quick"] if pytestconfig.getoption("--quick") else []
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--device",
        "stand-in",
        *tier,
        "tests/devices",
        *contract,
    ]
    run = subprocess.run(command, cwd=ROOT, text=True, capture_output=True, timeout=600)
    if lacks := re.search("cannot use the device .*(ImportError|AttributeError).*", run.stderr):
        pytest.skip(f"this torch lacks what the stand-in uses: {lacks[0]}")
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-2000:]
