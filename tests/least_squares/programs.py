"""Random programs of each kind of structure. Each is drawn from a seed, and gives its parameters and its residuals."""

import random

import torch
import torch.nn.functional as F
from torch import nn

from tests.methods import default_device

F64 = torch.float64


def constant(*shape):
    return torch.randn(shape, dtype=F64, device="cpu").to(default_device())


def network(draw, inputs, outputs):
    """It has enough weights that a look for structure pays."""
    width, activation = draw.randint(8, 10), draw.choice([nn.Tanh, nn.SiLU, nn.Softplus])
    with torch.device("cpu"):
        layers = (
            nn.Linear(inputs, width),
            activation(),
            nn.Linear(width, 8),
            activation(),
            nn.Linear(8, outputs),
        )
    return nn.Sequential(*layers).to(default_device(), F64)


def slope(function, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(function(x).sum(), x, create_graph=True)[0]


def with_constants(draw, modules, forward):
    """Half of the programs also have two physical constants."""
    params = [param for module in modules for param in module.parameters()]
    if draw.random() < 0.5:
        return params, forward
    constants = constant(2).requires_grad_()
    return [*params, constants], lambda: constants[0].exp() * forward() + constants[1] ** 2


def mixed(draw):
    samples = draw.randint(40, 45)
    net, x, matrix = network(draw, 2, 2), constant(samples, 2), constant(samples, samples) / 5
    picks = torch.randint(samples, (samples,), device="cpu").to(default_device())
    field = draw.choice([lambda: net(x), lambda: slope(net, x), lambda: net(x) * slope(net, x).sin()])
    mixings = [
        lambda u: matrix @ u,
        lambda u: u.roll(1, 0) - 2 * u,
        lambda u: u.cumsum(0) / 5,
        lambda u: u * u.mean(0),
        lambda u: torch.fft.irfft(1j * torch.fft.rfft(u, dim=0), samples, dim=0),
        lambda u: F.conv1d(u.T[None], matrix[:4, :3].view(2, 2, 3), padding=1)[0].T,
        lambda u: u.index_add(0, picks, u.tanh()),
        lambda u: u + (matrix * (matrix > 0.3)).to_sparse() @ u,
        lambda u: torch.linalg.solve(matrix + 3 * torch.eye(samples), u),
    ]
    first, second = draw.choice(mixings), draw.choice([*mixings, torch.sin, torch.square])
    has_skip = draw.random() < 0.5

    def forward():
        u = field()
        return second(first(u)) + u.tanh() if has_skip else second(first(u))

    return with_constants(draw, [net], forward)


def products(draw):
    axes = draw.randint(2, 3)
    sizes = [draw.randint(3, 5) for _ in range(axes)]
    nets, inputs = [network(draw, 2, 3) for _ in sizes], [constant(size, 2) for size in sizes]
    formula = {2: "ak,bk->ab", 3: "ak,bk,ck->abc"}[axes]
    has_derivative, outer = draw.random() < 0.5, draw.choice([torch.sin, torch.square, torch.clone])
    rows = draw.choice([slice(None), slice(1, None)])

    def forward():
        factors = [net(x) for net, x in zip(nets, inputs)]
        grid = outer(torch.einsum(formula, *factors))
        if has_derivative:
            along = torch.func.jvp(nets[-1], (inputs[-1],), (torch.ones_like(inputs[-1]),))[1]
            grid = grid + torch.einsum(formula, *factors[:-1], along)
        return grid[:, rows].sin()

    return with_constants(draw, nets, forward)


def contractions(draw):
    """Each layer takes (samples, 4 channels, 6 places) to the same shape."""

    def spectral(x, w):
        return torch.fft.irfft(
            torch.einsum("nik,iok->nok", torch.fft.rfft(x)[..., :3], torch.view_as_complex(w)), 6
        )

    layers = [
        ((4, 4, 3), lambda x, w: torch.einsum("nipd,iod->nop", torch.stack([x, x**2, x.cos()], 3), w)),
        ((4, 4, 3, 2), spectral),
        ((4, 6, 6), lambda x, w: torch.einsum("ncp,cpq->ncq", x, w)),
        ((6, 6), lambda x, w: x @ w),
        ((4, 4), lambda x, w: w @ x),
        ((4, 6), lambda x, w: torch.fft.irfft(torch.fft.rfft(x) * torch.fft.rfft(w))),
        ((4, 4, 2), lambda x, w: torch.fft.irfft(torch.fft.rfft(x) * torch.view_as_complex(w))),
    ]
    chosen, x = [layers[0], *draw.choices(layers, k=2)], constant(draw.randint(5, 9), 4, 6)
    draw.shuffle(chosen)
    weights = nn.ParameterList(constant(*shape) / 3 for shape, _ in chosen)

    def forward():
        state = x
        for (_, layer), weight in zip(chosen, weights):
            state = layer(state, weight).tanh()
        return state.mean(1)[:, :2]

    return list(weights), forward


def unrolled_states(draw):
    net, start, steps = network(draw, 2, 2), constant(draw.randint(4, 6), 2), draw.randint(8, 10)
    has_midpoint = draw.random() < 0.5

    def states():
        path = [start]
        for _ in range(steps):
            y = path[-1]
            path.append(y + 0.3 * net(y + 0.15 * net(y) if has_midpoint else y))
        return path[1:]

    return net, states


def unrolled(draw):
    net, states = unrolled_states(draw)

    def stored():
        path = states()
        result = path[0].new_zeros(len(path), *path[0].shape)
        for step, state in enumerate(path):
            result[step] = state
        return result

    joins = [
        lambda: torch.stack(states()),
        lambda: torch.stack(states(), 1),
        lambda: torch.cat(states(), 1),
        stored,
    ]
    return with_constants(draw, [net], draw.choice(joins))


KINDS = {kind.__name__: kind for kind in (mixed, products, contractions, unrolled)}


def program(kind, seed):
    torch.manual_seed(seed)
    return KINDS[kind](random.Random(seed))
