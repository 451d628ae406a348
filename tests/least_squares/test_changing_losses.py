"""Detached weights, energies on new points, schedules, and steps after the end."""

import copy

import pytest
import scipy.optimize
import torch
import torch.nn.functional as F

import nnopt
from nnopt.runner.problems.physics import derivatives, tanh_network
from tests.methods import flat, same, variable

X = torch.linspace(-1, 1, 60, dtype=torch.float64)[:, None]
Y = torch.sin(3 * X)


def network(*widths):
    torch.manual_seed(0)
    return tanh_network(1, *widths, 1)


def loss_after(steps, model, loss, **options):
    optimizer = nnopt.LevenbergMarquardt(model.parameters(), **options)
    for _ in range(steps):
        optimizer.step(loss)
    return loss().item()


# Detached weights

WEIGHTS = {
    "causal": lambda r: torch.exp(-(r.square().cumsum(0) - r.square())),
    "attention": lambda r: 0.01 + r.abs() / r.abs().max(),
    "one for the term": lambda r: 1 / r.norm(),
}
SPELLINGS = {
    "outside the square": lambda w, z: (w * (z - Y).square()).mean(),
    "inside the square": lambda w, z: (w.sqrt() * (z - Y)).square().mean(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("name", WEIGHTS)
def test_a_step_with_detached_weights_is_the_step_with_those_weights_given(name, spelling):
    model, weighted = network(6), SPELLINGS[spelling]
    other = copy.deepcopy(model)
    given = WEIGHTS[name](model(X) - Y).detach()

    def detaching():
        z = model(X)
        return weighted(WEIGHTS[name](z - Y).detach(), z)

    loss_after(1, model, detaching, damping=1e-6)
    loss_after(1, other, lambda: weighted(given, other(X)), damping=1e-6)
    same(flat(model.parameters()), flat(other.parameters()), 1e-8)


def test_weights_that_keep_the_loss_at_one_do_not_stop_the_fit():
    model = network(10)

    def loss():
        error = F.mse_loss(model(X), Y)
        return error / error.detach()

    loss_after(90, model, loss)
    assert F.mse_loss(model(X), Y) < 1e-8


@pytest.mark.parametrize(
    "loss",
    [
        lambda z: (torch.where(z > Y, 9.0, 1.0) * (z - Y).square()).mean(),
        lambda z: (torch.where(z > 0, 3.0, 0.5) * z - Y).square().mean(),
    ],
    ids=["expectile", "leaky unit"],
)
def test_the_branches_of_a_loss_are_not_taken_for_detached_weights(loss):
    p = variable(-1.0, 0.5)
    optimizer, values = nnopt.LevenbergMarquardt([p], damping=1e-3), []
    for _ in range(30):
        values.append(optimizer.step(lambda: loss(p[0] * X + p[1])).item())
    least = scipy.optimize.minimize(lambda q: loss(q[0] * X + q[1]).item(), p.tolist(), method="Nelder-Mead")
    assert values == sorted(values, reverse=True) and values[-1] <= least.fun + 1e-9


# Energies


def string_energy(model, x, load):
    """The minimum is u = load·(1 − x²)/2."""
    x = x.clone().requires_grad_()
    u = (1 - x**2) * model(x)
    return (derivatives(u, x).square() / 2 - load * u).mean()


def test_an_energy_on_new_points_averages_them_whatever_its_constant():
    ends = []
    for constant in (0, 10):
        model = network(6, 6)
        optimizer = nnopt.LevenbergMarquardt(model.parameters())
        for _ in range(150):
            x = torch.rand(50, 1, dtype=torch.float64) * 2 - 1
            optimizer.step(lambda model=model, x=x, c=constant: string_energy(model, x, 2) + c)
        ends.append(((1 - X**2) * (model(X) - 1)).abs().max().item())
    assert max(ends) < 0.05 and ends[0] == pytest.approx(ends[1], rel=0.2)


def test_a_load_that_goes_up_and_down_is_followed():
    model, nodes = network(6, 6), torch.linspace(-0.998, 0.998, 500, dtype=torch.float64)[:, None]
    optimizer = nnopt.LevenbergMarquardt(model.parameters())
    for load in [1, 2] * 6:
        for _ in range(4):
            optimizer.step(lambda load=load: string_energy(model, nodes, load))
    assert ((1 - X**2) * (model(X) - 1)).abs().max() < 0.01


# The stepsize


def test_the_iterates_are_continuous_in_the_stepsize():
    ends = []
    for lr in (1, 1 - 1e-9):
        model = network(10)
        loss_after(15, model, lambda model=model: F.mse_loss(model(X), Y), lr=lr)
        ends.append(flat(model.parameters()))
    same(*ends, 1e-4)


def test_a_schedule_costs_few_digits():
    model = network(10)
    optimizer = nnopt.LevenbergMarquardt(model.parameters())
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.995)
    for _ in range(100):
        optimizer.step(lambda: F.mse_loss(model(X), Y))
        schedule.step()
    assert F.mse_loss(model(X), Y) < 1e-13


@pytest.mark.parametrize("lr", [1e-3, 0.1])
def test_a_rate_of_adam_is_refused(lr):
    with pytest.raises(ValueError, match="pass lr=1"):
        nnopt.LevenbergMarquardt([variable(1.0)], lr=lr)


# After the end


@pytest.fixture(params=[nnopt.LevenbergMarquardt, nnopt.GaussNewton])
def ended(request):
    p = variable(1.0, 1.0)
    optimizer = request.param([p])
    assert nnopt.minimize(optimizer, lambda: F.mse_loss(p[0] * torch.tanh(p[1] * X), Y)).status == "stalled"
    return p, optimizer


def test_a_step_after_the_end_is_one_call_even_under_a_schedule(ended):
    (p, optimizer), calls = ended, []
    before = p.detach().clone()
    for lr in (1, 0.9, 0.8):
        optimizer.param_groups[0]["lr"] = lr
        optimizer.step(lambda: calls.append(0) or F.mse_loss(p[0] * torch.tanh(p[1] * X), Y))
    assert len(calls) == 3 and optimizer.stats["solve_size"] == 0
    assert optimizer.status == "stalled" and torch.equal(p, before)


def test_a_new_loss_with_the_old_value_starts_the_run_again(ended):
    p, optimizer = ended
    before = p.detach().clone()
    optimizer.step(lambda: F.mse_loss(p[0] * torch.tanh(p[1] * X), Y) + 0.01 * (p - before).sum())
    assert optimizer.status == "running" and p.sum() < before.sum()
