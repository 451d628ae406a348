"""The sketched solve: near the dense step, as accurate in the end, and a full member of the library."""

import copy

import pytest
import torch
import torch.nn.functional as F
from timing import mlp
from torch import nn

import nnopt
from nnopt.least_squares.solvers.sketch import SketchSolver
from tests.least_squares.support import jacobian, plain_step, reference_step
from tests.methods import flat


def surface(samples, dtype=torch.float64):
    x = torch.rand(samples, 2, dtype=dtype, generator=torch.Generator().manual_seed(2)) * 2 - 1
    return x, torch.sin(3 * x[:, :1]) * x[:, 1:]


def large(dtype=torch.float64):
    """1,801 weights."""
    torch.manual_seed(0)
    return mlp(2, 40, 40, 1).to(dtype)


def is_sketched(optimizer):
    return "effective_dimension" in optimizer.stats


def trained(model, loss, steps, **options):
    optimizer = nnopt.LevenbergMarquardt(model.parameters(), **options)
    losses = [float(optimizer.step(loss)) for _ in range(steps)]
    assert losses == sorted(losses, reverse=True)
    return optimizer


LOSSES = {
    "squares": lambda z: (z - 1).square().mean(),
    "cross-entropy": lambda z: F.cross_entropy(z, torch.arange(len(z)) % 4 // 3),
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_sketched_step_is_near_the_dense_one(name):
    model, (x, _) = mlp(2, 12, 2).double(), surface(400)
    params, loss = [*model.parameters()], LOSSES[name]
    expected = reference_step(params, lambda: model(x), loss, 0.01)
    step, stats = plain_step(params, lambda: loss(model(x)), damping=0.01, solver="sketch")
    assert stats["solve_size"] < stats["residuals"]
    assert 1e-6 < (step - expected).norm() / expected.norm() < 0.25


def test_a_wide_layers_step_is_right_without_its_smallest_columns():
    """Its 40,000 columns are too many for the Gram matrix. With a bucket for each row, nothing else is approximate."""
    x = torch.randn(200, 200, dtype=torch.float64) * 0.8 ** torch.arange(200)
    y, w = (
        torch.randn(200, 1, dtype=torch.float64),
        torch.zeros(200, 200, dtype=torch.float64).requires_grad_(),
    )
    mixing = torch.randn(200, 1, dtype=torch.float64)
    step = plain_step([w], lambda: x @ w @ mixing - y, damping=1.0, solver="sketch")[0]
    j = torch.kron(x, mixing.T.contiguous())
    expected = j.T @ torch.linalg.solve(j @ j.T + torch.eye(200), y[:, 0])
    assert (step - expected).norm() < 1e-6 * expected.norm()


def test_where_no_dense_solve_fits_conjugate_gradients_end_the_run():
    x, y = torch.randn(2000, 40, dtype=torch.float64), torch.randn(2000, 40, dtype=torch.float64)
    x *= 0.5 ** torch.arange(40).clamp_max(3)
    w = torch.zeros(40, 40, dtype=torch.float64, requires_grad=True)
    optimizer, history = nnopt.LevenbergMarquardt([w], memory_budget=2**24), []
    outcome = nnopt.minimize(
        optimizer, lambda: x @ w - y, 100, lambda _: history.append(dict(optimizer.stats))
    )
    assert outcome.status in ("stalled", "converged")
    last_move = [stats for stats in history if stats["iterations"]][-1]
    assert history[0]["solve_size"] > 0 and last_move["cg_iterations"] > 0
    torch.testing.assert_close(w.detach(), torch.linalg.lstsq(x, y).solution, rtol=0, atol=1e-6)


def test_the_effective_dimension_is_that_of_the_dense_matrix():
    a = torch.randn(1000, 100, dtype=torch.float64) * 0.8 ** torch.arange(100) / 1000**0.5
    x = torch.ones(100, dtype=torch.float64, requires_grad=True)
    stats = plain_step([x], lambda: a @ x, damping=1e-6, solver="sketch")[1]
    values = torch.linalg.svdvals(a).square()
    assert stats["effective_dimension"] == pytest.approx((values / (values + 1e-6)).sum().item(), rel=0.15)


def test_with_a_bucket_for_each_row_the_step_is_exact_under_a_penalty_too():
    model, (x, y) = mlp(2, 6, 1).double(), surface(50)
    params = [*model.parameters()]

    def residuals():
        return torch.cat([(model(x) - y).flatten(), 0.3 * model[0].weight.flatten()])

    j = jacobian(residuals(), params)
    expected = -torch.linalg.solve(j.T @ j + 0.1 * torch.eye(j.shape[1]), j.T @ residuals())
    step = plain_step(params, lambda: residuals().square().sum() / 2, damping=0.1, solver="sketch")[0]
    torch.testing.assert_close(step, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(("dtype", "target"), [(torch.float32, 1e-8), (torch.float64, 1e-10)])
def test_auto_sketches_a_large_problem_and_solves_it(dtype, target):
    model, (x, y) = large(dtype), surface(3000, dtype)
    optimizer = trained(model, lambda: F.mse_loss(model(x), y), 25)
    assert is_sketched(optimizer) and optimizer.stats["loss"] < target


@pytest.mark.parametrize(("widths", "samples"), [((2, 40, 40, 1), 1499), ((2, 36, 36, 1), 3000)])
def test_with_fewer_than_1500_weights_or_residuals_auto_is_exact(widths, samples):
    model, (x, y) = mlp(*widths).double(), surface(samples)
    twin = copy.deepcopy(model)
    trained(model, lambda: model(x).sub(y).square().sum(), 1)
    trained(twin, lambda: twin(x).sub(y).square().sum(), 1, solver="normal")
    torch.testing.assert_close(flat(model.parameters()), flat(twin.parameters()))


def test_a_smaller_batch_after_a_sketch_is_solved_exactly():
    model, (x, y) = large(), surface(3000)
    optimizer = trained(model, lambda: F.mse_loss(model(x), y), 2)
    optimizer.step(lambda: F.mse_loss(model(x[:100]), y[:100]))
    assert not is_sketched(optimizer) and optimizer.stats["solve_size"] == 100


@pytest.mark.slow
def test_chunks_that_outgrow_residual_space_all_reach_the_sketch():
    model, (x, y) = large(), surface(3000)
    optimizer = nnopt.LevenbergMarquardt(model.parameters())

    def closure():
        for inputs, targets in zip(x.split(500), y.split(500)):
            (F.mse_loss(model(inputs), targets) / 6).backward()

    gradient = flat(torch.autograd.grad(F.mse_loss(model(x), y), [*model.parameters()]))
    optimizer.step(closure)
    torch.testing.assert_close(flat(param.grad for param in model.parameters()), gradient)
    for _ in range(19):
        optimizer.step(closure)
    assert is_sketched(optimizer) and optimizer.stats["loss"] < 1e-7


def test_minibatches_fit_all_the_data():
    model, (x, y) = large(), surface(8000)
    optimizer = nnopt.LevenbergMarquardt(model.parameters())
    for _ in range(5):
        for rows in torch.randperm(len(x)).split(2000):
            optimizer.step(lambda rows=rows: F.mse_loss(model(x[rows]), y[rows]))
    assert is_sketched(optimizer) and F.mse_loss(model(x), y) < 1e-7


def test_cross_entropy_with_a_penalty_reaches_the_optimum_of_lbfgs():
    x = torch.randn(800, 12, dtype=torch.float64)
    labels = (x[:, :3] + torch.randn(800, 3)).argmax(1)
    ends = []
    for make in (nnopt.LBFGS, lambda params: nnopt.LevenbergMarquardt(params, solver="sketch")):
        model = nn.Linear(12, 3).double()

        def loss(model=model):
            return F.cross_entropy(model(x), labels) + 1e-3 * sum(
                p.square().sum() for p in model.parameters()
            )

        outcome = nnopt.minimize(make(model.parameters()), loss, 200)
        assert outcome.status in ("stalled", "converged")
        ends.append(flat(model.parameters()))
    torch.testing.assert_close(*ends, rtol=1e-5, atol=1e-6)


def test_an_inverse_problem_finds_its_coefficient():
    model, rate = large(), torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    x = surface(2000)[0]
    observed = torch.exp(-1.3 * x[:300, :1]) * x[:300, 1:]

    def loss():
        points = x.clone().requires_grad_()
        u = model(points)
        slope = torch.autograd.grad(u.sum(), points, create_graph=True)[0][:, :1]
        return (slope + rate.exp().log() * u).square().mean() + F.mse_loss(model(x[:300]), observed)

    optimizer = nnopt.LevenbergMarquardt([*model.parameters(), rate], max_iter=20)
    optimizer.step(loss)
    assert is_sketched(optimizer) and rate.item() == pytest.approx(1.3, abs=1e-4)


def test_its_random_numbers_are_its_own_and_resume_exactly():
    model, (x, y) = large(), surface(2000)
    users = torch.get_rng_state()
    optimizer = trained(model, lambda: F.mse_loss(model(x), y), 4)
    assert is_sketched(optimizer) and torch.equal(torch.get_rng_state(), users)

    twin = copy.deepcopy(model)
    resumed = nnopt.LevenbergMarquardt(twin.parameters())
    resumed.load_state_dict(optimizer.state_dict())
    for seed, (net, each) in enumerate([(model, optimizer), (twin, resumed)]):
        torch.manual_seed(seed)
        for _ in range(3):
            each.step(lambda net=net: F.mse_loss(net(x), y))
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


@pytest.mark.parametrize("tolerance", [None, 1e-12])
def test_a_useless_sketch_does_not_end_the_run(tolerance, monkeypatch):
    factor = SketchSolver.factor

    def useless(self, shift):
        if (factorization := factor(self, shift)) is not None:
            factorization.step *= 1e-30
        return factorization

    monkeypatch.setattr(SketchSolver, "factor", useless)
    a, y = torch.randn(300, 5, dtype=torch.float64), torch.randn(300, dtype=torch.float64)
    x = torch.zeros(5, dtype=torch.float64, requires_grad=True)
    optimizer = nnopt.LevenbergMarquardt([x], solver="sketch", tolerance_change=tolerance)
    assert nnopt.minimize(optimizer, lambda: a @ x - y, 100).status in ("stalled", "converged")
    torch.testing.assert_close(x.detach(), torch.linalg.lstsq(a, y).solution, rtol=0, atol=1e-6)


def test_auto_leaves_the_sketch_where_all_directions_are_alike():
    x = torch.zeros(5000, dtype=torch.float64, requires_grad=True)
    blurred = torch.randn(5000, dtype=torch.float64)
    optimizer, orders = nnopt.LevenbergMarquardt([x], memory_budget=2**26), []
    with pytest.warns(UserWarning, match="layer-wise"):
        outcome = nnopt.minimize(
            optimizer,
            lambda: x + 0.3 * x.roll(1) - blurred,
            30,
            lambda _: orders.append(optimizer.stats["solve_size"]),
        )
    assert orders[0] > 0 == orders[1] and outcome.loss < 1e-25


def test_the_budget_shrinks_the_sketch_and_then_drops_it():
    x, y = surface(3000)
    orders = []
    for budget in (2**30, 8e6, 1e6):
        model = large()
        optimizer = trained(model, lambda model=model: F.mse_loss(model(x), y), 1, memory_budget=budget)
        orders.append(optimizer.stats["solve_size"])
    assert orders[0] > orders[1] > orders[2] == 0
    assert orders[1] * 1801 * 8 < 8e6
    with pytest.raises(ValueError, match=r'solver="sketch" on 1,801 parameters needs .*memory_budget'):
        trained(model, lambda: F.mse_loss(model(x), y), 1, memory_budget=1e6, solver="sketch")


@pytest.mark.parametrize(("has_new_batches", "is_sketched"), [(False, False), (True, True)])
def test_a_middling_network_is_sketched_only_once_its_batches_have_changed(has_new_batches, is_sketched):
    model = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))
    optimizer, sketched = nnopt.LevenbergMarquardt(model.parameters()), []
    x = torch.rand(3, 1400, 2)
    for step in range(3):
        batch = x[step * has_new_batches]
        optimizer.step(lambda batch=batch: model(batch) - batch.prod(1, keepdim=True))
        sketched.append("effective_dimension" in optimizer.stats)
    assert sketched == [False, False, is_sketched]
