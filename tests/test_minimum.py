"""A success is a minimum, and a minimum is a success, whatever the first loss and the units."""

import pytest
import random_curves
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

import nnopt
from tests.methods import variable

SUCCESSES = ("converged", "stalled")
T = torch.linspace(0, 1, 30, dtype=torch.float64)
NOISE = torch.sin(1000 * T**2)


def by(method, residuals, start, **options):
    """The status, the loss and the parameters at the end of a fit."""
    if method == "fit_many":
        fits = nnopt.fit_many(residuals, start[None], **options)
        return fits.status[0], fits.loss.item(), fits.params[0]
    p = start.clone().requires_grad_()
    optimizer = getattr(nnopt, method)([p], max_iter=20, **options)
    outcome = nnopt.minimize(optimizer, lambda: residuals(p).square().sum() / 2, 100)
    return outcome.status, outcome.loss, p.detach()


methods = pytest.mark.parametrize("method", ["fit_many", "LevenbergMarquardt", "LBFGS"])
dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@pytest.mark.parametrize(("method", "count"), [("fit_many", 12), ("LevenbergMarquardt", 3)])
@dtypes
def test_scipy_agrees_with_the_statuses_of_random_curves(method, count, dtype):
    verdicts = random_curves.search(method, dtype, count, seed=100)
    assert verdicts.keys() == {"true success", "no minimum"}
    assert verdicts["true success"] > 3 * verdicts["no minimum"]


NO_MINIMA = {
    "no data": (lambda p, t: 0 * (p[0] * t + p[1] - 3), [1, 1]),
    "one dead rate": (lambda p, t: p[0] * (1 - torch.exp(-(400 + 300 * t) / p[1])) - 2 - t, [1, 1]),
    "a peak beside the data": (
        lambda p, t: p[0] * torch.exp(-((t - p[1]) ** 2) / p[2] ** 2) + p[3] + t,
        [1, 9, 0.5, 0],
    ),
    "a peak far from the data": (
        lambda p, t: p[0] * torch.exp(-((500 + t - p[1]) ** 2) / p[2] ** 2) + p[3] - t,
        [1, 1e5, 1, 0],
    ),
    "a straight valley": (lambda p, t: p[0] * t / (p[1].abs() + t) - t - t**2 / 5, [1, 1]),
    "a curved valley": (lambda p, t: p[0] * (1 - torch.exp(-p[1].abs() * t)) - t - t**2 / 5, [1, 1]),
}


@methods
@dtypes
@pytest.mark.parametrize("name", NO_MINIMA)
def test_a_plateau_or_a_valley_without_an_end_is_no_success(method, dtype, name):
    if (method, dtype, name) == ("LBFGS", torch.float32, "a curved valley"):
        pytest.skip("differences of gradients in float32 are too coarse for this valley")
    residuals, start = NO_MINIMA[name]
    status, loss, _ = by(method, lambda p: residuals(p, T.to(dtype)), torch.tensor(start, dtype=dtype))
    has_escaped = name == "a peak beside the data" and loss < 0.01
    assert status in ("saturated", "running") or has_escaped


@pytest.mark.parametrize("method", ["LevenbergMarquardt", "LBFGS"])
@pytest.mark.parametrize(
    "options",
    [{"max_eval": 25}, {"max_eval": 3}, {"tolerance_grad": 1e-7}, {"tolerance_change": 1e-9}],
    ids=str,
)
def test_no_budget_or_tolerance_makes_a_success_of_a_lost_peak(method, options):
    def residuals(p):
        return p[0] * torch.exp(-((T - p[1]) ** 2) / 0.01) + p[2] + p[3] * T + p[4] * T**2 - torch.sin(9 * T)

    status, _, _ = by(method, residuals, T.new_tensor([1, 50, 0, 0, 0]), **options)
    assert status == "saturated" or (options == {"max_eval": 3} and status == "search_failed")


@methods
def test_one_lost_peak_among_many_is_no_success(method):
    t, places = torch.linspace(0, 12, 240).double(), torch.arange(12).double() + 0.5

    def spectrum(p):
        heights, centres, widths = p.view(3, 12)
        return (heights * torch.exp(-(((t[:, None] - centres) / widths) ** 2))).sum(1)

    start = torch.cat([1 + 0 * places, places, 0.2 + 0 * places])
    data = spectrum(start) + torch.sin(1000 * t**2) / 50
    start[12] = -20
    assert by(method, lambda p: spectrum(p) - data, start)[0] == "saturated"


@pytest.mark.parametrize("cls", [nnopt.LBFGS, nnopt.Newton])
@pytest.mark.parametrize("unused", [0, 40])
def test_many_parameters_without_a_slope_make_a_quick_success(cls, unused):
    p, weights = T.new_zeros(100).requires_grad_(), torch.arange(100) >= unused
    outcome = nnopt.minimize(cls([p]), lambda: (weights * (p - 1)).square().sum() + 1)
    assert outcome.status in SUCCESSES and outcome.loss == pytest.approx(1) and outcome.evaluations < 120


@pytest.mark.parametrize("cls", [nnopt.LBFGS, nnopt.Newton])
def test_a_saddle_with_a_loss_of_zero_is_left(cls):
    p = variable(0.0, 0.0)
    outcome = nnopt.minimize(cls([p]), lambda: (p**2 + p**4).sum() - 3 * p.prod())
    assert outcome.status in SUCCESSES and outcome.loss == pytest.approx(-1 / 8)


def test_a_closure_may_refuse_the_points_of_the_test():
    p = variable(1.0, 0.5)

    def loss():
        assert p.abs().max() < 1e6
        return (p[0] * T + 0 * p[1] - NOISE).square().sum()

    assert nnopt.minimize(nnopt.LBFGS([p]), loss).status in SUCCESSES


@pytest.mark.parametrize("method", ["fit_many", "LevenbergMarquardt", "GaussNewton"])
@dtypes
def test_redundant_parameters_do_not_drift(method, dtype):
    t, noise = T.to(dtype), NOISE.to(dtype)
    status, _, p = by(method, lambda p: p[0] * t + p[1] * (t / 3) + p[2] - noise, t.new_ones(3))
    assert status in SUCCESSES and p.abs().max() < 10


COUNTS = torch.arange(1.0, 11)
MINIMA = {
    "Freudenstein and Roth": (
        lambda p, t: p[0] + torch.stack([((5 - p[1]) * p[1] - 2) * p[1] - 13, ((p[1] + 1) * p[1] - 14) * p[1] - 29]),
        [0.5, -2],
        48.9842 / 2,
    ),
    "Jennrich and Sampson": (
        lambda p, t: 2 + 2 * COUNTS - (COUNTS * p[0]).exp() - (COUNTS * p[1]).exp(), [0.3, 0.4], 124.362 / 2
    ),
    "a square at zero": (lambda p, t: p[0] ** 2 * t + p[1] + t, [1, 1], ((T - 0.5) ** 2).sum() / 2),
    "a product": (lambda p, t: p[0] * p[1] - t, [1, 2], ((T - 0.5) ** 2).sum() / 2),
    "a sum": (lambda p, t: p[0] + p[1] - t, [1, 2], ((T - 0.5) ** 2).sum() / 2),
    "an unused parameter": (lambda p, t: p[0] + 0 * p[1] - t, [1, 2], ((T - 0.5) ** 2).sum() / 2),
    "a slope of zero": (lambda p, t: p[0] + p[1] * (t - 0.5) ** 2 - t, [1, 1], ((T - 0.5) ** 2).sum() / 2),
    "an exact fit": (lambda p, t: p[0] * torch.exp(-p[1] * t) + p[2] - 2 * torch.exp(-3 * t), [1, 1, 1], 0),
    "a large offset": (lambda p, t: 100 + p[0] * torch.exp(-p[1] * t) - (100 + 2 * torch.exp(-3 * t)), [1, 1], 0),
    "growth": (lambda p, t: p[0] * torch.exp(p[1] * 30 * t) - 5 * torch.exp(2 * t), [1, 1], 0),
}  # fmt: skip
"""The first two, and their losses, are from Moré, Garbow and Hillstrom (1981). J is singular at the first six."""


@methods
@dtypes
@pytest.mark.parametrize("name", MINIMA)
def test_a_minimum_is_a_success(method, dtype, name):
    residuals, start, least = MINIMA[name]
    status, loss, _ = by(method, lambda p: residuals(p, T.to(dtype)), torch.tensor(start, dtype=dtype))
    assert status in SUCCESSES and loss == pytest.approx(float(least), rel=1e-3, abs=1e-7)


@methods
@settings(max_examples=10)
@given(st.lists(st.integers(-9, 9), min_size=3, max_size=3))
def test_the_units_do_not_make_a_false_success(method, decades):
    units, design = 10.0 ** T.new_tensor(decades), T[:, None] ** torch.arange(3)
    least = torch.linalg.lstsq(design, NOISE[:, None], driver="gelsd").residuals.item() / 2
    status, loss, _ = by(method, lambda p: design @ (p * units) - NOISE, 1 / units)
    assert status in SUCCESSES and loss == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("method", ["LevenbergMarquardt", "LBFGS", "BFGS", "ActiveSet"])
def test_a_huge_first_loss_does_not_end_a_fit(method):
    status, loss, _ = by(
        method, lambda p: p[0] * torch.exp(p[1] * 100 * T) - 5 * torch.exp(2 * T), T.new_ones(2)
    )
    assert status in SUCCESSES and loss < 1e-20


@pytest.mark.parametrize("cls", [nnopt.LBFGS, nnopt.LevenbergMarquardt, nnopt.Newton])
@pytest.mark.parametrize("size", [2, 100])
def test_a_loss_that_is_divided_by_its_own_value_is_no_success(cls, size):
    p = T.new_zeros(size).requires_grad_()
    outcome = nnopt.minimize(cls([p]), lambda: (loss := (p - 1).sinh().square().sum()) / loss.detach(), 50)
    assert outcome.status not in SUCCESSES or (p - 1).abs().max() < 1e-6


@pytest.mark.parametrize("cls", [nnopt.LBFGS, nnopt.LevenbergMarquardt])
def test_redundant_weights_do_not_spoil_a_success(cls):
    x, w = torch.randn(100, 4).double(), torch.randn(4, 3).double().div(10).requires_grad_()
    labels = (x[:, :3] + torch.randn(100, 3)).argmax(1)
    assert nnopt.minimize(cls([w]), lambda: F.cross_entropy(x @ w, labels)).status in SUCCESSES


def test_a_constrained_run_is_tested_within_its_constraints():
    p, units, seen = variable(0.0, 0.0, 1.0), T.new_tensor([1e8, 1e-8, 1]), []

    def loss():
        seen.append(p[2].item())
        return (p * units - T.new_tensor([2, 1e-7, -1])).square().sum()

    outcome = nnopt.minimize(nnopt.ActiveSet([p], A=[[0, 0, 1]], b=[0]), loss)
    assert outcome.status in SUCCESSES and outcome.loss == pytest.approx(1) and min(seen) == 0


@pytest.mark.parametrize("method", ["fit_many", "LevenbergMarquardt", "GaussNewton"])
@dtypes
def test_a_column_of_rounding_gets_no_long_step(method, dtype):
    """The angle of a peak has no effect while its widths are equal."""
    rows, columns = torch.meshgrid(*[torch.arange(-6, 7, dtype=dtype)] * 2, indexing="ij")

    def peak(p):
        along, across = columns * p[3].cos() + rows * p[3].sin(), rows * p[3].cos() - columns * p[3].sin()
        return p[0] * torch.exp(-((along / p[1]) ** 2) - (across / p[2]) ** 2)

    image = peak(rows.new_tensor([10, 4, 2, -0.4]))
    start = rows.new_tensor([8, 2.7, 2.7 * (1 + 3 * torch.finfo(dtype).eps), 0.3])
    status, loss, p = by(method, lambda p: peak(p) - image, start)
    assert status in SUCCESSES and loss < 1e-8 and p[3].abs() < 30


@pytest.mark.parametrize("cls", [nnopt.LBFGS, nnopt.LevenbergMarquardt])
def test_a_point_is_surveyed_once(cls):
    p = variable(1.0, 1.0)
    optimizer, evaluations = cls([p]), []
    for _ in range(40):
        optimizer.step(lambda: (p[0] * p[1] - T).square().sum())
        evaluations.append(optimizer.stats["evaluations"])
    assert optimizer.status in SUCCESSES and max(evaluations[-10:]) < 10


def line(p):
    return p[0] * T + p[1]


@pytest.mark.parametrize(
    ("residuals", "message"),
    [
        (lambda p: line(p)[:, None] - NOISE, "30 × 30 pairs"),
        (lambda p: (NOISE[:, None] - line(p)) / (1 + T), "30 × 30 pairs"),
        (lambda p: (line(p)[:, None] - p[0] * NOISE).flatten(), "30 × 30 pairs"),
        (lambda p: (line(p) - NOISE) ** 2, "loss function"),
        (lambda p: (line(p) - NOISE).abs() / 2, "loss function"),
        (lambda p: ((r := line(p) - NOISE) * r, p), "loss function"),
        (lambda p: torch.cat([(line(p)[:, None] - NOISE).flatten(), p]), "30 × 30 pairs"),
        (lambda p: (line(p) - NOISE).view(10, 3).square().sum(1), "loss function"),
        (lambda p: F.gaussian_nll_loss(line(p), NOISE, 1 + T, reduction="none"), "loss function"),
        (lambda p: F.poisson_nll_loss(line(p), T, reduction="none"), "loss function"),
        (lambda p: line(p) - torch.outer(NOISE, T), None),
        (lambda p: ((u := line(p))[:, None] - u, p - 1), None),
        (lambda p: line(p) ** 2 - NOISE, None),
    ],
)
def test_what_is_no_residuals_is_refused(residuals, message):
    p = variable(1.0, 2.0)
    optimizer = nnopt.LevenbergMarquardt([p])
    if message is None:
        assert optimizer.step(lambda: residuals(p)) > optimizer.stats["loss"]
    else:
        with pytest.raises(ValueError, match=message):
            optimizer.step(lambda: residuals(p))
