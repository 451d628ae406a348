"""Levenberg-Marquardt on operators, weak forms and other structured models, against the usual recipes at equal time.

Each run has one thread and a process of its own.
"""

import argparse
import math
import statistics
from collections.abc import Callable
from functools import partial

import torch
from pytorch_optimizer import SOAP
from structured_problems import PROBLEMS, Fit
from timing import apart, best_rate, flags_on_device, peak_megabytes, work_clock

import nnopt

_ADAM_RATE, _ADAM_SHARE = 3e-3, 0.25  # the recipe gives Adam this share of the time
_SOAP_RATES, _TUNING_SHARE = (3e-3, 1e-2, 3e-2), 0.25
_TUNING_SEED = 100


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


def levenberg_marquardt(fit: Fit, seconds: float) -> None:
    train(fit, nnopt.LevenbergMarquardt(fit.model.parameters()), seconds)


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


def soap(fit: Fit, seconds: float, rate: float) -> None:
    train(fit, SOAP(fit.model.parameters(), weight_decay=0, precondition_1d=True), seconds, rate)


def run(name: str, method: Callable[[Fit, float], None], seconds: float, seed: int) -> tuple[float, float]:
    """The error, and the peak memory."""
    torch.set_num_threads(1)
    recipe(PROBLEMS[name](), 0.01)  # torch imports much on first use
    torch.manual_seed(seed)
    fit = PROBLEMS[name]()
    method(fit, seconds)
    error = fit.error()
    return error if math.isfinite(error) else math.inf, peak_megabytes()


def tuned_soap(name: str, seconds: float) -> Callable[[Fit, float], None]:
    def error_at(rate: float) -> float:
        return apart(run, name, partial(soap, rate=rate), _TUNING_SHARE * seconds, _TUNING_SEED)[0]

    return partial(soap, rate=best_rate(error_at, _SOAP_RATES))


METHODS = {"lm": lambda *_: levenberg_marquardt, "recipe": lambda *_: recipe, "soap": tuned_soap}
"""Each makes the method for a problem and a time."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seconds", type=float, default=20, help="for each run (default: 20)")
    parser.add_argument("--seeds", type=int, default=3)
    flags = flags_on_device(parser)
    for name in flags.problems:
        for label in flags.methods:
            method = METHODS[label](name, flags.seconds)
            errors, peaks = zip(
                *(apart(run, name, method, flags.seconds, seed) for seed in range(flags.seeds))
            )
            each_seed = " ".join(f"{error:.1e}" for error in errors)
            median = statistics.median(errors)
            print(f"{name:<18}{label:<8}{median:8.1e}   ({each_seed})   {max(peaks):.0f} MB", flush=True)


if __name__ == "__main__":
    main()
