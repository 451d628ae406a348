"""A run beside other work: its threads, the lock on its folder, and TensorBoard's readers."""

import errno
import multiprocessing
import os
import signal

import pytest
import torch
from tensorboard.backend.event_processing import event_accumulator, plugin_event_accumulator
from tensorboard.backend.event_processing.event_file_loader import RawEventFileLoader
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import nn

from nnopt.runner import Problem, RunnerError, train
from nnopt.runner.data.task import Task
from nnopt.runner.locking import locked
from nnopt.runner.optimizers import OPTIMIZERS
from nnopt.runner.settings import Settings
from nnopt.runner.threads import step_work, thread_count
from tests.runner.support import toy


@pytest.fixture
def threads(monkeypatch):
    """A stand-in for torch's setting, which starts at 8. A process that has had real threads cannot fork safely."""
    setting = [8]
    monkeypatch.setattr(torch, "get_num_threads", lambda: setting[-1])
    monkeypatch.setattr(torch, "set_num_threads", setting.append)
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)


def hooked(hook):
    def problem():
        built = toy(epochs=1)
        built.model.register_forward_pre_hook(lambda module, _: hook(module))
        return built

    return problem


@pytest.mark.parametrize(
    ("given", "variable", "used"), [(None, "", 1), (3, "", 3), (None, "8", 8), (3, "8", 3)]
)
def test_a_small_model_takes_one_thread_unless_it_is_told(
    threads, monkeypatch, tmp_path, given, variable, used
):
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    seen = set()
    train(hooked(lambda _: seen.add(torch.get_num_threads())), threads=given, out=tmp_path)
    assert seen == {used} and torch.get_num_threads() == 8


def test_the_threads_are_put_back_after_an_error_and_may_change_on_resuming(threads, tmp_path):
    first = train(toy, epochs=1, out=tmp_path)
    with pytest.raises(RunnerError, match="lr was"):
        train(toy, lr=0.5, threads=2, resume=True, out=tmp_path)
    assert torch.get_num_threads() == 8
    assert train(toy, epochs=2, threads=2, resume=True, out=tmp_path).folder == first.folder


@pytest.mark.parametrize(
    ("model", "shape", "optimizer", "batch_size", "count"),
    [
        (nn.Linear(2000, 1), (2000,), "adam", 1000, 1),
        (nn.Linear(2000, 1), (2000,), "adam", 10_000, None),
        (nn.Linear(2000, 1), (2000,), "lm", 1000, None),
        (nn.Linear(2000, 1), (2000,), "lm", 64, 1),
        (nn.Sequential(nn.Flatten(), nn.Linear(4096, 1)), (1, 64, 64), "adam", 32, 1),
        (nn.Conv2d(1, 16, 3), (1, 64, 64), "adam", 32, None),
    ],
)
def test_the_work_of_a_step_decides_the_threads(threads, model, shape, optimizer, batch_size, count):
    problem = Problem(
        model, lambda outputs, _: outputs.square().mean(), (torch.ones(2, *shape), torch.ones(2))
    )
    work = step_work(Task("problem", problem, Settings(), False), batch_size, OPTIMIZERS[optimizer])
    assert thread_count(Settings(), work) == count


def test_a_run_that_is_still_going_cannot_be_resumed(tmp_path):
    refusals = []

    def resume(_):
        if not refusals and any(tmp_path.glob("*/*/checkpoint.pt")):
            record = (tmp_path / "problem-001/command.json").read_bytes()
            with pytest.raises(RunnerError, match="still going") as refusal:
                train(hooked(lambda _: None), epochs=2, resume=True, out=tmp_path)
            refusals.append(refusal)
            assert (tmp_path / "problem-001/command.json").read_bytes() == record

    first = train(hooked(resume), out=tmp_path)
    assert refusals
    assert train(hooked(lambda _: None), epochs=2, resume=True, out=tmp_path).folder == first.folder


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_killed_process_leaves_no_lock_although_its_worker_lives_on(tmp_path):
    context = multiprocessing.get_context("fork")
    is_ready, may_end = context.Event(), context.Event()

    def hold():
        with locked(tmp_path):
            if os.fork():
                signal.pause()
            is_ready.set()
            may_end.wait(60)
            os._exit(0)

    (process := context.Process(target=hold)).start()
    try:
        assert is_ready.wait(60)
        with pytest.raises(RunnerError, match="still going"), locked(tmp_path):
            pass
        process.kill()
        process.join()
        with locked(tmp_path):
            pass
    finally:
        process.kill()
        may_end.set()


def test_a_file_system_without_locks_does_not_stop_a_run(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    assert train(toy, epochs=1, out=tmp_path).status == "finished"


def epochs_in_each_reader(folder):
    older = event_accumulator.EventAccumulator(str(folder)).Reload().Scalars("loss/train")
    newer = plugin_event_accumulator.EventAccumulator(
        str(folder), tensor_size_guidance={"scalars": 0}
    ).Reload()
    return [[event.step for event in found] for found in (older, newer.Tensors("loss/train"))]


def mark_restarts_once(folder):
    """Rewrite the event files as a release wrote them, with a single START at a restart."""
    for path in folder.glob("events.*"):
        records = dict.fromkeys(RawEventFileLoader(str(path)).Load())
        with open(path, "wb") as file:
            for record in records:
                RecordWriter(file).write(record)


@pytest.mark.parametrize("was_resumed_by_a_release", [False, True])
def test_both_readers_show_each_epoch_once_after_resuming(tmp_path, was_resumed_by_a_release):
    train(toy, epochs=3, seconds=1e-6, out=tmp_path)  # ends within the first epoch
    folder = train(toy, epochs=3, resume=True, out=tmp_path).folder
    assert epochs_in_each_reader(folder) == [[0, 1, 2, 3]] * 2
    if was_resumed_by_a_release:
        mark_restarts_once(folder)
        assert epochs_in_each_reader(folder)[1] == [0, 1, 1, 2, 3]
    train(toy, epochs=4, resume=True, out=tmp_path)
    assert epochs_in_each_reader(folder) == [[0, 1, 2, 3, 4]] * 2
