import errno
import os
import signal
from functools import cache

import pytest
import torch

from nnopt.runner import RunnerError, compare, train
from nnopt.runner.optimizers import OPTIMIZERS
from tests.runner.support import events, toy, weights


def faulty(after=None, fault=None):
    """The toy problem, with a fault in the given forward pass of training."""

    def problem():
        built, calls = toy(), []

        def count(module, _):
            calls.append(module.training)
            if module.training and sum(calls) == after:
                fault()

        built.model.register_forward_pre_hook(count)
        return built

    return problem


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def crash():
    raise KeyboardInterrupt


def short_run(name):
    """A few iterations make an epoch, where the default is tens."""
    has_many = "max_iter" in OPTIMIZERS[name].defaults or name in ("lbfgs", "torch-lbfgs")
    return {"schedule": "cosine", "options": {"max_iter": 4} if has_many else {}}


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    return cache(lambda name: train(faulty(), name, out=tmp_path_factory.mktemp("whole"), **short_run(name)))


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize(("fault", "every"), [(ctrl_c, 1000), (crash, 0), (crash, 1000)])
def test_a_resumed_run_ends_like_an_uninterrupted_one(tmp_path, uninterrupted, name, fault, every):
    settings = short_run(name) | {"checkpoint_seconds": every, "out": tmp_path}
    counted = uninterrupted(name)
    with pytest.raises(KeyboardInterrupt):
        train(faulty(counted.gradient_evaluations * 2 // 3 + 2, fault), name, **settings)
    resumed = train(faulty(), name, resume=True, **settings)
    assert resumed.folder.parent.name == "problem-001"
    assert torch.equal(weights(resumed.folder), weights(counted.folder))
    assert events(resumed.folder)["loss/train"] == events(counted.folder)["loss/train"]
    assert resumed.gradient_evaluations == counted.gradient_evaluations


def test_a_finished_comparison_can_be_extended(tmp_path):
    whole = compare(toy, "adam,nesterov", epochs=4, out=tmp_path / "whole")
    compare(toy, "adam,nesterov", epochs=2, out=tmp_path)
    compare(toy, "adam,nesterov", epochs=2, seed=1, out=tmp_path)
    for a, b in zip(whole, compare(toy, "adam,nesterov", epochs=4, resume=True, out=tmp_path)):
        assert b.folder.parent.name == "toy-001" and torch.equal(weights(a.folder), weights(b.folder))


def flip_a_weight(data):
    """Damage that leaves the archive readable."""
    at = data.index(b"data/0") + 100
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[: len(data) // 2], flip_a_weight])
def test_a_damaged_checkpoint_is_refused_and_kept(tmp_path, damage):
    path = train(toy, out=tmp_path).folder / "checkpoint.pt"
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(RunnerError, match="damaged"):
        train(toy, out=tmp_path, resume=True)
    assert path.read_bytes() == damaged


def test_a_mismatched_checkpoint_is_refused_and_kept(tmp_path):
    path = train(lambda: toy(), lr=0.01, out=tmp_path).folder / "checkpoint.pt"
    before = path.read_bytes()
    with pytest.raises(RunnerError, match=r"lr was 0\.01 and is now 0\.02"):
        train(lambda: toy(), lr=0.02, out=tmp_path, resume=True)
    with pytest.raises(RunnerError, match="model, data or loss changed"):
        train(lambda: toy(loss=torch.nn.MultiMarginLoss()), lr=0.01, out=tmp_path, resume=True)
    assert path.read_bytes() == before


def test_a_full_disk_is_explained_and_the_last_checkpoint_survives(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    expected = train(faulty(), out=tmp_path)
    with pytest.raises(RunnerError, match="No space left"):
        train(faulty(9, lambda: monkeypatch.setattr(os, "fsync", full)), checkpoint_seconds=0, out=tmp_path)
    monkeypatch.undo()
    assert torch.load(tmp_path / "problem-002/adam/checkpoint.pt")["progress"]["steps"] == 7
    assert torch.equal(weights(train(faulty(), resume=True, out=tmp_path).folder), weights(expected.folder))


def test_resuming_keeps_to_the_commands_folder_and_budget(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        compare(faulty(9, crash), "adam,momentum", epochs=5, out=tmp_path)
    train(faulty(), "adam", epochs=7, out=tmp_path)
    results = compare(faulty(), "adam,momentum", resume=True, out=tmp_path)
    assert [(result.folder.parent.name, result.epochs) for result in results] == [("problem-001", 5)] * 2
    with pytest.raises(RunnerError, match="epochs was 5 and is now 2"):
        compare(faulty(), "adam,momentum", epochs=2, resume=True, out=tmp_path)


def test_a_sweep_cannot_be_extended_and_stays_whole(tmp_path):
    first = train(toy, sweep=[0.01, 0.1], epochs=1, out=tmp_path)
    with pytest.raises(RunnerError, match="epochs was 1 and is now 3"):
        train(toy, sweep=[0.01, 0.1], epochs=3, resume=True, out=tmp_path)
    assert train(toy, sweep=[0.01, 0.1], resume=True, out=tmp_path) == first


def test_an_unwritable_folder_is_explained_and_the_checkpoint_survives(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(errno.EACCES, "Permission denied")  # a mode of 0o555 would not stop root

    path = train(toy, epochs=1, out=tmp_path).folder / "checkpoint.pt"
    before = path.read_bytes()
    monkeypatch.setattr("nnopt.runner.storage.open", refuse, raising=False)
    with pytest.raises(RunnerError, match=r"cannot write .*Permission denied.*--out"):
        train(toy, epochs=2, resume=True, out=tmp_path)
    monkeypatch.undo()
    assert path.read_bytes() == before
    with pytest.raises(RunnerError, match="cannot write"):
        train(toy, out=path)
