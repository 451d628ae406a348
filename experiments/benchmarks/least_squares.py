"""Levenberg-Marquardt beside torch-levenberg-marquardt, torch's L-BFGS and Adam. All get ordinary scalar losses."""

import copy
import logging
import math
import statistics
from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
import torch_levenberg_marquardt as tlm
from timing import clock, flags_on_device, interleaved, mlp, report
from torch import Tensor, nn

import nnopt
from nnopt.runner.problems.physics import poisson
from nnopt.runner.settings import Settings

logging.disable(logging.WARNING)  # the peer logs each failed factorisation
PEER = "torch-levenberg-marquardt"
Stepper = Callable[[Tensor, Tensor], object]


def cnn() -> nn.Module:
    """957 parameters."""
    features = nn.Conv2d(1, 6, 3), nn.Tanh(), nn.AvgPool2d(2), nn.Conv2d(6, 14, 3), nn.Tanh()
    return nn.Sequential(*features, nn.Flatten(), nn.Linear(14 * 9, 1))


SHAPES = {
    "1-20-1, 1000": (partial(mlp, 1, 20, 1), (1000, 1)),
    "2-32-32-1, 2000": (partial(mlp, 2, 32, 32, 1), (2000, 2)),
    "8-64-64-1, 512": (partial(mlp, 8, 64, 64, 1), (512, 8)),
    "64-64-10, 64": (partial(mlp, 64, 64, 10), (64, 64)),
    "CNN, 2000": (cnn, (2000, 1, 12, 12)),
}


def ours(model: nn.Module) -> Stepper:
    optimizer = nnopt.LevenbergMarquardt(model.parameters())

    def closure(x: Tensor, y: Tensor) -> Tensor:
        optimizer.zero_grad()
        loss = F.mse_loss(model(x), y)
        loss.backward()
        return loss

    return lambda x, y: optimizer.step(partial(closure, x, y))


def theirs(model: nn.Module, **options: str) -> Stepper:
    return tlm.training.LevenbergMarquardtModule(model, tlm.loss.MSELoss(), **options).training_step


def one_step() -> None:
    """The mean of the first ten steps from the same weights, with every rejected or bent trial."""
    ratios = []
    for name, (build, shape) in SHAPES.items():
        torch.manual_seed(0)
        start, x = build(), torch.rand(shape) * 2 - 1
        y = torch.sin(3 * x.flatten(1)[:, : start(x).shape[1]])

        def steps(
            make: Callable[[nn.Module], Stepper], start: nn.Module = start, x: Tensor = x, y: Tensor = y
        ) -> None:
            step = make(copy.deepcopy(start))
            for _ in range(10):
                step(x, y)

        makers = {"ours": ours} | {s: partial(theirs, solve_method=s) for s in ("qr", "cholesky", "solve")}
        times = interleaved({key: partial(steps, make) for key, make in makers.items()}, rounds=3)
        own, quickest = times.pop("ours"), min(times, key=times.__getitem__)
        ratios.append(report(f"LM step, {name}", own / 10, f"{PEER}, {quickest}", times[quickest] / 10))
    print(f"LM step, geometric mean: {statistics.geometric_mean(ratios):.2f}×")


def seconds_until(step: Callable[[], object], is_done: Callable[[], object], limit: float) -> float:
    """Only the steps are timed. Infinite if the limit comes first."""
    spent = 0.0
    while not is_done():
        if spent > limit:
            return math.inf
        start = clock()
        step()
        spent += clock() - start
    return spent


def poisson_seconds(make: Callable[..., torch.optim.Optimizer], seed: int) -> float:
    torch.manual_seed(seed)
    problem = poisson(Settings())
    optimizer = make(problem.model.parameters())

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = problem.loss(problem.model, *(points.detach() for points in problem.points))
        loss.backward()
        return loss

    return seconds_until(lambda: optimizer.step(closure), lambda: problem.error(problem.model) < 1e-3, 20)


def to_accuracy() -> None:
    peers = {
        "torch LBFGS": partial(
            torch.optim.LBFGS, line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0
        ),
        "torch Adam": partial(torch.optim.Adam, lr=1e-2),
    }
    own = statistics.median(poisson_seconds(nnopt.LevenbergMarquardt, seed) for seed in range(3))
    for name, make in peers.items():
        peer = statistics.median(poisson_seconds(make, seed) for seed in range(3))
        report(
            "LM, poisson to an error of 1e-3",
            own,
            name if peer < math.inf else f"{name}, not there after",
            min(peer, 20),
        )


def main() -> None:
    flags_on_device()
    one_step()
    to_accuracy()


if __name__ == "__main__":
    main()
