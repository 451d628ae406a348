"""Physics-informed networks: the loss is the residual of a differential equation."""

import math

import torch
from torch import Tensor, nn

from nnopt.runner.problem import Problem
from nnopt.runner.settings import Settings


def _derivatives(u: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(u.sum(), points, create_graph=True)[0]


def _relative_error(model: nn.Module, points: Tensor, exact: Tensor) -> Tensor:
    param = next(model.parameters())
    with torch.no_grad():
        return (model(points.to(param)).to(exact)[:, 0] - exact).norm() / exact.norm()


def _sines(points: Tensor) -> Tensor:
    return torch.sin(math.pi * points[:, 0]) * torch.sin(math.pi * points[:, 1])


def _poisson_loss(model: nn.Module, inner: Tensor, boundary: Tensor) -> Tensor:
    source = 2 * math.pi**2 * _sines(inner)
    slopes = _derivatives(model(inner.requires_grad_()), inner)
    laplacian = _derivatives(slopes[:, 0], inner)[:, 0] + _derivatives(slopes[:, 1], inner)[:, 1]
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
        error=lambda model: _relative_error(model, grid, _sines(grid)),
        epochs=50,
        options={"incremental": {"lr": 1e-3}, "momentum": {"lr": 1e-3}, "adam": {"lr": 1e-2}},
    )


_VISCOSITY = 0.01 / math.pi


def _burgers_loss(model: nn.Module, inner: Tensor, edge: Tensor) -> Tensor:
    u = model(inner.requires_grad_())[:, 0]
    slopes = _derivatives(u, inner)
    residual = slopes[:, 1] + u * slopes[:, 0] - _VISCOSITY * _derivatives(slopes[:, 0], inner)[:, 0]
    return residual.square().mean() + (model(edge)[:, 0] + torch.sin(math.pi * edge[:, 0])).square().mean()


def burgers_solution(points: Tensor) -> Tensor:
    """By the Cole-Hopf transformation, whose integrals over a Gaussian are summed on a fine grid."""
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
        loss=_burgers_loss,
        points=(inner, edge),
        error=lambda model: _relative_error(model, grid, exact),
        epochs=100,
        options={"incremental": {"lr": 0.03}, "momentum": {"lr": 0.01}, "adam": {"lr": 1e-2}},
    )
