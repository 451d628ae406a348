"""A resumed run keeps the options that it was started with, whatever the defaults have become."""

import json
from dataclasses import replace

import pytest
import torch

from nnopt.runner import RunnerError, compare, train
from nnopt.runner.optimizers import OPTIMIZERS
from nnopt.runner.problems import PROBLEMS
from nnopt.runner.training.trainer import Trainer
from tests.runner.support import toy, weights


@pytest.fixture
def build_in(monkeypatch):
    """Make the toy problem a built-in one, with these fields."""

    def build_in(**fields):
        fields = {"epochs": 2, "batch_size": 32} | fields
        monkeypatch.setitem(PROBLEMS, "toy", ("", lambda settings: toy(**fields)))

    build_in()
    return build_in


def interrupt(out, steps, optimizers, is_recorded=True, **settings):
    """Stop a command after some steps. Without ``is_recorded`` it leaves the ``command.json`` of nnopt 0.1.0."""
    step, remaining = Trainer.step, iter(range(steps))

    def step_or_stop(trainer):
        if next(remaining, None) is None:
            raise KeyboardInterrupt
        step(trainer)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Trainer, "step", step_or_stop)
        compare("toy", optimizers, out=out, checkpoint_seconds=0, **settings)
    if not is_recorded:
        path = out / "toy-001/command.json"
        record = json.loads(path.read_text())
        keys = ("optimizers", "seeds", "sweep", "limits")
        path.write_text(json.dumps({"format": 1} | {key: record[key] for key in keys}))


def assert_same_runs(resumed, whole):
    assert {run.folder.parent.name for run in resumed} == {"toy-001"}
    assert [run.settings for run in resumed] == [run.settings for run in whole]
    for a, b in zip(resumed, whole):
        assert a.epochs == b.epochs and torch.equal(weights(a.folder), weights(b.folder))


either_record = pytest.mark.parametrize("is_recorded", [True, False], ids=["recorded", "unrecorded"])

LATER_DEFAULTS = {
    "epochs": 4,
    "batch_size": 10,
    "schedule": "cosine",
    "options": {"adam": {"lr": 0.3, "weight_decay": 0.1}, "lm": {"batch_size": 20, "damping": 5.0}},
}


@either_record
@pytest.mark.parametrize("name", ["adam", "incremental", "lm", "adam:1+lm", "coordinate-descent"])
def test_a_run_keeps_its_options_when_the_defaults_change(tmp_path, build_in, monkeypatch, name, is_recorded):
    options = {"max_iter": 2} if name == "coordinate-descent" else {}
    whole = compare("toy", name, options=options, out=tmp_path / "whole")
    interrupt(tmp_path, 1, name, is_recorded, options=options)
    build_in(**LATER_DEFAULTS)
    later = replace(OPTIMIZERS["incremental"], defaults={"lr": 0.5, "momentum": 0.5})
    monkeypatch.setitem(OPTIMIZERS, "incremental", later)
    assert_same_runs(compare("toy", name, resume=True, out=tmp_path), whole)
    assert compare("toy", name, options=options, out=tmp_path)[0].epochs > whole[0].epochs


def test_a_run_goes_on_with_a_rate_that_a_new_one_is_refused(tmp_path, build_in, monkeypatch):
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr("nnopt.least_squares.levenberg_marquardt._LEFTOVER_LR", 0)
        whole = compare("toy", "lm@lr=0.05", out=tmp_path / "whole")
        interrupt(tmp_path, 1, "lm@lr=0.05")
    assert_same_runs(compare("toy", "lm@lr=0.05", resume=True, out=tmp_path), whole)
    with pytest.raises(RunnerError, match="pass lr=1"):
        compare("toy", "lm@lr=0.05", out=tmp_path)


@either_record
def test_options_that_are_left_out_come_from_the_run_and_are_shown(tmp_path, build_in, capsys, is_recorded):
    settings = {"seed": 3, "order": "cyclic", "dtype": "float64", "lr": 0.02, "schedule": "harmonic"}
    settings["options"] = {"betas": (0.8, 0.9), "schedule.power": 0.5}
    whole = compare("toy", "adam", out=tmp_path / "whole", **settings)
    interrupt(tmp_path, 2, "adam", is_recorded, **settings)
    assert_same_runs(compare("toy", "adam", resume=True, out=tmp_path), whole)
    assert "adam.lr=0.02" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"lr": 0.3}, "lr was 0.001 and is now 0.3"),
        ({"batch_size": 10}, "batch_size was 32 and is now 10"),
        ({"schedule": "cosine"}, "schedule was constant and is now cosine"),
        ({"options": {"weight_decay": 0.1}}, "weight_decay was None and is now 0.1"),
        ({"seed": 0}, "seed was 1 and is now 0"),
    ],
)
def test_a_given_option_that_differs_is_refused_even_if_it_is_the_default(tmp_path, build_in, given, message):
    train("toy", seed=1, out=tmp_path)
    build_in(**LATER_DEFAULTS)
    with pytest.raises(RunnerError, match=message):
        train("toy", resume=True, out=tmp_path, **given)


def test_what_the_users_own_problem_sets_counts_as_given(tmp_path):
    train(lambda: toy(epochs=1), out=tmp_path)
    with pytest.raises(RunnerError, match=r"lr was 0\.001 and is now 0\.3"):
        train(lambda: toy(options={"adam": {"lr": 0.3}}), resume=True, out=tmp_path)
    with pytest.raises(RunnerError, match="batch_size was 16 and is now 8"):
        train(lambda: toy(batch_size=8), resume=True, out=tmp_path)
    assert train(lambda: toy(epochs=2), resume=True, out=tmp_path).epochs == 2


def test_a_comparison_keeps_its_optimizers_and_the_options_of_those_that_had_not_begun(tmp_path, build_in):
    build_in(optimizers=["momentum", "adam"])
    whole = compare("toy", out=tmp_path / "whole")
    interrupt(tmp_path, 1, None)
    train("toy", "nesterov", out=tmp_path)
    build_in(optimizers=["nesterov", "lm"], **LATER_DEFAULTS)
    assert_same_runs(compare("toy", resume=True, out=tmp_path), whole)


def test_a_flag_reaches_the_optimizers_that_it_reached_at_the_start(tmp_path, build_in):
    whole = compare("toy", "adam,lm", batch_size=40, out=tmp_path)
    build_in(**LATER_DEFAULTS)
    assert_same_runs(compare("toy", "adam,lm", batch_size=40, resume=True, out=tmp_path), whole)


def test_an_option_of_a_schedule_that_is_no_longer_the_default_is_accepted(tmp_path, build_in):
    build_in(schedule="harmonic")
    settings = {"options": {"schedule.power": 0.5}, "out": tmp_path}
    whole = compare("toy", "adam", **settings)
    build_in(schedule="cosine")
    assert_same_runs(compare("toy", "adam", resume=True, **settings), whole)


@either_record
@pytest.mark.parametrize("steps", [3, 17], ids=["in a trial", "after the trials"])
def test_a_sweep_keeps_its_default_rates(tmp_path, build_in, monkeypatch, steps, is_recorded):
    build_in(epochs=1, options={"incremental": {"lr": 1e-3}})
    whole = compare("toy", "incremental", sweep=True, out=tmp_path / "whole")
    assert len(whole[0].settings["sweep"]) == 8  # widened three times; a trial is two steps
    interrupt(tmp_path, steps, "incremental", is_recorded, sweep=True)
    build_in(**LATER_DEFAULTS)
    monkeypatch.setattr("nnopt.runner.planning.sweep._FACTORS", (0.5, 1, 2))
    with pytest.raises(RunnerError, match=r"lr was 0\.001 and is now 0\.01"):
        compare("toy", "incremental", sweep=True, lr=0.01, resume=True, out=tmp_path)
    assert_same_runs(compare("toy", "incremental", sweep=True, resume=True, out=tmp_path), whole)


def test_a_full_batch_stage_of_an_unrecorded_sweep_takes_all_the_data_after_the_trials(tmp_path, build_in):
    settings = {"sweep": [0.01, 0.1], "epochs": 2}
    whole = compare("toy", "incremental:1+lm", out=tmp_path / "whole", **settings)
    interrupt(tmp_path, 1, "incremental:1+lm", is_recorded=False, **settings)
    assert_same_runs(compare("toy", "incremental:1+lm", resume=True, out=tmp_path, **settings), whole)


def test_an_epoch_without_data_keeps_its_steps(tmp_path, build_in):
    def loss(model):
        return model[0].weight.square().sum()

    build_in(train=None, test=None, loss=loss, steps_per_epoch=3)
    train("toy", epochs=1, out=tmp_path)
    build_in(train=None, test=None, loss=loss, steps_per_epoch=5)
    assert train("toy", epochs=2, resume=True, out=tmp_path).steps == 6


def test_the_run_nearest_to_the_command_is_resumed_before_a_newer_one(tmp_path, build_in):
    train("toy", out=tmp_path)
    train("toy", seed=1, out=tmp_path)
    build_in(**LATER_DEFAULTS)
    assert train("toy", resume=True, out=tmp_path).folder.parent.name == "toy-001"
