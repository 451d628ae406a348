"""The textbook's predictions (Bertsekas, "Nonlinear Programming", chapter 1, and the standard rates)."""

import math

import pytest
import torch

import nnopt
from tests.methods import descend, variable


def visit(x, optimizer, centres, scheduler=None):
    """One step on ½(x − c)² for each c. Each element of x is a run of its own."""
    for centre in centres:
        x.grad = x.detach() - centre
        optimizer.step()
        if scheduler:
            scheduler.step()
    return x.detach()


CYCLE = [1.0] * 5 + [-1.0] * 5


def test_cyclic_order_ends_in_the_limit_cycle():
    x = variable(3.0)
    optimizer = nnopt.IncrementalGradient([x], 0.1, cycle_length=10)
    assert visit(x, optimizer, CYCLE * 40).item() == pytest.approx(-0.2574741, abs=1e-7)


def test_random_order_has_the_predicted_variance():
    x = variable(*[0.0] * 20_000)
    centres = (torch.randint(2, x.shape) * 2.0 - 1 for _ in range(150))
    assert visit(x, nnopt.IncrementalGradient([x], 0.1), centres).var() == pytest.approx(0.1 / 1.9, rel=0.04)


def test_harmonic_stepsize_escapes_the_limit_cycle():
    x = variable(3.0)
    optimizer = nnopt.IncrementalGradient([x], 0.1, cycle_length=10)
    assert abs(visit(x, optimizer, CYCLE * 500, nnopt.HarmonicLR(optimizer, 2, every=10))) < 2e-3


def expected_gap(x, optimizer, steps, scheduler=None):
    centres = (torch.randint(1, 11, x.shape) for _ in range(steps))
    return ((visit(x, optimizer, centres, scheduler) - 5.5) ** 2 / 2).mean().item()


def test_constant_stepsize_levels_off_at_the_noise_floor():
    x = variable(*[0.0] * 20_000)
    gap = expected_gap(x, nnopt.IncrementalGradient([x], 0.2), 100)
    assert gap == pytest.approx(8.25 * 0.2 / (2 * 1.8), rel=0.04)


def test_harmonic_stepsize_closes_the_gap_as_one_over_k():
    x = variable(*[0.0] * 5_000)
    optimizer = nnopt.IncrementalGradient([x], 0.5)
    scheduler = nnopt.HarmonicLR(optimizer, 4)
    early, late = (expected_gap(x, optimizer, steps, scheduler) for steps in (200, 1800))
    assert early / late == pytest.approx(10, rel=0.15)


def test_heavy_ball_converges_at_the_root_of_beta():
    curvature, x = torch.tensor([1.0, 30.0, 100.0]), variable(1.0, 1.0, 1.0)
    optimizer, errors = nnopt.HeavyBall([x], 4 / 11**2, (9 / 11) ** 2), []
    for _ in range(2):
        descend(optimizer, lambda: (curvature * x**2).sum() / 2, 400)
        errors.append(x.norm().item())
    assert (errors[1] / errors[0]) ** (1 / 400) == pytest.approx(9 / 11, rel=3e-3)


def test_nesterov_meets_its_bound_and_gradient_descent_does_not():
    curvature = torch.logspace(-5, 0, 30, dtype=torch.float64)

    def worst_share_of_bound(**options):
        x = variable(*[0.0] * 30)
        x.data[12] = 1  # all the error lies where the curvature is about 1e-3
        optimizer, worst = nnopt.Nesterov([x], 1.0, **options), -math.inf
        for k in range(1, 400):
            descend(optimizer, lambda: (curvature * x**2).sum() / 2, 1)
            with optimizer.at_iterate():
                worst = max(worst, (curvature * x**2).sum().item() / 2 / (2 / k**2))
        return worst

    assert worst_share_of_bound(momentum_schedule="optimal") <= 1 < worst_share_of_bound(momentum=0)
