import nist_strd
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from timing import mlp

import nnopt
from nnopt.runner import train
from tests.least_squares.support import plain_step
from tests.methods import data, flat, mse, network, same, variable


@pytest.mark.skipif(nist_strd.folder() is None, reason=nist_strd.MISSING)
@pytest.mark.parametrize("name", nist_strd.MODELS)
@pytest.mark.parametrize("form", ["residuals", "mean square in other units"])
def test_nist_to_six_digits_from_both_starts(name, form):
    fit = nist_strd.load(name)
    units = 1 if form == "residuals" else 10 ** (12 * torch.rand_like(fit.certified) - 6)
    loss = (lambda r: r) if form == "residuals" else (lambda r: r.square().mean())
    for start in fit.starts:
        b = (start / units).requires_grad_()
        outcome = nnopt.minimize(
            nnopt.LevenbergMarquardt([b]), lambda b=b: loss(fit.residuals(b * units)), 1000
        )
        assert outcome.status in ("converged", "stalled") and fit.digits(b.detach() * units) >= 6


@given(
    st.integers(2, 50),
    st.integers(1, 50),
    st.integers(1, 50),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_gauss_newton_takes_the_shortest_solution_of_a_linear_problem_in_one_step(m, n, rank, dtype):
    torch.manual_seed(m)
    left, right = (
        torch.linalg.qr(torch.randn(size, min(m, n, rank), dtype=torch.float64)).Q for size in (m, n)
    )
    a, y = left * (1 + torch.rand(left.shape[1])) @ right.T, torch.randn(m, dtype=torch.float64)
    x = torch.zeros(n, dtype=dtype, requires_grad=True)
    nnopt.GaussNewton([x]).step(lambda: a.to(dtype) @ x - y.to(dtype))
    same(
        x.double(),
        torch.tensor(np.linalg.lstsq(a.numpy(), y.numpy(), rcond=1e-10)[0]),
        1e-4 if dtype == torch.float32 else 1e-10,
    )


@pytest.mark.parametrize("shape", [(60, 40), (40, 60)])
def test_an_ill_conditioned_problem_keeps_the_digits_that_normal_equations_lose(shape):
    left, right = (torch.linalg.qr(torch.randn(size, 40, dtype=torch.float64)).Q for size in shape)
    a, solution = left * torch.logspace(0, -9, 40, dtype=torch.float64) @ right.T, right.sum(1)
    x = torch.zeros(shape[1], dtype=torch.float64, requires_grad=True)
    same(plain_step([x], lambda: a @ (x - solution))[0], solution, 1e-5)
    nnopt.minimize(nnopt.LevenbergMarquardt([x], scaling="identity"), lambda: a @ (x - solution), 200)
    same(x.detach(), solution, 1e-5)


def test_a_first_step_of_lm_solves_the_damped_normal_equations():
    a, y = (
        torch.randn(9, 3, dtype=torch.float64) * torch.tensor([1, 10, 100]),
        torch.randn(9, dtype=torch.float64),
    )
    gram = a.T @ a
    for scaling, metric in (
        ("identity", gram.trace() / 3 * torch.eye(3).double()),
        ("jacobian", gram.diag().diag()),
    ):
        x = variable(0.0, 0.0, 0.0)
        nnopt.LevenbergMarquardt([x], damping=0.3, scaling=scaling).step(lambda x=x: a @ x - y)
        same(x.detach(), torch.linalg.solve(gram + 0.3 * metric, a.T @ y))


@pytest.mark.parametrize("solver", ["qr", "residual"])
@pytest.mark.parametrize("scaling", ["identity", "jacobian"])
@pytest.mark.parametrize("chunk", [40, 7])
def test_bent_steps_do_not_depend_on_the_solver_or_on_chunks(solver, scaling, chunk):
    def run(chunk, **options):
        model, (x, y) = mlp(3, 8, 2).double(), data()
        optimizer = nnopt.LevenbergMarquardt(model.parameters(), max_iter=12, scaling=scaling, **options)

        def closure():
            for inputs, targets in zip(x.split(chunk), y.split(chunk)):
                F.mse_loss(model(inputs), targets, reduction="sum").backward()
            (1e-4 * model[0].weight.square().sum()).backward()

        optimizer.step(closure)
        return flat(model.parameters())

    runs = []
    for arguments in ({"chunk": 40}, {"chunk": chunk, "solver": solver}, {"chunk": 40, "geodesic": False}):
        torch.manual_seed(0)
        runs.append(run(**arguments))
    same(runs[1], runs[0], 1e-6)
    assert not torch.allclose(runs[2], runs[0], atol=1e-3)


def test_a_rank_deficient_float32_problem_never_goes_uphill():
    model = mlp(1, 40, 1)
    with torch.no_grad():
        for param in model.parameters():
            param.fill_(0.3)
    x = torch.linspace(-1, 1, 200)[:, None]
    optimizer, losses = nnopt.LevenbergMarquardt(model.parameters(), damping=1e-20), []
    for _ in range(60):
        losses.append(optimizer.step(lambda: F.mse_loss(model(x), x.sin())).item())
    assert losses == sorted(losses, reverse=True) and losses[-1] < 1e-6


def test_a_network_with_badly_scaled_inputs_does_not_stall_early():
    x = torch.randn(50, 2, dtype=torch.float64)
    model, inputs = mlp(2, 1, 1, activation=torch.nn.Identity).double(), x * torch.tensor([1e-12, 1e12])
    outcome = nnopt.minimize(
        nnopt.LevenbergMarquardt(model.parameters()), lambda: model(inputs)[:, 0] - x.sum(1), 2000
    )
    assert outcome.loss < 1e-6


@pytest.mark.parametrize("size", [1e4, 1e7])
def test_a_float32_fit_that_starts_far_too_small(size):
    t, b = torch.linspace(0, 5, 50), variable(1.0, 1.0, dtype=torch.float32)
    nnopt.minimize(
        nnopt.LevenbergMarquardt([b]), lambda: b[0] * (-b[1] * t).exp() - size * (-1.3 * t).exp(), 500
    )
    assert b.tolist() == pytest.approx([size, 1.3], rel=1e-4)


def test_the_solve_follows_the_shapes_and_the_budget():
    model = mlp(3, 20, 2).double()  # 122 parameters

    def order(samples, **options):
        x, y = data(size=samples)
        return plain_step(list(model.parameters()), lambda: model(x) - y, damping=1.0, **options)[1][
            "solve_size"
        ]

    assert (order(10), order(100), order(100, memory_budget=10**5), order(5, memory_budget=10**5)) == (
        20,
        122,
        0,
        10,
    )
    for solver in ("normal", "qr", "residual"):
        with pytest.raises(ValueError, match=r"needs [\d.]+ [KM]iB.*cg"):
            order(100, solver=solver, memory_budget=10**5)


@pytest.mark.parametrize("cls", [nnopt.GaussNewton, nnopt.LevenbergMarquardt])
@pytest.mark.parametrize("layer", [True, False])
def test_forty_residuals_and_very_many_parameters(cls, layer):
    columns = 1000 if layer else 100  # without a layer, each residual takes a pass over all the weights
    w, x, y = torch.zeros(1000, columns, requires_grad=True), torch.randn(40, 1000), torch.randn(40)
    optimizer = cls([w], max_iter=8)
    optimizer.step(lambda: (x @ (w if layer else w.sin())).mean(1) - y)
    assert optimizer.stats["loss"] < 1e-6 and optimizer.stats["solve_size"] == 40


def test_a_tiny_budget_still_trains_without_a_matrix():
    model = network()
    optimizer = nnopt.LevenbergMarquardt(model.parameters(), max_iter=30, memory_budget=1)
    first = optimizer.step(mse(model))
    assert optimizer.stats["solve_size"] == 0 and mse(model)() < first / 5


@pytest.mark.parametrize(
    ("problem", "epochs", "score", "target"),
    [
        ("sinc", 15, "train_loss", 1e-6),
        ("poisson", 50, "test_error", 1e-5),
        ("digits", 8, "test_accuracy", 0.96),
    ],
)
def test_default_lm_reaches_its_accuracy(tmp_path, problem, epochs, score, target):
    value = getattr(train(problem, "lm", epochs=epochs, out=tmp_path), score)
    assert value >= target if problem == "digits" else value < target


def test_a_budget_that_ends_in_a_new_matrix_free_model_keeps_the_raised_damping():
    x = torch.tensor([3.0], dtype=torch.float64, requires_grad=True)
    optimizer = nnopt.LevenbergMarquardt([x], solver="cg", max_eval=3, damping=1e-3)
    for _ in range(40):
        optimizer.step(lambda: x.atan().square().sum())
    assert x.abs() < 1e-3
