"""Levenberg-Marquardt beside torch-levenberg-marquardt on minibatches, in float32: the seconds to one accuracy.

Both see the same batches from the same weights. The peer gets the quicker of two of its solvers on each fit.
"""

import argparse
import math
import statistics
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from least_squares import PEER, Stepper, ours, seconds_until, theirs
from timing import flags_on_device, mlp, report
from torch import Tensor, nn

SAMPLES, CHECKED_SAMPLES = 20_000, 4000
TIME_LIMIT = 30  # seconds
PEER_SOLVERS = ("qr", "cholesky")  # its default, and its cheapest


def sinc(x: Tensor) -> Tensor:
    return torch.sinc(10 * x)


def chirp(x: Tensor) -> Tensor:
    return torch.sin(4 * (x + 1) ** 2)


def peaks(x: Tensor) -> Tensor:
    """MATLAB's function of this name."""
    u, v = (3 * x).split(1, 1)
    first = 3 * (1 - u) ** 2 * torch.exp(-(u**2) - (v + 1) ** 2)
    second = 10 * (u / 5 - u**3 - v**5) * torch.exp(-(u**2) - v**2)
    return first - second - torch.exp(-((u + 1) ** 2) - v**2) / 3


def ishigami(x: Tensor) -> Tensor:
    a, b, c = (math.pi * x).split(1, 1)
    return a.sin() + 7 * b.sin() ** 2 + 0.1 * c**4 * a.sin()


def robot_arm(x: Tensor) -> Tensor:
    """The position of the end of a plane arm with four joints."""
    angles = x.cumsum(1)
    return torch.stack([angles.cos().sum(1), angles.sin().sum(1)], 1)


def friedman(x: Tensor) -> Tensor:
    a, b, c, d, e = ((x + 1) / 2).split(1, 1)
    return 10 * torch.sin(math.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def ridges(x: Tensor) -> Tensor:
    return torch.sin(x[:, :4].sum(1, keepdim=True)) * torch.cos(x[:, 4:].sum(1, keepdim=True) / 2)


class Fit(NamedTuple):
    function: Callable[[Tensor], Tensor]
    """On the cube from −1 to 1. Its values are standardised."""
    widths: tuple[int, ...]
    batch_size: int
    accuracy: float
    """The mean squared error to reach."""


FITS = {
    "sinc": Fit(sinc, (1, 20, 1), 1000, 1e-5),
    "chirp": Fit(chirp, (1, 12, 12, 1), 250, 1e-5),
    "peaks": Fit(peaks, (2, 16, 16, 1), 1000, 1e-4),
    "ishigami": Fit(ishigami, (3, 32, 32, 1), 2000, 1e-4),
    "robot arm": Fit(robot_arm, (4, 24, 24, 2), 500, 1e-4),
    "friedman": Fit(friedman, (5, 40, 1), 500, 1e-5),
    "ridges": Fit(ridges, (8, 64, 64, 1), 500, 1e-4),
}


def seconds_to_fit(fit: Fit, make: Callable[[nn.Module], Stepper], seed: int) -> float:
    torch.manual_seed(seed)
    model, x = mlp(*fit.widths), torch.rand(SAMPLES, fit.widths[0]) * 2 - 1
    y = fit.function(x)
    y = (y - y.mean(0)) / y.std(0)
    order = torch.Generator().manual_seed(seed)
    blocks = (
        block
        for _ in range(10**6)
        for block in torch.randperm(SAMPLES, generator=order, device="cpu").to(x.device).split(fit.batch_size)
    )
    batches, step = ((x[block], y[block]) for block in blocks), make(model)

    @torch.no_grad()
    def is_done() -> bool:
        return F.mse_loss(model(x[:CHECKED_SAMPLES]), y[:CHECKED_SAMPLES]) < fit.accuracy

    return seconds_until(lambda: step(*next(batches)), is_done, TIME_LIMIT)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(flags_on_device(parser).seeds)
    makers = {"ours": ours} | {solver: partial(theirs, solve_method=solver) for solver in PEER_SOLVERS}
    for make in makers.values():
        seconds_to_fit(FITS["sinc"]._replace(accuracy=0.5), make, 0)  # so that no run pays for imports
    ratios, default_ratios = [], []
    for name, fit in FITS.items():
        runs = [{key: seconds_to_fit(fit, make, seed) for key, make in makers.items()} for seed in seeds]
        medians = {key: statistics.median(run[key] for run in runs) for key in makers}
        own, quickest = medians.pop("ours"), min(medians, key=medians.__getitem__)
        weights = sum(param.numel() for param in mlp(*fit.widths).parameters())
        work = f"LM, {name}, {weights:,} weights, to {fit.accuracy:g}"
        ratios.append(report(work, own, f"{PEER}, {quickest}", medians[quickest]))
        default_ratios.append(report(work, own, f"{PEER}, its default", medians[PEER_SOLVERS[0]]))
    for peer, own in (("its quicker solver", ratios), ("its default", default_ratios)):
        mean = statistics.geometric_mean(own)
        print(f"LM on minibatches, against {peer}: {mean:.1f}× ({min(own):.1f} to {max(own):.1f})")


if __name__ == "__main__":
    main()
