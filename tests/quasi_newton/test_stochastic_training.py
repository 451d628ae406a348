"""What training with stochastic L-BFGS achieves."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import nnopt
from tests.methods import same

GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(2000, 4, generator=GENERATOR) * torch.logspace(0, -1, 4)
Y = torch.sin(X @ torch.randn(4, 3, generator=GENERATOR) * 2) + 0.1 * torch.randn(
    2000, 3, generator=GENERATOR
)


def network():
    return nn.Sequential(nn.Linear(4, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 3))


def train(model, optimizer, steps, batch_size, has_schedule=False):
    """The loss on all the data after every fifth step."""
    lr, losses = optimizer.defaults["lr"], []

    for k, batch in enumerate(torch.randint(2000, (steps, batch_size))):
        optimizer.param_groups[0]["lr"] = lr * (1 + math.cos(math.pi * k / steps)) / 2 if has_schedule else lr
        optimizer.zero_grad()
        F.mse_loss(model(X[batch]), Y[batch]).backward()
        optimizer.step()
        if k % 5 == 4:
            losses.append(F.mse_loss(model(X), Y).item())
    return losses


@pytest.fixture(scope="module")
def trained():
    torch.manual_seed(0)
    model = network()
    return model, train(model, torch.optim.Adam(model.parameters(), 0.02), 800, 200, True)[-1]


@pytest.mark.slow
@pytest.mark.parametrize("initial_matrix", ["auto", "diagonal"])
@pytest.mark.parametrize("batch_size", [8, 32, 500])
def test_a_model_that_is_already_good_stays_good(trained, batch_size, initial_matrix):
    model, start = copy.deepcopy(trained)
    optimizer = nnopt.StochasticLBFGS(model.parameters(), initial_matrix=initial_matrix)
    assert max(train(model, optimizer, 100, batch_size)) < 1.15 * start


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("batch_size", "has_schedule"), [(32, False), (2000, True)])
def test_a_new_network_trains_without_tuning(seed, batch_size, has_schedule):
    torch.manual_seed(seed)
    model = network()
    losses = train(model, nnopt.StochasticLBFGS(model.parameters()), 150, batch_size, has_schedule)
    assert max(losses[1:]) < losses[0] and losses[-1] < (0.05 if has_schedule else 0.15)


def test_a_loss_that_passes_through_zero_goes_on_falling():
    model = network()
    optimizer = nnopt.StochasticLBFGS(model.parameters(), lr=0.5)
    for batch in torch.randint(2000, (200, 200)):
        optimizer.step(lambda batch=batch: F.mse_loss(model(X[batch]), Y[batch]) - 0.2)
    assert F.mse_loss(model(X), Y) < 0.03


def test_a_small_lr_only_shortens_the_steps():
    model = network()
    train(model, optimizer := nnopt.StochasticLBFGS(model.parameters(), lr=0.03), 70, 64)
    assert optimizer.stats["step_share"] == 1


@pytest.mark.slow
def test_it_shrugs_off_an_outlier_and_follows_a_new_task():
    model, losses = network(), []
    optimizer = nnopt.StochasticLBFGS(model.parameters())
    for k, batch in enumerate(torch.randint(2000, (800, 64))):
        y = Y if k < 300 else -4 * Y
        optimizer.step(lambda y=y[batch] + 1000 * (k == 210), x=X[batch]: F.mse_loss(model(x), y))
        if k % 10 == 9:
            losses.append((F.mse_loss(model(X), y) / y.var()).item())
    assert max(losses[21:30]) < 2 * losses[20] and losses[-1] < 0.1


@pytest.mark.parametrize(("batch_size", "is_quiet"), [(8, False), (None, True)])
def test_only_quiet_batches_give_pairs(batch_size, is_quiet):
    model, counts = network(), []
    optimizer = nnopt.StochasticLBFGS(model.parameters())
    for _ in range(200):
        batch = torch.randint(2000, (batch_size,)) if batch_size else slice(200)
        optimizer.step(lambda batch=batch: F.mse_loss(model(X[batch]), Y[batch]))
        counts.append(optimizer.stats["pairs"])
    assert (max(counts[100:]) > 1) == is_quiet


@pytest.mark.parametrize("batch_size", [200, 1000])
def test_pairs_gain_much_on_a_quiet_problem(batch_size):
    design = torch.randn(1000, 20, dtype=torch.float64) @ torch.randn(20, 20, dtype=torch.float64)
    target, losses = design.sum(1), []
    for history_size in (0, None):
        x = torch.zeros(20, dtype=torch.float64, requires_grad=True)
        optimizer = nnopt.StochasticLBFGS([x], history_size=history_size)
        for _ in range(400):
            batch = torch.randperm(1000)[:batch_size]
            optimizer.step(lambda x=x, batch=batch: F.mse_loss(design[batch] @ x, target[batch]))
        losses.append(F.mse_loss(design @ x, target))
    assert losses[1] < losses[0] / 100


def test_weights_far_above_1_are_reached_through_noise():
    x = torch.zeros(4, requires_grad=True)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer := nnopt.StochasticLBFGS([x]), 400)
    for _ in range(400):
        optimizer.step(lambda: (x - 100 + 10 * torch.randn(4)).square().sum())
        scheduler.step()
    assert (x - 100).abs().max() < 5


def test_a_far_minimum_is_reached_with_pairs():
    x = torch.zeros(2, requires_grad=True)
    optimizer = nnopt.StochasticLBFGS([x])
    for _ in range(400):
        optimizer.step(lambda: (x - 1000).square().sum())
    assert (x - 1000).abs().max() < 0.1


def test_a_classifier_that_fits_its_data_stays_calm():
    model, x = nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 2)), torch.randn(128, 4)
    optimizer, labels = nnopt.StochasticLBFGS(model.parameters()), (x[:, 0] > 0).long()
    losses = [
        optimizer.step(lambda batch=batch: F.cross_entropy(model(x[batch]), labels[batch])).item()
        for batch in torch.randint(128, (700, 32))
    ]
    assert max(losses[300:]) < 0.01 and model[0].weight.abs().max() < 20


@pytest.mark.slow
@pytest.mark.parametrize("scales", [[1e3] + [1] * 150, [1] * 20 + [1e-3] * 130], ids=["outlier", "drop"])
def test_a_change_in_the_scale_of_the_loss_does_not_spoil_a_good_model(trained, scales):
    model, start = copy.deepcopy(trained)
    optimizer = nnopt.StochasticLBFGS(model.parameters())
    for scale, batch in zip(scales, torch.randint(2000, (len(scales), 32))):
        optimizer.step(lambda scale=scale, batch=batch: scale * F.mse_loss(model(X[batch]), Y[batch]))
        assert F.mse_loss(model(X), Y) < 1.15 * start


def test_a_loss_without_a_lower_bound_does_not_overflow_the_weights():
    x = torch.zeros(4, requires_grad=True)
    optimizer = nnopt.StochasticLBFGS([x])
    for _ in range(400):
        optimizer.step(x.sum)
    assert -1e7 < x.mean() < -100


@pytest.mark.slow
def test_snapshots_converge_linearly_on_many_weights():
    x = torch.randn(1000, 60, dtype=torch.float64) * torch.logspace(0, -1, 60)
    labels, model = (x[:, :5] + torch.randn(1000, 5)).argmax(1), nn.Linear(60, 5).double()

    def loss(batch=slice(None)):
        return F.cross_entropy(model(x[batch]), labels[batch]) + 1e-3 * sum(
            p.square().sum() for p in model.parameters()
        )

    optimizer = nnopt.StochasticLBFGS(model.parameters())
    for _ in range(35):
        optimizer.snapshot(loss)
        for batch in torch.randperm(1000).split(50):
            optimizer.step(lambda batch=batch: loss(batch))
    assert loss().item() - nnopt.minimize(nnopt.LBFGS(model.parameters()), loss).loss < 1e-8


def test_a_snapshot_in_mid_run_brings_linear_convergence():
    model, x, y = nn.Linear(4, 3).double(), X[:200].double(), Y[:200].double()
    optimizer = nnopt.StochasticLBFGS(model.parameters())
    for epoch in range(40):
        if epoch >= 3:
            optimizer.snapshot(lambda: F.mse_loss(model(x), y))
        for batch in torch.randperm(200).split(20):
            optimizer.step(lambda batch=batch: F.mse_loss(model(x[batch]), y[batch]))
    design = F.pad(x, (0, 1), value=1)
    same(model(x).detach(), design @ torch.linalg.lstsq(design, y).solution, 1e-4)
