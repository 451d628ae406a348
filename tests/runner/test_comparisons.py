"""Stages, sweeps, seeds, and the closure methods in the runner."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import nnopt
from nnopt.runner import Problem, RunnerError, compare, table, train
from nnopt.runner.optimizers import OPTIMIZERS
from nnopt.runner.problems.physics import burgers_solution, kovasznay, kovasznay_solution
from nnopt.runner.settings import Settings
from tests.methods import descend, flat
from tests.runner.support import events, toy, weights


def wave(**changes):
    x = torch.linspace(-1, 1, 40, dtype=torch.float64)[:, None]
    model = nn.Sequential(nn.Linear(1, 5), nn.Tanh(), nn.Linear(5, 1)).double()
    return Problem(
        **{"model": model, "loss": F.mse_loss, "train": (x, (3 * x).sin()), "batch_size": 40} | changes
    )


@pytest.mark.parametrize("name", [name for name, entry in OPTIMIZERS.items() if entry.full_batch])
def test_a_full_batch_method_trains_alike_in_chunks(tmp_path, name):
    options = {"max_iter": 3}
    whole, chunked = (
        train(lambda c=c: wave(chunk_size=c), name, epochs=2, options=options, out=tmp_path) for c in (40, 7)
    )
    assert whole.train_loss < whole.history[0]["loss/train"]
    assert chunked.train_loss == pytest.approx(whole.train_loss, rel=1e-5)
    assert name == "torch-lbfgs" or "optimizer/evaluations" in events(whole.folder)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_the_closure_methods_of_the_default_comparison_pass_95_percent_on_digits(tmp_path, seed):
    results = compare("digits", "lbfgs,stochastic-lbfgs", seed=seed, out=tmp_path)
    for result in results + compare("digits", "gauss-newton,lm", seed=seed, epochs=5, out=tmp_path):
        assert result.test_accuracy > 0.95 and result.status in ("finished", "stalled"), result.optimizer


@pytest.mark.slow
def test_the_transformer_learns_with_both_of_its_optimizers(tmp_path, monkeypatch):
    monkeypatch.setattr("nnopt.runner.problems.text._TRAIN_LINES", 1600)
    monkeypatch.setattr("nnopt.runner.problems.text._TEST_LINES", 100)
    results = compare("transformer", epochs=1, out=tmp_path)
    assert [result.optimizer for result in results] == ["adamw", "stochastic-lbfgs"]
    for result in results:
        (_, before), (_, after) = events(result.folder)["loss/test"]
        assert after < 3.3 < 4.5 < before


def test_a_snapshot_is_a_pass_and_doubles_each_step(tmp_path):
    result = train(
        toy, "stochastic-lbfgs", options={"snapshots": True, "pair_interval": 1000}, epochs=1, out=tmp_path
    )
    assert result.gradient_evaluations == 1 + 2 * 5 + 1  # one call is repeated, to see who draws the dropout


def test_a_loss_that_lm_cannot_read_is_reported_and_the_others_run(tmp_path):
    refused, fine = compare(
        lambda: wave(loss=lambda out, y: (out - y).abs().max()), "lm,adam", epochs=2, out=tmp_path
    )
    assert (refused.status, fine.status) == ("refused", "finished") and "operation Max" in table(
        [refused, fine]
    )


def test_stages_are_one_run_with_one_curve(tmp_path):
    torch.manual_seed(0)
    problem = wave()
    model, (x, y) = problem.model, problem.train
    descend(first := nnopt.Nesterov(model.parameters(), lr=0.05), lambda: F.mse_loss(model(x), y), 4)
    with first.at_iterate():
        iterate = flat(model.parameters())
    nn.utils.vector_to_parameters(iterate, model.parameters())
    descend(nnopt.LevenbergMarquardt(model.parameters()), lambda: F.mse_loss(model(x), y), 4)
    for name in ("nesterov:4+lm", "nesterov+lm"):
        result = train(wave, name, lr=0.05, epochs=8, out=tmp_path)
        torch.testing.assert_close(weights(result.folder), flat(model.parameters()))
        assert events(result.folder)["optimizer/stage"] == [(epoch, epoch > 4) for epoch in range(9)]


@pytest.mark.parametrize("name", ["adam+", "adam:x+lm", "adam:0+lm", "adam+lm:3", "adam:9+lm", "adam+lmm"])
def test_bad_stages_are_explained(tmp_path, name):
    with pytest.raises(RunnerError, match=r"stages|unknown optimizer"):
        train(wave, name, epochs=5, out=tmp_path)


@pytest.mark.slow
def test_a_sweep_chooses_on_validation_data_and_never_on_the_test_data(tmp_path):
    def misleading():
        """On these test data the rate that learns least looks best."""
        problem = wave()
        problem.test = problem.train[0], -problem.train[1]
        return problem

    settings = {"sweep": [1e-6, 0.1, 100], "epochs": 30, "out": tmp_path}
    swept, other = compare(misleading, "momentum,lbfgs", **settings)
    assert swept.settings["lr"] == 0.1 and "sweep" not in other.settings
    assert (
        swept.train_loss
        == train(misleading, "momentum", lr=0.1, epochs=30, out=tmp_path / "plain").train_loss
    )
    assert {path.parent for path in swept.folder.parent.rglob("events.*")} == {swept.folder, other.folder}
    assert compare(misleading, "momentum,lbfgs", resume=True, **settings)[0] == swept
    assert compare(wave, "adam", sweep=True, lr=1e-5, out=tmp_path)[0].settings["lr"] == 2.7e-3
    assert "end of the sweep" in table(compare(wave, "adam", sweep=[1e-5, 1e-4], out=tmp_path))


def test_several_seeds_give_the_median_the_spread_and_a_figure(tmp_path, with_figure):
    results = compare(wave, "adam,lm", seed=4, seeds=3, epochs=2, out=tmp_path)
    low, middle, high = sorted(
        train(wave, "lm", seed=seed, epochs=2, out=tmp_path).train_loss for seed in (4, 5, 6)
    )
    assert len({result.folder for result in results}) == 6
    assert f"{middle:.3e} ±{(high - low) / 2:.0e}" in table(results).splitlines()[1]
    assert (results[0].folder.parent / "loss.png").read_bytes().startswith(b"\x89PNG")


def test_kovasznays_solution_has_no_loss():
    problem = kovasznay(Settings())
    assert problem.loss(kovasznay_solution, *problem.points) < 1e-25
    assert problem.loss(problem.model, *problem.points) > 0.1


def test_the_reference_solution_satisfies_burgers_equation():
    points = (
        torch.rand(50, 2, dtype=torch.float64) * torch.tensor([0.4, 0.9]) + torch.tensor([-0.2, 0.05])
    ).requires_grad_()
    u = burgers_solution(points)
    slopes = torch.autograd.grad(u.sum(), points, create_graph=True)[0]
    curvature = torch.autograd.grad(slopes[:, 0].sum(), points)[0][:, 0]
    assert (slopes[:, 1] + u * slopes[:, 0] - 0.01 / torch.pi * curvature).abs().max() < 1e-6
    torch.testing.assert_close(
        burgers_solution(points * torch.tensor([1, 0])), -(torch.pi * points[:, 0]).sin()
    )


def test_a_flag_reaches_those_that_need_it_or_else_all(tmp_path):
    def rates(names):
        return [result.history[0]["lr"] for result in compare(wave, names, lr=0.5, epochs=1, out=tmp_path)]

    assert (rates("adam,lm"), rates("lbfgs,lm")) == ([0.5, 1], [0.5, 0.5])


def test_a_stall_on_one_draw_of_points_does_not_end_the_run(tmp_path):
    def resampled():
        return Problem(
            nn.Linear(1, 1), lambda model: (model(torch.rand(1, 1)) - torch.rand(1)).square().sum()
        )

    assert train(resampled, "lbfgs", epochs=4, out=tmp_path).epochs == 4


def test_binary_classification_is_scored_by_accuracy(tmp_path):
    x = torch.randn(50, 2)
    data = x, (x[:, :1] > 0).float()
    result = train(Problem(nn.Linear(2, 1), nn.BCEWithLogitsLoss(), data, data), "lm", out=tmp_path)
    assert (result.test_accuracy, result.test_error) == (1, None)
