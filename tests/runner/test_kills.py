"""Real processes, killed without warning."""

import multiprocessing
import os
import random
import resource
import signal
import time

import pytest
import torch

from nnopt.runner import RunnerError, train
from tests.runner.support import events, toy, weights

NAME, SETTINGS = "adam:4+lbfgs@max_iter=3", {"epochs": 7, "checkpoint_seconds": 0}


def forked(function):
    """Forking saves importing torch twenty times."""
    process = multiprocessing.get_context("fork").Process(target=function)
    process.start()
    return process


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_run_killed_at_twenty_random_moments_resumes_to_the_same_weights(tmp_path):
    train(toy, NAME, out=tmp_path, **SETTINGS)
    start = time.perf_counter()
    expected = train(toy, NAME, out=tmp_path, **SETTINGS).folder
    length, moments, kills = time.perf_counter() - start, random.Random(0), 0
    while kills < 20:
        out = tmp_path / f"{moments.random()}"
        process = forked(lambda out=out: train(toy, NAME, out=out, **SETTINGS))
        process.join(moments.random() * length)
        process.kill()
        process.join()
        assert process.exitcode in (0, -signal.SIGKILL)
        kills += process.exitcode != 0
        folder = train(toy, NAME, out=out, resume=True, **SETTINGS).folder
        assert torch.equal(weights(folder), weights(expected))
        assert events(folder)["loss/train"] == events(expected)["loss/train"]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_events_that_no_longer_fit_are_explained_and_the_checkpoint_survives(tmp_path):
    """The system refuses a write past a limit on a file's size as it does on a full disk."""
    folder = train(toy, epochs=1, out=tmp_path).folder
    before = (folder / "checkpoint.pt").read_bytes()

    def limited():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
        with pytest.raises(RunnerError, match=r"cannot write .*events"):
            train(toy, epochs=50, out=tmp_path, resume=True, checkpoint_seconds=1000)
        os._exit(7)

    (process := forked(limited)).join()
    assert process.exitcode == 7 and (folder / "checkpoint.pt").read_bytes() == before
    assert len(events(train(toy, epochs=3, out=tmp_path, resume=True).folder)["loss/train"]) == 4
