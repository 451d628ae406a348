"""Gauss-Newton and Levenberg-Marquardt against the algorithms of docs/methods.md, with dense matrices."""

import math
from functools import partial

import pytest
import torch

import nnopt
from tests.methods import same, variable

TIMES = torch.linspace(0, 4, 12, dtype=torch.float64)
VALUES = 2 * (-0.7 * TIMES).exp() * (2 * TIMES + 0.5).cos() + 0.1 * (50 * TIMES).sin()

dense_solvers = pytest.mark.parametrize("solver", ["normal", "qr", "residual"])


def damped_wave(x, batch=slice(None)):
    return (x[0] * (-x[1] * TIMES).exp() * (x[2] * TIMES + x[3]).cos() - VALUES)[batch]


def jacobian(residuals, x):
    return torch.autograd.functional.jacobian(residuals, x, vectorize=True)


def loss(residuals, x):
    return residuals(x).square().sum().item() / 2


class DenseLM:
    """``events`` names the branches that were taken."""

    def __init__(self, start, damping, scaling, geodesic=True, lr=1):
        self.x = torch.tensor(start, dtype=torch.float64)
        self.damping, self.scaling, self.geodesic, self.lr = damping, scaling, geodesic, lr
        self.columns, self.events = torch.zeros_like(self.x), set()

    def step(self, residuals, floor=0):
        r, j, before = residuals(self.x), jacobian(residuals, self.x), loss(residuals, self.x)
        metric, damping, growth = self.metric(j, before), max(self.damping, floor), 2
        while True:
            matrix = j.T @ j + damping * metric
            step = -self.lr * torch.linalg.solve(matrix, j.T @ r)
            predicted_decrease = before - (r + j @ step).square().sum().item() / 2
            if self.geodesic and self.lr == 1:
                step = self.accelerated(residuals, j, matrix, metric, step, predicted_decrease)
            gain_ratio = (before - loss(residuals, self.x + step)) / predicted_decrease
            if gain_ratio >= 0:
                break
            self.events.add("rejected")
            if growth > 8:
                self.events.add("rejected four times")
            damping, growth = damping * growth, 2 * growth
        self.x, self.stats = self.x + step, {"damping": damping, "gain_ratio": gain_ratio}
        if gain_ratio > 0.5:
            event, self.damping = "good gain", damping / 3
        elif gain_ratio > 0.25:
            event, self.damping = "fair gain", damping
        else:
            event, self.damping = "poor gain", damping * 2
        self.events.add(event)

    def metric(self, j, value):
        squares = j.square().sum(0)
        if self.scaling == "identity":
            return squares.mean() * torch.eye(len(squares), dtype=torch.float64)
        # An entry falls by at most half, and is raised until λ = 1 moves its parameter by at most five times its value.
        self.columns = torch.maximum(squares, self.columns / 2)
        bound = value / (2 * (5 * self.x) ** 2)
        if (self.columns > squares).any():
            self.events.add("column held")
        if (bound > self.columns).any():
            self.events.add("column raised")
        return bound.clamp(self.columns, 1000 * self.columns).diag()

    def accelerated(self, residuals, j, matrix, metric, velocity, predicted_decrease):
        step, goal = velocity, loss(residuals, self.x) - predicted_decrease
        for rounds in range(8):
            missing = loss(residuals, self.x + step) - goal
            if missing <= predicted_decrease / 2:
                break
            departure = residuals(self.x + step) - residuals(self.x) - j @ step
            bend = -torch.linalg.solve(matrix, j.T @ departure)
            if bend @ metric @ bend > 0.4**2 * (velocity @ metric @ velocity):
                self.events.add("bend too long")
                break
            gain = loss(residuals, self.x + step) - loss(residuals, self.x + velocity + bend)
            if gain > 0:
                step = velocity + bend
                if loss(residuals, self.x + step) < loss(residuals, self.x):
                    self.events.add("bent again" if rounds else "bent")
            else:
                break
        return step


def assert_same_step(optimizer, x, reference):
    same(x.detach(), reference.x, 1e-7)
    assert {name: optimizer.stats[name] for name in reference.stats} == pytest.approx(
        reference.stats, rel=1e-5
    )


def follow(start, steps, solver="auto", **options):
    """Compares each step with the reference, and returns the events."""
    x, reference = variable(*start), DenseLM(start, **options)
    optimizer = nnopt.LevenbergMarquardt([x], solver=solver, **options)
    for _ in range(steps):
        optimizer.step(lambda: damped_wave(x))
        reference.step(damped_wave)
        assert_same_step(optimizer, x, reference)
    return reference.events


@dense_solvers
@pytest.mark.parametrize(
    ("scaling", "start"),
    [("identity", (0.1, 0.1, 2, -0.5)), ("identity", (0.1, -1, 1, -1)), ("jacobian", (-1, -0.5, 3, 1))],
    ids=str,
)
def test_lm_follows_the_dense_algorithm_through_rejected_and_bent_steps(solver, scaling, start):
    events = follow(start, 8, solver, damping=1e-4, scaling=scaling)
    assert {"rejected", "bent", "bent again", "bend too long"} <= events
    assert {"good gain", "fair gain", "poor gain"} <= events
    assert scaling == "identity" or {"column held", "column raised"} <= events


@pytest.mark.parametrize("scaling", ["identity", "jacobian"])
@pytest.mark.parametrize("options", [{"geodesic": False}, {"lr": 0.7}], ids=str)
def test_straight_lm_steps_are_judged_by_the_decrease_that_the_linear_model_predicts(scaling, options):
    assert "rejected" in follow((1, 1, 1, 1), 8, damping=1e-4, scaling=scaling, **options)


def test_the_growth_of_the_damping_doubles_with_each_rejection():
    events = follow((4, 1.5, 1.5, -1), 8, damping=1e-4, scaling="identity", geodesic=False)
    assert "rejected four times" in events


def test_a_parameter_near_zero_is_damped_by_at_most_a_thousand_times_its_column():
    assert "column raised" in follow((1, 1, 1, 1e-6), 2, damping=1e-3, scaling="jacobian")


@pytest.mark.parametrize("steps_per_batch", [1, 2])
def test_the_damping_has_a_floor_that_follows_how_much_worse_each_new_batch_is(steps_per_batch):
    start, floor, gaps, floored = (1.0, 1.0, 1.5, 1.0), 0, [], 0
    x, reference = variable(*start), DenseLM(start, 1.0, "identity")
    optimizer, fitted, records = nnopt.LevenbergMarquardt([x], scaling="identity"), None, []
    for k in range(12):
        residuals = partial(damped_wave, batch=slice(k % 3, None, 3))
        fresh = loss(residuals, reference.x)
        if k == 1:
            records.append(fresh)
        if records and fresh < 0.8 * records[-1]:
            records.append(fresh)
            floor /= 3
        elif fitted is not None:
            gaps.append(math.log(fresh / fitted))
            if gaps[-1] > 0.5:
                floor = max(floor, reference.stats["damping"] / 10)
            floor *= math.exp(0.3 * (min(max(gaps[-1], -1.5), 1.5) - 0.5))
        for repeat in range(steps_per_batch):
            if repeat:
                floor /= 3
            floored += floor > reference.damping
            optimizer.step(partial(residuals, x))
            reference.step(residuals, floor)
            assert_same_step(optimizer, x, reference)
        fitted = loss(residuals, reference.x)
    assert floored and len(records) > 1 and min(gaps) < 0.5 and max(gaps) > 1.5


@dense_solvers
@pytest.mark.parametrize("damping", [0, 0.01])
def test_gauss_newton_backtracks_along_the_solution_of_the_linear_problem(solver, damping):
    x, shortened = variable(1.0, 1.0, 1.0, 1.0), 0
    optimizer, expected = nnopt.GaussNewton([x], damping=damping, solver=solver), x.detach().clone()
    for _ in range(5):
        j = jacobian(damped_wave, expected)
        g = j.T @ damped_wave(expected)
        step = -torch.linalg.solve(j.T @ j + damping * torch.eye(4, dtype=torch.float64), g)
        while loss(damped_wave, expected + step) > loss(damped_wave, expected) + 1e-4 * g @ step:
            step, shortened = step / 2, shortened + 1
        expected = expected + step
        optimizer.step(lambda: damped_wave(x))
        same(x.detach(), expected, 1e-7)
    assert shortened
