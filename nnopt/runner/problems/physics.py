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
