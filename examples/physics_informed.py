"""A physics-informed network for −Δu = f on the unit square, with u = 0 on its edge."""

import torch
from race import flags, new_figure, save, show_curves, train
from torch import Tensor, nn

import nnopt

options = flags(seconds=10)
torch.manual_seed(0)
inner = torch.rand(500, 2, dtype=torch.float64)
along = torch.linspace(0, 1, 40, dtype=torch.float64)
edge = torch.cartesian_prod(along, along[[0, -1]])
edge, grid = torch.cat([edge, edge.flip(1)]), torch.cartesian_prod(along, along)


def solution(x: Tensor) -> Tensor:
    return torch.sin(torch.pi * x[:, :1]) * torch.sin(2 * torch.pi * x[:, 1:])


def gradient(u: Tensor, x: Tensor) -> Tensor:
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def loss() -> Tensor:
    x = inner.clone().requires_grad_()
    slopes = gradient(model(x), x)
    laplacian = gradient(slopes[:, 0], x)[:, :1] + gradient(slopes[:, 1], x)[:, 1:]
    equation = laplacian / (5 * torch.pi**2) + solution(inner)
    return equation.square().mean() + model(edge).square().mean()


@torch.no_grad()
def error() -> float:
    return ((model(grid) - solution(grid)).norm() / solution(grid).norm()).item()


OPTIMIZERS = {
    "torch.optim.LBFGS": lambda params: torch.optim.LBFGS(
        params, line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0
    ),
    "nnopt.LevenbergMarquardt": nnopt.LevenbergMarquardt,
}

curves = {}
for name, make in OPTIMIZERS.items():
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(2, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)
    ).double()
    curves[name] = train(make(model.parameters()), loss, error, options.seconds)

figure, (left, right) = new_figure(2)
image = left.imshow(model(grid).detach().view(len(along), -1).T, "RdBu", origin="lower", extent=(0, 1, 0, 1))
figure.colorbar(image, label="the network's u")
show_curves(right, curves, "relative error")
save(figure, options.out / "physics_informed.png")
