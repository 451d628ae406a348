"""The classical methods against their algorithms written out, on losses that are not quadratic."""

import math

import pytest
import torch
from scipy.optimize import brentq

import nnopt
from tests.classical.test_textbook import path
from tests.methods import same, variable


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


def gradient(f, x):
    return torch.autograd.functional.jacobian(f, x)


def hessian(f, x):
    return torch.autograd.functional.hessian(f, x)


def bowl(x):
    """Convex, so that each line has one minimum."""
    return x.cosh().sum() + 2 * x.diff().square().sum() + x[0]


def valley(x):
    return (1 - x[:-1]).square().sum() + 100 * (x[1:] - x[:-1] ** 2).square().sum()


def ripples(x):
    return (2 * x).cos().sum() + (x[0] * x[1]).sin() + x.square().sum() / 10


def points_seen(optimizer, f, x):
    """The points at which one step calls the closure. The first is its start."""
    seen = []

    def closure():
        seen.append(x.detach().clone())
        return f(x)

    optimizer.step(closure)
    return seen


def line_minimum(f, x, direction):
    unit = direction / direction.norm()
    return x + brentq(lambda t: gradient(f, x + t * unit).dot(unit).item(), -10, 10, xtol=1e-14) * unit


def test_partan_follows_each_gradient_step_with_a_search_from_the_point_before():
    points = [vector(2, -1, 0.5, 1)]
    for k in range(6):
        x = line_minimum(bowl, points[k], -gradient(bowl, points[k]))
        is_restart = k % 4 == 0
        points.append(x if is_restart else line_minimum(bowl, x, x - points[k - 1]))
    ours = path(nnopt.ConjugateGradient, bowl, points[0].tolist(), 6, rule="partan", line_search_fn="exact")
    same(ours, torch.stack(points[1:]))


def test_conjugate_gradients_restart_when_their_direction_would_ascend():
    """The first step overshoots to −x/2, where β = 3/4 and −g + β·d = −x/4 points uphill."""
    x = variable(1.0, 2.0, 3.0)
    optimizer = nnopt.ConjugateGradient([x], lr=1.5, max_iter=2, line_search_fn=None)
    optimizer.step(lambda: x.square().sum() / 2)
    same(x.detach(), vector(1, 2, 3) / 4)
    assert optimizer.stats["restarts"] == 1


def test_conjugate_gradients_search_until_a_tenth_of_the_slope_is_left():
    start = vector(-1.2, 1, 0.5)
    ends = path(nnopt.ConjugateGradient, valley, start.tolist(), 12)
    for before, after in zip([start, *ends], ends):
        step = after - before
        assert abs(gradient(valley, after) @ step) <= 0.1 * abs(gradient(valley, before) @ step)


@pytest.mark.parametrize(
    ("cls", "search", "factor"),
    [(nnopt.SteepestDescent, "strong_wolfe", 1), (nnopt.ConjugateGradient, "armijo", 2)],
)
def test_a_first_trial_predicts_the_decrease_of_the_last_step_or_twice_that_to_backtrack(cls, search, factor):
    x = variable(2.0, -1.0, 0.5)
    optimizer = cls([x], line_search_fn=search)
    start = points_seen(optimizer, bowl, x)[0]
    for _ in range(4):
        last_decrease = gradient(bowl, start) @ (start - x.detach())
        start, trial, *_ = points_seen(optimizer, bowl, x)
        same(gradient(bowl, start) @ (start - trial), factor * last_decrease)


def test_hessian_scaling_divides_by_the_size_of_each_curvature():
    x = vector(0.3, 1.4)
    curvatures = hessian(ripples, x).diagonal()
    assert curvatures[0] < 0 < curvatures[1]
    ours = path(nnopt.SteepestDescent, ripples, x.tolist(), 1, scaling="hessian", line_search_fn=None)
    same(ours[0], x - gradient(ripples, x) / curvatures.abs())


@pytest.mark.parametrize("order", ["cyclic", "double-sweep", "gauss-southwell"])
def test_coordinates_come_in_their_order_over_several_sweeps(order):
    x = variable(2.0, -1.0, 0.5, 1.0)
    optimizer, expected = nnopt.CoordinateDescent([x], order, lr=0.1, line_search_fn=None), x.detach().clone()
    sweep = [0, 1, 2, 3, 2, 1] if order == "double-sweep" else [0, 1, 2, 3]
    for k in range(14):
        g = gradient(bowl, expected)
        index = g.abs().argmax() if order == "gauss-southwell" else sweep[k % len(sweep)]
        expected[index] -= 0.1 * g[index]
        optimizer.step(lambda: bowl(x))
        same(x.detach(), expected)


@pytest.mark.parametrize(
    ("matrix", "doublings"), [([[1, 3], [3, 2]], 13), ([[-1, 3], [3, 2]], 2), ([[-1, 0], [0, 2]], 0)]
)
def test_newton_doubles_its_shift_until_the_hessian_is_positive_definite(matrix, doublings):
    """Nocedal and Wright, algorithm 3.3, with β a ten-thousandth of the largest element."""
    matrix, x = vector(*matrix), variable(1.0, 0.5)
    first_shift = 1e-4 * matrix.abs().max() + max(0, -matrix.diagonal().min())
    assert doublings == math.ceil(math.log2(-torch.linalg.eigvalsh(matrix)[0] / first_shift))
    shift = first_shift * 2**doublings
    optimizer = nnopt.Newton([x], line_search_fn="armijo")
    start, trial, *_ = points_seen(optimizer, lambda x: x @ matrix @ x / 2, x)
    same(trial, start - torch.linalg.solve(matrix + shift * torch.eye(2).double(), matrix @ start))
    assert optimizer.stats["shift"] == pytest.approx(shift.item())


def exact_step(matrix, g, radius):
    """−(B + λI)⁻¹g for the least λ ≥ 0 that makes the matrix positive definite and the step short enough."""

    def step(shift):
        return -torch.linalg.solve(matrix + shift * torch.eye(len(g)).double(), g)

    least = torch.linalg.eigvalsh(matrix)[0].item()
    if least > 0 and step(0).norm() <= radius:
        return step(0)
    return step(brentq(lambda shift: 1 / step(shift).norm().item() - 1 / radius, max(0, 1e-9 - least), 1e9))


def steihaug_step(matrix, g, radius, tolerance):
    """Nocedal and Wright, algorithm 7.2."""
    step, residual, direction = torch.zeros_like(g), g, -g
    while residual.norm() > tolerance * g.norm():
        curvature = direction @ matrix @ direction
        length = residual @ residual / curvature
        if curvature <= 0 or (step + length * direction).norm() >= radius:
            a, b, c = direction @ direction, step @ direction, step @ step - radius**2
            return step + (math.sqrt(b * b - a * c) - b) / a * direction
        step = step + length * direction
        previous, residual = residual, residual + length * matrix @ direction
        direction = -residual + residual @ residual / (previous @ previous) * direction
    return step


def trust_region(f, x, radius, solver, events):
    """Nocedal and Wright, algorithm 4.1. Yields each accepted point, its gain ratio and the next radius.

    ``events`` gets, for each trial, the lower end of its gain ratio's band and whether it reached the boundary.
    """
    largest_gradient = 0
    while True:
        g, matrix, rejected = gradient(f, x), hessian(f, x), []
        largest_gradient = max(largest_gradient, g.norm())
        while True:
            if solver == "exact":
                step = exact_step(matrix, g, radius)
            elif len(rejected) == 1:
                step = rejected[0] / 4
            else:
                step = steihaug_step(matrix, g, radius, min(0.3, (g.norm() / largest_gradient) ** 0.5))
            gain_ratio = (f(x + step) - f(x)) / (g @ step + step @ matrix @ step / 2)
            on_boundary = math.isclose(step.norm(), radius, rel_tol=1e-6)
            if gain_ratio < 0.25:
                radius = step.norm().item() / 4
            elif gain_ratio > 0.75 and on_boundary:
                radius *= 2
            band = max(bound for bound in (-math.inf, 0, 0.1, 0.25, 0.5, 0.75) if bound < gain_ratio)
            events.add((band, on_boundary))
            if gain_ratio > 0.1:
                break
            rejected.append(step)
        x = x + step
        yield x, gain_ratio.item(), radius


@pytest.mark.parametrize("solver", ["exact", "cg"])
def test_the_trust_region_follows_its_radius_rule_through_every_band_of_the_gain_ratio(solver):
    events = set()
    for start, first_radius in [((3, 0.1, 0.1), 10), ((3, -0.5, 0.5), 1), ((1.5, 1.5, -2), 4)]:
        x = variable(*start)
        optimizer = nnopt.TrustRegionNewton([x], radius=first_radius, solver=solver)
        reference = trust_region(ripples, vector(*start), first_radius, solver, events)
        for _ in range(4):
            optimizer.step(lambda x=x: ripples(x))
            expected, gain_ratio, radius = next(reference)
            same(x.detach(), expected, 1e-7)
            assert optimizer.stats["gain_ratio"] == pytest.approx(gain_ratio, rel=1e-5)
            assert optimizer.stats["radius"] == pytest.approx(radius)
    assert {band for band, _ in events} == {-math.inf, 0, 0.1, 0.25, 0.5, 0.75}
    assert {(0.5, True), (0.75, True), (0.75, False)} <= events


def krylov_step(matrix, g, tolerance):
    """The model's minimiser over g, Bg, B²g, …, in the first space that meets either of two rules.

    The residual is within the tolerance, or the last vector gained little (Nash and Sofer, 1990).
    """
    basis, decrease = g[:, None], 0
    for size in range(1, len(g) + 1):
        step = -basis @ torch.linalg.solve(basis.T @ matrix @ basis, basis.T @ g)
        residual, previous, decrease = g + matrix @ step, decrease, -g @ step / 2
        if (
            residual.norm() <= tolerance * g.norm()
            or size * (decrease - previous) <= 2 * tolerance * decrease
        ):
            break
        basis = torch.linalg.qr(torch.cat([basis, residual[:, None]], 1)).Q
    return step, size


def test_newton_cg_solves_more_accurately_as_the_gradient_falls():
    x = torch.linspace(-1, 2, 12, dtype=torch.float64).requires_grad_()
    optimizer, first_norm, sizes = nnopt.Newton([x], solver="cg"), gradient(bowl, x).norm(), []
    for _ in range(5):
        start, trial, *_ = points_seen(optimizer, bowl, x)
        g = gradient(bowl, start)
        step, size = krylov_step(hessian(bowl, start), g, min(0.3, (g.norm() / first_norm) ** 0.5))
        same(trial, start + step)
        assert optimizer.stats["cg_iterations"] == size
        sizes.append(size)
    assert sizes[0] < sizes[-1] < len(x)


def test_the_active_set_method_updates_its_matrix_with_powells_damping():
    """Nocedal and Wright, procedure 18.2. On a plane, each quadratic program is one linear system."""
    normal, x, lr = vector(1, 1, 1), variable(3.0, -1.0, -1.0), 0.5
    optimizer = nnopt.ActiveSet([x], A_eq=normal[None], b_eq=[1], lr=lr, line_search_fn=None)
    expected, identity, shares = x.detach().clone(), torch.eye(3).double(), []
    matrix = gradient(ripples, expected).norm() * identity
    for k in range(8):
        g = gradient(ripples, expected)
        free, pushed = torch.linalg.solve(matrix, -g), torch.linalg.solve(matrix, normal)
        s = lr * (free - (normal @ free) / (normal @ pushed) * pushed)
        expected = expected + s
        y = gradient(ripples, expected) - g
        if k == 0 and s @ y > 0:
            matrix = s @ y / (s @ s) * identity
        image = matrix @ s
        shares.append(s @ y / (s @ image))
        theta = 1 if shares[-1] >= 0.2 else 0.8 / (1 - shares[-1])
        r = theta * y + (1 - theta) * image
        matrix = matrix - torch.outer(image, image) / (s @ image) + torch.outer(r, r) / (s @ r)
        optimizer.step(lambda: ripples(x))
        same(x.detach(), expected, 1e-7)
    assert shares[0] == pytest.approx(1) and min(shares) < 0 and any(0 < share < 0.2 for share in shares)


def test_a_normalised_gradient_step_is_one_unit_long_after_its_scaling():
    x, scaling = vector(2, -1, 0.5), vector(1, 4, 9)
    direction = -scaling * gradient(bowl, x)
    options = {"scaling": [scaling], "normalize": True, "line_search_fn": None}
    same(path(nnopt.SteepestDescent, bowl, x.tolist(), 1, **options)[0], x + direction / direction.norm())
