"""Physics-informed networks: the loss is the residual of a differential equation."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from nnopt.runner.problem import Problem
from nnopt.runner.settings import Settings


def derivatives(u: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(u.sum(), points, create_graph=True)[0]


def divergence(field: Tensor, points: Tensor) -> Tensor:
    terms = [derivatives(field[:, axis], points)[:, axis] for axis in range(points.shape[1])]
    return sum(terms[1:], terms[0])


def relative_error(model: nn.Module, points: Tensor, exact: Tensor) -> Tensor:
    param = next(model.parameters())
    with torch.no_grad():
        return (model(points.to(param)).to(exact).view_as(exact) - exact).norm() / exact.norm()


def tanh_network(*widths: int) -> nn.Sequential:
    """Return a tanh network in float64 with Glorot's initial weights, as is usual for these problems."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        linear = nn.Linear(inputs, outputs, dtype=torch.float64)
        nn.init.xavier_normal_(linear.weight)
        nn.init.zeros_(linear.bias)
        layers += [linear, nn.Tanh()]
    return nn.Sequential(*layers[:-1])


def random_points(count: int, low: Sequence[float], high: Sequence[float], on_faces: bool = False) -> Tensor:
    """Return uniform random points in the box between two corners, or on its faces."""
    shares = torch.rand(count, len(low), dtype=torch.float64)
    if on_faces:
        sides, axes = torch.randint(2, (count, 1)), torch.randint(len(low), (count, 1))
        shares.scatter_(1, axes, sides.to(shares))
    corner = shares.new_tensor(low)
    return corner + shares * (shares.new_tensor(high) - corner)


def _sines(points: Tensor) -> Tensor:
    return torch.sin(math.pi * points[:, 0]) * torch.sin(math.pi * points[:, 1])


def _poisson_loss(model: nn.Module, inner: Tensor, boundary: Tensor) -> Tensor:
    source = 2 * math.pi**2 * _sines(inner)
    slopes = derivatives(model(inner.requires_grad_()), inner)
    laplacian = divergence(slopes, inner)
    return (laplacian + source).square().mean() + model(boundary).square().mean()


def poisson(settings: Settings) -> Problem:
    """−Δu = 2π² sin(πx) sin(πy) on the unit square, with u = 0 on its boundary."""
    model = nn.Sequential(
        nn.Linear(2, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)
    ).double()
    t = torch.arange(50, dtype=torch.float64) / 50
    sides = [(t, 0 * t), (1 + 0 * t, t), (1 - t, 1 + 0 * t), (0 * t, 1 - t)]
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 50, dtype=torch.float64)] * 2)
    return Problem(
        model=model,
        loss=_poisson_loss,
        points=(torch.rand(600, 2, dtype=torch.float64), torch.cat([torch.stack(side, 1) for side in sides])),
        error=lambda model: relative_error(model, grid, _sines(grid)),
        epochs=50,
        options={"incremental": {"lr": 1e-3}, "momentum": {"lr": 1e-3}, "adam": {"lr": 1e-2}},
    )


_VISCOSITY = 0.01 / math.pi


def burgers_loss(model: nn.Module, inner: Tensor, edge: Tensor) -> Tensor:
    u = model(inner.requires_grad_())[:, 0]
    slopes = derivatives(u, inner)
    residual = slopes[:, 1] + u * slopes[:, 0] - _VISCOSITY * derivatives(slopes[:, 0], inner)[:, 0]
    return residual.square().mean() + (model(edge)[:, 0] + torch.sin(math.pi * edge[:, 0])).square().mean()


def burgers_solution(points: Tensor) -> Tensor:
    """Return the exact solution by the Cole-Hopf transformation, whose Gaussian integrals are summed on a fine grid."""
    z = torch.linspace(-12, 12, 961, dtype=torch.float64)
    source = math.pi * (points[:, :1] - (4 * _VISCOSITY * points[:, 1:]).sqrt() * z)
    return -torch.linalg.vecdot(source.sin(), (-source.cos() / (2 * math.pi * _VISCOSITY) - z**2).softmax(1))


def burgers(settings: Settings) -> Problem:
    """uₜ + u·uₓ = (0.01/π)uₓₓ for x in [−1, 1] and t in [0, 1], from u = −sin(πx), with u = 0 at both ends."""
    hidden = [layer for width in (2, 16, 16) for layer in (nn.Linear(width, 16), nn.Tanh())]
    model, inner = nn.Sequential(*hidden, nn.Linear(16, 1)).double(), torch.rand(3000, 2, dtype=torch.float64)
    inner[:, 0] = 2 * inner[:, 0] - 1
    inner[:1000, 0] /= 20  # a third of the points lie where the shock forms
    x, t = torch.linspace(-1, 1, 100, dtype=torch.float64), torch.linspace(0, 1, 50, dtype=torch.float64)
    edge = torch.cat([torch.cartesian_prod(x, t[:1]), torch.cartesian_prod(x[[0, -1]], t)])
    grid = torch.cartesian_prod(torch.linspace(-1, 1, 256, dtype=torch.float64), t[::2])
    exact = burgers_solution(grid)
    return Problem(
        model=model,
        loss=burgers_loss,
        points=(inner, edge),
        error=lambda model: relative_error(model, grid, exact),
        epochs=100,
        options={"incremental": {"lr": 0.03}, "momentum": {"lr": 0.01}, "adam": {"lr": 1e-2}},
    )


_REYNOLDS = 20
_WAKE_DECAY = _REYNOLDS / 2 - math.sqrt(_REYNOLDS**2 / 4 + 4 * math.pi**2)


def kovasznay_solution(points: Tensor) -> Tensor:
    """Return the two velocities and the pressure of the exact solution."""
    wake, phase = torch.exp(_WAKE_DECAY * points[:, 0]), 2 * math.pi * points[:, 1]
    u = 1 - wake * phase.cos()
    v = _WAKE_DECAY / (2 * math.pi) * wake * phase.sin()
    return torch.stack([u, v, (1 - wake**2) / 2], 1)


def _kovasznay_loss(model: nn.Module, inner: Tensor, edge: Tensor) -> Tensor:
    u, v, pressure = model(inner.requires_grad_()).unbind(1)
    du, dv, dp = (derivatives(field, inner) for field in (u, v, pressure))
    x_momentum = u * du[:, 0] + v * du[:, 1] + dp[:, 0] - divergence(du, inner) / _REYNOLDS
    y_momentum = u * dv[:, 0] + v * dv[:, 1] + dp[:, 1] - divergence(dv, inner) / _REYNOLDS
    continuity = du[:, 0] + dv[:, 1]
    boundary = (model(edge) - kovasznay_solution(edge)).unbind(1)
    terms = [residual.square().mean() for residual in (x_momentum, y_momentum, continuity, *boundary)]
    return sum(terms[1:], terms[0])


def kovasznay(settings: Settings) -> Problem:
    """The steady Navier-Stokes equations in the wake of a grid (Kovasznay, 1948): 7,953 weights, 9,000 residuals."""
    model, corners = tanh_network(2, 50, 50, 50, 50, 3), ((-0.5, -0.5), (1.0, 1.5))
    points = random_points(2600, *corners), random_points(400, *corners, on_faces=True)
    fresh = random_points(4000, *corners)
    return Problem(
        model=model,
        loss=_kovasznay_loss,
        points=points,
        error=lambda model: relative_error(model, fresh, kovasznay_solution(fresh)),
        epochs=40,
        optimizers=("adam", "lbfgs", "lm"),
    )
