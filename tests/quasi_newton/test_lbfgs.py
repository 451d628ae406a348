import statistics

import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from lbfgs import PROBLEMS, evaluations

import nnopt
from nnopt.quasi_newton import history as history_module
from nnopt.quasi_newton.history import CurvatureHistory
from nnopt.quasi_newton.lbfgs import InitialMatrix
from tests.contract.test_state import through_file
from tests.methods import descend, fit, mse, network, same, variable


def two_loop(pairs, g, gamma):
    alphas = []
    for s, y in reversed(pairs):
        alphas.append(s @ g / (s @ y))
        g = g - alphas[-1] * y
    r = gamma * g
    for (s, y), alpha in zip(pairs, reversed(alphas)):
        r = r + (alpha - y @ r / (s @ y)) * s
    return r


def dense_inverse(pairs, gamma):
    identity = torch.eye(len(pairs[0][0]), dtype=torch.float64)
    inverse = gamma * identity
    for s, y in pairs:
        v = identity - torch.outer(y, s) / (s @ y)
        inverse = v.T @ inverse @ v + torch.outer(s, s) / (s @ y)
    return inverse


@given(st.integers(1, 12), st.integers(1, 9), st.integers(1, 25), st.booleans())
def test_direction_is_the_two_loop_recursion_and_the_dense_matrix(n, size, count, small_blocks):
    curvature = torch.rand(n, dtype=torch.float64) + 0.1
    pairs = [(s, curvature * s) for s in torch.randn(count, n, dtype=torch.float64)]
    history, g = CurvatureHistory(capacity=size), torch.randn(n, dtype=torch.float64)
    with pytest.MonkeyPatch.context() as patch:
        if small_blocks:
            patch.setattr(history_module, "_BLOCK_ELEMENTS", 1)
            patch.setattr(history_module, "_is_large", lambda block: len(block) % 2 == 0)
        for pair in pairs:
            gamma = history.add(*pair).gamma
            assert history.add(pair[0], -pair[1]) is None
        direction = history.matvec(g, gamma)
    same(direction, two_loop(pairs[-size:], g, gamma))
    same(direction, dense_inverse(pairs[-size:], gamma) @ g)


@pytest.mark.parametrize("n", [30, 400])
def test_float32_direction_is_as_accurate_as_the_two_loop_recursion(n):
    """The pairs come from a real run on an ill-conditioned problem, so they are nearly dependent."""
    curvature, x = torch.logspace(0, 7, n), torch.ones(n, requires_grad=True)
    optimizer, path = nnopt.LBFGS([x], max_iter=1), []
    for _ in range(131):
        optimizer.step(lambda: (curvature * x * x).sum() / 2)
        path.append((x.detach().clone(), x.grad.clone()))
    pairs = [(b[0] - a[0], b[1] - a[1]) for a, b in zip(path, path[1:])]  # noqa: RUF007
    history, g = optimizer._records[CurvatureHistory], path[-1][1]
    gamma = optimizer._records[InitialMatrix].gamma
    exact = two_loop([(s.double(), y.double()) for s, y in pairs[-100:]], g.double(), gamma)
    ours, plain = history.matvec(g, gamma), two_loop(pairs[-100:], g, gamma)
    assert len(history) == 100
    assert (ours - exact).norm() <= max(10 * (plain - exact).norm(), 1e-5 * exact.norm())


def test_plain_steps_are_torchs_and_torchs_state_loads():
    model, reference = network(), network()
    options = {"lr": 0.3, "max_iter": 4, "history_size": 5, "line_search_fn": None}
    theirs = torch.optim.LBFGS(reference.parameters(), **options)
    same(fit(model, nnopt.LBFGS(model.parameters(), **options), 3), fit(reference, theirs, 3))
    ours, before = nnopt.LBFGS(model.parameters()), mse(model)()
    ours.load_state_dict(through_file(theirs.state_dict()))
    ours.param_groups[0].update(max_iter=1, line_search_fn="strong_wolfe")
    fit(model, ours, 1)
    assert ours.stats["pairs"] == 5 and mse(model)() < before


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("offset", [0, 1])
def test_defaults_solve_smooth_problems_to_the_precision_of_the_dtype(name, offset):
    residuals, start = PROBLEMS[name]
    x = variable(*start)
    outcome = nnopt.minimize(nnopt.LBFGS([x]), lambda: residuals(x).square().sum() + offset)
    assert outcome.status in ("converged", "stalled")
    assert residuals(x).norm() < (1e-7 if offset else 1e-11)


@pytest.mark.slow
def test_it_needs_no_more_evaluations_than_torch_or_scipy(monkeypatch):
    monkeypatch.setattr("lbfgs.MOST_EVALUATIONS", 600)  # a peer that needs more only loses a bad row
    rows = [
        [evaluations(solver, *problem) for solver in ("nnopt", "torch", "SciPy")]
        for problem in PROBLEMS.values()
    ]
    ours, *peers = map(statistics.geometric_mean, zip(*filter(all, rows)))
    assert all(row[0] for row in rows) and ours <= min(peers)


def test_the_history_is_allocated_as_it_fills():
    x = torch.ones(1_000_000, requires_grad=True)
    optimizer = nnopt.LBFGS([x], max_iter=2)
    descend(optimizer, lambda: (torch.linspace(1, 9, len(x)) * x * x).sum(), 1)
    assert sum(block.numel() for block in optimizer._records[CurvatureHistory].s) <= 20 * len(x)


def test_a_configured_search_is_stored_as_plain_data():
    model = network()
    optimizer = nnopt.LBFGS(model.parameters(), line_search_fn=nnopt.line_search.Wolfe(c2=0.5))
    fit(model, optimizer, 1)
    second = nnopt.LBFGS(model.parameters())
    second.load_state_dict(through_file(optimizer.state_dict()))
    assert second.param_groups[0]["line_search_fn"] == {"rule": "wolfe", "c1": 1e-4, "c2": 0.5}


def test_the_first_step_from_torchs_state_uses_its_pairs_without_the_frozen_weights():
    frozen, x = torch.ones(2, dtype=torch.float64), variable(1.0, -2.0, 0.5, 3.0)
    curvature = torch.tensor([2.0, 5.0, 11.0, 30.0], dtype=torch.float64)

    def closure():
        x.grad = None
        loss = (curvature * x * x).sum() / 2
        loss.backward()
        return loss

    theirs = torch.optim.LBFGS([frozen, x], lr=0.3, max_iter=4)
    theirs.step(closure)
    pairs = [(s[2:], curvature * s[2:]) for s in theirs.state[frozen]["old_stps"]]
    s, y = pairs[-1]
    expected = x.detach() - 0.3 * two_loop(pairs, curvature * x.detach(), s @ y / (y @ y))
    ours = nnopt.LBFGS([frozen, x])
    ours.load_state_dict(through_file(theirs.state_dict()))
    ours.param_groups[0]["max_iter"] = 1
    ours.step(closure)
    same(x.detach(), expected)


def two_metric_projection(gradient, x, events):
    """Bertsekas's method in the box [−1, 1], with whole steps. ``events`` gets the cases that it meets."""
    pairs, gamma = [], max(1, 1 / gradient(x).norm())
    while True:
        g = gradient(x)
        is_free = (x - gamma * g).abs() < 1
        step = -two_loop(pairs, g * is_free, gamma)
        while True:
            end = (x + torch.where(is_free, step, -gamma * g)).clamp(-1, 1)
            if g @ (end - x) < 0:
                break
            step = step / 2
            events.add("uphill")
        is_held = (end.abs() == 1) & (end * gradient(end) <= 0)
        if (is_held & (end != x)).any() and pairs:
            events.add("reaches a bound")
        if (is_held & (end == x)).any():
            events.add("stays at a bound")
        s, y = end - x, (gradient(end) - g).masked_fill(is_held & (end == x), 0)
        pairs.append((s, y))
        x, gamma = end, s @ y / (y @ y)
        yield x


def test_plain_steps_within_bounds_are_the_two_metric_projection():
    torch.manual_seed(339)  # few problems have a projected step that leads uphill
    a, b = torch.randn(5, 5, dtype=torch.float64), 3 * torch.randn(5, dtype=torch.float64)
    x, events = variable(*[0.0] * 5), set()
    optimizer = nnopt.LBFGS([x], max_iter=1, line_search_fn=None, bounds=(-1, 1))
    reference = two_metric_projection(lambda x: a.T @ (a @ x - b), x.detach().clone(), events)
    for _ in range(7):
        optimizer.step(lambda: (a @ x - b).square().sum() / 2)
        same(x.detach(), next(reference))
    assert events == {"uphill", "reaches a bound", "stays at a bound"}


def test_a_tiny_curvature_is_kept_unless_it_is_what_cancellation_left():
    """Both pairs have 0 < sᵀy < eps·‖s‖‖y‖. The first product is exact, and the second hangs on a last digit."""
    history = CurvatureHistory(capacity=2)
    kept = history.add(torch.tensor([1.0, 0.0]), torch.tensor([1e-10, 1.0]))
    assert kept is not None and kept.gamma == pytest.approx(1e-10, rel=1e-6, abs=0)
    assert history.add(torch.tensor([1.0, 1.0]), torch.tensor([1.0, 2.0**-23 - 1])) is None


@pytest.mark.parametrize("bounds", [(-100, 100), (-100, None)], ids=["closed", "open"])
def test_the_first_trial_within_bounds_is_scipys(bounds):
    """L-BFGS-B tries the whole gradient step in a closed box, and a step of length 1 in an open one."""
    x, ours, theirs = variable(3.0, 4.0), [], []
    optimizer = nnopt.LBFGS([x], max_iter=1, bounds=bounds)
    optimizer.step(lambda: ours.append(x.tolist()) or x.square().sum())
    scipy.optimize.fmin_l_bfgs_b(
        lambda x: theirs.append(x.tolist()) or (x @ x, 2 * x), [3.0, 4.0], bounds=[bounds] * 2
    )
    assert ours[1] == pytest.approx(theirs[1])
