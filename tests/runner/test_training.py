import json
import time

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from nnopt.runner import Problem, Result, RunnerError, compare, table, train
from nnopt.runner.data.blocks import epoch_blocks
from tests.runner.support import events, toy, weights


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_every_first_order_default_passes_95_percent_on_digits(tmp_path, seed):
    names = "incremental,momentum,heavy-ball,nesterov,adam,adamw"
    for result in compare("digits", names, seed=seed, out=tmp_path):
        assert result.epochs == 25 and result.test_accuracy > 0.95, result.optimizer


def test_a_run_equals_a_loop_written_by_hand(tmp_path):
    torch.manual_seed(3)
    problem = toy()
    (x, y), model = problem.train, problem.model
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    torch.manual_seed(3)
    for block in [*range(5)] * 3:
        optimizer.zero_grad()
        F.cross_entropy(model(x[16 * block :][:16]), y[16 * block :][:16]).backward()
        optimizer.step()
    result = train(toy, "torch-adam", lr=0.01, seed=3, order="cyclic", out=tmp_path)
    outputs = model.eval()(problem.test[0])
    assert result.train_loss == pytest.approx(F.cross_entropy(model(x), y).item(), rel=1e-6)
    assert result.test_loss == pytest.approx(F.cross_entropy(outputs, problem.test[1]).item(), rel=1e-6)
    assert result.test_accuracy == pytest.approx(
        (outputs.argmax(1) == problem.test[1]).double().mean().item()
    )
    assert (result.steps, result.gradient_evaluations, result.passes) == (15, 15, 3)


@pytest.mark.parametrize("order", ["reshuffle", "cyclic", "random"])
def test_twins_get_the_same_weights_batches_and_dropout(tmp_path, order):
    ours, theirs = compare(toy, "momentum,torch-sgd", order=order, dtype="float64", out=tmp_path)
    torch.testing.assert_close(weights(ours.folder), weights(theirs.folder), rtol=1e-10, atol=1e-10)


def test_the_seed_decides_the_run_and_no_run_is_overwritten(tmp_path):
    first, again, other = (train(toy, seed=seed, out=tmp_path) for seed in (1, 1, 2))
    assert len({first.folder, again.folder, other.folder}) == 3
    assert torch.equal(weights(first.folder), weights(again.folder))
    assert not torch.equal(weights(first.folder), weights(other.folder))


def test_the_orders_are_what_they_say():
    def epoch(order, number):
        return torch.cat(epoch_blocks(50, 7, order, 0, number)).tolist()

    assert epoch("cyclic", 0) == epoch("cyclic", 1) == list(range(50))
    assert sorted(epoch("reshuffle", 0)) == list(range(50)) != epoch("reshuffle", 0) != epoch("reshuffle", 1)
    assert len(set(epoch("random", 0))) < len(epoch("random", 0)) == 50


def test_tensorboard_has_one_run_for_each_optimizer(tmp_path):
    results = compare(toy, "adam,nesterov", schedule="harmonic", lr=0.01, out=tmp_path)
    assert {path.parent for path in tmp_path.rglob("events.*")} == {result.folder for result in results}
    for result in results:
        logged = events(result.folder)
        assert {"loss/train", "loss/test", "accuracy/test", "lr", "_hparams_/session_start_info"} <= set(
            logged
        )
        assert logged["loss/train"][-1] == (3, pytest.approx(result.train_loss))
        assert [lr for _, lr in logged["lr"]] == pytest.approx([0.01 * 5 / (5 + k) for k in range(4)])
        assert Result.load(result.folder) == result


@pytest.mark.parametrize("lr", [1e4, 1.0])
def test_a_divergence_is_reported_and_the_others_run(tmp_path, lr):
    lost, fine = compare(
        "diabetes", "incremental,adam", epochs=1, options={"incremental.lr": lr}, out=tmp_path
    )
    assert (lost.status, fine.status) == ("diverged", "finished")
    assert "diverged" in table([lost, fine])
    json.loads((lost.folder / "result.json").read_text(), parse_constant=pytest.fail)


def test_the_clock_runs_only_in_training(tmp_path, monkeypatch):
    clock, problem = [0.0], toy()

    def tick(module, _):
        clock[0] += 1 if module.training else 1000

    problem.model.register_forward_pre_hook(tick)
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    result = train(problem, seconds=22, out=tmp_path)
    assert (result.seconds, result.steps, result.epochs) == (22, 22, 5)  # past the problem's three epochs


def test_a_dataset_arrays_and_chunks_train_like_tensors(tmp_path):
    x = torch.randn(30, 2, dtype=torch.float64)
    y = x.sin()

    def run(data, **more):
        return train(
            lambda: Problem(nn.Linear(2, 2), F.mse_loss, data, **more), epochs=2, out=tmp_path
        ).train_loss

    expected = pytest.approx(run((x, y)), rel=1e-5)
    assert run((x.numpy(), y.numpy())) == expected
    assert run(list(zip(x, y))) == expected
    assert run((x, y), chunk_size=7) == expected


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"train": (torch.ones(5, 4), torch.ones(4))}, "one length"),
        ({"train": (np.ones((0, 4)), np.ones(0))}, "no samples"),
        ({"train": torch.utils.data.DataLoader([1])}, "must be a tuple"),
        ({"loss": nn.CrossEntropyLoss(reduction="none")}, "one number"),
        ({"loss": nn.CrossEntropyLoss}, "must be a function"),
        ({"model": nn.Tanh()}, "no parameter"),
        ({"batch_size": 0}, "batch_size"),
        ({"options": {"adma": {}}}, "adam"),
    ],
)
def test_a_bad_problem_is_explained(tmp_path, changes, message):
    with pytest.raises(RunnerError, match=message):
        train(lambda: toy(**changes), out=tmp_path)
    assert not list(tmp_path.iterdir())
