import pytest
import torch
import torch.nn.functional as F
from timing import mlp

import nnopt
from tests.methods import data, flat, network, same

SOLVERS = ["normal", "qr", "residual", "sketch", "cg"]


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_number_is_the_penalty_written_out_by_group(solver):
    (x, y), model, reference = data(), network(), network()
    groups = [{"params": model[0].parameters()}, {"params": model[2].parameters(), "weight_decay": 0}]
    optimizer = nnopt.LevenbergMarquardt(groups, weight_decay=0.3, solver=solver, max_iter=3)
    returned = optimizer.step(lambda: model(x) - y)
    same(returned, (reference(x) - y).square().sum() / 2)
    assert optimizer.stats["loss"] == pytest.approx((model(x) - y).square().sum().item() / 2)
    nnopt.LevenbergMarquardt(reference.parameters(), solver=solver, max_iter=3).step(
        lambda: (reference(x) - y, *(0.3**0.5 * param for param in reference[0].parameters()))
    )
    same(flat(model.parameters()), flat(reference.parameters()), 1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shape", [(80, 20), (30, 50)])
@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_a_linear_model_ends_at_the_fixed_point_of_the_evidence(solver, shape, reduction):
    x = torch.randn(shape).double() * 0.85 ** torch.arange(shape[1])
    y, w = x.sum(1) + 0.3 * torch.randn(shape[0]), torch.zeros(shape[1]).double().requires_grad_()
    optimizer = nnopt.LevenbergMarquardt([w], weight_decay="auto", solver=solver)
    outcome = nnopt.minimize(optimizer, lambda: F.mse_loss(x @ w, y, reduction=reduction), 200)
    assert outcome.status in ("stalled", "converged")
    alpha = optimizer.stats["weight_decay"] / 2 * (len(x) if reduction == "mean" else 1)
    same(w.detach(), torch.linalg.solve(x.T @ x + alpha * torch.eye(len(w)), x.T @ y), 1e-5)
    gamma = optimizer.stats["effective_parameters"]
    wanted = gamma * (x @ w - y).square().sum() / ((len(x) - gamma) * w.square().sum())
    assert alpha == pytest.approx(wanted.item(), rel=0.06)
    if solver not in ("sketch", "cg"):  # their estimates of γ have the next test
        assert gamma == pytest.approx(effective_parameters(torch.linalg.svdvals(x), alpha), rel=1e-3)


def effective_parameters(singular_values, alpha):
    values = singular_values.square()
    return (values / (values + alpha)).sum().item()


@pytest.mark.parametrize(("solver", "columns", "fall"), [("sketch", 300, 0.93), ("cg", 500, 0.997)])
def test_random_probes_give_the_effective_parameters_to_a_tenth(solver, columns, fall):
    x = torch.randn(1000, columns).double() * fall ** torch.arange(columns)
    y, w = x.sum(1) + 0.1 * torch.randn(len(x)), torch.zeros(columns).double().requires_grad_()
    optimizer, ratios = nnopt.LevenbergMarquardt([w], weight_decay="auto", solver=solver), []
    singular_values = torch.linalg.svdvals(x)
    for _ in range(16):
        optimizer.step(lambda: x @ w - y)
        stats = optimizer.stats
        ratios.append(
            stats["effective_parameters"] / effective_parameters(singular_values, stats["weight_decay"])
        )
    assert sum(ratios[-4:]) / 4 == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("start", ["random", "fitted"])
def test_much_noise_and_any_start_lead_to_mackays_value(seed, start):
    torch.manual_seed(seed)
    x = torch.randn(60, 20).double()
    y = x @ torch.randn(20).double() / 4 + torch.randn(60)
    alpha, values = 1.0, torch.linalg.svdvals(x).square()
    for _ in range(100):
        best, gamma = (
            torch.linalg.solve(x.T @ x + alpha * torch.eye(20), x.T @ y),
            (values / (values + alpha)).sum(),
        )
        alpha = (gamma * (x @ best - y).square().sum() / ((60 - gamma) * best.square().sum())).item()
    w = (
        torch.linalg.lstsq(x, y).solution if start == "fitted" else torch.randn(20).double()
    ).requires_grad_()
    nnopt.minimize(optimizer := nnopt.LevenbergMarquardt([w], weight_decay="auto"), lambda: x @ w - y, 200)
    assert optimizer.stats["weight_decay"] == pytest.approx(alpha, rel=0.1)


def test_cross_entropy_has_no_noise_to_estimate():
    x, w = torch.randn(100, 10).double(), torch.zeros(10).double().requires_grad_()
    y = torch.bernoulli(x[:, :4].sum(1).sigmoid())
    optimizer = nnopt.LevenbergMarquardt([w], weight_decay="auto")
    nnopt.minimize(optimizer, lambda: F.binary_cross_entropy_with_logits(x @ w, y), 200)
    wanted = optimizer.stats["effective_parameters"] / w.square().sum().item()
    assert optimizer.stats["weight_decay"] * len(x) == pytest.approx(wanted, rel=0.03)


@pytest.mark.parametrize(
    "function", [lambda x: torch.sin(3 * x), lambda x: torch.sinc(5 * x), lambda x: torch.cos(9 * x)]
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_without_noise_the_decay_gets_out_of_the_way(function, dtype):
    model, x = mlp(1, 20, 1).to(dtype), torch.linspace(-1, 1, 200, dtype=dtype)[:, None]
    optimizer = nnopt.LevenbergMarquardt(model.parameters(), weight_decay="auto")
    outcome = nnopt.minimize(
        optimizer, lambda: F.mse_loss(model(x), function(x)), 400, lambda so_far: so_far.loss < 1e-6
    )
    assert outcome.loss < 1e-6


def test_residuals_that_hold_no_noise_do_not_dilute_it():
    torch.manual_seed(0)
    x, y = torch.randn(60, 8, dtype=torch.float64), torch.randn(60, dtype=torch.float64)
    y, decays = y + x.sum(1), []
    for count in (10, 1000):
        w, level = x.new_ones(8).requires_grad_(), x.new_ones(()).requires_grad_()
        optimizer = nnopt.LevenbergMarquardt([w, level], weight_decay="auto")
        nnopt.minimize(
            optimizer, lambda w=w, level=level, count=count: (x @ w - y, level.tanh() * x.new_ones(count))
        )
        decays.append(optimizer.stats["weight_decay"])
    assert decays[1] == pytest.approx(decays[0], rel=0.2)
