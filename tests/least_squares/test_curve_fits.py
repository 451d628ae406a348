"""Fits whose parameters are in very different units, and losses that people write for them."""

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

import nnopt
from tests.methods import flat, same, variable

T = torch.linspace(0, 3, 24, dtype=torch.float64)
DESIGN, Y = torch.stack([1 + 0 * T, T], 1), 1 + T + torch.sin(50 * T)


@pytest.mark.filterwarnings("ignore:.*layer-wise")
@pytest.mark.parametrize("first_height", [0.0, 3e3])
def test_a_global_fit_of_many_curves_is_scaled_by_its_columns(first_height):
    heights, rate = variable(*[first_height] * 520), variable(4e7)
    seconds, truth = 1e-8 * T[:4], 5e3 * (1 + torch.rand(520, 1).double())
    counts = truth * torch.exp(-9e7 * seconds)
    nnopt.minimize(
        nnopt.LevenbergMarquardt([heights, rate]),
        lambda: heights[:, None] * torch.exp(-rate * seconds) - counts,
        14,
    )
    assert rate.item() == pytest.approx(9e7, rel=1e-6)


def test_a_network_is_not_taken_for_such_a_fit():
    def trained(**options):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1)).double()
        nnopt.minimize(
            nnopt.LevenbergMarquardt(model.parameters(), **options), lambda: model(T[:, None])[:, 0] - Y, 8
        )
        return flat(model.parameters())

    assert torch.equal(trained(), trained(scaling="identity"))


@pytest.mark.parametrize("solver", ["auto", "normal"])
def test_gauss_newton_in_float32_takes_columns_of_any_scale(solver):
    units = torch.tensor([1e-6, 1e6])
    p, design = torch.zeros(2, requires_grad=True), DESIGN.float() * units
    nnopt.minimize(nnopt.GaussNewton([p], solver=solver), lambda: design @ p - Y.float(), 5)
    same((p * units).double(), torch.linalg.lstsq(DESIGN, Y).solution, 1e-4)


@pytest.mark.parametrize(
    "pinball", [lambda r: torch.where(r < 0, -0.7 * r, 0.3 * r), lambda r: r * (0.3 - (r < 0).double())]
)
def test_a_quantile_loss_written_with_branches(pinball):
    p, identity = variable(0.0, 0.0), np.eye(24)
    least = scipy.optimize.linprog(
        [0, 0] + [0.3] * 24 + [0.7] * 24,
        A_eq=np.c_[DESIGN, identity, -identity],
        b_eq=Y.numpy(),
        bounds=[(None, None)] * 2 + [(0, None)] * 48,
    ).fun
    outcome = nnopt.minimize(nnopt.LevenbergMarquardt([p]), lambda: pinball(Y - DESIGN @ p).sum(), 150)
    assert outcome.loss == pytest.approx(least, rel=1e-4)


def test_a_quantile_loss_of_a_curved_model():
    def residuals(p):
        return Y - p[0] * torch.exp(p[1] * T)

    def loss(p):
        return torch.where((r := residuals(p)) < 0, -0.7 * r, 0.3 * r).sum()

    p = variable(1.0, 0.1)
    least = scipy.optimize.minimize(lambda p: loss(p).item(), [1, 0.4], method="Nelder-Mead", tol=1e-9).fun
    assert nnopt.minimize(nnopt.LevenbergMarquardt([p]), lambda: loss(p), 150).loss == pytest.approx(
        least, rel=1e-4
    )


@pytest.mark.parametrize(
    "form",
    [
        lambda r, c: r @ c.inverse() @ r,
        lambda r, c: r @ torch.linalg.solve(c, r),
        lambda r, c: (r[:, None].T @ c.inverse() @ r[:, None]).sum(),
        lambda r, c: (r * (c.inverse() @ r)).sum(),
        lambda r, c: torch.einsum("i,ij,j", r, c.inverse(), r),
        lambda r, c: r @ torch.cholesky_solve(r[:, None], torch.linalg.cholesky(c)).squeeze(1),
    ],
)
def test_a_quadratic_form_gives_generalised_least_squares(form):
    p, noise = variable(0.0, 0.0), torch.exp(-(T - T[:, None]).abs())
    information = DESIGN.T @ noise.inverse() @ DESIGN
    nnopt.GaussNewton([p], line_search_fn=None).step(lambda: form(DESIGN @ p - Y, noise))
    same(p.detach(), torch.linalg.solve(information, DESIGN.T @ noise.inverse() @ Y), 1e-8)


def test_a_negative_form_is_refused():
    p, matrix = variable(0.0, 0.0), torch.linspace(-1, 0, 24).double().diag()
    with pytest.raises(ValueError, match="Dot has a negative weight"):
        nnopt.LevenbergMarquardt([p]).step(lambda: (r := DESIGN @ p - Y) @ matrix @ r)


@pytest.mark.parametrize("upper", [1e6, 1e20])
def test_a_far_bound_leaves_the_first_step_of_lbfgs_as_it_is(upper):
    def first_step(upper):
        p = variable(100.0, 0.3)
        nnopt.LBFGS([p], max_iter=1, bounds=(0, upper)).step(
            lambda: (p[0] * torch.tanh(p[1] * T) - 200).square().sum()
        )
        return p.tolist()

    assert first_step(upper) == first_step(None)


@pytest.mark.parametrize("method", [nnopt.LBFGS, nnopt.LevenbergMarquardt])
def test_a_sparse_parameter_is_refused(method):
    weight = nn.Parameter(torch.eye(2).to_sparse())
    with pytest.raises(ValueError, match=r"one is sparse.*values"):
        method([weight]).step(lambda: weight.to_dense().square().sum())
