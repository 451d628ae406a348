"""Real gloo processes on loopback."""

import importlib
import multiprocessing
import os
import socket
import subprocess
import sys
from functools import partial

import pytest
import torch

from nnopt.runner import Result, compare
from nnopt.runner.cli import main
from tests.ecosystem import jobs
from tests.runner.support import events, weights

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")
PATIENCE = 240  # seconds


@pytest.fixture(autouse=True)
def _on_loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")


def on_two_ranks(function):
    """Forking saves each rank its imports, which take longer than its work."""
    importlib.import_module("torch._dynamo")  # which each optimizer imports
    ranks = [multiprocessing.get_context("fork").Process(target=function, args=[rank]) for rank in (0, 1)]
    try:
        for rank in ranks:
            rank.start()
        for rank in ranks:
            rank.join(PATIENCE)
        assert [rank.exitcode for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()


@pytest.mark.slow
@pytest.mark.parametrize("job", jobs.JOBS, ids=lambda job: job.__name__)
def test_a_job_on_two_ranks(job, tmp_path):
    on_two_ranks(partial(jobs.run, job, tmp_path))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def as_under_torchrun(*arguments):
    """The command, with the variables that torchrun sets."""
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": "2"}

    def command(rank):
        os.environ.update(shared, RANK=str(rank), LOCAL_RANK=str(rank))
        sys.exit(main(list(arguments)))

    on_two_ranks(command)


def torchrun(*arguments):
    launcher = ["torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [sys.executable, "-m", *launcher, f"--master-port={free_port()}", "-m", "nnopt", *arguments]
    subprocess.run(command, timeout=PATIENCE, check=True)


@pytest.mark.parametrize(
    ("problem", "launch"),
    [("poisson", as_under_torchrun), pytest.param("diabetes", torchrun, marks=pytest.mark.slow)],
)
def test_two_ranks_give_the_results_of_one_process_and_resume(
    problem, launch, tmp_path, tmp_path_factory, capfd
):
    # Rounding decides the eigenvectors of a Kronecker factor that is not of full rank yet.
    names = "nesterov,torch-adam,stochastic-lbfgs@initial_matrix=diagonal,adam:1+lm"
    common = ["compare", problem, "--optimizers", names, "--dtype=float64", "--out", str(tmp_path)]
    references = compare(problem, names, epochs=3, dtype="float64", out=tmp_path_factory.mktemp("alone"))
    if problem == "diabetes":  # resuming does not depend on the problem
        as_under_torchrun(*common, "--epochs=2")
    capfd.readouterr()
    launch(*common, "--epochs=3", "--resume")
    assert capfd.readouterr().out.count("tensorboard --logdir") == 1
    assert [path.name for path in tmp_path.iterdir()] == [f"{problem}-001"]
    for expected in references:
        folder = tmp_path / f"{problem}-001" / expected.folder.name
        torch.testing.assert_close(weights(folder), weights(expected.folder), rtol=1e-6, atol=1e-6)
        assert Result.load(folder).settings["ranks"] == 2
        assert [step for step, _ in events(folder)["loss/train"]] == [0, 1, 2, 3]
