"""What the pairs of stochastic L-BFGS add to its initial matrix on problems with little or no noise."""

import math
import statistics
import time
from collections.abc import Callable

import torch
import torch.nn.functional as F
from timing import mlp
from torch import Tensor, nn

import nnopt

STEPS, SEEDS, SAMPLES = 1000, 3, 1024
ROUNDING = 1e-16  # a lower loss counts as this

Problem = tuple[nn.Module, Callable[[Tensor | slice], Tensor]]


def least_squares() -> Problem:
    """100 correlated columns, whose singular values span two decades."""
    turn = torch.linalg.qr(torch.randn(100, 100)).Q
    x = (torch.randn(SAMPLES, 100) * torch.logspace(0, -2, 100)) @ turn
    model, y = nn.Linear(100, 1), x @ torch.randn(100, 1)
    return model, lambda rows: F.mse_loss(model(x[rows]), y[rows])


def surface() -> Problem:
    model, x = mlp(2, 32, 32, 1), torch.rand(SAMPLES, 2) * 2 - 1
    y = torch.exp(-x[:, :1].square()) * torch.sin(5 * x[:, 1:] + x[:, :1])
    return model, lambda rows: F.mse_loss(model(x[rows]), y[rows])


def oscillator() -> Problem:
    """A physics-informed network for u″ + 2u′ + 100u = 0 on [0, 1], with u(0) = 1 and u′(0) = 0."""
    model, times = mlp(1, 24, 24, 1), torch.rand(SAMPLES, 1)

    def loss(rows: Tensor | slice) -> Tensor:
        t = times[rows].clone().requires_grad_()
        u = 1 + 10 * t.square() * model(4 * t - 2)
        (speed,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        (acceleration,) = torch.autograd.grad(speed.sum(), t, create_graph=True)
        return ((acceleration + 2 * speed) / 100 + u).square().mean()

    return model, loss


def train(
    build: Callable[[], Problem], batch_size: int, has_cosine: bool, **options: int
) -> tuple[float, float]:
    """The last loss on all samples, in geometric mean over the seeds, and the seconds."""
    losses, began = [], time.process_time()
    for seed in range(SEEDS):
        torch.manual_seed(seed)
        model, loss = build()
        optimizer = nnopt.StochasticLBFGS(model.parameters(), **options)
        for step in range(STEPS):
            optimizer.param_groups[0]["lr"] = (1 + math.cos(math.pi * step / STEPS)) / 2 if has_cosine else 1
            optimizer.zero_grad()
            loss(torch.randperm(SAMPLES)[:batch_size]).backward()
            optimizer.step()
        losses.append(max(loss(slice(None)).item(), ROUNDING))
    return statistics.geometric_mean(losses), time.process_time() - began


def main() -> None:
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    for build in (least_squares, surface, oscillator):
        for batch_size, has_cosine in ((SAMPLES, False), (SAMPLES // 2, False), (SAMPLES, True)):
            loss, seconds = train(build, batch_size, has_cosine)
            plain_loss, plain_seconds = train(build, batch_size, has_cosine, history_size=0)
            print(
                f"{build.__name__:<14} batches of {batch_size:<5}{'cosine' if has_cosine else 'constant':<9}"
                f"with pairs {loss:8.1e}, without {plain_loss:8.1e}; {seconds / plain_seconds:.1f}× the time",
                flush=True,
            )


if __name__ == "__main__":
    main()
