"""The rules that every closure method shares."""

import copy
import itertools
import math
import random
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import nnopt
from nnopt import Status
from tests.methods import closure_of, data, descend, fit, flat, mse, network, over, same, variable

closure_methods = over(lambda method: method.closure)
deterministic = over(lambda method: method.closure and not method.stochastic)


def steps_to_show_all(method):
    """Stochastic L-BFGS does some of its work only in every fifth step. The others have done all by their third."""
    return 12 if method.stochastic else 4


_references = {}


def after_plain_steps(method, steps):
    """The weights of a run in which nothing unusual happens. Many tests compare with them."""
    if (key := (method.name, steps)) not in _references:
        model = network()
        _references[key] = fit(model, method(model.parameters()), steps)
    return _references[key]


def rosenbrock(x):
    return torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]]).square().sum()


def forms(optimizer, model):
    loss, (x, y) = mse(model), data()

    def uncleared():
        (value := loss()).backward()
        return value

    def chunked():
        parts = []
        for inputs, targets in zip(x.split(15), y.split(15)):
            parts.append(F.mse_loss(model(inputs), targets, reduction="sum") / y.numel())
            parts[-1].backward()
        return sum(part.item() for part in parts)

    usual = closure_of(optimizer, loss)
    return {
        "loss alone": loss,
        "uncleared": uncleared,
        "detached": lambda: usual().detach(),
        "float": lambda: usual().item(),
        "another return value": lambda: usual().item() ** 2 + 1,
        "chunked": chunked,
    }


@closure_methods
@pytest.mark.parametrize(
    "form", ["loss alone", "uncleared", "detached", "float", "another return value", "chunked"]
)
def test_every_form_of_closure_gives_the_same_iterates(method, form):
    model = network()
    optimizer = method(model.parameters())
    for _ in range(4):
        optimizer.step(forms(optimizer, model)[form])
    if not (method.is_sketched and form == "chunked"):
        same(flat(model.parameters()), after_plain_steps(method, 4), 1e-7)
    assert mse(model)() < mse(network())()


@closure_methods
def test_a_wrong_closure_is_explained(method):
    model = network()
    optimizer = method(model.parameters())
    with pytest.raises(TypeError, match="closure"):
        optimizer.step(*[mse(model)()] * method.stochastic)  # which may go without one
    for closure in (lambda: None, lambda: mse(model)().item(), lambda: mse(model)().detach()):
        with pytest.raises(ValueError, match="closure"):
            optimizer.step(closure)
    if not method.least_squares:
        with pytest.raises(ValueError, match="residuals"):
            optimizer.step(lambda: model(data()[0]))
    assert torch.equal(flat(model.parameters()), flat(network().parameters()))
    assert torch.autograd.backward.__module__ == "torch.autograd"


@deterministic
def test_a_trial_outside_the_domain_is_stepped_back_from(method):
    x = variable(3.0)
    loss = (
        (lambda: (50 * x).log().square().sum())
        if method.least_squares
        else (lambda: (50 * x - x.log()).sum())
    )
    outcome = nnopt.minimize(method([x]), loss, 500)
    assert x.item() == pytest.approx(0.02, rel=1e-7)
    assert outcome.status in (Status.CONVERGED, Status.STALLED) and outcome.loss == loss().item()


@over(lambda method: method.closure and not method.stochastic and not method.slow)
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_accuracy_in_float32_does_not_depend_on_the_scale(method, scale):
    x = variable(-1.2, 1.0, dtype=torch.float32)
    assert nnopt.minimize(method([x]), lambda: scale * rosenbrock(x), 1000).status in ("converged", "stalled")
    same(x.detach(), torch.ones(2), 1e-4)


@closure_methods
@pytest.mark.parametrize("scale", [2.0**-60, 2.0**60])
def test_scaling_the_loss_does_not_change_the_iterates(method, scale):
    model = network()
    descend(method(model.parameters()), lambda: scale * mse(model)(), 6)
    same(flat(model.parameters()), after_plain_steps(method, 6), 1e-7)


@closure_methods
@pytest.mark.parametrize("broken", ["loss", "gradient"])
def test_a_nan_batch_changes_nothing(method, broken):
    model = network()
    optimizer, loss = method(model.parameters()), mse(model)
    before = fit(model, optimizer, 2)
    x, y = data()
    if broken == "loss":
        optimizer.step(lambda: F.mse_loss(model(x * math.nan), y))
    else:
        optimizer.step(lambda: F.mse_loss(model(x) + (0 * model[0].bias[0]).sqrt(), y))
    assert optimizer.status == "non_finite" and torch.equal(flat(model.parameters()), before)
    descend(optimizer, loss, 2)
    assert optimizer.status == "running"
    same(flat(model.parameters()), after_plain_steps(method, 4))


@deterministic
@pytest.mark.parametrize("fault", ["wrong gradient", "NaN all around"])
def test_a_failed_search_restores_the_parameters(method, fault):
    x = variable(0.3, -0.7)
    start = x.detach().clone()

    def loss():
        if fault == "wrong gradient":
            return (2 * x.detach() - x - 2).square().sum()
        return (x - 2 if torch.equal(x, start) else x * math.nan).square().sum()

    optimizer = method([x])
    optimizer.step(loss)
    assert optimizer.status == "search_failed" and torch.equal(x, start)


@closure_methods
def test_an_exception_leaves_the_last_accepted_point(method):
    reference = network()
    optimizer = method(reference.parameters())
    accepted = [flat(reference.parameters())] + [fit(reference, optimizer, 1) for _ in range(14)]
    for error, fatal in itertools.product((ZeroDivisionError, KeyboardInterrupt), (1, 2, 5, 12)):
        model, calls = network(), []
        optimizer = method(model.parameters(), **({} if method.stochastic else {"max_iter": 5}))

        def loss(model=model, calls=calls, error=error, fatal=fatal):
            calls.append(None)
            if len(calls) == fatal:
                raise error
            return mse(model)()

        with pytest.raises(error):
            descend(optimizer, loss, 12)
        assert any(torch.equal(flat(model.parameters()), point) for point in accepted)
        before = mse(model)()
        if not method.stochastic:
            optimizer.param_groups[0]["max_iter"] = 1
        descend(optimizer, loss, 3)
        assert mse(model)() < before


@deterministic
@pytest.mark.parametrize("limit", [1, 2, 3, 7])
def test_max_eval_is_a_hard_limit(method, limit):
    x, calls = variable(-1.2, 1.0), []
    optimizer = method([x], max_iter=50, max_eval=limit)
    for _ in range(3):
        before = rosenbrock(x).item()
        calls.clear()
        descend(optimizer, lambda: calls.append(None) or rosenbrock(x), 1)
        assert len(calls) == optimizer.stats["evaluations"] <= limit and rosenbrock(x) <= before


@deterministic
@pytest.mark.parametrize("problem", ["network", "solved on the way"])
def test_iterates_do_not_depend_on_how_they_are_split(method, problem):
    def run(steps, max_iter):
        if problem == "network":
            model = network()
            return fit(model, method(model.parameters(), max_iter=max_iter), steps)
        x = variable(2.0, -1.0, dtype=torch.float32)
        loss = lambda: torch.cat([x - 0.3, x.sin() + x.flip(0) / 3]).square().sum()  # noqa: E731
        descend(method([x], max_iter=2 * max_iter), loss, steps)
        return x.detach()

    total = 12 if problem == "network" else 24
    whole = run(1, total)
    assert torch.equal(whole, run(total // 4, 4)) and torch.equal(whole, run(total, 1))


@deterministic
def test_a_status_never_latches(method):
    x = variable(1.0, 2.0)
    optimizer = method([x])
    for target, scale in ((0.1, 1), (5.0, 1e-9), (-3.0, 1e9)):
        outcome = nnopt.minimize(optimizer, lambda t=target, s=scale: s * (x - t).sinh().square().sum(), 2000)
        assert outcome.status in ("converged", "stalled")
        same(x.detach(), torch.full_like(x, target), 1e-7)


@over(lambda method: "line_search_fn" in method([variable(0.0)]).defaults)
def test_steps_too_short_to_show_do_not_stop_later_ones(method):
    x = variable(3.0, 4.0, dtype=torch.float32)
    optimizer = method([x], lr=1e-9, max_iter=20, line_search_fn=None)
    optimizer.step(lambda: (x - 1).square().sum())
    assert optimizer.status == "search_failed" and x.tolist() == [3, 4]
    optimizer.param_groups[0].update(lr=1, line_search_fn="wolfe")
    assert nnopt.minimize(optimizer, lambda: (x - 1).square().sum()).loss < 1e-10


@deterministic
def test_a_tight_max_eval_is_no_dead_end(method):
    x, losses = variable(-1.2, 1.0), []
    optimizer = method([x], max_eval=3)
    for _ in range(3):
        descend(optimizer, lambda: rosenbrock(x), 15)
        losses.append(rosenbrock(x).item())
    assert losses[2] < losses[1] < losses[0] or losses[2] < 1e-20


@over(lambda method: method.closure and not method.stochastic and not method.slow)
def test_a_loss_that_vanishes_is_no_failure(method):
    model, x = network(torch.float32), data(torch.float32)[0]
    loss = lambda: F.binary_cross_entropy_with_logits(model(x), (x[:, :2] > 0).float())  # noqa: E731
    outcome = nnopt.minimize(method(model.parameters()), loss, 600)
    assert outcome.status in ("converged", "stalled")
    assert (
        outcome.loss < 10 * torch.finfo(torch.float32).eps
    )  # a term is rounded like its logit, which is above 10


@over(lambda method: method.closure and not method.stochastic and not method.slow)
def test_a_failed_search_is_not_excused_by_a_huge_first_loss(method):
    """The gradient is wrong beyond 0, so a search fails there. The loss falls from 1 to about 1e-20."""
    x = variable(1.0)

    def loss():
        value = x.detach().abs() + 1e-10
        return (value + (x - x.detach())).square().sum()

    outcome = nnopt.minimize(method([x]), loss, 200)
    assert outcome.status is Status.SEARCH_FAILED and outcome.loss < 1e-18


@over(lambda method: method.cls is not nnopt.ActiveSet)  # its constraints need the shapes at once
def test_a_lazy_module_trains(method):
    model = nn.LazyLinear(2, dtype=torch.float64)
    (optimizer := method(model.parameters())).load_state_dict(optimizer.state_dict())
    first = optimizer.step(closure_of(optimizer, mse(model)))
    assert mse(model)() < first


@deterministic
def test_a_tolerance_is_absolute(method):
    x = variable(1.0, 2.0)
    outcome = nnopt.minimize(method([x], tolerance_grad=1e-3), lambda: (x.sinh() - 0.3).square().sum())
    assert outcome.status == "converged"
    assert (2 * (x.sinh() - 0.3) * x.cosh()).abs().max() <= 1e-3
    optimizer = method([x], tolerance_grad=1e-3)
    optimizer.step(lambda: 1e-9 * (x - 5).square().sum())
    assert optimizer.status == "converged" and optimizer.stats["evaluations"] == 1


@closure_methods
def test_a_step_sees_one_draw_of_random_numbers(method):
    model, seen = network(), []
    optimizer = method(model.parameters(), **({} if method.stochastic else {"max_iter": 2}))

    def loss():
        seen[-1].append((torch.rand(()).item(), np.random.rand(), random.random()))
        return F.mse_loss(F.dropout(model(data()[0]), 0.1), data()[1])

    if method.stochastic:  # so that it calls the closure twice
        optimizer.snapshot(mse(model))
    for _ in range(steps_to_show_all(method)):
        seen.append([])
        descend(optimizer, loss, 1)
    assert max(map(len, seen)) > 1 and all(len(set(draws)) == 1 for draws in seen)
    assert all(len({draws[0][source] for draws in seen}) == len(seen) for source in range(3))


@closure_methods
@pytest.mark.parametrize("where", ["around each step", "around the loop", "in the closure"])
def test_batch_norm_statistics_advance_once_a_step(method, where):
    model = nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3), nn.Tanh(), nn.Linear(3, 2)).double()
    optimizer, expected = method(model.parameters()), copy.deepcopy(model[1])
    frozen_loss, total = nnopt.frozen_statistics(model)(mse(model)), steps_to_show_all(method)

    def steps(count, loss):
        for _ in range(count):
            expected(model[0](data()[0]))
            descend(optimizer, loss, 1)

    if where == "in the closure":
        steps(total, frozen_loss)
    else:
        for count in [total] if where == "around the loop" else [1] * total:
            with nnopt.frozen_statistics(model):
                steps(count, mse(model))
    assert model[1].num_batches_tracked == total
    same(model[1].running_var, expected.running_var)


@deterministic
@pytest.mark.parametrize("layer", [nn.BatchNorm1d, partial(nn.InstanceNorm1d, track_running_stats=True)])
def test_only_accepted_points_reach_running_statistics(method, layer):
    """Trials below a shift of −0.1 are NaN. With a momentum of 1, the statistics are of the last point that counts."""
    x, shift, norm = (
        torch.linspace(0.1, 2, 40).double().view(1, 1, -1),
        variable(1.0),
        layer(1, momentum=1.0).double(),
    )
    norm.requires_grad_(False)
    y = F.instance_norm((x - 0.09).log())
    optimizer, means = method([shift]), []
    for _ in range(8):
        means.append((x + shift).log().mean().item())
        optimizer.step(lambda: F.mse_loss(norm((x + shift).log()), y))
        assert norm.running_mean.item() in map(pytest.approx, (means[-1], (x + shift).log().mean().item()))
    assert shift < 1


@closure_methods
def test_noisy_nonconvex_batches_keep_the_parameters_finite(method):
    model = network(torch.float32)
    optimizer = method(model.parameters())
    for _ in range(2000 if method.stochastic else 40):
        x = 3 * torch.randn(4, 3)
        optimizer.step(lambda x=x: F.mse_loss(model(x).sin(), torch.randn(4, 2)))
    assert flat(model.parameters()).isfinite().all()
    assert all(isinstance(value, int | float) for value in optimizer.stats.values())


@closure_methods
def test_a_parameter_that_the_batch_does_not_use_stays_put(method):
    model, extra = network(), variable(1.0, 2.0)
    optimizer, (x, y) = method([*model.parameters(), extra]), data()
    descend(optimizer, lambda: F.mse_loss(model(x) * extra, y), 30 if method.stochastic else 6)
    held = extra.detach().clone()
    fit(model, optimizer, 3)
    assert torch.equal(extra, held) and extra.grad is None


@deterministic
def test_groups_that_disagree_are_refused(method):
    model = network()
    with pytest.raises(ValueError, match="lr must be the same"):
        method([{"params": model[0].parameters(), "lr": 0.5}, {"params": model[2].parameters()}])
    optimizer = method([{"params": model[0].parameters()}, {"params": model[2].parameters()}])
    optimizer.param_groups[1]["lr"] = 0.5
    with pytest.raises(ValueError, match="lr must be the same"):
        fit(model, optimizer, 1)


@closure_methods
def test_inference_mode_is_refused(method):
    model = network()
    optimizer = method(model.parameters())
    with torch.inference_mode(), pytest.raises(RuntimeError, match="inference_mode"):
        optimizer.step(mse(model))
    assert optimizer.status == "running"


@over(lambda method: "line_search_fn" in method([variable(0.0, 0.0)]).defaults and not method.least_squares)
@pytest.mark.parametrize(
    "rule", ["strong_wolfe", "wolfe", "armijo", "goldstein", "exact", nnopt.line_search.Armijo(0.2)]
)
def test_every_line_search_solves_a_convex_problem(method, rule):
    x = variable(2.0, -1.0)
    outcome = nnopt.minimize(
        method([x], line_search_fn=rule), lambda: (x - 1).cosh().sum() + (x[0] - x[1]) ** 2, 500
    )
    assert outcome.status in ("converged", "stalled")
    same(x.detach(), torch.ones_like(x), 1e-7)


def test_minimize_counts_calls_back_and_stops_when_told():
    x, calls, seen = variable(-1.2, 1.0), [], []
    optimizer = nnopt.LBFGS([x], max_iter=2)
    outcome = nnopt.minimize(optimizer, lambda: calls.append(None) or rosenbrock(x), 3, seen.append)
    assert (outcome.status, outcome.steps, outcome.iterations, outcome.evaluations) == (
        "running",
        3,
        6,
        len(calls),
    )
    assert len(seen) == 3 and seen[-1].loss == rosenbrock(x).item()
    assert nnopt.minimize(optimizer, lambda: rosenbrock(x), callback=lambda _: True).steps == 1
    with pytest.raises(TypeError, match="closure method"):
        nnopt.minimize(nnopt.Adam([x]), lambda: rosenbrock(x))
