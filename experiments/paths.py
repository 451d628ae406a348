"""The paths of the deterministic methods over Rosenbrock's function, and the active-set method in a hexagon."""

import math
from functools import partial
from typing import Any

import torch
from study import Study
from torch import Tensor

import nnopt

ANGLES = 0.1 + torch.arange(7, dtype=torch.float64) * math.pi / 3
CORNERS = 0.1 + torch.stack([ANGLES.cos(), ANGLES.sin()], 1)
INWARD = 0.2 - CORNERS[1:] - CORNERS[:-1]
METHODS = {
    "steepest descent": nnopt.SteepestDescent,
    "coordinate descent": nnopt.CoordinateDescent,
    "conjugate gradients": nnopt.ConjugateGradient,
    "BFGS": nnopt.BFGS,
    "Newton": nnopt.Newton,
    "trust region": nnopt.TrustRegionNewton,
    "Levenberg-Marquardt": nnopt.LevenbergMarquardt,
    "active set": partial(nnopt.ActiveSet, A=INWARD, b=(INWARD * CORNERS[1:]).sum(1)),
}


def rosenbrock(x: Tensor) -> Tensor:
    return (1 - x[0]) ** 2 + 5 * (x[1] - x[0] ** 2) ** 2


def path_of(name: str, study: Study) -> Tensor:
    x = torch.tensor(
        [-0.5, 0.5] if name == "active set" else [-1.3, 1.5], dtype=torch.float64, requires_grad=True
    )
    path, optimizer = [x.detach().clone()], METHODS[name]([x], tolerance_grad=1e-4)
    with study.writer(name.replace(" ", "-")) as writer:

        def note(outcome: Any) -> None:
            path.append(x.detach().clone())
            writer.add_scalar("loss/train", outcome.loss, outcome.steps)

        outcome = nnopt.minimize(optimizer, lambda: rosenbrock(x), 10 if study.quick else 2000, note)
    print(
        f"{name}: {outcome.status} after {outcome.iterations} iterations and {outcome.evaluations} evaluations"
    )
    return torch.stack(path)


def main() -> None:
    study = Study("paths", __doc__)
    grid = torch.stack(
        torch.meshgrid(torch.linspace(-1.6, 1.6, 200), torch.linspace(-1, 2.2, 200), indexing="xy")
    )
    for axes, name in zip(study.panels(4, 2, (3, 3.2)).flat, METHODS):
        path = path_of(name, study)
        axes.contour(
            *grid,
            rosenbrock(grid).log10(),
            torch.linspace(-1.5, 2, 11),
            colors="0.75",
            linewidths=0.6,
            linestyles="-",
        )
        axes.plot(*path.T, ".-", markersize=4, linewidth=1)
        axes.plot(1, 1, "k*")
        if name == "active set":
            axes.fill(*CORNERS.T, color="C1", alpha=0.2)
        axes.set(
            title=f"{name}\n{len(path.unique_consecutive(dim=0)) - 1} iterations",
            xlim=(-1.6, 1.6),
            ylim=(-1, 2.2),
            aspect="equal",
        )
    study.finish()


if __name__ == "__main__":
    main()
