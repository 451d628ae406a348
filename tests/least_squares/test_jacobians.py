"""The layer-wise path and the general one against a dense reference."""

from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils.parametrizations import weight_norm
from torch.utils.checkpoint import checkpoint

import nnopt
from nnopt.core.memory import DEFAULT_BUDGET
from nnopt.least_squares.jacobian import blocks, interface, layerwise
from nnopt.least_squares.jacobian import convolution as patches
from tests.least_squares.support import (
    SOLVERS,
    check_sketch,
    check_step,
    plain_step,
    reference_step,
    target_loss,
)
from tests.methods import same


class Net(nn.Module):
    def __init__(self, forward, *layers):
        super().__init__()
        self.layers, self.function = nn.ModuleList(layers), forward

    def forward(self, x):
        return self.function(x, *self.layers)


class NumpySine(torch.autograd.Function):
    """Neither vmap nor a second derivative works through it."""

    @staticmethod
    def forward(ctx, x):
        ctx.slope = np.cos(x.detach().numpy())
        return torch.from_numpy(np.sin(x.detach().numpy()))

    @staticmethod
    def backward(ctx, grad):
        return torch.from_numpy(grad.detach().numpy() * ctx.slope)


def two(forward):
    return Net(forward, nn.Linear(3, 4), nn.Linear(4, 2))


def wide(first_layer, wrap=lambda layer: layer):
    """Wide enough that a harder look for the layer-wise path pays."""
    return Net(lambda x, a, b: b(first_layer(x, a).tanh()), wrap(nn.Linear(3, 20)), nn.Linear(20, 2))


def slope(x, net):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(net(x).sum(), x, create_graph=True)[0]


def laplacian(x, a, b):
    x = x.clone().requires_grad_()
    u = b(a(x).tanh())[:, :1]
    slopes = torch.autograd.grad(u.sum(), x, create_graph=True)[0]
    return torch.autograd.grad(slopes[:, 0].sum(), x, create_graph=True)[0][:, :1] + u * slopes[:, 1:2]


def swap_two_rows(z):
    return torch.cat([z[-1:], z[1:-1], z[:1]]).sin()


def recurrent(x, cell, head):
    state = x.new_zeros(len(x), 4)
    for step in x.unbind(1):
        state = cell(torch.cat([step, state], 1)).tanh()
    return head(state)


def attention(x, qkv, head):
    return head(F.scaled_dot_product_attention(*qkv(x)[:, None].chunk(3, -1))[:, 0])


def convolution(layer, *more):
    return nn.Sequential(layer, *more, nn.Tanh(), nn.Flatten(), nn.LazyLinear(2))


ROWS, SEQUENCES, IMAGES = (30, 3), (6, 5, 3), (5, 2, 6, 7)
# Each model, its input, and whether the fast path takes all of it, some or none.
MODELS = {
    "mlp": (lambda: two(lambda x, a, b: b(a(x).relu_())), ROWS, "all"),
    "one output": (lambda: two(lambda x, a, b: b(a(x).tanh())[:, 0]), ROWS, "all"),
    "flattened": (lambda: two(lambda x, a, b: b(a(x).tanh()).exp().flatten().sin()), ROWS, "all"),
    "by hand": (
        lambda: two(lambda x, a, b: (x @ a.weight.T - a.bias).sin() @ b.weight.t() * b.bias),
        ROWS,
        "all",
    ),
    "samples in columns": (lambda: two(lambda x, a, b: (b.weight @ (a.weight @ x.T).sin()).T), ROWS, "all"),
    "tied": (lambda: two(lambda x, a, b: a(x).tanh() @ a.weight), ROWS, "all"),
    "reused": (lambda: two(lambda x, a, b: b(a(x).tanh()) * b(a(x.cos()))), ROWS, "all"),
    "input derivatives": (lambda: two(laplacian), ROWS, "all"),
    "shuffled at the end": (
        lambda: two(lambda x, a, b: b(a(x).tanh())[torch.arange(30) * 7 % 30]),
        ROWS,
        "all",
    ),
    "sliced": (lambda: two(lambda x, a, b: b(a(x).tanh())[3:20]), ROWS, "all"),
    "layer norm": (
        lambda: nn.Sequential(nn.Linear(3, 4), nn.LayerNorm(4), nn.Linear(4, 2)),
        SEQUENCES,
        "all",
    ),
    "pooled sequence": (lambda: two(lambda x, a, b: b(a(x).tanh().mean(1))), SEQUENCES, "all"),
    "time first": (
        lambda: two(lambda x, a, b: b(a(x.transpose(0, 1).contiguous()).sin().sum(0))),
        SEQUENCES,
        "all",
    ),
    "recurrent": (lambda: Net(recurrent, nn.Linear(7, 4), nn.Linear(4, 2)), SEQUENCES, "all"),
    "attention": (lambda: Net(attention, nn.Linear(3, 6), nn.Linear(2, 2)), SEQUENCES, "all"),
    "transformer": (
        lambda: Net(lambda x, t: t(x).mean(1), nn.TransformerEncoderLayer(3, 1, 4, 0, batch_first=True)),
        SEQUENCES,
        "all",
    ),
    "embedding": (
        lambda: Net(lambda x, e: e((x > 0).long() + (x > 1)).sin().sum(1), nn.Embedding(3, 2, 0)),
        ROWS,
        "all",
    ),
    "conv2d": (lambda: convolution(nn.Conv2d(2, 3, 3, padding=1), nn.MaxPool2d(2)), IMAGES, "all"),
    "conv2d, all options": (
        lambda: convolution(nn.Conv2d(2, 4, (2, 3), (2, 1), (0, 2), (1, 2), groups=2)),
        IMAGES,
        "all",
    ),
    "conv2d, reflected": (
        lambda: convolution(nn.Conv2d(2, 1, 3, padding="same", padding_mode="reflect")),
        IMAGES,
        "all",
    ),
    "conv1d": (lambda: convolution(nn.Conv1d(5, 2, 2, bias=False)), SEQUENCES, "all"),
    "conv3d": (lambda: convolution(nn.Conv3d(1, 2, 2)), (4, 1, 3, 3, 4), "all"),
    "image to image": (lambda: Net(lambda x, c: c(c(x).tanh()), nn.Conv2d(2, 2, 3)), IMAGES, "all"),
    "checkpointed": (
        lambda: two(lambda x, a, b: b(checkpoint(lambda x: a(x).tanh(), x, use_reentrant=False))),
        ROWS,
        "all",
    ),
    "transposed conv": (lambda: convolution(nn.ConvTranspose2d(2, 1, 2)), IMAGES, "some"),
    "group norm": (lambda: convolution(nn.Conv2d(2, 2, 3), nn.GroupNorm(1, 2)), IMAGES, "some"),
    "batch norm": (lambda: nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Linear(4, 2)), ROWS, "some"),
    "normalised weight": (lambda: wide(lambda x, a: F.linear(x, F.normalize(a.weight))), ROWS, "all"),
    "weight_norm": (lambda: wide(lambda x, a: a(x), weight_norm), ROWS, "all"),
    "weight_norm by columns": (lambda: wide(lambda x, a: a(x), partial(weight_norm, dim=1)), ROWS, "all"),
    "scaled weight": (lambda: wide(lambda x, a: F.linear(x, 1.5 * a.weight, a.bias)), ROWS, "all"),
    "factorised weight": (
        lambda: wide(lambda x, a: F.linear(x, a.bias.exp()[:, None] * a.weight, a.bias)),
        ROWS,
        "all",
    ),
    "low rank": (lambda: wide(lambda x, a: F.linear(x, a.weight @ a.weight[:3])), ROWS, "all"),
    "a vector as the last layer": (lambda: two(lambda x, a, b: a(x).tanh() @ a.bias), ROWS, "all"),
    "einsum": (lambda: wide(lambda x, a: torch.einsum("ni,oi->no", x, a.weight) + a.bias), ROWS, "all"),
    "divided by a weight": (lambda: wide(lambda x, a: a(x) / (2 + a.bias)), ROWS, "all"),
    "rows, then a column": (lambda: Net(lambda x, net: net(x)[:20, 0], wide(lambda x, a: a(x))), ROWS, "all"),
    "rows picked early": (lambda: wide(lambda x, a: a(x)[torch.arange(0, 30, 2)].sin()), ROWS, "all"),
    "layer norm under a derivative": (
        lambda: Net(slope, nn.Sequential(nn.Linear(3, 20), nn.LayerNorm(20), nn.Tanh(), nn.Linear(20, 1))),
        ROWS,
        "all",
    ),
    "shared branch": (
        lambda: Net(lambda x, a, b: a(x).tanh() @ b(x[:4]).tanh().T, nn.Linear(3, 5), nn.Linear(3, 5)),
        ROWS,
        "all",
    ),
    "centred": (lambda: two(lambda x, a, b: b(a(x) - 1e-8 * a(x).mean(0))), ROWS, "some"),
    "two rows swapped": (lambda: two(lambda x, a, b: b(swap_two_rows(a(x)))), (129, 3), "some"),
    "attention across rows": (
        lambda: two(lambda x, a, b: b((a(x) @ a(x).T).softmax(1) @ a(x))),
        ROWS,
        "some",
    ),
    "softmax across rows": (lambda: two(lambda x, a, b: b(a(x).softmax(-2))), ROWS, "some"),
    "square, transposed": (lambda: two(lambda x, a, b: b(a(x) * a(x).sum(1))), (4, 3), "some"),
    "square, summed": (lambda: two(lambda x, a, b: b(a(x) * a(x).sum(0)[:, None])), (4, 3), "some"),
    "differences of rows": (lambda: Net(lambda x, a: a(x).diff(dim=0).sin(), nn.Linear(3, 1)), ROWS, "none"),
    "gru": (lambda: Net(lambda x, g: g(x)[0], nn.GRU(3, 2, batch_first=True)), SEQUENCES, None),
}


def built(name):
    make, shape, share = MODELS[name]
    model, x = make().double(), torch.randn(shape, dtype=torch.float64)
    model(x)
    return model, x, share


@pytest.mark.parametrize("solver", ["normal", "residual", "cg"])
@pytest.mark.parametrize("name", MODELS)
def test_the_step_is_that_of_the_dense_jacobian(name, solver):
    model, x, share = built(name)
    fast = check_step(model.parameters(), lambda: model(x), target_loss, solver=solver)["fast_path"]
    if solver != "cg" and share:
        assert {0: "none", 1: "all"}.get(fast, "some") == share


@pytest.mark.parametrize("buckets", [7, 500])
@pytest.mark.parametrize("name", MODELS)
def test_a_sketch_is_the_dense_jacobian_times_its_own_hash(name, buckets):
    model, x, _ = built(name)
    check_sketch(model.parameters(), lambda: model(x), buckets)


@pytest.mark.parametrize("solver", ["normal", "qr", "residual"])
@pytest.mark.parametrize("name", ["mlp", "conv2d", "input derivatives", "batch norm", "samples in columns"])
def test_small_tiles_and_a_tight_budget_change_nothing(name, solver, monkeypatch):
    for module in (blocks, layerwise):
        monkeypatch.setattr(module, "TILE_ELEMENTS", 16)
    monkeypatch.setattr(patches, "_PATCH_ELEMENTS", 2000)
    monkeypatch.setattr(interface, "_ROWS_SHARE", DEFAULT_BUDGET // (200 * 8))  # 200 numbers at a time
    model, x, _ = built(name)
    check_step(model.parameters(), lambda: model(x), target_loss, solver=solver)


@pytest.mark.parametrize(("widths", "flipped"), [((16, 17, 1), False), ((19, 16, 2), True)])
def test_the_symmetric_product_of_a_wide_layer(widths, flipped):
    a, b = nn.Linear(*widths[:2]).double(), nn.Linear(*widths[1:]).double()
    a.weight = nn.Parameter(a.weight.detach().T.contiguous()) if flipped else a.weight
    x = torch.randn(330 // widths[2], widths[0], dtype=torch.float64)
    params = [a.bias, a.weight, *b.parameters()]
    forward = lambda: b((x @ a.weight + a.bias if flipped else a(x)).tanh())  # noqa: E731
    check_step(params, forward, target_loss, solver="normal")


def test_code_without_a_second_derivative_takes_the_general_path():
    w, x = torch.randn(3, dtype=torch.float64, requires_grad=True), torch.randn(ROWS, dtype=torch.float64)

    def forward():
        return NumpySine.apply(x @ w.sin()) + x @ w

    assert check_step([w], forward, target_loss)["fast_path"] == 0
    with pytest.raises(ValueError, match="dense solve"):
        nnopt.LevenbergMarquardt([w], solver="cg").step(forward)


def test_rows_that_are_held_do_not_change_with_a_buffer_that_is_filled_again():
    model, x, buffer = (
        two(lambda x, a, b: b(a(x).tanh())).double(),
        torch.randn(8, 3).double(),
        torch.empty(4, 3).double(),
    )
    params = [*model.parameters()]

    def closure():
        for chunk in x.split(4):
            model(buffer.copy_(chunk)).square().sum().backward()

    step = plain_step(params, closure, damping=0.5, solver="residual")[0]
    same(step, reference_step(params, lambda: model(x), lambda z: z.square().sum(), 0.5))


def test_a_float32_lstm_takes_the_fast_path():
    lstm, x = nn.LSTM(3, 2, batch_first=True), torch.randn(SEQUENCES)
    stats = check_step(lstm.parameters(), lambda: lstm(x)[0][:, -1], target_loss, 1e-5)
    assert stats["fast_path"] == 1 and torch.backends.mkldnn.enabled


def test_the_general_path_is_named_once():
    layers = nn.Linear(3, 40), nn.BatchNorm1d(40), nn.Tanh(), nn.Linear(40, 1)
    model, x = nn.Sequential(*layers), torch.randn(ROWS)
    optimizer = nnopt.LevenbergMarquardt(model.parameters())
    with pytest.warns(UserWarning, match=r"off the layer-wise path, because of .*Batch.*LBFGS") as caught:
        for _ in range(3):
            optimizer.step(lambda: target_loss(model(x)))
    assert len(caught) == 1


def test_reentrant_checkpointing_is_refused():
    model, x, _ = built("mlp")
    with pytest.raises(ValueError, match="use_reentrant=False"):
        nnopt.GaussNewton(model.parameters()).step(
            lambda: checkpoint(model, x.requires_grad_(), use_reentrant=True)
        )


@given(
    st.lists(st.integers(1, 5), min_size=2, max_size=4),
    st.integers(1, 9),
    st.booleans(),
    st.sampled_from(SOLVERS),
)
def test_networks_of_any_shape(widths, batch, bias, solver):
    torch.manual_seed(0)
    stack = [nn.Sequential(nn.Linear(a, b, bias), nn.Tanh()) for a, b in zip(widths, widths[1:])]  # noqa: RUF007
    model, x = nn.Sequential(*stack).double(), torch.randn(batch, widths[0], dtype=torch.float64)
    check_step(model.parameters(), lambda: model(x), lambda z: 10 * target_loss(z - 1), solver=solver)
