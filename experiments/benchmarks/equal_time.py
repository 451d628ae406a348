"""Train a `Fit` for a given time. Each run has one thread and a process of its own."""

import math
import statistics
from collections.abc import Callable
from functools import partial

import torch
from structured_problems import Fit
from timing import apart, peak_megabytes, work_clock

import nnopt

_ADAM_RATE, _ADAM_SHARE = 3e-3, 0.25  # the recipe gives Adam this share of the time

Method = Callable[[Fit, float], None]
"""Trains for so many seconds."""


def train(
    fit: Fit, optimizer: torch.optim.Optimizer, seconds: float, rate: float = 0, scale: float = 1
) -> None:
    """Leave the weights of the last step that ended in time. A ``rate`` falls to zero along a cosine."""

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss = scale * fit.loss()
        loss.backward()
        return loss

    start, in_time = work_clock(), torch.empty(0)
    while (share := (work_clock() - start) / seconds) < 1:
        in_time = torch.nn.utils.parameters_to_vector(fit.model.parameters()).detach()
        if rate:
            optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * share)) / 2
        optimizer.step(closure)
    torch.nn.utils.vector_to_parameters(in_time, fit.model.parameters())


def levenberg_marquardt(fit: Fit, seconds: float, **options: object) -> None:
    train(fit, nnopt.LevenbergMarquardt(fit.model.parameters(), **options), seconds)


def recipe(fit: Fit, seconds: float) -> None:
    """L-BFGS gets a loss that starts at 1, because torch drops the pairs of a small one."""
    train(fit, torch.optim.Adam(fit.model.parameters()), _ADAM_SHARE * seconds, _ADAM_RATE)
    lbfgs = torch.optim.LBFGS(
        fit.model.parameters(),
        max_iter=10,
        line_search_fn="strong_wolfe",
        tolerance_grad=0,
        tolerance_change=0,
    )
    train(fit, lbfgs, (1 - _ADAM_SHARE) * seconds, scale=1 / fit.loss().item())


def with_and_without_balancing(**options: object) -> dict[str, Method]:
    """The recipe, and both forms of LM with these options."""
    lm = partial(levenberg_marquardt, **options)
    return {"recipe": recipe, "unbalanced": partial(lm, balance=False), "lm": lm}


def run(make: Callable[[], Fit], method: Method, seconds: float, seed: int) -> tuple[float, float]:
    """The error, and the peak memory."""
    torch.set_num_threads(1)
    recipe(make(), 0.01)  # torch imports much on first use
    torch.manual_seed(seed)
    fit = make()
    method(fit, seconds)
    error = fit.error()
    return error if math.isfinite(error) else math.inf, peak_megabytes()


def median_error(
    name: str, make: Callable[[], Fit], label: str, method: Method, seconds: float, seeds: int
) -> float:
    """Prints it too, with the error of each seed."""
    errors, peaks = zip(*(apart(run, make, method, seconds, seed) for seed in range(seeds)))
    median, each_seed = statistics.median(errors), " ".join(f"{error:.1e}" for error in errors)
    print(f"{name:<18}{label:<12}{median:8.1e}   ({each_seed})   {max(peaks):.0f} MB", flush=True)
    return median
