"""Gradient descent, the heavy ball and Nesterov's method against their theoretical rates."""

import numpy as np
import torch
from study import Study
from torch import nn

from nnopt.runner import Problem

CONDITION, SIZE = 400, 200


def quadratic(least: float) -> Problem:
    """f = ½ Σ cᵢxᵢ², with curvatures from ``least`` to L = 1, from a start at a distance of 1."""
    curvatures = torch.logspace(np.log10(least), 0, SIZE, dtype=torch.float64)
    model = nn.ParameterList([torch.full_like(curvatures, SIZE**-0.5)])
    return Problem(model, lambda x: (curvatures * x[0] ** 2).sum() / 2, steps_per_epoch=1)


def main() -> None:
    study = Study("momentum", __doc__)
    (left, right), k = study.panels(2), np.arange(21 if study.quick else 401)
    root = CONDITION**0.5

    def run(least: float, name: str, part: str, **options: object) -> list[float]:
        results = study.compare(lambda: quadratic(least), name, part, epochs=len(k) - 1, options=options)
        return [record["loss/train"] for record in results[0].history]

    ball = (root - 1) / (root + 1)
    methods = {
        "gradient descent": (
            "incremental",
            {"lr": 2 / (1 + 1 / CONDITION)},
            ((CONDITION - 1) / (CONDITION + 1)) ** 2,
        ),
        "heavy ball": ("heavy-ball", {"lr": 4 / (1 + 1 / root) ** 2, "momentum": ball**2}, ball**2),
        "Nesterov": ("nesterov", {"lr": 1, "momentum": ball}, (1 - 1 / root) ** 2),
    }
    for label, (name, options, rate) in methods.items():
        losses = run(1 / CONDITION, name, "strongly-convex", **options)
        (line,) = left.semilogy(k, losses, label=label)
        left.semilogy(k, 5 * losses[-1] * rate ** (k - k[-1]), "--", color=line.get_color(), linewidth=1)
    left.set(
        title=f"Condition {CONDITION}; dashed: the slopes of theory", xlabel="iterations k", ylabel="f − f*"
    )

    right.loglog(k[1:], run(1e-7, "incremental", "convex", lr=1)[1:], "C0", label="gradient descent")
    right.loglog(k[1:], 1 / (2 * k[1:]), "C0--", linewidth=1, label="L‖x₀ − x*‖²/(2k)")
    right.loglog(
        k[1:], run(1e-7, "nesterov", "convex", lr=1, momentum_schedule="optimal")[1:], "C2", label="Nesterov"
    )
    right.loglog(k[1:], 2 / k[1:] ** 2, "C2--", linewidth=1, label="2L‖x₀ − x*‖²/k²")
    right.set(title="Hardly strongly convex; dashed: the bounds", xlabel="iterations k")
    for axes in (left, right):
        axes.legend(fontsize=8)
    study.finish()


if __name__ == "__main__":
    main()
