"""What a closure does to its gradients is honoured, or refused before a weight moves."""

import copy
from contextlib import contextmanager, nullcontext

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import nnopt
from tests.least_squares.test_random_closures import NumpyBump
from tests.methods import closure_of, data, descend, fit, flat, mse, network, over, same, variable

X, Y = data()
MASK = torch.eye(4, 3, dtype=torch.float64)
closure_methods = over(lambda method: method.closure)
least_squares = over(lambda method: method.least_squares)


@contextmanager
def refused(model, message):
    before = flat(model.parameters())
    with pytest.raises(ValueError, match=message):
        yield
    assert torch.equal(flat(model.parameters()), before)


def honoured_or_refused(method, model, message):
    return refused(model, message) if method.is_second_order else nullcontext()


@closure_methods
def test_weights_that_a_hook_masks_stay_put_under_weight_decay(method):
    model = network()
    weight, before = model[0].weight, model[0].weight.detach().clone()
    weight.register_hook(lambda grad: grad * MASK)
    descend(method(model.parameters()), lambda: mse(model)() + 0.1 * weight.square().sum(), 4)
    same(weight.detach()[MASK == 0], before[MASK == 0], 1e-12)
    assert not torch.equal(flat(model.parameters()), flat(network().parameters()))


EDITS = {
    "in place": lambda param: param.grad.mul_(MASK),
    "through data": lambda param: param.grad.data.mul_(MASK),
    "replaced": lambda param: setattr(param, "grad", param.grad * MASK),
    "dropped": lambda param: setattr(param, "grad", None),
}


@over(lambda method: method.closure and "hessian_interval" not in method.options)
@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("first_step", [0, 2])
def test_an_edit_of_grad_is_honoured_or_refused_whenever_it_begins(method, edit, first_step):
    model, steps = network(), []
    optimizer, weight = method(model.parameters()), model[0].weight

    def closure():
        closure_of(optimizer, mse(model))()
        if len(steps) >= first_step:
            EDITS[edit](weight)

    for _ in range(first_step):
        steps.append(optimizer.step(closure))
    before = weight.detach().clone()
    with honoured_or_refused(method, model, r"edits \.grad"):
        optimizer.step(closure)
    assert first_step or torch.equal(weight[MASK == 0], before[MASK == 0])


@least_squares
@pytest.mark.parametrize("place", ["parameter", "output", "hidden", "after accumulation"])
def test_a_hook_that_distorts_the_gradient_is_refused(method, place):
    model = network()
    if place == "parameter":
        model[0].weight.register_hook(lambda grad: 3 * grad)
    if place == "after accumulation":
        model[0].weight.register_post_accumulate_grad_hook(lambda param: param.grad.add_(1) is None or None)

    def loss():
        hidden = model[:2](X)
        error = model[2](hidden) - Y
        if place == "output":
            error.register_hook(lambda grad: grad * (Y > 0))
        if place == "hidden":
            hidden.register_hook(lambda grad: grad.clamp(-1e-3, 1e-3))
        return error.square().mean()

    with refused(model, "hook|backward pass"):
        descend(method(model.parameters()), loss, 1)


@least_squares
def test_a_hook_that_only_looks_changes_nothing(method):
    model, reference, seen = network(), network(), []

    def loss():
        outputs = model(X)
        outputs.register_hook(seen.append)
        return F.mse_loss(outputs, Y)

    descend(method(model.parameters()), loss, 3)
    same(flat(model.parameters()), fit(reference, method(reference.parameters()), 3))
    assert seen


@closure_methods
def test_parameters_that_inputs_leaves_out_stay_put(method):
    model = network()
    with honoured_or_refused(method, model, "inputs"):
        method(model.parameters()).step(lambda: mse(model)().backward(inputs=[*model[2].parameters()]))
    assert torch.equal(model[0].weight, network()[0].weight)


@closure_methods
@pytest.mark.parametrize("clear", ["none", "zeros", "data"])
def test_a_backward_that_is_cleared_again_is_no_part_of_the_loss(method, clear):
    model, reference = network(), network()
    optimizer = method(model.parameters())

    def closure():
        model(X).square().mean().backward()
        if clear == "data":
            for param in model.parameters():
                param.grad.data.zero_()
        else:
            optimizer.zero_grad(set_to_none=clear == "none")
        mse(model)().backward()

    with honoured_or_refused(method, model, r"backward\(\) that is no part"):
        for _ in range(3):
            optimizer.step(closure)
        same(flat(model.parameters()), fit(reference, method(reference.parameters()), 3))


@closure_methods
def test_a_backward_for_another_model_is_no_part_of_the_loss(method):
    model, critic, reference = network(), nn.Linear(2, 1).double(), network()
    optimizer = method(model.parameters())

    def closure():
        mse(model)().backward()
        critic(model(X).detach()).square().mean().backward()

    for _ in range(3):
        optimizer.step(closure)
    same(flat(model.parameters()), fit(reference, method(reference.parameters()), 3))
    assert critic.weight.grad.any()


@over(lambda method: method.closure and not method.stochastic)
@pytest.mark.parametrize("part", ["loss", "outputs", "penalty"])
def test_what_was_computed_outside_the_closure_is_refused(method, part):
    model = network()
    outputs, penalty = model(X), model[0].bias.exp().sum()
    loss = F.mse_loss(outputs, Y)
    closures = {
        "loss": lambda: loss,
        "outputs": lambda: F.mse_loss(outputs, Y),
        "penalty": lambda: mse(model)() + penalty,
    }
    with refused(model, "outside the closure"):
        method(model.parameters()).step(closures[part])


@closure_methods
def test_a_view_that_was_made_outside_follows_the_weights(method):
    x = variable(1.0, 2.0)
    view = x[:2]
    descend(method([x]), lambda: (view.sinh() - 0.5).square().sum(), 8 if method.stochastic else 3)
    assert (x.sinh() - 0.5).square().sum() < 10


@closure_methods
def test_a_scalar_in_no_group_gets_one_warning_at_the_users_line(method):
    model, gain = network(), torch.tensor(2.0, requires_grad=True)
    with pytest.warns(UserWarning, match="no parameter group") as caught:
        descend(method(model.parameters()), lambda: F.mse_loss(gain * model(X), Y), 3)
    assert len(caught) == 1 and "tests" in caught[0].filename


def test_a_gradient_that_the_closure_keeps_or_copies_is_the_true_one():
    model, kept = network(), []
    optimizer, weight = nnopt.LevenbergMarquardt(model.parameters()), model[0].weight

    def closure():
        mse(model)().backward()
        kept.extend([weight.grad] if step == 1 else [copy.deepcopy(weight.grad)] if step == 2 else [])

    for step in range(3):
        expected = torch.autograd.grad(mse(model)(), weight)[0]
        kept.clear()
        optimizer.step(closure)
        if step:
            same(kept[0], expected)


def test_shrinking_one_gradient_is_no_clipping():
    model = network()
    with refused(model, r"edits \.grad"):
        nnopt.LevenbergMarquardt(model.parameters()).step(
            lambda: mse(model)().backward() or model[0].weight.grad.mul_(1e-6)
        )


@pytest.mark.parametrize("cls", [nnopt.LBFGS, nnopt.LevenbergMarquardt])
def test_layer_norm_that_is_spelt_out_can_be_checkpointed(cls):
    model, x = (
        nn.Sequential(nn.Linear(3, 5), nn.LayerNorm(5), nn.Linear(5, 2)).double(),
        X.clone().requires_grad_(),
    )
    optimizer = cls(model.parameters(), max_iter=3)
    assert (
        optimizer.step(lambda: F.mse_loss(checkpoint(model, x, use_reentrant=False), Y))
        > optimizer.stats["loss"]
    )


def test_newton_refuses_a_backward_that_leaves_the_graph():
    model = network()
    with refused(model, "differences"):
        nnopt.Newton(model.parameters()).step(lambda: F.mse_loss(NumpyBump.apply(model(X)), Y))


def test_a_nan_in_a_dropped_row_does_not_hide_that_rows_are_coupled():
    padded, ends = torch.cat([X, X.new_full((1, 3), torch.nan)]), []
    for inputs in (X, padded):
        layer = network()[0]
        optimizer = nnopt.LevenbergMarquardt(layer.parameters())
        optimizer.step(lambda layer=layer, inputs=inputs: layer(inputs).tanh().cumsum(0)[: len(X)] - 1)
        ends.append(flat(layer.parameters()))
    same(ends[1], flat(network()[0].parameters()) if optimizer.status == "non_finite" else ends[0])


@over(lambda method: method.closure and not method.stochastic)
def test_layer_norm_under_a_second_derivative_has_the_gradient_of_finite_differences(method):
    model = nn.Sequential(nn.Linear(3, 5), nn.LayerNorm(5), nn.Tanh(), nn.Linear(5, 1)).double()
    weight = model[0].weight

    def loss():
        x = X.clone().requires_grad_()
        slope = torch.autograd.grad(model(x).sum(), x, create_graph=True)[0]
        return torch.autograd.grad(slope[:, 0].sum(), x, create_graph=True)[0].square().mean()

    values = []
    for change in (1e-6, -2e-6, 1e-6):
        weight.data[0, 0] += change
        values.append(loss().item())
    method(model.parameters(), lr=0).step(loss)
    assert weight.grad[0, 0].item() == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-6)
    assert torch.layer_norm.__module__ == "torch"


def test_the_closure_has_the_users_precision_and_the_method_has_the_full_one(monkeypatch):
    model, seen = network(torch.float32), {"closure": set(), "method": set()}
    factor = torch.linalg.cholesky_ex

    def note(place):
        seen[place].add((torch.get_float32_matmul_precision(), torch.is_autocast_enabled("cpu")))

    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda *a, **k: note("method") or factor(*a, **k))
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu", torch.bfloat16):
            descend(nnopt.LevenbergMarquardt(model.parameters()), lambda: note("closure") or mse(model)(), 2)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {"closure": {("medium", True)}, "method": {("highest", False)}}


@pytest.mark.parametrize("weights", [2, 60])
def test_the_matrix_free_solve_scales_by_columns(weights):
    a = torch.randn(300, weights, dtype=torch.float64) * torch.logspace(0, 4, weights)
    y, x = (
        a @ torch.logspace(0, -4, weights).double(),
        torch.zeros(weights, dtype=torch.float64, requires_grad=True),
    )
    nnopt.LevenbergMarquardt([x], scaling="jacobian", solver="cg").step(lambda: a @ x - y)
    expected = torch.linalg.solve(a.T @ a + a.square().sum(0).diag(), a.T @ y)
    assert (x / expected - 1).abs().median() < (1e-6 if weights == 2 else 0.25)


def test_adam_counts_on_after_its_state_is_offloaded():
    ends = []
    for cls in (nnopt.Adam, torch.optim.Adam):
        model = network()
        optimizer = cls(model.parameters(), lr=0.1)
        for _ in range(5):
            fit(model, optimizer, 1)
            for tensor in (each for state in optimizer.state.values() for each in state.values()):
                tensor.data = tensor.data.clone()
        ends.append(flat(model.parameters()))
    same(*ends)


@pytest.mark.parametrize("buffer", [torch.eye(3).to_sparse(), torch.ones(1).expand(3)])
def test_frozen_statistics_passes_over_a_constant_buffer(buffer):
    model = nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 2)).double()
    model.register_buffer("constant", buffer)
    with nnopt.frozen_statistics(model):
        nnopt.LBFGS(model.parameters(), max_iter=3).step(mse(model))
    same(model[0].running_mean, 0.1 * X.mean(0))
