"""Every optimizer of the contract table, and every path of least squares, gives on a device what it does on the CPU."""

import math
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.parametrizations import weight_norm
from torch.utils.checkpoint import checkpoint

import nnopt
from nnopt.runner import Problem, train
from tests.contract.test_state import through_file
from tests.devices.support import data, descend, fit, misfit, network, same
from tests.least_squares.programs import KINDS, program
from tests.least_squares.support import target_loss
from tests.methods import every_method, over

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")

LM = nnopt.LevenbergMarquardt
PATHS = {
    "dense": LM,
    "sketch": partial(LM, solver="sketch"),
    "rounds": partial(LM, strategy="quasi_newton"),
}


@every_method
def test_a_run_that_moves_between_the_devices_takes_the_steps_of_the_cpu(method, device):
    state, model = None, network("cpu")
    for place in (device, "cpu", device):
        optimizer = method(model.to(place).parameters())
        if state:
            optimizer.load_state_dict(state)
        weights = descend(optimizer, misfit(model), 2)
        state = through_file(optimizer.state_dict())
    same(weights, fit(method, network("cpu"), 6))


@every_method
def test_a_model_may_lie_on_two_devices(method, device):
    def result(first, last):
        model = network(first)
        body, head, x, y = model[:-1], model[-1].to(last), data(first)[0], data(last)[1]
        return descend(method(model.parameters()), lambda: F.mse_loss(head(body(x).to(last)), y), 2)

    wanted = result("cpu", "cpu")
    same(result("cpu", device), wanted)
    same(result(device, "cpu"), wanted)


@every_method
def test_a_device_may_lack_float64(method, device, stand_in):
    first = method((model := network("cpu", dtype=torch.float32)).parameters())
    descend(first, misfit(model), 1)
    with stand_in.switched("no float64"):
        second = method(model.to(device).parameters())
        second.load_state_dict(first.state_dict())
        got = descend(second, misfit(model), 2)
    same(got, fit(method, network("cpu", dtype=torch.float32), 3), 1e-2)


def structured_fit(kind, make, device):
    with torch.device(device):
        params, forward = program(kind, 2)
        optimizer = make(params)
        weights = descend(optimizer, lambda: target_loss(forward()), 1)
    return weights, {name: value for name, value in optimizer.stats.items() if name.endswith("_path")}


@pytest.mark.parametrize("path", ["dense", "sketch"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_structured_model_takes_the_path_and_the_step_of_the_cpu(kind, path, device):
    (got, paths), (wanted, wanted_paths) = (
        structured_fit(kind, PATHS[path], each) for each in (device, "cpu")
    )
    same(got, wanted, 1e-6)
    assert paths == wanted_paths


@pytest.mark.parametrize("kind", ["mixed", "products"])
def test_a_round_of_quasi_newton_steps_is_that_of_the_cpu(kind, device):
    make = partial(PATHS["rounds"], max_eval=10)
    same(structured_fit(kind, make, device)[0], structured_fit(kind, make, "cpu")[0], 1e-6)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("head", ["mixed", "separable", "general"])
def test_a_structured_model_may_lie_on_two_devices(head, path, device):
    def result(first, last):
        torch.manual_seed(0)
        nets = [
            nn.Sequential(
                nn.Linear(3, 12), nn.LayerNorm(12), nn.Tanh(), weight_norm(nn.Linear(12, 3))
            ).double()
            for _ in range(2)
        ]
        (a, b), x, z = (nets[0].to(first), nets[1].to(last)), data(first, 12)[0], data(last, 12)[0][:9]
        forwards = {
            "mixed": lambda: b(a(x).to(last)).cumsum(0).roll(1, 0),
            "separable": lambda: a(x).to(last) @ b(z).T,
            "general": lambda: b(a(x).to(last)) * a[0].bias[:3].prod().to(last),
        }
        optimizer = PATHS[path]([*a.parameters(), *b.parameters()], max_eval=10)
        return descend(optimizer, lambda: (forwards[head]() - 1).square().mean(), 1)

    wanted = result("cpu", "cpu")
    same(result("cpu", device), wanted, 1e-6)
    same(result(device, "cpu"), wanted, 1e-6)


@pytest.mark.parametrize("path", ["sketch", "rounds"])
def test_a_step_repeats_to_the_bit_where_sums_have_no_fixed_order(path, device, stand_in):
    def result():
        model, (x, y) = network(device, lambda width: nn.Linear(width, width)), data(device, 600)
        optimizer = PATHS[path](model.parameters(), max_eval=10)
        return descend(optimizer, lambda: F.mse_loss(model(x), y) + model(x).cumsum(0).square().mean(), 2)

    with stand_in.switched("unordered sums"):
        same(result(), result(), 0)


@pytest.mark.parametrize("make", [LM, partial(nnopt.LBFGS, max_iter=2)], ids=["LM", "LBFGS"])
def test_a_checkpointed_layer_norm_under_a_derivative_by_the_input(make, device):
    def result(device):
        model, (x, y) = network(device, nn.LayerNorm), data(device)

        def loss():
            z = x.clone().requires_grad_()
            outputs = checkpoint(model, z, use_reentrant=False)
            return F.mse_loss(torch.autograd.grad(outputs.sum(), z, create_graph=True)[0][:, :2], y)

        return descend(make(model.parameters()), loss, 2)

    same(result(device), result("cpu"))


@pytest.mark.parametrize("thread", ["caller", "device"])
def test_a_loss_is_read_alike_whichever_thread_has_made_more_nodes(thread, device, stand_in):
    def result(device):
        w = torch.tensor([20.0, 0.5], dtype=torch.float64, device=device, requires_grad=True)
        times = torch.linspace(0, 2, 30, dtype=torch.float64, device=device)
        counts = (30 / (0.8 * times).cosh() ** 2).round()

        def poisson_loss():
            t = times.clone().requires_grad_()
            (rate,) = torch.autograd.grad((w[0] * (w[1] * t).tanh()).sum(), t, create_graph=True)
            return (rate - counts * rate.log()).mean()

        return descend(LM([w]), poisson_loss, 3)

    stand_in.let_lead(thread)
    same(result(device), result("cpu"))


@pytest.mark.parametrize("weight", [0.0, -1.0])
def test_a_term_that_is_switched_off_or_negative_is_treated_as_on_the_cpu(weight, device):
    def result(device):
        model, (x, y) = network(device), data(device)
        optimizer = LM(model.parameters())
        descend(optimizer, lambda: F.mse_loss(model(x), y) + weight * F.mse_loss(model(-x), y), 1)
        return optimizer.stats["residuals"]

    assert result(device) == result("cpu") == (160 if weight else 80)


def test_a_failed_factorisation_is_treated_as_on_the_cpu(device):
    def result(device):
        x, w = data(device)[0][:, :1].repeat(1, 40), torch.ones(40, dtype=torch.float64, device=device)
        optimizer = LM([w.requires_grad_()], damping=1e-25, solver="normal")
        descend(optimizer, lambda: (x @ w).square().mean(), 1)
        return optimizer.stats

    assert result(device)["loss"] < 1e-12 and result(device)["evaluations"] == result("cpu")["evaluations"]


@over(lambda method: method.is_second_order)
def test_second_derivatives_do_not_meet_cudnn(method, device):
    loss, was_enabled = misfit(model := network(device)), []
    descend(method(model.parameters()), lambda: was_enabled.append(torch.backends.cudnn.enabled) or loss(), 1)
    assert was_enabled and not any(was_enabled) and torch.backends.cudnn.enabled


def test_a_trial_outside_the_unit_interval_does_not_reach_binary_cross_entropy(device, stand_in):
    chance = torch.tensor([0.5], dtype=torch.float64, device=device, requires_grad=True)
    labels = (torch.arange(20, device=device) < 19).double()
    stand_in.ASSERTS.clear()
    found = descend(nnopt.LBFGS([chance]), lambda: F.binary_cross_entropy(chance.expand(20), labels), 2)
    assert (found.item(), stand_in.ASSERTS) == (pytest.approx(0.95), [])


def test_a_precise_solve_and_a_chosen_weight_decay_need_no_float64(device, stand_in):
    (x, y), w = data(device, dtype=torch.float32), torch.zeros(3, device=device, requires_grad=True)
    make = partial(LM, weight_decay="auto")
    with stand_in.switched("no float64"):
        solved = descend(nnopt.GaussNewton([w]), lambda: F.mse_loss(x @ w, y[:, 0]), 1)
        decayed = fit(make, network(device, dtype=torch.float32), 2)
    same(solved, torch.linalg.lstsq(x.cpu(), y[:, :1].cpu()).solution[:, 0], 1e-4)
    same(decayed, fit(make, network("cpu", dtype=torch.float32), 2), 1e-2)


def error_bars(device, dtype):
    (x, y), w = (
        data(device, dtype=dtype),
        torch.full((3,), 0.1, dtype=dtype, device=device, requires_grad=True),
    )
    groups = [{"params": [w], "bounds": ([-1, 0.1, -1], [1, 0.1, 1])}]
    squares = nnopt.covariance(groups, lambda: x @ w - y[:, 0])
    likelihood = nnopt.covariance(
        [w], lambda: ((x @ w).exp() - y[:, 1].abs() * (x @ w)).sum(), absolute_sigma=True
    )
    t = torch.linspace(0, 1, 20, dtype=dtype, device=device)
    curves = torch.stack([2 * (-t).exp(), 5 * (-3 * t).exp()]) + 0.01 * x[:, 0].view(2, 20)
    fits = nnopt.fit_many(lambda p, y: p[0] * (-p[1] * t).exp() - y, t.new_ones(2, 2), curves, bounds=(0, 9))
    assert fits.converged.all()
    results = (
        squares,
        likelihood,
        nnopt.standard_errors(lambda: x @ w, groups, squares),
        fits.params,
        fits.covariance(),
    )
    assert all(each.device == x.device and each.dtype == dtype for each in results)
    return [each.cpu() for each in results]


def test_error_bars_and_many_fits_are_those_of_the_cpu(device):
    torch.testing.assert_close(
        error_bars(device, torch.float64), error_bars("cpu", torch.float64), rtol=1e-6, atol=0
    )


def test_error_bars_and_many_fits_need_no_float64(device, stand_in):
    with stand_in.switched("no float64"):
        got = error_bars(device, torch.float32)
    torch.testing.assert_close(got, error_bars("cpu", torch.float32), rtol=1e-3, atol=0)


@pytest.mark.parametrize("settings", [{}, {"patience": 2}], ids=["plain", "patience"])
def test_the_runner_under_a_default_device(settings, device, tmp_path):
    def final_loss(device):
        problem = Problem(network("cpu"), F.mse_loss, train=data("cpu"), batch_size=10)
        with torch.device(device):
            return train(problem, "adam", epochs=2, device=str(device), out=tmp_path, **settings).train_loss

    assert math.isclose(final_loss(device), final_loss("cpu"), rel_tol=1e-8)
