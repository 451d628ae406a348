"""The table of all optimizers and what they support. The contract tests run over it."""

import inspect
from dataclasses import dataclass, field

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import nnopt


@dataclass
class Method:
    cls: type
    options: dict = field(default_factory=dict)
    label: str = ""
    closure: bool = False
    sparse: bool = False
    stochastic: bool = False
    least_squares: bool = False
    is_sketched: bool = False
    """Its random numbers follow the chunks and the ranks, so its iterates do too."""
    slow: bool = False
    """Needs thousands of iterations on Rosenbrock's function."""
    twin: type | None = None

    def __call__(self, params, **options):
        return self.cls(params, **self.options | options)

    @property
    def is_second_order(self):
        return self.least_squares or "Newton" in self.name or "hessian" in self.name

    @property
    def is_first_order(self):
        return not self.closure and not self.stochastic

    @property
    def name(self):
        return self.cls.__name__ + self.label


class StochasticLBFGSWithoutClosure(nnopt.StochasticLBFGS):
    """Whatever a test passes to it, it runs the ordinary loop."""

    def step(self, closure=None):
        with torch.enable_grad():
            loss = closure and closure()
        inspect.unwrap(nnopt.StochasticLBFGS.step)(self)  # so that hooks run once
        return loss


METHODS = [
    Method(nnopt.IncrementalGradient, {"lr": 0.05}, sparse=True),
    Method(
        nnopt.IncrementalGradient, {"lr": 0.05, "momentum": 0.5, "cycle_length": 4}, "-cycles", sparse=True
    ),
    Method(nnopt.Momentum, {"lr": 0.02, "momentum": 0.9}, sparse=True, twin=torch.optim.SGD),
    Method(nnopt.HeavyBall, {"lr": 0.02}, sparse=True),
    Method(nnopt.Nesterov, {"lr": 0.02}, sparse=True),
    Method(nnopt.Nesterov, {"lr": 0.02, "momentum_schedule": "optimal"}, "-optimal", sparse=True),
    Method(nnopt.Adam, {"lr": 0.02}, twin=torch.optim.Adam),
    Method(nnopt.AdamW, {"lr": 0.02, "amsgrad": True}, twin=torch.optim.AdamW),
    Method(nnopt.LBFGS, {"max_iter": 1, "history_size": 5}, closure=True, sparse=True),
    Method(nnopt.StochasticLBFGS, closure=True, sparse=True, stochastic=True),
    Method(StochasticLBFGSWithoutClosure, sparse=True, stochastic=True),
    Method(nnopt.GaussNewton, closure=True, sparse=True, least_squares=True),
    Method(nnopt.LevenbergMarquardt, closure=True, sparse=True, least_squares=True),
    Method(
        nnopt.LevenbergMarquardt,
        {"solver": "cg", "max_cg_iter": 4},
        "-cg",
        closure=True,
        sparse=True,
        least_squares=True,
    ),
    Method(
        nnopt.LevenbergMarquardt,
        {"solver": "sketch"},
        "-sketch",
        closure=True,
        sparse=True,
        least_squares=True,
        is_sketched=True,
    ),
    Method(nnopt.BFGS, closure=True, sparse=True),
    Method(nnopt.SteepestDescent, closure=True, sparse=True, slow=True),
    Method(nnopt.SteepestDescent, {"scaling": "hessian"}, "-hessian", closure=True, sparse=True, slow=True),
    Method(nnopt.ConjugateGradient, closure=True, sparse=True),
    Method(nnopt.ConjugateGradient, {"rule": "partan"}, "-partan", closure=True, sparse=True),
    Method(nnopt.CoordinateDescent, closure=True, sparse=True, slow=True),
    Method(nnopt.Newton, closure=True, sparse=True),
    Method(nnopt.Newton, {"solver": "cg", "max_cg_iter": 4}, "-cg", closure=True, sparse=True),
    Method(nnopt.Newton, {"hessian_interval": 3}, "-kept", closure=True, sparse=True),
    Method(nnopt.TrustRegionNewton, closure=True, sparse=True),
    Method(nnopt.TrustRegionNewton, {"solver": "cg", "max_cg_iter": 4}, "-cg", closure=True, sparse=True),
    Method(nnopt.ActiveSet, closure=True, sparse=True),
]


def over(condition=lambda method: True):
    return pytest.mark.parametrize("method", [*filter(condition, METHODS)], ids=lambda method: method.name)


every_method = over()
first_order = over(lambda method: method.is_first_order)


def default_device():
    """Weights and data are drawn on the CPU and moved here, so that they are the same on every device."""
    return torch.empty(0).device


def network(dtype=torch.float64, seed=0):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(3, 4, device="cpu"), nn.Tanh(), nn.Linear(4, 2, device="cpu"))
    return model.to(default_device(), dtype)


def data(dtype=torch.float64, size=40):
    x = torch.randn(size, 3, generator=torch.Generator().manual_seed(1), dtype=torch.float64, device="cpu")
    x = x.to(default_device())
    return x.to(dtype), torch.stack([x[:, 0].sin() * x[:, 1], x[:, 2].cos()], 1).to(dtype)


def closure_of(optimizer, loss):
    """torch's form of closure, around a function that computes the loss."""

    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    return closure


def descend(optimizer, loss, steps, scheduler=None):
    for _ in range(steps):
        optimizer.step(closure_of(optimizer, loss))
        if scheduler is not None:
            scheduler.step()


def mse(model):
    x, y = data(next(model.parameters()).dtype)
    return lambda: F.mse_loss(model(x), y)


def fit(model, optimizer, steps, scheduler=None):
    descend(optimizer, mse(model), steps, scheduler)
    return flat(model.parameters())


def flat(params):
    return torch.cat([p.detach().reshape(-1) for p in params])


def variable(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def same(a, b, tolerance=1e-9):
    torch.testing.assert_close(a, b, rtol=tolerance, atol=tolerance)
