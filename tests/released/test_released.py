"""What each release stored still loads, and training goes on from it. `make_fixtures` writes the folders."""

import json
import math
import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest
import torch

import nnopt
from nnopt.runner import Result, compare
from nnopt.runner.problems import PROBLEMS
from tests.methods import flat, same
from tests.released.cases import (
    BOUND,
    CASES,
    COMMANDS,
    EPOCHS_AFTER,
    EPOCHS_BEFORE,
    STEPS_AFTER,
    STEPS_BEFORE,
    Training,
)

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/expected.pt"))

MEMORYLESS = {"GaussNewton", "SteepestDescent-hessian", "Newton", "Newton-cg"}
"""The cases whose next step follows from the weights alone."""

COUNTS = {
    "LBFGS": "pairs",
    "StochasticLBFGS-options": "pairs",
    "StochasticLBFGS-snapshot": "pairs",
    "ConjugateGradient-partan": "restarts",
    "CoordinateDescent": "coordinate",
}
"""For each case, a number in ``stats`` that grows. In some releases it was still zero when the state was stored."""

SCALES = {name: "damping" for name in CASES if name.startswith("LevenbergMarquardt")}
SCALES |= {"TrustRegionNewton-cg": "radius", "LevenbergMarquardt-evidence": "weight_decay"}
"""For each case, a number in ``stats`` that has adapted."""

FIRST_ORDER_RUNS = {"adam", "incremental", "nesterov"}


@cache
def expected(release):
    return torch.load(release / "expected.pt")


def over(part, condition=lambda name: True, releases=RELEASES, stored=lambda name, entry: True):
    found = [
        (release, name)
        for release in releases
        for name, entry in expected(release)[part].items()
        if condition(name) and stored(name, entry)
    ]
    assert found
    return pytest.mark.parametrize(("release", "name"), found, ids=[f"{r.name}-{name}" for r, name in found])


def from_state(release, name):
    training = Training.start(CASES[name])
    for part, state in torch.load(release / "states" / f"{name}.pt").items():
        getattr(training, part).load_state_dict(state)
    return training


def from_pickle(release, name):
    return Training(CASES[name], **torch.load(release / "pickles" / f"{name}.pt", weights_only=False))


either_form = pytest.mark.parametrize("load", [from_state, from_pickle], ids=["state", "pickle"])


def fresh_beside(training):
    """A new optimizer at the same weights."""
    fresh = Training.start(training.case)
    fresh.model.load_state_dict(training.model.state_dict())
    return fresh


def next_step(training):
    return training.advance(STEPS_BEFORE, 1)[0]


def test_the_cases_cover_every_public_optimizer_and_scheduler():
    trainings = [Training.start(case) for case in CASES.values()]
    covered = {type(part).__name__ for each in trainings for part in (each.optimizer, each.scheduler)}
    classes = {name for name in nnopt.__all__ if hasattr(getattr(nnopt, name), "state_dict")}
    assert classes <= covered


@either_form
@over("cases", lambda name: CASES[name].is_exact)
def test_a_fixed_recurrence_goes_on_as_in_the_release(release, name, load):
    continuation = load(release, name).advance(STEPS_BEFORE, STEPS_AFTER)
    for step, stored in zip(continuation, expected(release)["cases"][name]["continuation"], strict=True):
        same(step["weights"], stored["weights"], 1e-12)
        assert step["lr"] == pytest.approx(stored["lr"], rel=1e-12)


@either_form
@over("cases", lambda name: not CASES[name].is_exact and name != "LevenbergMarquardt-evidence")
def test_a_closure_method_goes_on_lowering_the_loss(release, name, load):
    """A weight decay that is chosen from the data may rise, and the loss with it."""
    training = load(release, name)
    before = training.loss().item()
    training.advance(STEPS_BEFORE, STEPS_AFTER)
    assert training.loss().item() < before


@either_form
@over("cases", lambda name: not CASES[name].is_exact and name not in MEMORYLESS)
def test_a_closure_method_does_not_start_afresh(release, name, load):
    training = load(release, name)
    fresh = fresh_beside(training)
    assert (next_step(training)["weights"] - next_step(fresh)["weights"]).norm() > 1e-4


@either_form
@over("cases", COUNTS.__contains__, stored=lambda name, entry: entry["stats"][COUNTS[name]] > 0)
def test_a_count_carries_on(release, name, load):
    training, key = load(release, name), COUNTS[name]
    fresh, stored = fresh_beside(training), expected(release)["cases"][name]["stats"][key]
    assert next_step(training)["stats"][key] >= stored > next_step(fresh)["stats"][key]


@either_form
@over("cases", SCALES.__contains__)
def test_a_damping_or_radius_carries_on(release, name, load):
    def distance(training):
        return abs(math.log(next_step(training)["stats"][key] / stored))

    training, key = load(release, name), SCALES[name]
    fresh, stored = fresh_beside(training), expected(release)["cases"][name]["stats"][key]
    assert distance(training) < distance(fresh)


@either_form
@over("cases", lambda name: name == "StochasticLBFGS-snapshot")
def test_a_snapshot_stays_in_use(release, name, load):
    training, visited = load(release, name), []
    training.model.register_forward_pre_hook(lambda model, _: visited.append(flat(model.parameters())))
    training.advance(STEPS_BEFORE, STEPS_AFTER)
    visits = [sum(torch.equal(point, other) for other in visited) for point in visited]
    assert max(visits) >= STEPS_AFTER  # each step evaluates its batch at the snapshot


@either_form
@over("cases", lambda name: name == "ActiveSet-constrained")
def test_the_constraints_still_hold(release, name, load):
    weights = load(release, name).advance(STEPS_BEFORE, STEPS_AFTER)[-1]["weights"]
    assert weights.min().item() == pytest.approx(-BOUND)
    assert weights.sum().item() == pytest.approx(1)


@either_form
@over("cases", lambda name: name in ("AveragedDescent", "DampedGradient"))
def test_a_subclass_keeps_its_own_keys(release, name, load):
    stats, stored = next_step(load(release, name))["stats"], expected(release)["cases"][name]["stats"]
    decay = 0.5 if name == "AveragedDescent" else 0.9
    assert (stats["steps"], stats["damping"]) == (stored["steps"] + 1, stored["damping"] * decay)


@over("cases")
def test_the_state_of_an_unpickled_optimizer_loads_and_goes_on_alike(release, name):
    training, second = from_pickle(release, name), from_state(release, name)
    second.optimizer.load_state_dict(training.optimizer.state_dict())
    assert torch.equal(next_step(training)["weights"], next_step(second)["weights"])


@over("commands")
def test_a_result_loads(release, name):
    paths = [*(release / "commands" / name).glob("*/*/result.json")]
    assert len(paths) == len(expected(release)["commands"][name])
    for path in paths:
        result, stored = Result.load(path.parent), json.loads(path.read_text())
        assert (result.epochs, result.status) == (EPOCHS_BEFORE, "finished")
        assert result.train_loss == stored["train_loss"] == result.history[-1]["loss/train"]


def change_defaults(monkeypatch):
    summary, diabetes = PROBLEMS["diabetes"]
    options = {name: {"lr": 0.5} for name in FIRST_ORDER_RUNS} | {"lm": {"damping": 7.0, "batch_size": 50}}

    def later(settings):
        return replace(diabetes(settings), batch_size=7, schedule="cosine", options=options)

    monkeypatch.setitem(PROBLEMS, "diabetes", (summary, later))


@pytest.mark.parametrize("defaults", ["today's", "changed"])
@over("commands")
def test_a_command_resumes_with_the_options_that_it_had(release, name, defaults, tmp_path, monkeypatch):
    monkeypatch.setattr("nnopt.runner.api.save_comparison", lambda results, folder: None)  # slow to draw
    if defaults == "changed":
        change_defaults(monkeypatch)
    stored = release / "commands" / name
    out = shutil.copytree(stored, tmp_path / name)
    for result in compare(**COMMANDS[name], epochs=EPOCHS_AFTER, resume=True, out=out):
        before = Result.load(stored / result.folder.relative_to(out))
        assert result.settings == before.settings
        assert result.history[: len(before.history)] == before.history
        assert result.epochs == EPOCHS_AFTER and result.train_loss < before.train_loss
        if result.optimizer in FIRST_ORDER_RUNS:
            weights = torch.load(result.folder / "weights.pt")
            same(weights, expected(release)["commands"][name][result.optimizer], 1e-5)


@either_form
@over("cases", lambda name: name.startswith("StochasticLBFGS"), [Path(__file__).parent / "68b6944"])
def test_stochastic_lbfgs_goes_on_with_its_diagonal_matrix_and_full_steps(release, name, load):
    training = load(release, name)
    assert next_step(training)["stats"]["step_share"] == 1
    assert training.optimizer.param_groups[0]["initial_matrix"] == "diagonal"
