"""Real gloo processes on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from nnopt.runner import Result, compare
from tests.runner.support import events, weights

ROOT = Path(__file__).parents[2]
ENVIRONMENT = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def test_the_jobs_on_two_ranks(tmp_path):
    logs = [tmp_path / f"{rank}.log" for rank in "01"]
    ranks = []
    try:
        for rank, path in zip("01", logs):
            with path.open("w") as log:
                command = [sys.executable, "-um", "tests.ecosystem.jobs", rank, tmp_path]
                ranks.append(subprocess.Popen(command, cwd=ROOT, env=ENVIRONMENT, stdout=log, stderr=log))
        assert [rank.wait(240) for rank in ranks] == [0, 0], "\n\n".join(
            path.read_text()[-3000:] for path in logs
        )
    finally:
        for rank in ranks:
            rank.kill()


def torchrun(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    command = [sys.executable, "-m", *launcher, "-m", "nnopt", *map(str, arguments)]
    return subprocess.run(
        command, env=ENVIRONMENT, text=True, capture_output=True, timeout=240, check=True
    ).stdout


@pytest.mark.parametrize("problem", ["diabetes", "poisson"])
def test_torchrun_gives_the_results_of_one_process_and_resumes(problem, tmp_path):
    # Rounding decides the eigenvectors of a Kronecker factor that is not of full rank yet.
    names = "nesterov,torch-adam,stochastic-lbfgs@initial_matrix=diagonal,adam:1+lm"
    common = ["compare", problem, "--optimizers", names, "--dtype=float64", "--out", tmp_path]
    if problem == "diabetes":  # each launch takes long, and resuming does not depend on the problem
        torchrun(*common, "--epochs=2")
    assert torchrun(*common, "--epochs=3", "--resume").count("tensorboard --logdir") == 1
    assert [path.name for path in tmp_path.iterdir()] == [f"{problem}-001"]
    for expected in compare(problem, names, epochs=3, dtype="float64", out=tmp_path):
        folder = tmp_path / f"{problem}-001" / expected.folder.name
        torch.testing.assert_close(weights(folder), weights(expected.folder), rtol=1e-6, atol=1e-6)
        assert Result.load(folder).settings["ranks"] == 2
        assert [step for step, _ in events(folder)["loss/train"]] == [0, 1, 2, 3]
