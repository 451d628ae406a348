"""Losses whose terms differ in scale."""

import torch
from torch import nn

from nnopt.runner.problems.physics import derivatives, tanh_network


def mean_squares(*residuals):
    return sum(residual.square().mean() for residual in residuals)


class Conflict(nn.Module):
    """A sum of waves that is to solve u″ = 50 and to match eˣ, which none does. Its minimum has a closed form."""

    def __init__(self, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.sines, self.cosines = (nn.Linear(5, 1, bias=False, dtype=torch.float64) for _ in range(2))
        self.x, self.orders = torch.rand(80, 1, dtype=torch.float64), 3 * torch.arange(1.0, 6).double()

    def forward(self, x):
        return self.sines((self.orders * x).sin()) + self.cosines((self.orders * x).cos())

    def loss(self, rows=slice(None), data_weight=3):
        x = self.x[rows].clone().requires_grad_()
        equation = derivatives(derivatives(self(x), x), x) - 50
        return mean_squares(equation) + data_weight * mean_squares(self(self.x[rows]) - self.x[rows].exp())

    def minimum(self, data_weight=3, weight_decay=0):
        waves = torch.cat([(self.orders * self.x).sin(), (self.orders * self.x).cos()], 1)
        bends = -self.orders.repeat(2).square() * waves
        matrix = bends.T @ bends + data_weight * waves.T @ waves
        matrix += len(self.x) * weight_decay / 2 * torch.eye(10, dtype=torch.float64)
        return torch.linalg.solve(matrix, 50 * bends.sum(0) + data_weight * waves.T @ self.x[:, 0].exp())


class Wire(nn.Module):
    """u″ = f on a length of a millimetre. The equation's rows are a million times as long as those of its ends."""

    LENGTH = 1e-3

    def __init__(self, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.network = tanh_network(1, 12, 12, 1)
        self.draw()

    def draw(self):
        self.x = self.LENGTH * torch.rand(60, 1, dtype=torch.float64)

    def forward(self, x):
        return self.network(x / self.LENGTH)

    def solution(self, x):
        return 1 + torch.sin(4 * x / self.LENGTH)

    def terms(self, rows=slice(None)):
        x, ends = self.x[rows].clone().requires_grad_(), self.x.new_tensor([[0], [self.LENGTH]])
        source = (4 / self.LENGTH) ** 2 * (1 - self.solution(self.x[rows]))
        return derivatives(derivatives(self(x), x), x) - source, self(ends) - self.solution(ends)

    def loss(self, rows=slice(None)):
        return mean_squares(*self.terms(rows))

    def error(self):
        x = torch.linspace(0, self.LENGTH, 200, dtype=torch.float64)[:, None]
        return (self(x) - self.solution(x)).abs().max().item()
