"""Nine tasks of the benchmark PINNacle (Hao et al., 2023), in float64, with the weight 1 on every term.

The equations and domains are the benchmark's, and the networks and sets of points are smaller. Four tasks are scored
against its authors' finite-element solutions, which ``PINNACLE_DIR`` must hold.
"""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from structured_problems import Fit
from torch import Tensor, nn

from nnopt.runner.problems import physics
from nnopt.runner.problems.physics import derivatives, divergence, random_points, tanh_network

_INNER, _BOUNDARY, _FRESH = 3000, 800, 5000
_HIDDEN = [40] * 4
_REYNOLDS = 100

REFERENCES = {
    "poisson_holes": "poisson1_cg_data.dat",
    "poisson_boltzmann": "poisson_boltzmann2d.dat",
    "cavity": "lid_driven_a4.dat",
    "back_step": "ns_0_obstacle.dat",
}
MISSING = "set PINNACLE_DIR to the folder `ref` of https://github.com/i207M/PINNacle"


def is_available(name: str) -> bool:
    return name not in REFERENCES or (
        "PINNACLE_DIR" in os.environ and Path(os.environ["PINNACLE_DIR"], REFERENCES[name]).is_file()
    )


def fit_of(model: nn.Module, terms: Callable[[], Sequence[Tensor]], points: Tensor, exact: Tensor) -> Fit:
    """The loss is the sum of the terms' mean squares."""
    return Fit(model, lambda: sum(term.square().mean() for term in terms()), lambda: model(points), exact)


def _reference(name: str) -> tuple[Tensor, Tensor]:
    path = Path(os.environ["PINNACLE_DIR"], REFERENCES[name])
    table = torch.tensor(np.loadtxt(path, comments="%", encoding="utf-8"))
    return table[:, :2], table[:, 2:]


def with_slopes(model: nn.Module, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A network's one output, its gradient, and the copy of the points by which that can be differentiated."""
    points = points.clone().requires_grad_()
    u = model(points)[:, 0]
    return u, derivatives(u, points), points


def _along(count: int, *corners: tuple[float, float]) -> Tensor:
    """Uniform points on a polygonal line."""
    vertices = torch.tensor(corners, dtype=torch.float64)
    starts, edges = vertices[:-1], vertices[1:] - vertices[:-1]
    picks = torch.multinomial(edges.norm(dim=1), count, replacement=True)
    return starts[picks] + random_points(count, [0], [1]) * edges[picks]


def square_with_holes(
    half_side: float, circles: Sequence[tuple[float, float, float]]
) -> tuple[Tensor, Tensor, Tensor]:
    """Points inside, on the sides, and on the circles (x, y, radius), with one density along all the boundary."""
    corners = [-half_side] * 2, [half_side] * 2
    centres, radii = torch.tensor(circles, dtype=torch.float64).split([2, 1], 1)
    candidates = random_points(2 * _INNER, *corners)
    inner = candidates[(torch.cdist(candidates, centres) > radii.T).all(1)][:_INNER]
    round_length = 2 * math.pi * radii.sum().item()
    count = round(_BOUNDARY * round_length / (round_length + 8 * half_side))
    picks = torch.multinomial(radii[:, 0], count, replacement=True)
    angles = random_points(count, [0], [2 * math.pi])
    on_circles = centres[picks] + radii[picks] * torch.hstack([angles.cos(), angles.sin()])
    return inner, random_points(_BOUNDARY - count, *corners, on_faces=True), on_circles


def burgers() -> Fit:
    """Burgers 1d, against the exact solution. The benchmark's own reference is 1.3e-2 away from that."""
    model, inner = tanh_network(2, *[20] * 8, 1), random_points(10_000, (-1, 0), (1, 1))
    start = random_points(200, (-1, 0), (1, 0))
    edge = torch.cat([start, *(random_points(100, (end, 0), (end, 1)) for end in (-1, 1))])
    fresh = random_points(4000, (-1, 0), (1, 1))
    return Fit(
        model,
        lambda: physics.burgers_loss(model, inner.clone(), edge),
        lambda: model(fresh),
        physics.burgers_solution(fresh),
    )


def poisson_holes() -> Fit:
    """Poisson 2d-C. Δu = 0, with u = 1 on the sides and 0 on the circles."""
    model = tanh_network(2, *_HIDDEN, 1)
    inner, sides, circles = square_with_holes(0.5, [(x, y, 0.1) for x in (-0.3, 0.3) for y in (-0.3, 0.3)])

    def terms() -> Sequence[Tensor]:
        _, slopes, points = with_slopes(model, inner)
        return divergence(slopes, points), model(sides) - 1, model(circles)

    return fit_of(model, terms, *_reference("poisson_holes"))


def poisson_boltzmann() -> Fit:
    """Poisson 2d-CG. 64u − Δu = f, with u = 0.2 on the sides and 1 on the circles."""
    model = tanh_network(2, *_HIDDEN, 1)
    holes = (0.5, 0.5, 0.2), (0.4, -0.4, 0.4), (-0.2, -0.7, 0.1), (-0.6, 0.5, 0.3)
    inner, sides, circles = square_with_holes(1, holes)
    waves = torch.sin(math.pi * inner * inner.new_tensor([1, 4])).prod(1)
    source = 10 * (17 + inner.square().sum(1)) * waves

    def terms() -> Sequence[Tensor]:
        u, slopes, points = with_slopes(model, inner)
        return 64 * u - divergence(slopes, points) - source, model(sides) - 0.2, model(circles) - 1

    return fit_of(model, terms, *_reference("poisson_boltzmann"))


def poisson_5d() -> Fit:
    """Poisson Nd, on the unit cube, where u = Σ sin(πxᵢ/2)."""
    model, cube = tanh_network(5, *_HIDDEN, 1), ([0] * 5, [1] * 5)
    inner, faces = random_points(_INNER, *cube), random_points(_BOUNDARY, *cube, on_faces=True)

    def solution(points: Tensor) -> Tensor:
        return torch.sin(math.pi * points / 2).sum(1)

    def terms() -> Sequence[Tensor]:
        _, slopes, points = with_slopes(model, inner)
        equation = divergence(slopes, points) + (math.pi / 2) ** 2 * solution(inner)
        return equation, model(faces)[:, 0] - solution(faces)

    fresh = random_points(_FRESH, *cube)
    return fit_of(model, terms, fresh, solution(fresh))


def heat_multiscale() -> Fit:
    """Heat 2d-MS, in (x, y, t), from sin(20πx) sin(πy). It has 15,000 points."""
    model, origin, end = tanh_network(3, *_HIDDEN, 1), (0, 0, 0), (1, 1, 5)
    inner, start = random_points(9000, origin, end), random_points(3000, origin, (1, 1, 0))
    walls = torch.hstack([random_points(3000, (0, 0), (1, 1), on_faces=True), random_points(3000, [0], [5])])
    waves, diffusivities = (20 * math.pi, math.pi), ((500 * math.pi) ** -2, math.pi**-2)
    decay = sum(diffusivity * wave**2 for diffusivity, wave in zip(diffusivities, waves))

    def solution(points: Tensor) -> Tensor:
        return torch.sin(points[:, :2] * points.new_tensor(waves)).prod(1) * torch.exp(-decay * points[:, 2])

    def terms() -> Sequence[Tensor]:
        _, slopes, points = with_slopes(model, inner)
        along_x, along_y = (k * derivatives(slopes[:, i], points)[:, i] for i, k in enumerate(diffusivities))
        return slopes[:, 2] - along_x - along_y, model(start)[:, 0] - solution(start), model(walls)

    fresh = random_points(_FRESH, origin, end)
    return fit_of(model, terms, fresh, solution(fresh))


def heat_5d() -> Fit:
    """Heat Nd, in the unit ball with a given flux, where u = exp(‖x‖²/2 + t). The time is the sixth input."""
    model = tanh_network(6, *_HIDDEN, 1)

    def in_ball(count: int, last_time: float = 1, radii: Tensor | float | None = None) -> Tensor:
        radii = random_points(count, [0], [1]) ** (1 / 5) if radii is None else radii
        places = radii * F.normalize(torch.randn(count, 5, dtype=torch.float64))
        return torch.hstack([places, random_points(count, [0], [last_time])])

    def solution(points: Tensor) -> Tensor:
        return torch.exp(points[:, :5].square().sum(1) / 2 + points[:, 5])

    inner, sphere, start = in_ball(_INNER), in_ball(_BOUNDARY, radii=1), in_ball(_BOUNDARY, last_time=0)
    source = -inner[:, :5].square().mean(1) * solution(inner)

    def terms() -> Sequence[Tensor]:
        _, slopes, points = with_slopes(model, inner)
        laplacian = sum(derivatives(slopes[:, axis], points)[:, axis] for axis in range(5))
        outward = (with_slopes(model, sphere)[1] * sphere)[:, :5].sum(1)
        equation = laplacian / 5 + source - slopes[:, 5]
        return equation, outward - solution(sphere), model(start)[:, 0] - solution(start)

    fresh = in_ball(_FRESH)
    return fit_of(model, terms, fresh, solution(fresh))


def _navier_stokes(model: nn.Module, inner: Tensor) -> list[Tensor]:
    """The two balances of momentum, and that of mass."""
    points = inner.clone().requires_grad_()
    u, v, pressure = model(points).unbind(1)
    *slopes, pressure_slopes = (derivatives(field, points) for field in (u, v, pressure))
    momentum = [
        u * own[:, 0] + v * own[:, 1] + pressure_slopes[:, axis] - divergence(own, points) / _REYNOLDS
        for axis, own in enumerate(slopes)
    ]
    return [*momentum, slopes[0][:, 0] + slopes[1][:, 1]]


def _parabola(place: Tensor) -> Tensor:
    return 4 * place * (1 - place)


def cavity() -> Fit:
    """NS 2d-C, the lid-driven cavity. The error is over the two velocities and the pressure."""
    model, inner = tanh_network(2, *_HIDDEN, 3), random_points(_INNER, (0, 0), (1, 1))
    lid, walls = _along(200, (0, 1), (1, 1)), _along(600, (0, 1), (0, 0), (1, 0), (1, 1))

    def terms() -> Sequence[Tensor]:
        on_lid, on_walls, at_origin = model(lid), model(walls), model(torch.zeros_like(lid[:1]))
        moving = on_lid[:, 0] - _parabola(lid[:, 0]), on_lid[:, 1]
        return *_navier_stokes(model, inner), *moving, on_walls[:, 0], on_walls[:, 1], at_origin[:, 2]

    return fit_of(model, terms, *_reference("cavity"))


def back_step() -> Fit:
    """NS 2d-CG, the flow past a step at x = 2."""
    model, candidates = tanh_network(2, *_HIDDEN, 3), random_points(2 * _INNER, (0, 0), (4, 2))
    inner = candidates[(candidates[:, 0] > 2) | (candidates[:, 1] < 1)][:_INNER]
    inlet, outlet = _along(66, (0, 0), (0, 1)), _along(133, (4, 0), (4, 2))
    walls = torch.cat([_along(266, (0, 0), (4, 0)), _along(333, (0, 1), (2, 1), (2, 2), (4, 2))])

    def terms() -> Sequence[Tensor]:
        at_inlet, on_walls = model(inlet), model(walls)
        inflow = at_inlet[:, 0] - _parabola(inlet[:, 1]), at_inlet[:, 1]
        return *_navier_stokes(model, inner), *inflow, model(outlet)[:, 2], on_walls[:, 0], on_walls[:, 1]

    return fit_of(model, terms, *_reference("back_step"))


def wave() -> Fit:
    """Wave 1d, in (x, t). uₜₜ = 4uₓₓ, from the first and the fourth mode at rest."""
    model, inner = tanh_network(2, *_HIDDEN, 1), random_points(_INNER, (0, 0), (1, 1))
    start = _along(200, (0, 0), (1, 0))
    ends = torch.cat([_along(200, (end, 0), (end, 1)) for end in (0, 1)])

    def solution(points: Tensor) -> Tensor:
        x, t = math.pi * points.T
        return sum(size * torch.sin(k * x) * torch.cos(2 * k * t) for k, size in ((1, 1), (4, 0.5)))

    def terms() -> Sequence[Tensor]:
        _, slopes, points = with_slopes(model, inner)
        first, first_slopes, _ = with_slopes(model, start)
        by_xx, by_tt = (derivatives(slopes[:, axis], points)[:, axis] for axis in range(2))
        return by_tt - 4 * by_xx, first_slopes[:, 1], first - solution(start), model(ends)

    fresh = random_points(_FRESH, (0, 0), (1, 1))
    return fit_of(model, terms, fresh, solution(fresh))


PUBLISHED = {
    burgers: 1.33e-2,
    poisson_holes: 1.23e-2,
    poisson_boltzmann: 1.43e-2,
    poisson_5d: 4.58e-4,
    heat_multiscale: 1.73e-2,
    heat_5d: 1.19e-4,
    cavity: 3.6e-2,
    back_step: 8.24e-2,
    wave: 9.79e-2,
}
"""The lowest relative error among the methods of the benchmark's paper, as other papers quote it."""
PROBLEMS = {make.__name__: make for make in PUBLISHED}
