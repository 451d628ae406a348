"""Smooth test problems, mostly from Moré, Garbow and Hillstrom (1981), as residuals whose minimum is 0."""

import torch
from torch import Tensor


def _rosenbrock(x: Tensor) -> Tensor:
    return torch.cat([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def _helical_valley(x: Tensor) -> Tensor:
    turn = torch.atan(x[1] / x[0]) / (2 * torch.pi) + 0.5 * (x[0] < 0)
    return torch.stack([10 * (x[2] - 10 * turn), 10 * (x[:2].norm() - 1), x[2]])


def _wood(x: Tensor) -> Tensor:
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return torch.stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def _box(x: Tensor) -> Tensor:
    t = torch.arange(1, 11, dtype=x.dtype) / 10
    return (-t * x[0]).exp() - (-t * x[1]).exp() - x[2] * ((-t).exp() - (-10 * t).exp())


def _variably_dimensioned(x: Tensor) -> Tensor:
    total = (torch.arange(1, len(x) + 1) * (x - 1)).sum()
    return torch.cat([x - 1, torch.stack([total, total**2])])


def _broyden_tridiagonal(x: Tensor) -> Tensor:
    padded = torch.nn.functional.pad(x, (1, 1))
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


PROBLEMS = {
    "Rosenbrock": (_rosenbrock, [-1.2, 1]),
    "Rosenbrock, 50 variables": (_rosenbrock, [value + i / 100 for i, value in enumerate([-1.2, 1] * 25)]),
    "Beale": (lambda x: x.new_tensor([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** torch.arange(1, 4)), [1, 1]),
    "Powell badly scaled": (lambda x: torch.stack([1e4 * x.prod() - 1, (-x).exp().sum() - 1.0001]), [0, 1]),
    "Brown badly scaled": (lambda x: torch.stack([x[0] - 1e6, x[1] - 2e-6, x.prod() - 2]), [1, 1]),
    "helical valley": (_helical_valley, [-1, 0, 0]),
    "Wood": (_wood, [-3, -1, -3, -1]),
    "Box": (_box, [0, 10, 20]),
    "variably dimensioned": (_variably_dimensioned, [1 - j / 10 for j in range(1, 11)]),
    "Broyden tridiagonal": (_broyden_tridiagonal, [-1] * 30),
    "quadratic, condition 1e6": (lambda x: torch.logspace(0, 3, 30, dtype=x.dtype) * (x - 1), [0] * 30),
}
