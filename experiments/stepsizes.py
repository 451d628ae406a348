"""Constant, harmonic and halving stepsizes under stochastic gradients, and the orders of the blocks."""

from typing import Any

import numpy as np
import torch
from study import Study
from torch import Tensor, nn

from nnopt.runner import Problem

ALPHA, COPIES = 0.1, 1000


class Location(nn.Module):
    """Independent copies of one number, each with the blocks in an order of its own if the problem has that."""

    def __init__(self) -> None:
        super().__init__()
        self.x = nn.Parameter(torch.zeros(COPIES, dtype=torch.float64))

    def forward(self, samples: Tensor) -> Tensor:
        return self.x - samples


def fit(samples: Tensor, optimum: float) -> Problem:
    def gap(model: Location) -> Tensor:
        return (model.x.detach() - optimum).square().mean() / 2

    return Problem(
        Location(),
        lambda errors, _: errors.square().sum(1).mean() / 2,
        (samples, samples),
        error=gap,
        batch_size=1,
    )


def ten_points() -> Problem:
    """f = (1/20) Σ (x − i)², for i = 1, …, 10."""
    return fit(torch.rand(10, COPIES).argsort(0).double() + 1, 5.5)


def two_camps() -> Problem:
    """Five blocks ½(x − 1)², then five blocks ½(x + 1)²."""
    return fit(torch.tensor([1.0] * 5 + [-1.0] * 5)[:, None].expand(10, COPIES), 0)


def main() -> None:
    study = Study("stepsizes", __doc__)
    (left, right), epochs = study.panels(2), 10 if study.quick else 500

    def plot(axes: Any, label: str, problem: object, **settings: object) -> None:
        seeds = 1 if settings["order"] == "cyclic" or study.quick else 7
        results = study.compare(
            problem, "incremental", label, epochs=epochs, lr=ALPHA, seeds=seeds, **settings
        )
        gaps = np.mean([[record["error/test"] for record in result.history[1:]] for result in results], 0)
        steps = 10 * np.arange(1, epochs + 1)
        windows = np.split(np.arange(epochs), np.unique(np.geomspace(1, epochs, 16)[:-1].astype(int)))
        axes.loglog([steps[w].mean() for w in windows], [gaps[w].mean() for w in windows], label=label)

    for schedule, options in {"constant": {}, "harmonic": {"schedule.scale": 20}, "halving": {}}.items():
        plot(left, schedule, ten_points, order="random", schedule=schedule, options=options)
    k = np.array([100, 10 * epochs])
    left.axhline(
        8.25 * ALPHA / (2 * (2 - ALPHA)), color="k", linestyle="--", label="noise floor, 8.25α/(2(2 − α))"
    )
    left.loglog(k, 8.25 * 2**2 / (2 * (2 * 2 - 1)) / k, "k:", label="5.5/k, for α = 2/(20 + k)")
    left.set(title="Stepsizes, with blocks drawn at random", xlabel="steps k", ylabel="expected gap f − f*")

    for order in ("cyclic", "reshuffle", "random"):
        plot(right, order, two_camps, order=order)
    plot(right, "cyclic, harmonic", two_camps, order="cyclic", schedule="harmonic")
    cycle = (1 - (1 - ALPHA) ** 5) / (1 + (1 - ALPHA) ** 5)
    right.axhline(cycle**2 / 2, color="k", linestyle="--", label="limit cycle")
    right.axhline(ALPHA / (2 - ALPHA) / 2, color="k", linestyle=":", label="random order, α/(2(2 − α))")
    right.set(title="Orders, at the end of each cycle", xlabel="steps k")
    for axes in (left, right):
        axes.legend(fontsize=8)
    study.finish()


if __name__ == "__main__":
    main()
