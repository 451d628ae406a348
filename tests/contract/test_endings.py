"""Runs that must go on, and runs that must end and say why."""

import inspect
import math

import pytest
import torch
from torch.distributions import Normal

import nnopt
from tests.methods import descend, fit, flat, mse, network, over, same, variable

closure_methods = over(lambda method: method.closure)
searching = over(lambda method: method.closure and not method.stochastic)
quick = over(lambda method: method.closure and not method.stochastic and not method.slow)


def square_root_in_new_words(x):
    if x.item() < 0:
        raise ValueError(f"expected a nonnegative input, got {x.item()}")


DOMAINS = {
    "distribution": lambda x: Normal(0, x),
    "cholesky": lambda x: torch.linalg.cholesky(x.diag()),
    "math": lambda x: math.log(x.item()),
    "math in Python 3.14": square_root_in_new_words,
}


@searching
@pytest.mark.parametrize("domain", DOMAINS)
def test_a_domain_error_at_a_trial_is_stepped_back_from(method, domain):
    x = variable(0.9)

    def loss():
        DOMAINS[domain](x)
        return (50 * x).log().square().sum()

    nnopt.minimize(method([x]), loss, 500)
    assert x.item() == pytest.approx(0.02, rel=1e-7)


@searching
@pytest.mark.parametrize("first_failure", [1, 2])
def test_a_domain_error_is_raised_at_the_start_or_if_no_trial_succeeds(method, first_failure):
    x = variable(1.0, 2.0)

    def loss():
        if first_failure == 1 or x.tolist() != [1, 2]:
            raise torch.linalg.LinAlgError("not positive definite")
        return (x - 3).square().sum()

    with pytest.raises(torch.linalg.LinAlgError):
        method([x]).step(loss)
    assert x.tolist() == [1, 2]


@pytest.mark.parametrize("cls", [nnopt.LBFGS, nnopt.BFGS, nnopt.ConjugateGradient])
@pytest.mark.parametrize("seed", range(8))
def test_no_trial_leaps_away_from_a_solved_point(cls, seed):
    torch.manual_seed(seed)
    sample, x, trials = torch.randn(200), variable(0.3, 1.4, dtype=torch.float32), []

    def loss():
        trials.append(x.detach().clone())
        return -Normal(x[0], x[1]).log_prob(sample).mean()

    nnopt.minimize(optimizer := cls([x]), loss)
    trials.clear()
    descend(optimizer, loss, 5)
    assert (torch.stack(trials) - x).abs().max() < 0.02


MODELS = {
    "power": lambda x, p: p[0] * torch.exp(-((x / p[1]) ** p[2])),
    "logarithm": lambda x, p: p[0] * torch.exp(-torch.exp(p[2] * torch.log(x / p[1]))),
    "hill": lambda x, p: p[0] / (1 + (p[1] / x) ** p[2]),
    "root": lambda x, p: p[0] * torch.sin((p[1] * x).sqrt() / 4) + p[2] * x,
}


@pytest.mark.parametrize("cls", [nnopt.LevenbergMarquardt, nnopt.GaussNewton, nnopt.LBFGS])
@pytest.mark.parametrize("name", MODELS)
def test_a_data_point_with_a_derivative_of_zero_times_infinity_does_not_end_a_fit(cls, name):
    x, truth, p = (
        torch.linspace(0, 10, 30).double(),
        torch.tensor([3, 2, 0.7]).double(),
        variable(2.5, 1.6, 1.1),
    )
    y = MODELS[name](x, truth)
    nnopt.minimize(cls([p]), lambda: (MODELS[name](x, p) - y).square().sum(), 100)
    same(p.detach(), truth, 1e-6)


@pytest.mark.parametrize("cls", [nnopt.LevenbergMarquardt, nnopt.GaussNewton, nnopt.LBFGS, nnopt.Newton])
def test_an_exact_fit_with_a_parameter_of_zero_stops_soon(cls):
    x, p = torch.linspace(0, 1, 25).double(), variable(1.0, 1.0, 1.0)
    outcome = nnopt.minimize(cls([p]), lambda: (p[0] + p[1] * x + p[2] * x**2 - 2 * x).square().sum())
    assert outcome.status in ("converged", "stalled") and outcome.iterations < 60 and outcome.loss < 1e-25


@over(lambda method: method.closure and not method.stochastic and method.cls is not nnopt.ActiveSet)
def test_a_saturated_fit_says_so(method):
    x, p = torch.linspace(50, 100, 20).double(), variable(1.0, 1.0)
    outcome = nnopt.minimize(method([p]), lambda: (torch.tanh(p[0] * x + p[1]) - x / 100).square().sum())
    assert outcome.status == "saturated"


@pytest.mark.parametrize("cls", [nnopt.LevenbergMarquardt, nnopt.LBFGS, nnopt.Newton])
def test_a_live_amplitude_does_not_hide_saturation_and_a_flat_floor_is_none(cls):
    x, p, median = torch.linspace(50, 100, 20).double(), variable(1.0, 1.0, 1.0), variable(3.0)
    loss = lambda: (p[2] * torch.sigmoid(p[0] * (x - p[1])) - x / 100).square().sum()  # noqa: E731
    assert nnopt.minimize(cls([p]), loss).status == "saturated"
    assert (
        nnopt.minimize(cls([median]), lambda: (median - x.new_tensor([1, 2, 5, 9])).abs().sum()).status
        != "saturated"
    )
    assert (
        nnopt.minimize(cls([p]), lambda: (p[0] + 0 * p[1] + 0 * p[2] - x).square().sum()).status
        != "saturated"
    )


def test_stochastic_lbfgs_takes_back_a_step_that_left_the_domain():
    sample, x = 0.02 * torch.randn(400).double(), variable(0.0, 0.3)
    optimizer = nnopt.StochasticLBFGS([x])
    for step in range(150):
        optimizer.step(lambda step=step: -Normal(x[0], x[1]).log_prob(sample[step % 4 :: 4]).mean())
    assert x[1].item() == pytest.approx(0.02, abs=0.015)


@quick
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_minimum_with_a_large_loss_is_not_saturated(method, dtype):
    x = variable(0.0, 0.0, dtype=dtype)
    assert nnopt.minimize(method([x]), lambda: x.square().sum() + 1e6).status == "converged"


@over(lambda method: "Newton" in method.name and not method.least_squares)
@pytest.mark.parametrize("start", [(0.0, 0.0), (0.5, 0.0)])
@pytest.mark.parametrize("tolerance", [None, 1e-6])
def test_newton_moves_on_from_a_saddle(method, start, tolerance):
    x = variable(*start)
    outcome = nnopt.minimize(method([x], tolerance_grad=tolerance), lambda: x[0] ** 2 + (x[1] ** 2 - 1) ** 2)
    assert outcome.loss < 1e-10


def test_the_pure_newton_step_says_that_it_has_found_a_saddle():
    x = variable(1.0, 1.0)
    assert (
        nnopt.minimize(nnopt.Newton([x], line_search_fn=None), lambda: x[0] ** 2 - x[1] ** 2).status
        == "saddle"
    )


@closure_methods
def test_maximising_is_minimising_the_negative(method):
    model, reference = network(), network()
    descend(optimizer := method(model.parameters(), maximize=True), lambda: -mse(model)(), 4)
    same(flat(model.parameters()), fit(reference, twin := method(reference.parameters()), 4))
    assert optimizer.stats["loss"] == pytest.approx(-twin.stats["loss"])
    same(model[0].weight.grad, -reference[0].weight.grad)


def test_lm_takes_the_arguments_of_torchs_lbfgs_in_their_order():
    names = [name for name in inspect.signature(torch.optim.LBFGS).parameters if name != "maximize"]
    assert list(inspect.signature(nnopt.LevenbergMarquardt).parameters)[: len(names)] == names
    model, reference = network(), network()
    optimizer = nnopt.LevenbergMarquardt(model.parameters(), history_size=5, line_search_fn="strong_wolfe")
    assert torch.equal(
        fit(model, optimizer, 3), fit(reference, nnopt.LevenbergMarquardt(reference.parameters()), 3)
    )


@closure_methods
def test_the_signature_demands_a_closure_and_the_state_counts_iterations(method):
    model = network()
    optimizer = method(model.parameters())
    default = inspect.signature(optimizer.step).parameters["closure"].default
    assert default is (None if method.stochastic else inspect.Parameter.empty)
    fit(model, optimizer, 3)
    assert optimizer.state_dict()["state"][0]["n_iter"] == 3
