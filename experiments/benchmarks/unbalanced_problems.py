"""Equations whose terms differ in scale, and inverse problems with noisy data, written as users write them.

Every term has the weight 1, and nothing is made dimensionless. An inverse problem is scored by its field.
"""

import math
from collections.abc import Callable, Sequence

import torch
from pinnacle_problems import fit_of, square_with_holes, with_slopes
from structured_problems import Fit
from torch import Tensor, nn

from nnopt.runner.problems.physics import derivatives, divergence, random_points, tanh_network

_HIDDEN = [32] * 3
_UNIT_SQUARE = (0, 0), (1, 1)


def _scored(
    model: nn.Module,
    terms: Callable[[], Sequence[Tensor]],
    solution: Callable[[Tensor], Tensor],
    box: Sequence[Sequence[float]],
) -> Fit:
    fresh = random_points(4000, *box)
    return fit_of(model, terms, fresh, solution(fresh))


class _InUnits(nn.Module):
    """A network whose inputs and output are of order 1, for a field in physical units."""

    def __init__(self, extent: Sequence[float], size: float) -> None:
        super().__init__()
        self.network, self.extent, self.size = tanh_network(len(extent), *_HIDDEN, 1), extent, size

    def forward(self, points: Tensor) -> Tensor:
        return self.size * self.network(2 * points / points.new_tensor(self.extent) - 1)


def steel_rod() -> Fit:
    """Heat in a rod of 10 cm for five minutes, in kelvins, metres and seconds."""
    length, duration, capacity, conductivity = 0.1, 300, 3.6e6, 45
    model, box = _InUnits((length, duration), 100), ((0, 0), (length, duration))
    inner, start = random_points(2000, *box), random_points(200, (0, 0), (length, 0))
    ends = torch.cat([random_points(100, (end, 0), (end, duration)) for end in (0, length)])

    def solution(points: Tensor) -> Tensor:
        x, t = points.T
        modes = ((60, math.pi / length), (20, 3 * math.pi / length))
        return sum(a * torch.sin(k * x) * torch.exp(-conductivity / capacity * k**2 * t) for a, k in modes)

    def terms() -> Sequence[Tensor]:
        _, slopes, points = with_slopes(model, inner)
        heat = capacity * slopes[:, 1] - conductivity * derivatives(slopes[:, 0], points)[:, 0]
        return heat, model(start)[:, 0] - solution(start), model(ends)

    return _scored(model, terms, solution, box)


def beam() -> Fit:
    """A simply supported beam of 4 m under a load of 10 kN/m, in newtons and metres."""
    length, stiffness, load = 4, 2e6, 1e4
    model, inner = _InUnits([length], 0.01), random_points(200, [0], [length])
    ends = inner.new_tensor([[0], [length]])

    def solution(points: Tensor) -> Tensor:
        x = points[:, 0]
        return load * x * (length**3 - 2 * length * x**2 + x**3) / (24 * stiffness)

    def derivative(order: int, points: Tensor) -> Tensor:
        points = points.clone().requires_grad_()
        field = model(points)
        for _ in range(order):
            field = derivatives(field, points)
        return field

    def terms() -> Sequence[Tensor]:
        return stiffness * derivative(4, inner) - load, model(ends), stiffness * derivative(2, ends)

    return _scored(model, terms, solution, ([0], [length]))


def small_domain() -> Fit:
    """Laplace's equation on a square of one millimetre."""
    side = 1e-3
    model, box = _InUnits((side, side), 1), ((0, 0), (side, side))
    inner, edge = random_points(2000, *box), random_points(400, *box, on_faces=True)

    def solution(points: Tensor) -> Tensor:
        x, y = 2 * math.pi * points.T / side
        return torch.sin(x) * torch.exp(-y)

    def terms() -> Sequence[Tensor]:
        _, slopes, points = with_slopes(model, inner)
        return divergence(slopes, points), model(edge)[:, 0] - solution(edge)

    return _scored(model, terms, solution, box)


def two_holes() -> Fit:
    """The potential around two wires of opposite charge."""
    model, wires = tanh_network(2, *_HIDDEN, 1), ((-0.2, -0.1, 0.1), (0.2, 0.15, 0.1))
    inner, sides, circles = square_with_holes(0.5, wires)
    edge, fresh = torch.cat([sides, circles]), square_with_holes(0.5, wires)[0]

    def solution(points: Tensor) -> Tensor:
        return torch.sub(*torch.cdist(points, points.new_tensor(wires)[:, :2]).log().T)

    def terms() -> Sequence[Tensor]:
        _, slopes, points = with_slopes(model, inner)
        return divergence(slopes, points), model(edge)[:, 0] - solution(edge)

    return fit_of(model, terms, fresh, solution(fresh))


def plate() -> Fit:
    """Δ²u = f on a clamped square."""
    model = tanh_network(2, *_HIDDEN, 1)
    inner, edge = random_points(1000, *_UNIT_SQUARE), random_points(400, *_UNIT_SQUARE, on_faces=True)

    def solution(points: Tensor) -> Tensor:
        return torch.sin(math.pi * points).prod(1).square()

    def bilaplacian(field: Callable[[Tensor], Tensor]) -> Tensor:
        points = inner.clone().requires_grad_()
        laplacian = divergence(derivatives(field(points), points), points)
        return divergence(derivatives(laplacian, points), points)

    load = bilaplacian(solution).detach()
    return _scored(
        model, lambda: (bilaplacian(model) - load, *with_slopes(model, edge)[:2]), solution, _UNIT_SQUARE
    )


# Inverse problems


def _with_constants(network: nn.Sequential, *starts: float) -> Tensor:
    network.constants = nn.Parameter(torch.tensor(starts, dtype=torch.float64))
    return network.constants


def _measured(values: Tensor, noise: float) -> Tensor:
    return values + noise * torch.randn_like(values)


def oscillator() -> Fit:
    """The friction and the stiffness of u″ + cu′ + ku = 0, from 60 values with noise of 0.04."""
    model, box = tanh_network(1, *_HIDDEN, 1), ([0], [4])
    constants, inner, seen = _with_constants(model, 1, 1), random_points(200, *box), random_points(60, *box)

    def solution(times: Tensor) -> Tensor:
        return torch.exp(-0.4 * times[:, 0]) * torch.cos(4 * times[:, 0])

    data = _measured(solution(seen), 0.04)

    def terms() -> Sequence[Tensor]:
        u, slopes, times = with_slopes(model, inner)
        motion = divergence(slopes, times) + constants[0] * slopes[:, 0] + constants[1] * u
        return motion, model(seen)[:, 0] - data

    return _scored(model, terms, solution, box)


def growth() -> Fit:
    """The rate and the capacity of logistic growth, from 40 values with noise of 0.1."""
    model, box = tanh_network(1, *_HIDDEN, 1), ([0], [5])
    constants, inner, seen = _with_constants(model, 1, 1), random_points(200, *box), random_points(40, *box)

    def solution(times: Tensor) -> Tensor:
        return 3 * torch.sigmoid(2 * times[:, 0] - 4)

    data = _measured(solution(seen), 0.1)

    def terms() -> Sequence[Tensor]:
        u, slopes, _ = with_slopes(model, inner)
        return slopes[:, 0] - constants[0] * u * (1 - u / constants[1]), model(seen)[:, 0] - data

    return _scored(model, terms, solution, box)


def pollutant() -> Fit:
    """The speed and the diffusivity of uₜ + vuₓ = Duₓₓ, from 300 values with noise of 0.02."""
    model = tanh_network(2, *_HIDDEN, 1)
    constants = _with_constants(model, 0, 0.1)
    inner, seen = random_points(1500, *_UNIT_SQUARE), random_points(300, *_UNIT_SQUARE)

    def solution(points: Tensor) -> Tensor:
        x, t = points.T
        variance = 0.01 + 2 * 0.02 * t
        return 0.1 / variance.sqrt() * torch.exp(-((x - 0.3 - 0.4 * t) ** 2) / (2 * variance))

    data = _measured(solution(seen), 0.02)

    def terms() -> Sequence[Tensor]:
        _, slopes, points = with_slopes(model, inner)
        spreading = constants[1] * derivatives(slopes[:, 0], points)[:, 0]
        return slopes[:, 1] + constants[0] * slopes[:, 0] - spreading, model(seen)[:, 0] - data

    return _scored(model, terms, solution, _UNIT_SQUARE)


def conductor() -> Fit:
    """The conductivity of −kΔu = f, from 200 values with noise of 0.05."""
    model = tanh_network(2, *_HIDDEN, 1)
    constants, edge = _with_constants(model, 1), random_points(200, *_UNIT_SQUARE, on_faces=True)
    inner, seen = random_points(1500, *_UNIT_SQUARE), random_points(200, *_UNIT_SQUARE)

    def solution(points: Tensor) -> Tensor:
        return torch.sin(2 * math.pi * points).prod(1)

    source, data = 3 * 8 * math.pi**2 * solution(inner), _measured(solution(seen), 0.05)

    def terms() -> Sequence[Tensor]:
        _, slopes, points = with_slopes(model, inner)
        return constants[0] * divergence(slopes, points) + source, model(seen)[:, 0] - data, model(edge)

    return _scored(model, terms, solution, _UNIT_SQUARE)


UNBALANCED = {make.__name__: make for make in (steel_rod, beam, small_domain, two_holes, plate)}
INVERSE = {make.__name__: make for make in (oscillator, growth, pollutant, conductor)}
