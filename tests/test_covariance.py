from functools import partial

import nist_strd
import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from torch import nn
from torch.distributions import Normal

import nnopt
from tests.contract.test_memory import LargestTensor
from tests.methods import flat, same, variable

T = torch.linspace(0, 4, 30, dtype=torch.float64)
Y = 3 * torch.exp(-1.2 * T) + 0.5 + 0.05 * torch.sin(100 * T)


def decay(t, a, b, c):
    return a * np.e ** (-b * t) + c


@pytest.mark.skipif(nist_strd.folder() is None, reason=nist_strd.MISSING)
@pytest.mark.parametrize("name", nist_strd.MODELS)
@pytest.mark.parametrize("form", [lambda r: r, lambda r: r.square().mean()], ids=["residuals", "loss"])
def test_nists_certified_deviations(name, form):
    fit = nist_strd.load(name)
    b = fit.certified.clone().requires_grad_()
    nnopt.minimize(nnopt.LevenbergMarquardt([b]), lambda: fit.residuals(b), 100)
    deviations = nnopt.covariance([b], lambda: form(fit.residuals(b))).diagonal().sqrt()
    assert (deviations / fit.deviations - 1).abs().max() < (1e-2 if name == "Lanczos1" else 1e-5)


def in_chunks(r):
    for chunk in r.split(7):
        chunk.square().sum().backward(retain_graph=True)


@pytest.mark.parametrize(
    ("form", "absolute"),
    [
        (lambda r: r, False),
        (lambda r: r.square().mean().sqrt(), False),
        (torch.linalg.norm, False),
        (in_chunks, False),
        (lambda r: torch.where(torch.arange(60) < 30, r.repeat(2), 0).square().mean(), False),
        (lambda r: r, True),
        (lambda r: -torch.distributions.Normal(r, 1.0).log_prob(0 * T).sum(), True),
    ],
)
def test_it_is_that_of_curve_fit(form, absolute):
    sigma = 0.05 + T / 20
    best, expected = scipy.optimize.curve_fit(decay, T.numpy(), Y.numpy(), [3, 1, 1], sigma.numpy(), absolute)
    p = variable(*best)
    p.grad = grad = torch.ones_like(p)
    found = nnopt.covariance([p], lambda: form((decay(T, *p) - Y) / sigma), absolute_sigma=absolute)
    torch.testing.assert_close(found, torch.tensor(expected), rtol=1e-4, atol=0)
    assert p.tolist() == best.tolist() and p.grad is grad and (grad == 1).all()


@pytest.mark.parametrize(
    "loss",
    [
        lambda z, y: F.binary_cross_entropy_with_logits(z, y),
        lambda z, y: F.binary_cross_entropy_with_logits(z, y, reduction="sum"),
        lambda z, y: F.binary_cross_entropy(z.sigmoid(), y),
        lambda z, y: F.cross_entropy(torch.stack([0 * y, z], 1), y.long()),
        lambda z, y: F.nll_loss(torch.stack([0 * y, z], 1).softmax(1).log(), y.long()),
    ],
)
def test_logistic_regression_has_the_inverse_of_fishers_information(loss):
    x, w = torch.randn(80, 3).double(), variable(0.5, -1.0, 0.2)
    p = (x @ w).sigmoid().detach()
    y = torch.bernoulli(p)
    same(nnopt.covariance([w], lambda: loss(x @ w, y)), torch.linalg.inv(x.T * (p * (1 - p)) @ x))


def test_a_normal_sample_has_the_variances_of_its_mean_and_deviation():
    p = variable(Y.mean().item(), Y.std(correction=0).item())
    found = nnopt.covariance(
        [p], lambda: -torch.distributions.Normal(*p).log_prob(Y).sum(), absolute_sigma=True
    )
    same(found, torch.diag(p[1].detach() ** 2 / len(Y) * p.new_tensor([1, 0.5])))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_what_the_data_do_not_determine_is_infinite_and_what_is_frozen_is_zero(dtype):
    (slope, offset), expected = np.polyfit(T, Y, 1, cov=True)
    p, frozen = variable(slope - 6, 2.0, offset, 1.0, dtype=dtype), torch.ones(1, dtype=dtype)
    t, y = T.to(dtype), Y.to(dtype)
    with pytest.warns(UserWarning, match="do not determine 3"):
        found = nnopt.covariance([p, frozen], lambda: (p[0] + 3 * p[1]) * t + p[2] * frozen - y).diagonal()
    assert found[[0, 1, 3]].isinf().all() and found[4] == 0
    assert found[2].item() == pytest.approx(expected[1, 1], rel=1e-4)


@pytest.mark.parametrize(
    ("form", "options", "message"),
    [
        (lambda r: r[:3], {}, "no degree of freedom"),
        (lambda r: r.abs().sum(), {}, "L1 or Huber"),
        (lambda r: F.huber_loss(r, 0 * T), {"absolute_sigma": True}, "L1 or Huber"),
        (lambda r: torch.where(r > 0, r, -2 * r).sum(), {"absolute_sigma": True}, "kink"),
        (lambda r: torch.maximum(r, -2 * r).sum(), {"absolute_sigma": True}, "kink"),
        (lambda r: r.square().log1p().sum(), {}, "Log1P"),
        (lambda r: r.cosh().sum(), {}, "absolute_sigma"),
        (lambda r: r * torch.nan, {}, "not finite"),
        (lambda r: r, {"memory_budget": 100}, "memory_budget"),
    ],
)
def test_refusals_say_why(form, options, message):
    p = variable(3.0, 1.2, 0.5)
    with pytest.raises(ValueError, match=message):
        nnopt.covariance([p], lambda: form(decay(T, *p) - Y), **options)


def best_decay():
    best, expected = scipy.optimize.curve_fit(decay, T.numpy(), Y.numpy(), [3, 1, 1])
    return variable(*best), torch.tensor(expected)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda r: r.square().sum(), "χ²"),
        (lambda r: r.square().sum() + 3, "χ²"),
        (lambda r: r @ r, "χ²"),
        (lambda r: r @ (r + 0), "χ²"),
        (lambda r: (r**2 / (1 + T)).sum(), "χ²"),
        (lambda r: -2 * Normal(r, 0.1).log_prob(0 * T).sum(), "χ²"),
        (
            lambda r: 2 * F.binary_cross_entropy_with_logits(r, 0.5 + 0 * T, reduction="sum"),
            "twice a sum",
        ),
        (lambda r: r.square().mean() / 2, "is a mean"),
        (lambda r: F.mse_loss(r, 0 * T), "is a mean"),
        (lambda r: -Normal(r, 1.0).log_prob(0 * T).mean(), "is a mean"),
        (lambda r: 1.0 * F.gaussian_nll_loss(r, 0 * T, 1 + T), "is a mean"),
        (lambda r: -Normal(r, 1.0).log_prob(0 * T).sum() / 30, "be a mean"),
        (lambda r: (-Normal(r, 1.0).log_prob(0 * T) / 30).sum(), "be a mean"),
        (lambda r: F.binary_cross_entropy_with_logits(r, 0.5 + 0 * T), "is a mean"),
        (lambda r: r.square().mean().sqrt(), "function of a whole"),
        (lambda r: r.norm(), "function of a whole"),
        (lambda r: torch.einsum("i,i", r, r + 0), "χ²"),
    ],
)
def test_a_loss_that_is_no_summed_likelihood_has_no_absolute_error_bars(form, message):
    p, _ = best_decay()
    with pytest.raises(ValueError, match=message):
        nnopt.covariance([p], lambda: form(decay(T, *p) - Y), absolute_sigma=True)


@pytest.mark.parametrize(
    "form",
    [
        lambda r: r.square().sum() / 2,
        lambda r: (0.5 * r**2).sum(),
        lambda r: 0.5 * r @ r,
        lambda r: 0.5 * ((2 * r) ** 2 / (4 + 0 * T)).sum(),
        lambda r: 15 * F.mse_loss(r, 0 * T),
        lambda r: -Normal(r / 10, 0.1).log_prob(0 * T).sum(),
        lambda r: -Normal(r, 1.0).log_prob(0 * T).sum() + 0 * r.sum(),
        lambda r: -Normal(r.view(5, 6), 1.0).log_prob(torch.zeros(5, 6)).T.sum(1).sum(),
        lambda r: F.gaussian_nll_loss(2 * r, 0 * T, 4 + 0 * T, reduction="sum"),
    ],
)
def test_each_way_to_write_a_gaussian_likelihood_gives_the_error_bars_of_its_residuals(form):
    p, _ = best_decay()
    expected = nnopt.covariance([p], lambda: decay(T, *p) - Y, absolute_sigma=True)
    same(nnopt.covariance([p], lambda: form(decay(T, *p) - Y), absolute_sigma=True), expected)


def test_leaving_out_a_fitted_parameter_is_refused_and_leaving_out_points_is_not():
    best, expected = best_decay()
    p, base, t = variable(*best[:2].tolist()), variable(best[2].item()), T.clone().requires_grad_()
    same(nnopt.covariance([p, base], lambda: decay(t, *p, base) - Y), expected, 1e-6)
    with pytest.raises(ValueError, match=r"left out, one of shape \(1,\)"):
        nnopt.covariance([p], lambda: decay(T, *p, base) - Y)

    def with_a_slope_at(origin):
        (slope,) = torch.autograd.grad(decay(origin, *p, base).sum(), origin, create_graph=True)
        return decay(T, *p, base) - Y, slope - slope.detach()

    assert nnopt.covariance([p, base], lambda: with_a_slope_at(variable(0.0))).isfinite().all()


def test_leaving_out_fitted_inputs_is_refused():
    p, latent = variable(3.0, 1.2, 0.5), T.clone().requires_grad_()

    def residuals():
        return decay(latent, *p) - Y, latent - T

    nnopt.minimize(nnopt.LevenbergMarquardt([p, latent]), residuals)
    with pytest.raises(ValueError, match=r"left out, one of shape \(30,\)"):
        nnopt.covariance([p], residuals)


X, V = torch.tensor([[0, 1, 2, 4, 5], [0, 2.1, 3.2, 4.6, 0]], dtype=torch.float64)


@pytest.mark.parametrize("model", [lambda a, b: a * X / (b + X), lambda a, b: X * (a / (b + X))])
@pytest.mark.parametrize(
    "without_last",
    [
        lambda f: (f - V)[:4],
        lambda f: (f - V) * (X < 5),
        lambda f: f * (X < 5) - V,
        lambda f: (f * (X < 5)).sinh().asinh() - V,
        lambda f: torch.where(X < 5, f, V) - V,
        lambda f: (f - V) / torch.where(X < 5, 1, torch.inf),
        lambda f: ((f - V).square() * (X < 5)).sum(),
        lambda f: F.mse_loss(f[:4], V[:4]),
        lambda f: ((f - V) * (X < 5)).norm() ** 2,
    ],
)
def test_a_point_at_the_origin_is_a_degree_of_freedom_and_a_masked_one_is_none(model, without_last):
    best, expected = scipy.optimize.curve_fit(lambda x, a, b: a * x / (b + x), X[:4].numpy(), V[:4].numpy())
    p = variable(*best)
    torch.testing.assert_close(
        nnopt.covariance([p], lambda: without_last(model(*p))).numpy(), expected, rtol=1e-3, atol=0
    )


@pytest.mark.parametrize("absolute", [False, True])
def test_a_point_far_from_the_minimum_has_no_error_bars(absolute):
    p = variable(1.0, 3.0, 1.0)
    with pytest.raises(ValueError, match="away from a minimum"):
        nnopt.covariance([p], lambda: decay(T, *p) - Y, absolute_sigma=absolute)
    with pytest.raises(ValueError, match="away from a minimum"):
        nnopt.covariance([p], lambda: -Normal(p[0] + 9, p[1]).log_prob(Y).sum(), absolute_sigma=True)


@pytest.mark.parametrize(
    ("layer", "message"),
    [(nn.Dropout(0.1), "dropout"), (nn.BatchNorm1d(1).double(), "BatchNorm1d is in training")],
)
def test_a_model_in_training_mode_is_refused_and_stays_as_it_was(layer, message):
    p, _ = best_decay()
    before = {name: value.clone() for name, value in layer.requires_grad_(False).train().state_dict().items()}

    def curve():
        return decay(layer(T[:, None])[:, 0], *p)

    with pytest.raises(ValueError, match=message):
        nnopt.covariance([p], lambda: curve() - Y)
    with pytest.raises(ValueError, match=message):
        nnopt.standard_errors(curve, [p], torch.eye(3))
    same(dict(layer.state_dict()), before, 0)
    layer.eval()
    assert nnopt.standard_errors(curve, [p], nnopt.covariance([p], lambda: curve() - Y)).max() < 0.1


@pytest.mark.parametrize("points", [10, 11], ids=["plain", "with a logit of zero"])
def test_a_binomial_likelihood_has_the_inverse_of_fishers_information(points):
    dose, p = 0.5 * (torch.arange(points).double() - (points - 1) / 2), variable(1.0, 0.0)
    design, chance = torch.stack([dose, 1 + 0 * dose], 1), dose.sigmoid()

    def loss():
        return -torch.distributions.Binomial(20, logits=design @ p).log_prob((20 * chance).round()).sum()

    expected = torch.linalg.inv(design.T * (20 * chance * (1 - chance)) @ design)
    same(nnopt.covariance([p], loss, absolute_sigma=True), expected)


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda p: Normal(p[0], p[1].exp()).log_prob(Y),
        lambda p: torch.distributions.Weibull(*p.exp()).log_prob(Y),
        lambda p: torch.distributions.StudentT(4, p[0], p[1].exp()).log_prob(Y),
        lambda p: torch.distributions.Poisson(torch.exp(p[0] + p[1].sinh() * T)).log_prob((9 * Y).round()),
        lambda p: Normal(p, 0.5).log_prob(Y[:, None]).logsumexp(1),
    ],
)
def test_a_likelihood_has_its_inverse_hessian(likelihood):
    def loss(p):
        return -likelihood(p).sum()

    p = variable(1.0, 0.1)
    nnopt.minimize(nnopt.LBFGS([p]), lambda: loss(p))
    expected = torch.autograd.functional.hessian(loss, p.detach()).inverse()
    same(nnopt.covariance([p], lambda: loss(p), absolute_sigma=True), expected, 1e-8)
    with pytest.raises(ValueError, match="absolute_sigma"):
        nnopt.covariance([p], lambda: loss(p))


def test_groups_with_a_fixed_parameter_and_one_at_its_bound():
    shape, base = variable(3.0, 1.2), variable(0.5)
    expected = nnopt.covariance([shape], lambda: decay(T, *shape, 0.5) - Y)
    groups = [{"params": shape, "bounds": (0, 3)}, {"params": [base], "bounds": (0.5, 0.5)}]
    with pytest.warns(UserWarning, match=r"1 of the parameters \(at 0 .* at a bound"):
        found = nnopt.covariance(
            nnopt.LevenbergMarquardt(groups).param_groups, lambda: decay(T, *shape, base) - Y
        )
    same(found, torch.block_diag(expected, torch.zeros(1)))


def test_a_variance_that_overflows_gets_a_warning():
    p = variable(1.0, 2.0, 23.3)
    with pytest.warns(UserWarning, match="do not determine"):
        found = nnopt.covariance([p], lambda: p[0] + p[1] * torch.exp(-((T - p[2]) ** 2)) - Y)
    assert not found.isnan().any()


def test_standard_errors_of_a_line_have_the_closed_form():
    offset, frozen, slope = variable(1.0), torch.ones(1).double(), variable(-0.5)
    params, grid = [offset, frozen, slope], T[:6].view(2, 3)
    covariance = nnopt.covariance(params, lambda: offset + slope * T - Y, absolute_sigma=True)
    with torch.no_grad():
        found = nnopt.standard_errors(lambda: offset + frozen * slope * grid, params, covariance)
    same(found, (1 / len(T) + (grid - T.mean()) ** 2 / (T - T.mean()).square().sum()).sqrt())
    assert offset.grad is None and not found.requires_grad


def test_standard_errors_that_rounding_has_spoilt_are_refused():
    p, x = torch.ones(2, requires_grad=True), 2000 + T.float() / 4
    covariance = nnopt.covariance([p], lambda: p[0] + p[1] * x, absolute_sigma=True)
    with pytest.raises(ValueError, match="lost in the rounding"):
        nnopt.standard_errors(lambda: p[0] + p[1] * x, [p], covariance)


@pytest.mark.parametrize("points", [4, 40], ids=["by rows", "by columns"])
def test_a_derivative_of_zero_times_infinity_is_zero_in_a_band(points):
    p, t = variable(2.0, 1.0), torch.arange(points).double()
    found = nnopt.standard_errors(lambda: (p[0] * t).sqrt() + p[1], [p], torch.eye(2).double())
    same(found, (t / 8 + 1).sqrt())


@pytest.mark.parametrize(
    "output",
    [lambda u: u, lambda u: u.cumsum(0), lambda u: u.T.flip(0), lambda u: u @ u[:5].T, lambda u: u[3, 1]],
    ids=["point-wise", "mixed", "transposed", "separable", "one number"],
)
def test_the_band_of_a_network_is_that_of_autograds_jacobian(output):
    model = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 2)).double()
    root, params = torch.randn(66, 66).double(), [*model.parameters()]
    values = output(model(T[:, None]))
    slopes = [torch.autograd.grad(each, params, retain_graph=True) for each in values.flatten()]
    expected = (torch.stack([flat(each) for each in slopes]) @ root).norm(dim=1).view(values.shape)
    same(nnopt.standard_errors(lambda: output(model(T[:, None])), params, root @ root.T), expected)


def test_the_memory_of_a_band_is_linear_in_its_points():
    model, grid = nn.Sequential(nn.Linear(1, 100), nn.Tanh(), nn.Linear(100, 1)), torch.rand(500, 1)
    with LargestTensor() as largest:
        nnopt.standard_errors(lambda: model(grid), model.parameters(), torch.eye(301))
    assert largest.elements <= 500 * 302


def test_standard_errors_are_infinite_only_where_an_undetermined_parameter_enters():
    p, covariance = variable(1.0, 2.0), T.new_tensor([[4, torch.inf], [torch.inf, torch.inf]])
    assert nnopt.standard_errors(lambda: 3 * p, [p], covariance).tolist() == [6, torch.inf]


@pytest.mark.parametrize(
    ("predict", "size", "message"),
    [
        (lambda p: p, 3, "same parameters"),
        (lambda p: p.detach(), 2, "does not depend"),
        (tuple, 2, "one real tensor"),
    ],
)
def test_standard_errors_refuse_by_name(predict, size, message):
    p = variable(1.0, 2.0)
    with pytest.raises(ValueError, match=message):
        nnopt.standard_errors(lambda: predict(p), [p], torch.eye(size))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["masked", "fitted sigma", "fixed"])
def test_nominal_intervals_of_a_prediction_cover_95_percent(kind):
    """The fits have closed forms. Each draw costs a covariance, so the bounds allow for three standard errors."""
    t, draws, covered = torch.linspace(0, 1, 120).double(), 300, 0
    design, is_seen = torch.stack([1 + 0 * t, t], 1), (torch.arange(120) % 3 == 0) | (kind != "masked")
    for y in 1 + 2 * t + 0.3 * torch.randn(draws, 120).double():
        line = torch.linalg.lstsq(design[is_seen], y[is_seen]).solution
        p = variable(*line.tolist(), (design @ line - y).square().mean().sqrt().item())
        group = {"params": [p], "bounds": ([-9, -9, p[2].item()], [9, 9, p[2].item()])}
        y = y.masked_fill(~is_seen, torch.nan)
        if kind == "fitted sigma":
            loss = partial(lambda p, y: -Normal(design @ p[:2], p[2]).log_prob(y).sum(), p, y)
            covariance = nnopt.covariance([p], loss, absolute_sigma=True)
        else:
            residuals = partial(
                lambda p, y, c: (design @ p[:2] + (p[2] - c) * t**2 - y).nan_to_num(), p, y, p[2].item()
            )
            covariance = nnopt.covariance([group], residuals)
        error = nnopt.standard_errors(partial(torch.sum, p[:2]), [p], covariance)
        covered += bool((line.sum() - 3).abs() < 2 * error)
    assert covered / draws == pytest.approx(0.95, abs=0.038)
