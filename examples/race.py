"""What the examples share: their flags, a training loop with a clock, and its curves."""

import argparse
import math
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Curve = list[tuple[float, float]]
"""The seconds of training, and the score then."""

SCORINGS = 20
WARM_UP = 0.05  # the share of the time in which a schedule rises to its peak


def flags(seconds: float) -> argparse.Namespace:
    parser = argparse.ArgumentParser()
    parser.add_argument("--seconds", type=float, default=seconds, help="for each optimizer that is raced")
    parser.add_argument("--out", type=Path, default=Path("runs"), help="the folder for the picture")
    torch.set_num_threads(1)  # these models are small
    return parser.parse_args()


def train(
    optimizer: torch.optim.Optimizer,
    loss: Callable[[], torch.Tensor],
    score: Callable[[], float],
    seconds: float,
    has_schedule: bool = False,
) -> Curve:
    """The same loop for every optimizer. Scoring is off the clock. The schedule is a warm-up and a cosine."""

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    closure()  # the first call is slow
    curve, spent = [(0.0, score())], 0.0
    while (done := spent / seconds) < 1:
        start = time.perf_counter()
        if has_schedule:
            share = min(0.01 + done / WARM_UP, (1 + math.cos(math.pi * done)) / 2)
            optimizer.param_groups[0]["lr"] = share * optimizer.defaults["lr"]
            closure()
            optimizer.step()
        else:
            optimizer.step(closure)
        spent += time.perf_counter() - start
        if spent >= min(curve[-1][0] + seconds / SCORINGS, seconds):
            curve.append((spent, score()))
    return curve


def show_curves(axes: Axes, curves: Mapping[str, Curve], score: str) -> None:
    for name, curve in curves.items():
        print(f"{name}: {score} {curve[-1][1]:.3g}")
        axes.semilogy(*zip(*curve), label=name)
    axes.set(xlabel="seconds", ylabel=score)
    axes.legend(frameon=False)


def new_figure(panels: int) -> tuple[Figure, list[Axes]]:
    figure = Figure((4.5 * panels, 3.2), layout="constrained")
    return figure, list(figure.subplots(1, panels, squeeze=False)[0])


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
    print(f"The picture is in {path}")
