"""Scientific models that are not point-wise perceptrons, and two hard equations, in float64.

Each error is the relative L2 error on fresh points, or for an operator on fresh functions.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from nnopt.runner.problems.physics import derivatives, divergence, random_points, tanh_network

_SQUARE = (-1, -1), (1, 1)
_VISCOSITY = 0.1
_linspace = partial(torch.linspace, dtype=torch.float64)


class Fit(NamedTuple):
    model: nn.Module
    loss: Callable[[], Tensor]
    predict: Callable[[], Tensor]
    exact: Tensor

    @torch.no_grad()
    def error(self) -> float:
        return ((self.predict().view_as(self.exact) - self.exact).norm() / self.exact.norm()).item()


def _circle(count: int) -> Tensor:
    """Equally spaced points of the period from −1 to 1."""
    return _linspace(-1, 1, count + 1)[:-1]


# Operators


def _burgers_flows(count: int, times: Tensor, points: int = 32) -> Tensor:
    """Burgers' flows from random starts, as (flows, times, points), by the transformation of Cole and Hopf."""
    fine, modes = _circle(8 * points), torch.arange(1, 4)[:, None]
    phases = math.pi * modes * fine + 2 * math.pi * torch.rand(count, 3, 1, dtype=torch.float64)
    potential = (0.15 * torch.rand(count, 3, 1, dtype=torch.float64) * phases.cos() / modes**2).sum(1)
    waves = math.pi * torch.arange(len(fine) // 2 + 1, dtype=torch.float64)
    heat = torch.fft.rfft(torch.exp(potential / (2 * _VISCOSITY)))[:, None]
    heat = heat * torch.exp(-_VISCOSITY * times[:, None] * waves**2)
    return (-2 * _VISCOSITY * torch.fft.irfft(1j * waves * heat) / torch.fft.irfft(heat))[..., ::8]


class _BranchAndTrunk(nn.Module):
    def __init__(self, sensors: int, width: int, rank: int) -> None:
        super().__init__()
        self.branch, self.trunk = (tanh_network(inputs, width, width, rank) for inputs in (sensors, 2))

    def forward(self, functions: Tensor, places: Tensor) -> Tensor:
        return self.branch(functions) @ self.trunk(places).T


def deeponet(functions: int = 400) -> Fit:
    """Burgers' flow from its start: 16,864 weights, 140,800 residuals."""
    model, times = _BranchAndTrunk(32, 64, 48), _linspace(0, 1, 11)
    seen, fresh = _burgers_flows(functions, times), _burgers_flows(100, times)
    places, starts, flows = torch.cartesian_prod(times, _circle(32)), seen[:, 0], seen.flatten(1)
    return Fit(
        model, lambda: F.mse_loss(model(starts, places), flows), lambda: model(fresh[:, 0], places), fresh
    )


def physics_deeponet() -> Fit:
    """Heat from 200 sources, by the equation alone: 10,380 weights, 130,000 residuals."""
    model, waves = _BranchAndTrunk(20, 50, 40), math.pi * torch.arange(1, 5, dtype=torch.float64)[:, None]
    seen, fresh = random_points(300, (-1,) * 4, (1,) * 4).split(200)

    def sources(strengths: Tensor, x: Tensor) -> Tensor:
        return strengths @ torch.sin(waves * x)

    inner, test = random_points(500, (0, 0), (1, 1)), random_points(400, (0, 0), (1, 1))  # (x, t)
    sides = [((0, 0), (1, 0)), ((0, 0), (0, 1)), ((1, 0), (1, 1))]
    edge, sensors = torch.cat([random_points(50, *side) for side in sides]), _linspace(0, 1, 20)
    field, heating = partial(model, sources(seen, sensors)), sources(seen, inner[:, 0])
    along_x, along_t = (unit.expand_as(inner).clone() for unit in torch.eye(2, dtype=torch.float64))

    def slope(places: Tensor) -> Tensor:
        return torch.func.jvp(field, (places,), (along_x,))[1]

    def loss() -> Tensor:
        bend, rate = (
            torch.func.jvp(slope, (inner,), (along_x,))[1],
            torch.func.jvp(field, (inner,), (along_t,))[1],
        )
        return F.mse_loss(rate - _VISCOSITY * bend, heating) + field(edge).square().mean()

    decay = _VISCOSITY * waves**2
    exact = fresh @ (torch.sin(waves * test[:, 0]) * -torch.expm1(-decay * test[:, 1]) / decay)
    return Fit(model, loss, lambda: model(sources(fresh, sensors), test), exact)


class _SpectralLayer(nn.Module):
    def __init__(self, channels: int, modes: int) -> None:
        super().__init__()
        self.pairs = nn.Parameter(torch.randn(modes, channels, channels, 2) / channels**2)
        self.skip = nn.Linear(channels, channels)

    def forward(self, fields: Tensor) -> Tensor:
        low = torch.fft.rfft(fields, dim=1)[:, : len(self.pairs)]
        turned = torch.einsum("nmi,mio->nmo", low, torch.view_as_complex(self.pairs))
        return F.gelu(torch.fft.irfft(turned, fields.shape[1], dim=1) + self.skip(fields))


def fourier_operator() -> Fit:
    """Burgers' flow at t = 1 from its start: 7,417 weights, 6,400 residuals."""
    model = nn.Sequential(
        nn.Linear(1, 12), *(_SpectralLayer(12, 8) for _ in range(3)), nn.Linear(12, 1)
    ).double()
    seen, fresh = _burgers_flows(300, _linspace(0, 1, 2))[..., None].split(200)
    return Fit(
        model, lambda: F.mse_loss(model(seen[:, 0]), seen[:, 1]), lambda: model(fresh[:, 0]), fresh[:, 1]
    )


# One solution of Poisson's equation, in three ways


def _ripple(points: Tensor) -> Tensor:
    x, y = points.unbind(1)
    return (1 - x**2) * torch.sin(3 * x + 1) * torch.sin(2 * math.pi * y)


def _laplacian(function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    points = points.clone().requires_grad_()
    return divergence(derivatives(function(points), points), points)


def _fit_of_ripple(model: nn.Module, equation: Callable[[], Tensor]) -> Fit:
    edge, fresh = random_points(300, *_SQUARE, on_faces=True), random_points(4000, *_SQUARE)

    def loss() -> Tensor:
        return equation().square().mean() + 100 * model(edge).square().mean()

    return Fit(model, loss, lambda: model(fresh), _ripple(fresh))


class _BumpLayer(nn.Module):
    """Each edge has a function of its own, which is a sum of Gaussian bumps."""

    def __init__(self, inputs: int, outputs: int, bumps: int = 5) -> None:
        super().__init__()
        self.centres = _linspace(-1.5, 1.5, bumps)
        self.heights = nn.Parameter(
            torch.randn(outputs, inputs, bumps, dtype=torch.float64) / inputs**0.5 / 2
        )

    def forward(self, x: Tensor) -> Tensor:
        return torch.einsum("oik,nik->no", self.heights, torch.exp(-((x[..., None] - self.centres) ** 2)))


def kan() -> Fit:
    """A Kolmogorov-Arnold network: 3,240 weights, 1,800 residuals."""
    model = nn.Sequential(_BumpLayer(2, 24), _BumpLayer(24, 24), _BumpLayer(24, 1))
    inner = random_points(1500, *_SQUARE)
    source = _laplacian(_ripple, inner).detach()
    return _fit_of_ripple(model, lambda: _laplacian(model, inner) - source)


def weak_form() -> Fit:
    """Tested with 24 × 24 sines on 50 × 50 of Gauss's nodes: 3,441 weights, 876 residuals."""
    model = tanh_network(2, 40, 40, 40, 1)
    nodes, weights = map(torch.as_tensor, np.polynomial.legendre.leggauss(50))
    grid, waves = (
        torch.cartesian_prod(nodes, nodes),
        math.pi / 2 * torch.arange(1, 25, dtype=torch.float64)[:, None],
    )
    tests, test_slopes = (
        weights * torch.sin(waves * (nodes + 1)),
        weights * waves * torch.cos(waves * (nodes + 1)),
    )

    def stiffness(function: Callable[[Tensor], Tensor]) -> Tensor:
        points = grid.clone().requires_grad_()
        by_x, by_y = derivatives(function(points), points).view(50, 50, 2).unbind(2)
        return test_slopes @ by_x @ tests.T + tests @ by_y @ test_slopes.T

    load = stiffness(_ripple).detach()
    return _fit_of_ripple(model, lambda: stiffness(model) - load)


def stencil() -> Fit:
    """The five-point stencil on 48 × 48 nodes, with the load that makes it exact: 3,441 weights, 2,416 residuals."""
    model, nodes = tanh_network(2, 40, 40, 40, 1), _linspace(-1, 1, 48)
    grid = torch.cartesian_prod(nodes, nodes)

    def differences(values: Tensor) -> Tensor:
        u = values.view(48, 48)
        return (u.diff(2, 0)[:, 1:-1] + u.diff(2, 1)[1:-1]) / (nodes[1] - nodes[0]) ** 2

    load = differences(_ripple(grid))
    return _fit_of_ripple(model, lambda: differences(model(grid)) - load)


# Other structures, and none


def neural_ode() -> Fit:
    """A damped pendulum through 20 steps of the midpoint rule, from 128 starts: 1,218 weights, 5,120 residuals."""
    model, step = tanh_network(2, 32, 32, 2), 0.15

    def pendulum(state: Tensor) -> Tensor:
        return torch.stack([state[:, 1], -state[:, 0].sin() - 0.2 * state[:, 1]], 1)

    def path(field: Callable[[Tensor], Tensor], state: Tensor) -> Tensor:
        return torch.stack(
            [state := state + step * field(state + step / 2 * field(state)) for _ in range(20)]
        )

    seen, fresh = random_points(128, (-2, -1), (2, 1)), random_points(100, (-1.8, -0.9), (1.8, 0.9))
    wanted = path(pendulum, seen)
    return Fit(
        model,
        lambda: F.mse_loss(path(model, seen), wanted),
        lambda: path(model, fresh),
        path(pendulum, fresh),
    )


def batch_norm() -> Fit:
    """A regression whose samples are coupled, judged on those samples: 2,737 weights, 3,000 residuals."""
    layers = [layer for inputs in (2, 48) for layer in (nn.Linear(inputs, 48), nn.BatchNorm1d(48), nn.Tanh())]
    model, points = nn.Sequential(*layers, nn.Linear(48, 1)).double(), random_points(3000, *_SQUARE)
    wanted = _ripple(points)
    return Fit(model, lambda: F.mse_loss(model(points)[:, 0], wanted), lambda: model(points), wanted)


# Equations on which a network tends to settle for a flat solution


def _periodic_fit(
    model: nn.Module,
    equation: Callable[[Tensor, Tensor], Tensor],
    exact: Tensor,
    first: Callable[[Tensor], Tensor],
    more_points: Tensor | None = None,
) -> Fit:
    """``exact`` is on equally spaced times and places, for 0 ≤ t ≤ 1 and −1 ≤ x < 1."""
    inner, start = random_points(4000, (0, -1), (1, 1)), random_points(300, (0, -1), (0, 1))  # (t, x)
    if more_points is not None:
        inner = torch.cat([inner, more_points])
        start = torch.cat([start, more_points[::20] * more_points.new_tensor([0, 1])])
    left = random_points(100, (0, -1), (1, -1))
    ends = torch.cat([left, left.abs()])
    grid = torch.cartesian_prod(_linspace(0, 1, len(exact)), _circle(exact.shape[1]))

    def loss() -> Tensor:
        points, at_ends = inner.clone().requires_grad_(), ends.clone().requires_grad_()
        values = model(at_ends)
        jumps = torch.sub(*torch.cat([values, derivatives(values, at_ends)[:, 1:]], 1).chunk(2))
        residuals = equation(model(points)[:, 0], points), model(start)[:, 0] - first(start[:, 1]), jumps
        return sum(each.square().mean() for each in residuals)

    return Fit(model, loss, lambda: model(grid), exact)


def allen_cahn(more_points: Tensor | None = None) -> Fit:
    """uₜ = 10⁻⁴uₓₓ + 5u − 5u³: 8,577 weights, 4,500 residuals. The reference is by Strang's splitting."""
    diffusion, step, x = 1e-4, 2e-4, _circle(2048)

    def first(x: Tensor) -> Tensor:
        return x**2 * torch.cos(math.pi * x)

    def react(u: Tensor) -> Tensor:
        """The exact flow of the reaction, for half a step."""
        return u / (u**2 + (1 - u**2) * math.exp(-5 * step)).sqrt()

    damping = torch.exp(-diffusion * step * (math.pi * torch.arange(1025, dtype=torch.float64)) ** 2)
    states = [first(x)]
    for _ in range(round(1 / step)):
        states.append(react(torch.fft.irfft(damping * torch.fft.rfft(react(states[-1])))))

    def equation(u: Tensor, points: Tensor) -> Tensor:
        by_t, by_x = derivatives(u, points).unbind(1)
        return by_t - diffusion * derivatives(by_x, points)[:, 1] - 5 * u * (1 - u**2)

    return _periodic_fit(
        tanh_network(2, 64, 64, 64, 1), equation, torch.stack(states[::250])[:, ::8], first, more_points
    )


def allen_cahn_in_full() -> Fit:
    """With 16,000 inner points. The start has a kink where the period closes, so 2,000 of them crowd there."""
    times, sides = random_points(2000, (0, -1), (0.3, 1)).unbind(1)
    at_kink = torch.stack([times, sides.sign() * (1 - 0.05 * sides**2)], 1)
    return allen_cahn(torch.cat([random_points(10_000, (0, -1), (1, 1)), at_kink]))


def convection() -> Fit:
    """A sine that goes round its period 6.4 times: 7,851 weights, 4,500 residuals."""
    speed = 40 / math.pi

    def first(x: Tensor) -> Tensor:
        return torch.sin(math.pi * x)

    def equation(u: Tensor, points: Tensor) -> Tensor:
        by_t, by_x = derivatives(u, points).unbind(1)
        return by_t + speed * by_x

    exact = first(_circle(64) - speed * _linspace(0, 1, 61)[:, None])
    return _periodic_fit(tanh_network(2, 50, 50, 50, 50, 1), equation, exact, first)


_STRUCTURES = deeponet, physics_deeponet, fourier_operator, kan, weak_form, stencil, neural_ode, batch_norm
PROBLEMS = {make.__name__: make for make in (*_STRUCTURES, allen_cahn, convection)}
