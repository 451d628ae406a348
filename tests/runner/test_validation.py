"""Validation data, early stopping, and what a sweep chooses."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from nnopt.runner import Problem, RunnerError, compare, train
from tests.runner.support import events

X = torch.linspace(-1, 1, 20)[:, None]


def overshooting(**changes):
    """The slope grows from 0 to 2, and passes that of the validation data on its way."""
    model = nn.Linear(1, 1, bias=False)
    nn.init.zeros_(model.weight)
    data = {"train": (X, 2 * X), "validation": (X, X), "test": (X, 0.5 * X)}
    return Problem(model, F.mse_loss, epochs=50, **data | changes)


def slope_after(epochs, lr=0.1):
    return 2 * (1 - (1 - 2 * lr * X.square().mean().item()) ** epochs)


def test_patience_stops_a_run_and_reports_its_best_weights(tmp_path):
    result = train(overshooting, "sgd", patience=3, out=tmp_path)
    best = min(range(50), key=lambda epoch: abs(slope_after(epoch) - 1))
    assert (result.best_epoch, result.epochs, result.status) == (best, best + 3, "stopped_early")
    for name, epoch in (("best-weights.pt", best), ("weights.pt", best + 3)):
        assert torch.load(result.folder / name)["weight"].item() == pytest.approx(
            slope_after(epoch), rel=1e-5
        )
    assert result.test_error == pytest.approx(abs(slope_after(best) - 0.5) / 0.5, rel=1e-4)
    assert events(result.folder)["loss/validation"][best] == (best, pytest.approx(result.validation_loss))


def test_a_resumed_run_keeps_its_patience_and_its_best_weights(tmp_path):
    whole = train(overshooting, "sgd", patience=3, out=tmp_path / "whole")
    train(overshooting, "sgd", patience=3, epochs=whole.best_epoch + 1, out=tmp_path)
    resumed = train(overshooting, "sgd", epochs=50, resume=True, out=tmp_path)
    assert (resumed.epochs, resumed.test_loss) == (whole.epochs, whole.test_loss)
    assert torch.equal(*(torch.load(run.folder / "best-weights.pt")["weight"] for run in (whole, resumed)))


def test_without_validation_data_a_fifth_is_held_out(tmp_path):
    result = train(lambda: overshooting(validation=None), "sgd", patience=3, epochs=2, out=tmp_path)
    assert result.settings["batch_size"] == 16
    first = result.history[0]
    assert 0.8 * first["loss/train"] + 0.2 * first["loss/validation"] == pytest.approx(
        (4 * X * X).mean().item()
    )


def test_patience_needs_data(tmp_path):
    with pytest.raises(RunnerError, match="--patience needs validation data"):
        train("poisson", patience=2, out=tmp_path)


def test_a_sweep_is_scored_on_the_validation_data(tmp_path):
    result = train(overshooting, "sgd", sweep=[0.01, 0.03, 0.5], epochs=30, out=tmp_path)
    assert result.settings["lr"] == 0.03  # the training data favour the largest, and the test data the least


@pytest.mark.slow
@pytest.mark.parametrize("name", ["incremental", "adam"])
def test_a_sweep_on_little_data_is_not_much_worse_than_the_default(tmp_path, name):
    default, swept = (compare("diabetes", name, sweep=sweep, out=tmp_path)[0] for sweep in (False, True))
    assert swept.test_loss <= 1.15 * default.test_loss


def test_resuming_leaves_the_event_files_that_a_reader_has_open(tmp_path):
    folder = train(overshooting, epochs=2, out=tmp_path).folder
    (first,) = folder.glob("events.*")
    first.write_bytes(torn := first.read_bytes()[:-5])
    train(overshooting, epochs=4, resume=True, out=tmp_path)
    assert first.read_bytes() == torn
    assert [epoch for epoch, _ in events(folder)["loss/train"]] == [0, 1, 2, 3, 4]
