import math
from functools import partial

import nist_strd
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import nnopt
from nnopt.many_fits.jacobians import Jacobians
from nnopt.many_fits.problem import Problem
from tests.contract.test_memory import LargestTensor

X = torch.linspace(-3, 3, 25, dtype=torch.float64)
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


def peak(p, x=X):
    return p[0] * math.e ** (-((x - p[1]) ** 2) / p[2] ** 2) + p[3]


def misfit(p, y):
    return peak(p) - y


def peaks(count=10, noise=0.05):
    """The starts, the data and the true parameters."""
    truth = X.new_tensor([2, -0.5, 0.8, 0]) + torch.rand(count, 4, dtype=X.dtype)
    data = peak(truth.T[..., None]) + noise * torch.randn(count, len(X), dtype=X.dtype)
    return X.new_tensor([1, 0, 1, 0.3]).repeat(count, 1), data, truth


def by_scipy(start, data, **options):
    def fit(first, y):
        return scipy.optimize.least_squares(lambda p: peak(p, X.numpy()) - y, first, **TIGHT, **options).x

    return torch.tensor(np.array([*map(fit, start.numpy(), data.numpy())]))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 2e-3)])
def test_each_fit_is_scipys(dtype, tolerance):
    start, data, _ = peaks()
    own_start = start.to(dtype, copy=True)
    fits = nnopt.fit_many(lambda p, y: peak(p, X.to(dtype)) - y, own_start, data.to(dtype).numpy())
    assert_close(fits.params, by_scipy(start, data).to(dtype), rtol=0, atol=tolerance)
    assert_close(
        fits.loss.double(), misfit(fits.params.T[..., None], data).square().sum(1) / 2, rtol=tolerance, atol=0
    )
    assert fits.converged.all() and set(fits.status) == {"stalled"} and repr(fits) == "Fits(10 stalled)"
    assert torch.equal(own_start, start.to(dtype))


@pytest.mark.slow
@pytest.mark.skipif(nist_strd.folder() is None, reason=nist_strd.MISSING)
def test_nists_certified_values():
    digits = []
    for fit in map(nist_strd.load, sorted(nist_strd.MODELS)):
        fits = nnopt.fit_many(fit.residuals, fit.starts, max_iter=400)
        digits += [fit.digits(params) for params in fits.params[fits.converged]]
    assert len(digits) >= 50 and min(digits) >= 6


@given(st.integers(1, 5), st.integers(1, 4), st.integers(0, 3), st.integers(-8, 8))
def test_linear_fits_in_any_units_have_the_closed_form(count, size, more_rows, decades):
    torch.manual_seed(0)
    designs, y = (
        torch.randn(count, size + more_rows, size).double(),
        torch.randn(count, size + more_rows).double(),
    )
    units = 10.0 ** (decades * torch.linspace(0, 1, size).double())
    fits = nnopt.fit_many(lambda p, a, y: a @ (p * units) - y, y.new_zeros(count, size), designs, y)
    assert_close(fits.params * units, torch.linalg.lstsq(designs, y).solution, rtol=1e-5, atol=1e-6)
    assert fits.converged.all()


class Cube(torch.autograd.Function):
    """Its backward pass has no derivative."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return x**3

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx, grad):
        return 3 * ctx.saved_tensors[0] ** 2 * grad.detach()


def unpacked(p):
    a, b, c, d = p
    return a * torch.sin(b * X + c) + d * a


@pytest.mark.parametrize(
    ("function", "is_elementwise"),
    [
        (peak, True),
        (unpacked, True),
        (lambda p: p[-1] * torch.exp(-((X[:, None] - p[1]) ** 2) - (X[:4] - p[2]) ** 2) + p[0], True),
        (lambda p: peak(p, X.view(5, 5)).flatten() - X, True),
        (lambda p: peak(p) + 1e-12 * peak(p).roll(1), False),
        (lambda p: peak(p).cumsum(0), False),
        (lambda p: peak(p) / peak(p).max(), False),
        (lambda p: p[0] * peak(p).flip(0) + p[1], False),
        (lambda p: (X[:, None] ** torch.arange(4)) @ p, False),
        (lambda p: Cube.apply(p)[:2].sum() * peak(p), False),
        (lambda p: (peak(p), p[:2]), False),
        (lambda p: torch.polar(peak(p), p[1] * X), False),
    ],
)
def test_the_jacobian_is_autograds(function, is_elementwise):
    start = (
        X.new_tensor([0, 0, 1, 0]).repeat(3, 1) + torch.arange(3)[:, None] / 4
    )  # the first hides two columns
    problem, x = Problem(function, start, (), None), start + torch.rand_like(start)
    with torch.no_grad():
        jacobians = Jacobians(problem)
        jacobians.choose_way(3)
        found = jacobians(x, torch.arange(3))
    assert isinstance(jacobians._way, partial) == is_elementwise
    for row, own in zip(x, found):
        assert_close(
            own[:-1].T, torch.autograd.functional.jacobian(lambda p: problem.residuals(p).flatten(), row)
        )
        assert_close(own[-1], problem.residuals(row).flatten())


def test_a_small_budget_changes_nothing_and_ended_fits_cost_nothing(monkeypatch):
    start, data, _ = peaks(60)
    whole, sizes, call = nnopt.fit_many(misfit, start, data), [], Jacobians.__call__
    monkeypatch.setattr(
        Jacobians, "__call__", lambda self, x, fits: sizes.append(len(x)) or call(self, x, fits)
    )
    chunked = nnopt.fit_many(misfit, start, data, memory_budget=100_000)
    assert 1 < max(sizes) < 20 and sum(sizes) == chunked.iterations.sum() + 60
    assert_close(chunked.params, whole.params)
    assert_close(chunked.covariance(), whole.covariance())


def test_each_fit_says_how_it_ended(capsys):
    start, data, _ = peaks(5)
    clean = nnopt.fit_many(misfit, start, data)
    data[0, 3], start[1, 1], data[2] = math.nan, 1e3, peak(start[2])
    fits = nnopt.fit_many(misfit, start, data, progress=True)
    assert fits.status[:2] + fits.status[3:] == ["non_finite", "saturated", "stalled", "stalled"]
    assert (
        fits.iterations[2] == 0
        and fits.covariance().isnan().all(2).all(1).tolist() == (~fits.converged).tolist()
    )
    assert fits.converged.tolist() == [False, False, True, True, True] and "5/5" in capsys.readouterr().err
    assert_close(fits.params[3:], clean.params[3:])
    hurried = nnopt.fit_many(misfit, start[3:], data[3:], max_iter=2)
    assert hurried.status == ["running"] * 2 and hurried.iterations.tolist() == [2, 2]
    assert hurried.covariance().isnan().all()


def test_fits_with_nothing_to_fit_end_at_once():
    start, data, _ = peaks(2)
    fits = nnopt.fit_many(lambda p, y, mask: mask * misfit(p, y), start, data, torch.tensor([0, 1]))
    assert fits.iterations[0] == 0 and fits.status == ["saturated", "stalled"]
    held = nnopt.fit_many(misfit, start, -1 - data, bounds=(0, None))
    assert held.converged.all() and not held.params[:, 0].any()


@pytest.mark.parametrize("take", [lambda p: p, lambda p: p.clone()], ids=["elementwise", "by columns"])
def test_a_power_of_a_grid_that_includes_zero(take):
    def stretched(p):
        return p[0] * torch.exp(-(((X + 3) / p[1]) ** p[2]))

    truth = X.new_tensor([3, 1.5, 0.7])
    with torch.inference_mode():
        fits = nnopt.fit_many(
            lambda p: stretched(take(p)) - stretched(truth), X.new_tensor([[2, 1, 0.8], [1, 1, 1]])
        )
    assert_close(fits.params, truth.expand(2, 3))


def test_float32_takes_correlated_parameters():
    x = X.float() + 100
    fits = nnopt.fit_many(lambda p: p[0] + p[1] * x + p[2] * x * x - X.float() ** 2, torch.zeros(1, 3))
    assert fits.loss < 1e-3


def test_a_jump_ends_as_a_failed_search():
    fits = nnopt.fit_many(lambda p: (p + 10 * (p < 1)).expand(2), X.new_full((1, 1), 2))
    assert fits.status == ["search_failed"] and not fits.converged.any()


def test_bounds_may_differ_from_fit_to_fit():
    start, data, _ = peaks()
    upper = X.new_tensor([2.4, 9, 1.2, 9]) + torch.rand(10, 1) / 10
    fits = nnopt.fit_many(misfit, start, data, bounds=(-0.1, upper))
    expected = [by_scipy(start[:1], y[None], bounds=(-0.1, own.numpy()))[0] for y, own in zip(data, upper)]
    assert_close(fits.params, torch.stack(expected), rtol=0, atol=1e-5)
    assert (fits.params == upper).any() and fits.converged.all()
    with pytest.warns(UserWarning, match="at its bound"):
        fits.covariance()


def test_named_parameters_with_a_fixed_one_and_missing_data():
    start, data, _ = peaks(4)
    data[:, ::3] = math.nan
    named = dict(zip("abcd", start.T))
    bounds = {"d": 0.5}, {"d": 0.5}
    fits = nnopt.fit_many(lambda p, y: (peak([*p.values()]) - y).nan_to_num(), named, data, bounds=bounds)
    assert fits.params["d"].tolist() == [0.5] * 4
    for is_absolute in (False, True):
        for y, found in zip(data, fits.covariance(absolute_sigma=is_absolute)):
            known = ~y.isnan()
            expected = scipy.optimize.curve_fit(
                lambda x, *p: peak([*p, 0.5], x),
                X[known].numpy(),
                y[known].numpy(),
                [1, 0, 1],
                absolute_sigma=is_absolute,
                **TIGHT,
            )[1]
            assert_close(
                found, torch.block_diag(torch.tensor(expected), torch.zeros(1)), rtol=1e-3, atol=1e-7
            )


def test_nominal_intervals_cover_95_percent():
    start, data, truth = peaks(2000)
    fits = nnopt.fit_many(misfit, start, data)
    errors = fits.covariance().diagonal(0, 1, 2).sqrt()
    covered = (fits.params - truth).abs() < scipy.stats.t.ppf(0.975, len(X) - 4) * errors
    assert covered.double().mean(0).tolist() == pytest.approx([0.95] * 4, abs=0.015)


def test_doubtful_covariances_come_with_a_warning():
    start, data, _ = peaks(3)
    fits = nnopt.fit_many(lambda p, y: (p[0] + p[1]) * X + p[2] - y, start[:, :3], data)
    data[0] += 1
    with pytest.warns(UserWarning) as caught:
        found = fits.covariance()
    assert [str(each.message)[:38] for each in caught] == [
        "in 1 of the 3 fits, the data or the pa",
        "in 2 of the 3 fits, the data do not de",
    ]
    assert found[0].isnan().all() and found[1:, :2].isinf().all() and found[1:, 2, 2].isfinite().all()


def test_a_point_at_the_origin_is_a_degree_of_freedom_and_a_masked_one_is_none():
    x, y = X.new_tensor([[0, 1, 2, 4, 5], [0, 2.1, 3.2, 4.6, 0]])
    expected = scipy.optimize.curve_fit(
        lambda x, a, b: a * x / (b + x), x[:4].numpy(), y[:4].numpy(), **TIGHT
    )[1]
    for residuals, data in [
        (lambda p, y: (p[0] * x / (p[1] + x) - y) * (x < 5), y[None]),
        (lambda p, y: x * (p[0] / (p[1] + x)) - y, np.ma.masked_where([x == 5], y[None].numpy())),
    ]:
        assert_close(
            nnopt.fit_many(residuals, X.new_ones(1, 2), data).covariance()[0].numpy(),
            expected,
            rtol=1e-4,
            atol=0,
        )


def records(data):
    table = np.zeros(data.shape, [("flag", "u1"), ("flux", ">f8")])
    table["flux"] = data
    return table


@pytest.mark.parametrize(
    "stored",
    [
        lambda data: data.astype(">f4"),
        lambda data: data.astype(">u2"),
        lambda data: data.astype("u8"),
        lambda data: data[::-1].copy()[::-1],
        lambda data: records(data)["flux"],
        lambda data: np.ma.array(data),
        lambda data: torch.tensor(data + 0j).conj(),
    ],
)
def test_data_are_read_however_they_are_stored(stored):
    start, data, _ = peaks(3)
    counts = (1000 * data + 500).round().numpy()

    def fitted(data):
        return nnopt.fit_many(lambda p, y: 1000 * peak(p) + 500 - y, start, data).params

    assert_close(fitted(stored(counts)), fitted(counts))


def test_a_record_array_gives_named_data_and_named_parameters():
    start, data, _ = peaks(3)
    named = np.rec.fromarrays(start.T.numpy(), names="a,b,c,d")
    fits = nnopt.fit_many(lambda p, row: peak([*p.values()]) - row["flux"], named, records(data.numpy()))
    assert_close(torch.stack([*fits.params.values()], 1), by_scipy(start, data), rtol=0, atol=1e-6)


def test_the_text_of_a_record_array_is_passed_over():
    start, data, _ = peaks(3)
    table = np.array([*zip("abc", data.numpy())], dtype=[("name", "U1"), ("flux", "f8", len(X))])
    fits = nnopt.fit_many(lambda p, row: misfit(p, row["flux"]), start, table)
    assert_close(fits.params, nnopt.fit_many(misfit, start, data).params)


@pytest.mark.parametrize("hidden", [1000, math.nan])
@pytest.mark.parametrize("take", [lambda p: p, lambda p: p.clone()], ids=["elementwise", "by columns"])
def test_masked_values_play_no_part(hidden, take):
    start, data, _ = peaks(4)
    is_masked = torch.rand(data.shape) < 0.2
    is_masked[3] = is_masked[0, 0] = True
    masked = np.ma.array(data.masked_fill(is_masked, hidden).numpy(), mask=is_masked.numpy())
    fits = nnopt.fit_many(lambda p, y: misfit(take(p), y), start, masked)
    assert fits.converged.tolist() == [True, True, True, False]
    for y, seen, params, covariance in zip(data[:3], ~is_masked, fits.params, fits.covariance()):
        expected = scipy.optimize.curve_fit(
            lambda x, *p: peak(p, x), X[seen].numpy(), y[seen].numpy(), [1, 0, 1, 0], **TIGHT
        )
        assert_close((params.numpy(), covariance.numpy()), expected, rtol=1e-3, atol=1e-6)


def test_float64_starts_take_a_float32_model():
    start, data, _ = peaks(100)
    fits = nnopt.fit_many(lambda p, y: peak(p, X.float()) - y, start, data.float())
    assert fits.converged.all()
    assert_close(fits.params, nnopt.fit_many(misfit, start, data).params, rtol=0, atol=2e-3)


def test_what_the_function_makes_from_the_data_alone_counts_in_the_budget():
    events, budget = torch.randn(60, 300).double(), 2**20
    with LargestTensor() as largest:
        nnopt.fit_many(
            lambda p, events: p[0] * X + p[1] - (events[:, None] < X).double().mean(0),
            X.new_ones(60, 2),
            events,
            memory_budget=budget,
        )
    assert events.numel() <= largest.elements <= budget / 8


def test_stacked_networks():
    nets = [nn.Sequential(nn.Linear(1, 5), nn.Tanh(), nn.Linear(5, 1)).double() for _ in range(3)]
    start, wanted = torch.func.stack_module_state(nets)[0], torch.sin(X + torch.arange(3)[:, None])

    def residuals(p, y):
        return torch.func.functional_call(nets[0], p, X[:, None])[:, 0] - y

    fits = nnopt.fit_many(residuals, start, wanted, max_iter=60)
    assert torch.vmap(residuals)(fits.params, wanted).abs().max() < 0.02


def test_networks_that_the_dtype_stops_are_solved_unless_they_are_saturated():
    nets, x = [nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 1)) for _ in range(4)], X.float()
    nn.init.constant_(nets[3][0].bias, 50)

    def residuals(p):
        return torch.func.functional_call(nets[0], p, x[:, None])[:, 0] - x.sin()

    fits = nnopt.fit_many(residuals, torch.func.stack_module_state(nets)[0])
    assert fits.status == ["stalled"] * 3 + ["saturated"]


def test_no_fits():
    start, data, _ = peaks(0)
    fits = nnopt.fit_many(misfit, start, data)
    assert fits.params.shape == (0, 4) and fits.status == [] and fits.covariance().shape == (0, 4, 4)


START, DATA = X.new_ones(3, 4), X.new_ones(3, 25)
GAPS = np.ma.array(DATA.numpy(), mask=np.eye(3, 25))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((misfit, START[0], DATA), {}, "a row of parameters for each fit"),
        ((misfit, START.long(), DATA), {}, r"double\(\)"),
        ((misfit, START.tolist(), DATA), {}, "start must be a tensor"),
        ((misfit, START, X), {}, r"data\[0\] has the shape \(25,\).*3 fits"),
        ((misfit, START, DATA[:, :9]), {}, "failed on the first fit.*size"),
        ((lambda p, y: misfit(p, y) if p[0] > 0 else y, START, DATA), {}, "vmap cannot.*torch.where"),
        ((lambda p, y: misfit(p, y)[y > 0], START, DATA), {}, "vmap cannot.*masks"),
        ((lambda p, y: np.exp(p[0]) - y, START, DATA), {}, "numpy"),
        ((lambda p, y: misfit(p, y).square().sum(), START, DATA), {}, "not their loss"),
        ((lambda p, y: misfit(p, y) ** 2, START, DATA), {}, "output of a loss function"),
        ((lambda p, y: F.huber_loss(peak(p), y, "none"), START, DATA), {}, "output of a loss function"),
        ((lambda p, y: peak(p) - y[:, None], START, DATA), {}, "25 × 25 pairs"),
        ((misfit, np.ma.masked_equal(START.numpy(), 1), DATA), {}, "start has masked values"),
        ((misfit, START, DATA.numpy().astype(str)), {}, "must hold numbers"),
        ((lambda p, y: misfit(p, y / y.max()), START, GAPS), {}, "masked values reach"),
        ((lambda p, y: misfit(p, (y > 1.5).double()), START, GAPS), {}, "masked values reach"),
        ((lambda p, y: y, START, DATA), {}, "do not depend"),
        ((misfit, START, DATA), {"bounds": ([0, 0], None)}, "do not broadcast"),
        ((misfit, START, DATA), {"bounds": (2, 1)}, "lower ≤ upper"),
        ((misfit, {"a": START}, DATA), {"bounds": ({"b": 0}, None)}, "does not have"),
        ((misfit, START, DATA), {"max_iter": 0}, "max_iter"),
        ((misfit, START, DATA), {"memory_budget": 1000}, "one fit of 4 parameters.*memory_budget"),
    ],
)
def test_refusals_name_the_cause(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nnopt.fit_many(*arguments, **options)
