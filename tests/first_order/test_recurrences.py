"""Each method against its formula written out, on every kernel, while the stepsize and momentum change."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import nnopt
from tests.methods import descend, first_order, fit, network, same, variable

START = np.array([1.0, -2.0, 0.5])
CURVATURE = np.array([1.0, 2.0, 0.3])

rates = st.sampled_from([0.0, 1e-30, 1e-9, 0.1, 0.1]) | st.floats(1e-3, 0.3)
momenta = st.sampled_from([0.0, 1e-12, 0.9, 0.9]) | st.floats(0.01, 0.99)
schedules = st.lists(st.tuples(rates, momenta), min_size=2, max_size=20)
objectives = st.fixed_dictionaries({"weight_decay": st.sampled_from([0, 0.1]), "maximize": st.booleans()})
kernels = pytest.mark.parametrize("kernel", [{}, {"foreach": True}, {"foreach": False}], ids=str)


def gradient(x, k):
    return CURVATURE * np.sin(x) + math.cos(k)


def descent(x, k, objective):
    return (-1 if objective["maximize"] else 1) * gradient(x, k) + objective["weight_decay"] * x


def iterates(make, schedule):
    """The optimizer and its parameters after each step. Three parameters, so that lists are in play."""
    params = [variable(value) for value in START]
    optimizer = make(params)

    def current():
        return np.array([p.item() for p in params])

    for k, (lr, momentum) in enumerate(schedule):
        group = optimizer.param_groups[0]
        group.update({"betas": (momentum, 0.99)} if "betas" in group else {"momentum": momentum}, lr=lr)
        for param, value in zip(params, gradient(current(), k)):
            param.grad = torch.tensor([value])
        optimizer.step()
        yield optimizer, current


def close(a, b):
    np.testing.assert_allclose(a, b, rtol=1e-11, atol=1e-12)


@kernels
@given(schedules, objectives)
def test_heavy_ball(kernel, schedule, objective):
    x = before = START
    for k, (_, current) in enumerate(iterates(lambda p: nnopt.HeavyBall(p, **objective, **kernel), schedule)):
        lr, momentum = schedule[k]
        x, before = x - lr * descent(x, k, objective) + momentum * (x - before), x
        close(current(), x)


@kernels
@given(schedules, objectives, st.sampled_from([None, 1, 3]), st.sampled_from([None, [0.5, 2.0, 1.0]]))
def test_incremental_gradient(kernel, schedule, objective, m, scaling):
    def make(params):
        return nnopt.IncrementalGradient(params, 1, 0.5, m, scaling=scaling, **objective, **kernel)

    x = before = START
    for k, (_, current) in enumerate(iterates(make, schedule)):
        lr = schedule[k - k % m if m else k][0]
        momentum = 0 if m and k % m == 0 else schedule[k][1]
        x, before = x - lr * np.array(scaling or 1) * descent(x, k, objective) + momentum * (x - before), x
        close(current(), x)


@kernels
@given(schedules, objectives, st.sampled_from([None, "sutskever", "optimal"]))
def test_nesterov(kernel, schedule, objective, rule):
    x, y, t = START, START, 1
    steps = iterates(lambda p: nnopt.Nesterov(p, momentum_schedule=rule, **objective, **kernel), schedule)
    for k, (optimizer, current) in enumerate(steps):
        next_t = (1 + math.sqrt(1 + 4 * t**2)) / 2
        mu = {None: schedule[k][1], "sutskever": 1 - 3 / (5 + k), "optimal": (t - 1) / next_t}[rule]
        next_x = y - schedule[k][0] * descent(y, k, objective)
        x, y, t = next_x, next_x + mu * (next_x - x), next_t
        held = current()
        close(held, y)
        with optimizer.at_iterate(), optimizer.at_iterate():
            close(current(), x)
        assert (current() == held).all()


@kernels
@given(schedules, objectives, st.sampled_from([{}, {"dampening": 0.3}, {"nesterov": True}]))
def test_momentum_is_torchs_sgd(kernel, schedule, objective, variant):
    ours = iterates(lambda p: nnopt.Momentum(p, **variant, **objective, **kernel), schedule)
    theirs = iterates(lambda p: torch.optim.SGD(p, momentum=0.9, **variant, **objective), schedule)
    for (_, a), (_, b) in zip(ours, theirs):
        close(a(), b())


@kernels
@given(schedules, objectives, st.sampled_from(["Adam", "AdamW"]), st.booleans())
def test_adam_is_torchs_adam(kernel, schedule, objective, name, amsgrad):
    ours = iterates(lambda p: getattr(nnopt, name)(p, amsgrad=amsgrad, **objective, **kernel), schedule)
    theirs = iterates(lambda p: getattr(torch.optim, name)(p, amsgrad=amsgrad, **objective), schedule)
    for (_, a), (_, b) in zip(ours, theirs):
        close(a(), b())


@pytest.mark.parametrize("name", ["Adam", "AdamW"])
def test_adam_has_torchs_defaults(name):
    params = [variable(1.0)]
    assert (
        getattr(torch.optim, name)(params).defaults.items() <= getattr(nnopt, name)(params).defaults.items()
    )


def test_end_cycle_drops_the_momentum_and_takes_the_new_stepsize():
    x = variable(1.0)
    optimizer = nnopt.IncrementalGradient([x], 0.1, 0.5, cycle_length=10)
    descend(optimizer, x.sum, 2)
    optimizer.param_groups[0]["lr"] = 0.01
    optimizer.end_cycle()
    descend(optimizer, x.sum, 1)
    assert x.item() == pytest.approx(1 - 0.1 - 0.15 - 0.01)


def test_step_inside_at_iterate_is_refused():
    optimizer = nnopt.Nesterov([variable(1.0)])
    with optimizer.at_iterate(), pytest.raises(RuntimeError, match="at_iterate"):
        optimizer.step()


@first_order
def test_a_stepsize_that_collapses_overflows_nothing(method):
    model = network(torch.float32)
    optimizer = method(model.parameters())
    assert fit(model, optimizer, 400, torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)).isfinite().all()


@first_order
def test_the_fused_kernel_is_the_default(method, monkeypatch, pytestconfig):
    calls = []
    for name in ("_fused_sgd_", "_fused_adam_", "_fused_adamw_"):
        kernel = getattr(torch, name)
        monkeypatch.setattr(torch, name, lambda *a, kernel=kernel, **k: calls.append(kernel(*a, **k)))
    model = network(torch.float32)
    optimizer = method(model.parameters())
    scheduler = nnopt.HarmonicLR(optimizer, 10)
    fit(model, optimizer, 4, scheduler)
    calls.clear()
    fit(model, optimizer, 10, scheduler)
    assert len(calls) == (0 if pytestconfig.getoption("--without-private-kernels") else 10)


@first_order
def test_the_result_is_the_same_without_the_private_kernels(method, monkeypatch):
    model, reference = network(), network()
    expected = fit(reference, method(reference.parameters()), 6)
    for name in dir(torch):
        if name.startswith(("_fused_", "_foreach_")):
            monkeypatch.delattr(torch, name)
    same(fit(model, method(model.parameters()), 6), expected)
