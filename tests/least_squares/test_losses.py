"""The losses that get their true Gauss-Newton matrix, and those that are refused."""

import pytest
import torch
import torch.nn.functional as F

import nnopt
from nnopt.core.autograd import graph
from tests.least_squares.support import SOLVERS, check_step, plain_step, reference_step
from tests.methods import data, flat, network, same, variable

X, Y = data(size=12)
LABELS = torch.tensor([0, 1, 1, 0, 1, 0, 0, 1, 1, 1, 0, 1])
IGNORED = LABELS.masked_fill(torch.arange(12) % 4 == 0, -100)
WEIGHTS = torch.linspace(0, 2, 12, dtype=torch.float64)[:, None]
CLASS_WEIGHTS = torch.tensor([0.3, 2.0], dtype=torch.float64)
bce = F.binary_cross_entropy_with_logits


def error(z):
    return (z - Y).flatten()


def stored(z):
    terms = z.new_zeros(3)
    terms[0] = F.mse_loss(z[:, 0], Y[:, 0])
    terms[1:] += (z - Y).square().mean(0)
    return terms.sum()


LOSSES = {
    "mse": lambda z: F.mse_loss(z, Y),
    "mse, sum": lambda z: F.mse_loss(z, Y, reduction="sum"),
    "mse, swapped": lambda z: F.mse_loss(Y, z),
    "mse, both sides live": lambda z: F.mse_loss(z[:, 0], z[:, 1]),
    "mse, weighted by hand": lambda z: (WEIGHTS * F.mse_loss(z, Y, reduction="none")).mean(),
    "squares": lambda z: ((z - Y) ** 2).sum(1).mean() / 2,
    "squares, in place": lambda z: (z - Y).square().mean().mul_(3).add_(1),
    "tensor exponent": lambda z: ((z - Y) ** torch.tensor(2.0)).sum(),
    "masked": lambda z: (z - Y).square()[LABELS > 0].mean() + torch.where(Y > 0, z.square(), 0).sum(),
    "picked twice": lambda z: (z - Y)[[0, 0, 3, 5]].square().sum(),
    "r * r": lambda z: (lambda r: (r * r).mean())(z - Y),
    "w * r * r": lambda z: (lambda r: (WEIGHTS * r * r).sum())(z - Y),
    "r @ r": lambda z: (lambda r: 0.5 * r @ r)(error(z)),
    "r.T @ r": lambda z: (lambda r: (r.T @ r).sum())(error(z)[:, None]),
    "einsum": lambda z: (lambda r: torch.einsum("i,i", r, r))(error(z)),
    "einsum over two indices": lambda z: (lambda r: torch.einsum("ij,ij->", r, r))(z - Y),
    "einsum by rows": lambda z: (lambda r: (WEIGHTS[:, 0] * torch.einsum("ij,ij->i", r, r)).sum())(z - Y),
    "einsum by columns": lambda z: (lambda r: torch.einsum("ij,ij->j", r, r) @ CLASS_WEIGHTS)(z - Y),
    "stored": stored,
    "transposed": lambda z: (z.T - Y.T).square().mean(),
    "a linear part": lambda z: (z.exp() - Y * z).mean(),
    "BCELoss": lambda z: F.binary_cross_entropy(z.sigmoid(), Y.sigmoid()),
    "logistic by hand": lambda z: (lambda p, y: -(y * p.log() + (1 - y) * (1 - p).log()).mean())(
        z.sigmoid(), Y.sigmoid()
    ),
    "logarithm of a softmax": lambda z: F.nll_loss(z.softmax(1).log(), LABELS),
    "fourth power": lambda z: ((z - Y) ** 4).sum(),
    "norm squared": lambda z: (z - Y).norm() ** 2,
    "norms of rows": lambda z: (WEIGHTS[:, 0] * torch.linalg.norm(z - Y, dim=-1) ** 2).mean(),
    "relative norm": lambda z: ((z - Y).norm() / Y.norm()) ** 2,
    "distance": lambda z: torch.dist(z, Y) ** 2,
    "norm times norm": lambda z: (lambda n: n * n)((z - Y).norm()),
    "norm of norms": lambda z: torch.stack([part.norm() for part in (z - Y).split(5)]).norm() ** 2,
    "norms, reshaped": lambda z: ((z - Y).norm(dim=1, keepdim=True).squeeze(1) / 3).square().sum(),
    "written twice": lambda z: ((z - Y) * (z - Y)).sum(),
    "three slices": lambda z: (
        F.mse_loss(z[:5], Y[:5]) + 2 * z[5:9].square().sum() + (z[[11, 9]] - 1).square().sum()
    ),
    "abs squared": lambda z: (z - Y).abs().square().mean(),
    "root squared": lambda z: F.mse_loss(z, Y).sqrt() ** 2,
    "stacked": lambda z: torch.stack([F.mse_loss(z, Y), 2 * z.square().mean()]).sum(),
    "twice negated": lambda z: 1 - (-F.mse_loss(z, Y)),
    "switched off": lambda z: F.mse_loss(z, Y) + 0 * z.abs().sum(),
    "cross-entropy": lambda z: F.cross_entropy(z, LABELS),
    "cross-entropy, all options": lambda z: F.cross_entropy(z, IGNORED, CLASS_WEIGHTS, label_smoothing=0.2),
    "cross-entropy, sum": lambda z: F.cross_entropy(z, IGNORED, CLASS_WEIGHTS, reduction="sum"),
    "cross-entropy, soft": lambda z: F.cross_entropy(z, Y.softmax(1)),
    "cross-entropy, 3 dimensions": lambda z: F.cross_entropy(z.view(4, 2, 3), LABELS.view(4, 3)),
    "cross-entropy, confident": lambda z: F.cross_entropy(3000 * z, LABELS) / 3000,
    "nll": lambda z: F.nll_loss(z.log_softmax(-1), LABELS),
    "logistic": lambda z: bce(z, Y.sigmoid()),
    "logistic, all options": lambda z: bce(
        z, Y.sigmoid(), WEIGHTS, reduction="sum", pos_weight=CLASS_WEIGHTS
    ),
    "mixed": lambda z: 0.3 * F.mse_loss(z, Y) + F.cross_entropy(z, LABELS) + bce(z, Y.sigmoid()) / 2,
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_gets_its_generalised_gauss_newton_matrix(name):
    model = network()
    check_step(model.parameters(), lambda: model(X), LOSSES[name], 1e-7 if "confident" in name else 1e-10)


REFUSED = {
    "Max": lambda z: (z - Y).abs().max(),
    "LinalgSlogdet": lambda z: F.mse_loss(z, Y) + torch.logdet(z.T @ z),
    "order other than": lambda z: (z - Y).norm(3),
    "convex, not even the operation Addmm": lambda z: z.mean(),
    "convex, not even the operation Log": lambda z: (z + 9).log().sum(),
    "plainly convex": lambda z: 1 / F.mse_loss(z, Y),
    "convex, not even the operation Abs": lambda z: -F.l1_loss(z, Y),
    "Mul": lambda z: (z[:, 0] * z[:, 1]).sum(),
    "Mm": lambda z: (z.T @ z.tanh()).sum(),
    "negative weight": lambda z: -F.mse_loss(z, Y),
    "LogSoftmax has a negative": lambda z: -F.cross_entropy(z, LABELS),
    "targets": lambda z: bce(z[:, 0], z[:, 1].sigmoid()),
    "loss function.*MseLoss": lambda z: WEIGHTS * F.mse_loss(z, Y, reduction="none"),
    "loss function.*NllLoss": lambda z: F.cross_entropy(z, LABELS, reduction="none"),
    "loss function.*LogSoftmax": lambda z: F.cross_entropy(z, Y.softmax(1), reduction="none"),
    "loss function.*Abs": lambda z: F.l1_loss(z, Y, reduction="none"),
    "loss function.*Logits": lambda z: (z - Y, bce(z, Y, reduction="none")),
}


@pytest.mark.parametrize("method", [nnopt.GaussNewton, nnopt.LevenbergMarquardt])
@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_is_refused_by_name(method, message):
    model = network()
    with pytest.raises(ValueError, match=f"{message}.*residuals"):
        method(model.parameters()).step(lambda: REFUSED[message](model(X)))
    assert torch.equal(flat(model.parameters()), flat(network().parameters()))


@pytest.mark.parametrize("readable", [True, False])
def test_residuals_are_half_a_sum_of_squares(readable, monkeypatch):
    model = network()
    params = list(model.parameters())
    expected = reference_step(params, lambda: model(X), lambda z: error(z).square().sum() / 2, 0.5)
    monkeypatch.setattr(graph, "READABLE", readable)
    for closure in (
        lambda: model(X) - Y,
        lambda: (error(model(X))[0], error(model(X))[1:], torch.zeros(2), model(X[:0])),
        lambda: torch.complex(*(model(X) - Y).T),
        lambda: torch.cat([model(X[:6]) - Y[:6], model(X[6:]) - Y[6:]]),
    ):
        same(plain_step(params, closure, damping=0.5)[0], expected)
    loss = (model(X) - Y).square().sum() / 2
    same(nnopt.LevenbergMarquardt(params).step(lambda: model(X) - Y), loss)


def test_a_tensor_that_is_not_optimised_is_a_constant():
    model, attention = network(), WEIGHTS.clone().requires_grad_()
    check_step(
        model.parameters(),
        lambda: model(X),
        lambda z: (attention.exp() * (z - Y) ** 2).mean() + attention.sum(),
    )


DECAYS = {
    "all": lambda params: sum(p.square().sum() for p in params),
    "weights only": lambda params: sum(p.norm() ** 2 for p in params if p.dim() > 1),
    "as one vector": lambda params: torch.nn.utils.parameters_to_vector(params).square().mean(),
    "norms": lambda params: torch.stack([p.norm() for p in params]).square().sum(),
    "towards a point": lambda params: sum(
        ((p - 0.3) * p.detach().new_tensor(range(p.shape[-1]))).square().sum() for p in params
    ),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", DECAYS)
def test_weight_decay_is_exact_and_adds_no_rows(name, solver):
    model = torch.nn.Sequential(torch.nn.Linear(3, 9), torch.nn.Tanh(), torch.nn.Linear(9, 2)).double()
    params = list(model.parameters())

    def loss(outputs):
        z, *weights = outputs.split([24, *(p.numel() for p in params)])
        return F.mse_loss(z.view(12, 2), Y) + 0.1 * DECAYS[name](
            [w.view_as(p) for w, p in zip(weights, params)]
        )

    expected = reference_step(
        params, lambda: torch.cat([t.flatten() for t in (model(X), *params)]), loss, 0.5
    )
    step, stats = plain_step(
        params, lambda: F.mse_loss(model(X), Y) + 0.1 * DECAYS[name](params), damping=0.5, solver=solver
    )
    same(step, expected, 1e-5 if solver == "cg" else 1e-10)
    assert stats["residuals"] == 24


def test_a_shifted_norm_is_a_residual_and_rows_that_are_left_out_do_not_count():
    model = network()
    params = list(model.parameters())
    expected = reference_step(
        params, lambda: model(X)[2:9].norm(dim=1), lambda n: (n - 1).square().sum(), 0.5
    )
    step, stats = plain_step(params, lambda: (model(X).norm(dim=1)[2:9] - 1).square().sum(), damping=0.5)
    same(step, expected)
    assert stats["residuals"] == 7


def test_a_complex_error_counts_as_two_residuals():
    x, target = variable(0.3, -0.2), torch.tensor([1 + 2j], dtype=torch.complex128)
    nnopt.GaussNewton([x]).step(lambda: (torch.complex(x[0], x[1]) - target).abs().square().sum())
    same(x.detach(), variable(1.0, 2.0).detach())
