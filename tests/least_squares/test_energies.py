"""Losses with concave terms, constants and linear operations, and the heights of their terms."""

import warnings

import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from torch import nn
from torch.autograd.graph import GradientEdge

import nnopt
from nnopt.least_squares.loss.reading import reading_mode, terms_of
from nnopt.least_squares.loss.terms import SQUARES, Dependence
from tests.least_squares.support import check_step, plain_step
from tests.methods import same

_generator = torch.Generator().manual_seed(5)
X, Y, A, START = (
    torch.randn(shape, dtype=torch.float64, generator=_generator) for shape in ((24, 5), 24, (24, 24), 5)
)
SIGNED = torch.linspace(-0.3, 1, 24, dtype=torch.float64)
INDEFINITE = (A + A.T) / 20
LABELS, BITS = torch.arange(8) % 3, (Y > 0).double()


def squares(z):
    return (z - Y).square().sum()


def condensate(z):
    norm = z.square().sum()
    return (z.diff().square().sum() - (Y * z.square()).sum()) / norm + (z**4).sum() / norm**2


ENERGIES = {
    "double well": lambda z: (z**4 / 2 - z**2).sum(),
    "Ginzburg-Landau": lambda z: (z.diff() ** 2).sum() / 20 + (z**4 / 4 - z * z / 2 - Y * z).sum(),
    "Helmholtz": lambda z: (z.diff() ** 2).sum() - 0.3 * z.square().sum() - (Y * z).sum(),
    "Rayleigh quotient": lambda z: (z.diff().square().sum() - 3 * (Y.abs() * z**2).sum()) / (z @ z),
    "Gross-Pitaevskii": condensate,
    "signed weights": lambda z: (SIGNED * (z - Y) ** 2).sum(),
    "signed factor": lambda z: (lambda r: (SIGNED * r * r).sum())(z - Y),
    "cube": lambda z: (z**4 + z * z * z - Y * z).sum(),
    "mse": lambda z: squares(z) - 5 * F.mse_loss(z, -Y),
    "mse of two outputs": lambda z: squares(z) - F.mse_loss(z[:12], z[12:]),
    "norm": lambda z: squares(z) - (z + Y).norm(),
    "squared norm": lambda z: squares(z) - 0.2 * z.norm() ** 2,
    "variance": lambda z: squares(z) - 5 * z.var(),
    "deviation": lambda z: squares(z) - z.std(),
    "huber": lambda z: squares(z) - F.huber_loss(z, -Y),
    "indefinite form": lambda z: squares(z) + z @ INDEFINITE @ z,
    "negative form": lambda z: squares(z) - z @ (A.T @ A / 200) @ z,
    "cross-entropy": lambda z: squares(z) - F.cross_entropy(z.view(8, 3), LABELS),
    "logistic": lambda z: squares(z) - F.binary_cross_entropy_with_logits(z, BITS),
    "logsumexp": lambda z: squares(z) - z.logsumexp(0),
    "moduli": lambda z: squares(z) - 0.1 * torch.fft.rfft(z).abs().sum(),
    "squared moduli": lambda z: squares(z) - 0.01 * torch.fft.rfft(z).abs().square().sum(),
    "a square less its square": lambda z: (lambda q: (q - q**2 / 200).sum())((z - Y) ** 2),
    "exponential of an energy": lambda z: (F.mse_loss(z, Y) - 0.2 * z.square().mean()).exp(),
}


def read(loss_of, start=START):
    w = start.clone().requires_grad_()
    loss = loss_of(X @ w)
    with reading_mode(w.device):
        return w, loss, terms_of(loss, Dependence([w]))


def check_gradient(loss_of):
    w, loss, terms = read(loss_of)
    outputs, seeds = [GradientEdge(*t.edge) for t in terms], [t.scale * t.residual for t in terms]
    same(torch.autograd.grad(outputs, w, seeds, retain_graph=True)[0], torch.autograd.grad(loss, w)[0])


@pytest.mark.parametrize("name", ENERGIES)
def test_an_energy_has_its_exact_gradient_and_comes_to_a_minimum(name):
    check_gradient(ENERGIES[name])
    w = (START / 3).requires_grad_()
    outcome = nnopt.minimize(nnopt.LevenbergMarquardt([w]), lambda: ENERGIES[name](X @ w), 150)
    near = w.detach().numpy() + 1e-3
    least = scipy.optimize.minimize(lambda v: ENERGIES[name](X @ torch.tensor(v)).item(), near).fun
    assert outcome.loss == pytest.approx(least, rel=1e-7)


def test_a_concave_term_adds_no_curvature():
    w = START.clone().requires_grad_()
    step, _ = plain_step([w], lambda: (SIGNED * (X @ w - Y) ** 2).sum())
    expected = torch.linalg.solve(X.T @ (SIGNED.relu()[:, None] * X), X.T @ (SIGNED * (Y - X @ START)))
    same(step, expected, 1e-6)


def test_a_convex_term_may_be_one_of_the_parameters_themselves():
    w, matrix = START.clone().requires_grad_(), X / 20
    nnopt.minimize(
        nnopt.LevenbergMarquardt([w]), lambda: (w - 1).square().sum() - (matrix @ w).square().sum()
    )
    same(w.detach(), (torch.eye(5) - matrix.T @ matrix).inverse().sum(1), 1e-6)


def test_the_square_of_a_difference_of_squares_stays_one_residual():
    _, loss, (term,) = read(lambda z: (z[:12] ** 2 - z[12:] ** 2).sum() ** 2)
    same(term.height(), loss.detach())


@pytest.mark.parametrize(
    "loss",
    [lambda z: -squares(z), lambda z: -(z @ z) + z.sum(), lambda z: -z.var(), lambda z: -(z @ (A.T @ A) @ z)],
)
def test_a_loss_with_no_convex_part_is_refused(loss):
    with pytest.raises(ValueError, match=r"no part of it is plainly convex.*negative weight"):
        read(loss)


@pytest.mark.parametrize("name", ENERGIES)
def test_an_energy_has_no_error_bars_from_the_scatter_of_its_residuals(name):
    w = (START / 3).requires_grad_()
    with pytest.raises(ValueError, match="no agreed"):
        nnopt.covariance([w], lambda: ENERGIES[name](X @ w))


def test_the_covariance_of_a_likelihood_with_a_concave_term_is_its_inverse_hessian():
    hessian = X.T @ X - X[:6].T @ X[:6] / 2
    w = torch.linalg.solve(hessian, X.T @ Y).requires_grad_()
    found = nnopt.covariance(
        [w], lambda: squares(X @ w) / 2 - (X[:6] @ w).square().sum() / 4, absolute_sigma=True
    )
    same(found, hessian.inverse())


NO_PLAIN_SQUARES = {
    "root": lambda z: squares(z).sqrt(),
    "exponential": lambda z: (squares(z) / 100).exp(),
    "square": lambda z: squares(z) ** 2,
    "power of each square": lambda z: ((z - Y).square() ** 1.5).sum(),
    "norm of absolute values": lambda z: (z - Y).abs().norm(),
    "Cauchy's with absolute values": lambda z: (z - Y).abs().square().log1p().sum(),
    "a square less its square": ENERGIES["a square less its square"],
    "signed factor": ENERGIES["signed factor"],
}


@pytest.mark.parametrize("name", NO_PLAIN_SQUARES)
def test_only_plain_squares_have_that_origin(name):
    assert all(term.origin != SQUARES for term in read(NO_PLAIN_SQUARES[name])[2])


def unrolled(z, error):
    states = [z]
    for _ in range(12):
        states.append(states[-1] + 0.1 * states[-1].sin())
    return sum(error(state, Y) for state in states[1:])


def joined(z):
    return torch.cat([2 * z[:16], z.sin()]).view(8, 5)


OWN_HEIGHT = {
    "squares": lambda z: squares(z) + F.mse_loss(z, -Y),
    "l1": lambda z: F.l1_loss(z, Y),
    "huber": lambda z: F.huber_loss(z, Y, delta=1.5),
    "smooth l1 of a chain": lambda z: unrolled(z, F.smooth_l1_loss),
    "l1 of joined pieces": lambda z: joined(z).abs().sum(),
    "norms of rows": lambda z: z.view(8, 3).norm(dim=1).sum(),
    "hinge": lambda z: (1 - Y * z).relu().mean(),
    "cross-entropy": lambda z: F.cross_entropy(5 * z.view(8, 3), LABELS, label_smoothing=0.1),
    "logarithm of a softmax": lambda z: F.nll_loss(z.view(8, 3).softmax(1).log(), LABELS),
    "logistic": lambda z: F.binary_cross_entropy_with_logits(z, BITS, Y.abs(), pos_weight=Y.exp()),
    "logistic of joined pieces": lambda z: F.binary_cross_entropy_with_logits(joined(z), X[:8].sigmoid()),
    "BCELoss": lambda z: F.binary_cross_entropy(z.sigmoid(), BITS),
}


@pytest.mark.parametrize("name", OWN_HEIGHT)
def test_the_heights_add_up_to_the_loss_without_its_constant(name):
    _, loss, terms = read(lambda z: OWN_HEIGHT[name](z) - 1000)
    same(sum(term.height() for term in terms), loss.detach() + 1000)


def test_the_height_of_a_convex_term_is_that_of_its_parabola_and_a_concave_one_has_none():
    z = X @ START
    _, _, terms = read(lambda z: (z.exp() - Y * z).sum() - 0.1 * z.flip(0).square().sum() + (2 * z).sum())
    same(sum(term.height() for term in terms), ((z.exp() - Y + 2) ** 2 / (2 * z.exp())).sum())


@pytest.mark.parametrize("name", ["Helmholtz", "signed factor", "double well"])
@pytest.mark.parametrize("constant", [1e9, "to zero"])
def test_a_constant_changes_no_term(name, constant):
    _, loss, terms = read(ENERGIES[name])
    constant = 1e-12 - loss.item() if constant == "to zero" else constant
    for term, shifted in zip(terms, read(lambda z: ENERGIES[name](z) + constant)[2], strict=True):
        assert torch.equal(term.scale, shifted.scale) and torch.equal(term.residual, shifted.residual)


def test_an_energy_falls_from_a_start_where_its_squares_nearly_vanish():
    w = (1e-30 * START).requires_grad_()
    step, _ = plain_step([w], lambda: (X @ w).diff().square().sum() / 2 - Y @ (X @ w))
    same(step, torch.linalg.solve(X.diff(dim=0).T @ X.diff(dim=0), X.T @ Y), 1e-6)


KERNEL = A[0, :3].abs().view(1, 1, 3)
MAPS = {
    "diag": lambda q: q.view(4, 6).diag(),
    "diag_embed": lambda q: q.diag(),
    "copy of a view": lambda q: torch.transpose_copy(torch.view_copy(q, (4, 6)), 0, 1),
    "narrow_copy": lambda q: q.narrow_copy(0, 2, 20),
    "avg_pool1d": lambda q: F.avg_pool1d(q[None], 4, 2),
    "avg_pool3d": lambda q: F.avg_pool3d(q.view(1, 2, 3, 4), 2, 1),
    "adaptive_avg_pool2d": lambda q: F.adaptive_avg_pool2d(q.view(1, 4, 6), (3, 4)),
    "adaptive_avg_pool3d": lambda q: F.adaptive_avg_pool3d(q.view(1, 2, 3, 4), 2),
    "unfold": lambda q: q.unfold(0, 5, 2),
    "patches": lambda q: F.fold(F.unfold(q.view(1, 1, 4, 6), 2), (4, 6), 2),
    **{
        mode: lambda q, mode=mode: F.pad(q[None], (2, 3), mode)
        for mode in ("reflect", "replicate", "circular")
    },
    **{
        mode: lambda q, mode=mode: F.interpolate(q.view(1, 1, 4, 6), (7, 9), mode=mode)
        for mode in ("nearest", "nearest-exact", "bilinear", "bicubic", "area")
    },
    "grid_sample": lambda q: F.grid_sample(
        q.view(1, 1, 4, 6), A.view(1, 24, 12, 2).sin(), align_corners=True
    ),
    "conv1d": lambda q: F.conv1d(q[None, None], KERNEL),
    "conv_transpose1d": lambda q: F.conv_transpose1d(q[None, None], KERNEL, stride=2),
    "linear": lambda q: F.linear(q[None], A.abs(), Y),
    "sparse": lambda q: torch.sparse.mm(A.relu().to_sparse(), q[:, None]),
    "trapezoid": lambda q: torch.trapezoid(q, SIGNED),
    "cumulative_trapezoid": lambda q: torch.cumulative_trapezoid(q, dx=0.1),
    "diff": lambda q: (q.cumsum(0)).diff(),
    "lerp": lambda q: q[1:].lerp(q[:-1], 0.3),
    "rot90": lambda q: q.view(4, 6).rot90(),
    "pixel_shuffle": lambda q: F.pixel_shuffle(q.view(4, 2, 3), 2),
    "kron": lambda q: torch.kron(q, Y.abs()),
    "repeat_interleave": lambda q: q.repeat_interleave(2),
    "scatter_reduce": lambda q: q.new_zeros(3).scatter_reduce(0, torch.arange(24) % 3, q, "mean"),
    "spectral filter": lambda q: torch.fft.irfft(torch.fft.rfft(q) * 0.5 ** torch.arange(13)),
    "solve": lambda q: torch.linalg.solve(torch.eye(24) + INDEFINITE / 10, q),
}


@pytest.mark.parametrize("name", MAPS)
def test_squares_under_a_linear_map_get_their_gauss_newton_matrix(name):
    w = START.clone().requires_grad_()
    check_step([w], lambda: X @ w, lambda z: MAPS[name]((z - Y).square()).sum())


def test_a_frozen_layer_is_no_part_of_the_loss():
    torch.manual_seed(0)
    first, last = nn.Linear(5, 4).double(), nn.Linear(4, 1).double().requires_grad_(False)
    check_step(
        first.parameters(),
        lambda: last(F.layer_norm(first(X), [4])).flatten(),
        lambda z: squares(z) + z.sum(),
        1e-6,
    )


@pytest.mark.parametrize("method", [nnopt.LevenbergMarquardt, nnopt.LBFGS])
@pytest.mark.parametrize("is_parameter", [False, True])
def test_a_scalar_by_which_the_loss_differentiates_gets_a_warning_only_as_a_parameter(method, is_parameter):
    w, shift = START.clone().requires_grad_(), X.new_zeros((), requires_grad=True)
    shift = nn.Parameter(shift.detach()) if is_parameter else shift

    def loss():
        (slope,) = torch.autograd.grad(((X + shift) @ w).sin().sum(), shift, create_graph=True)
        return slope.square() + squares(X @ w)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        method([w]).step(loss)
    assert ["no parameter group" in str(each.message) for each in caught] == [True] * is_parameter


def test_a_forgotten_unknown_beside_such_a_scalar_gets_its_warning():
    w, rate = START.clone().requires_grad_(), X.new_tensor(7.0, requires_grad=True)

    def loss():
        shift = X.new_zeros((), requires_grad=True)
        (slope,) = torch.autograd.grad((rate * (X + shift) @ w).sin().sum(), shift, create_graph=True)
        return slope.square()

    with pytest.warns(UserWarning, match="now 7.*no parameter group"):
        nnopt.LevenbergMarquardt([w]).step(loss)
