"""Published iterates and closed forms, through the public optimizers."""

import math

import pytest
import torch

import nnopt
from nnopt.line_search import Armijo
from tests.methods import same, variable

# Luenberger and Ye, Linear and Nonlinear Programming, chapter 8.
Q = torch.tensor(
    [
        [0.78, -0.02, -0.12, -0.14],
        [-0.02, 0.86, -0.04, 0.06],
        [-0.12, -0.04, 0.72, -0.08],
        [-0.14, 0.06, -0.08, 0.74],
    ],
    dtype=torch.float64,
)
B = torch.tensor([0.76, 0.08, 1.12, 0.68], dtype=torch.float64)


def quadratic(x):
    return x @ Q @ x / 2 - B @ x


def quartic(x):
    """Bazaraa, Sherali and Shetty, Nonlinear Programming, section 8.6."""
    return (x[0] - 2) ** 4 + (x[0] - 2 * x[1]) ** 2


def banana(x):
    return (1 - x[0]) ** 2 + 5 * (x[1] - x[0] ** 2) ** 2


def path(cls, f, start, steps, **options):
    x = variable(*start)
    optimizer, points = cls([x], **options), []
    for _ in range(steps):
        optimizer.step(lambda: f(x))
        points.append(x.detach().clone())
    return torch.stack(points)


@pytest.mark.parametrize(
    ("cls", "options", "values"),
    [
        (nnopt.SteepestDescent, {}, [2.156363, 2.174407, 2.174644, 2.174659, 2.174659, 2.174660]),
        (
            nnopt.CoordinateDescent,
            {"order": "gauss-southwell"},
            [0.871111, 1.445584, 2.087054, 2.130797, 2.163586, 2.170272],
        ),
        (nnopt.CoordinateDescent, {}, [0.370256, 0.376011, 1.446460, 2.052949, 2.149691, 2.149693]),
        (
            nnopt.CoordinateDescent,
            {"order": "double-sweep"},
            [0.370256, 0.376011, 1.446460, 2.052949, 2.060234, 2.060237],
        ),
    ],
)
def test_the_table_of_the_quadratic(cls, options, values):
    points = path(cls, quadratic, [0] * 4, 6, line_search_fn="exact", **options)
    assert [-quadratic(x).item() for x in points] == pytest.approx(values, abs=1e-6)


def test_conjugate_directions_end_in_four_steps_through_the_same_points():
    reference = path(nnopt.ConjugateGradient, quadratic, [0] * 4, 4, line_search_fn="exact")
    assert reference[-1].tolist() == pytest.approx([1.534965, 0.122010, 1.975156, 1.412955], abs=1e-6)
    same(reference[-1], torch.linalg.solve(Q, B), 1e-11)
    for cls, options in [
        (nnopt.BFGS, {}),
        *((nnopt.ConjugateGradient, {"rule": r}) for r in ("fletcher-reeves", "partan")),
    ]:
        same(path(cls, quadratic, [0] * 4, 4, line_search_fn="exact", **options), reference)


def test_the_tables_of_the_quartic():
    steepest = [2.707533, 1.523164, 2.536946, 1.210420, 2.441933, 1.262246, 2.393798, 1.173998]
    newton = [0.666667, 0.333333, 1.111111, 0.555556, 1.407407, 0.703704, 1.604938, 0.802469]
    for cls, search, expected in [(nnopt.SteepestDescent, "exact", steepest), (nnopt.Newton, None, newton)]:
        assert path(cls, quartic, [0, 3], 4, line_search_fn=search).flatten().tolist() == pytest.approx(
            expected, abs=1e-6
        )


def test_the_backtracking_examples():
    def f(x):
        return (x[0] + x[1] ** 2) ** 2

    points = path(nnopt.SteepestDescent, f, [1, 1], 6, normalize=True, line_search_fn="armijo")
    lengths = points.diff(dim=0, prepend=points.new_ones(1, 2)).norm(dim=1)
    assert lengths.tolist() == pytest.approx([1, 1, 1 / 2, 1 / 8, 1 / 32, 1 / 128])
    values = [3.180193e-1, 1.725874e-1, 1.091409e-2, 7.843386e-4, 2.274880e-5, 1.183829e-5]
    assert [f(x).item() for x in points] == pytest.approx(values, rel=1e-6)
    assert path(nnopt.Newton, f, [1, 1], 1)[0].tolist() == pytest.approx([-1, 1])
    second = path(
        nnopt.SteepestDescent, lambda x: 3 * x[0] ** 2 + x[1] ** 4, [1, -2], 1, line_search_fn=Armijo(0.1)
    )
    assert second.tolist() == [[0.625, 0]]


def test_newton_and_quasi_newton_need_far_fewer_iterations_than_gradient_descent():
    def iterations(cls, **options):
        x = variable(-1.3, 1.5)
        optimizer = cls([x], line_search_fn=Armijo(0.5, 0.9), tolerance_grad=1e-4, **options)
        outcome = nnopt.minimize(optimizer, lambda: banana(x))
        assert outcome.status == "converged"
        return outcome.iterations

    quick = [iterations(nnopt.Newton), iterations(nnopt.BFGS), iterations(nnopt.LBFGS, history_size=5)]
    assert 5 * max(quick) < iterations(nnopt.SteepestDescent)


def test_the_hexagon():
    angles = 0.1 + (torch.arange(6, dtype=torch.float64) + 0.5) * math.pi / 3
    inward, x = -torch.stack([angles.cos(), angles.sin()], 1), variable(-0.5, 0.5)
    optimizer = nnopt.ActiveSet([x], inward, 0.1 * inward.sum(1) - math.cos(math.pi / 6))
    outcome = nnopt.minimize(optimizer, lambda: banana(x))
    assert [*x.tolist(), outcome.loss] == pytest.approx([0.794546, 0.617510, 0.0431626], abs=1e-6)
    assert optimizer.multipliers.tolist() == pytest.approx([0.236188, 0, 0, 0, 0, 0], abs=1e-6)
    assert optimizer.stats["kkt_residual"] < 1e-12 and outcome.status in ("converged", "stalled")


def test_steepest_descent_attains_its_worst_rate_and_a_diagonal_scaling_removes_it():
    curvatures = torch.tensor([1.0, 3, 4, 9], dtype=torch.float64)

    def f(x):
        return (curvatures * x * x).sum() / 2

    values = torch.stack(
        [f(x) for x in path(nnopt.SteepestDescent, f, [1, 0, 0, 1 / 9], 8, line_search_fn="exact")]
    )
    same(values[1:] / values[:-1], torch.full_like(values[1:], (8 / 10) ** 2))
    for scaling in (1 / curvatures, "hessian"):
        assert (
            path(nnopt.SteepestDescent, f, [1, 2, 3, 4], 1, scaling=scaling, line_search_fn=None).abs().max()
            < 1e-15
        )


def test_newton_is_invariant_under_linear_maps_and_converges_quadratically():
    def f(x):
        return x.exp().sum() - x.sum() + (x[0] - 2 * x[1]) ** 2

    change, start = (
        torch.tensor([[30.0, 1], [-2, 0.1]], dtype=torch.float64),
        torch.tensor([1.0, 0.7]).double(),
    )
    points = path(nnopt.Newton, f, start.tolist(), 5)
    same(
        path(nnopt.Newton, lambda y: f(change @ y), torch.linalg.solve(change, start).tolist(), 5) @ change.T,
        points,
    )
    errors = points.norm(dim=1)
    assert (errors[1:] <= errors[:-1] ** 2).all() and errors[-1] > 0


@pytest.mark.parametrize("rule", ["polak-ribiere", "fletcher-reeves"])
def test_conjugate_gradients_follow_their_recurrence_with_restarts(rule):
    x, direction, old, expected = torch.tensor([-1.0, 0.5], dtype=torch.float64), 0, None, []
    for k in range(7):
        g = torch.func.grad(banana)(x)
        beta = 0 if k % 3 == 0 else g @ (g - old if rule == "polak-ribiere" else g) / (old @ old)
        direction, old = -g + beta * direction if g @ (-g + beta * direction) < 0 else -g, g
        expected.append(x := x + 0.01 * direction)
    options = {"rule": rule, "restart_interval": 3, "lr": 0.01, "line_search_fn": None}
    same(path(nnopt.ConjugateGradient, banana, [-1, 0.5], 7, **options), torch.stack(expected))
