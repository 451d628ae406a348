import copy

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import nnopt
from nnopt.classical.projection import shortest_feasible
from tests.methods import same, variable


def solve(f, start, *constraints, dtype=torch.float64, **options):
    x, seen = variable(*start, dtype=dtype), []
    optimizer = nnopt.ActiveSet([x], *constraints, **options)
    outcome = nnopt.minimize(optimizer, lambda: seen.append(x.detach().clone()) or f(x), 300)
    assert outcome.status in ("converged", "stalled")
    return x.detach(), optimizer, torch.stack(seen).double().numpy()


@pytest.mark.slow
@settings(max_examples=60)
@given(st.integers(1, 7), st.integers(1, 12), st.integers(0, 2), st.booleans(), st.integers(0, 10**6))
def test_random_convex_programs_agree_with_scipy(n, m, equalities, degenerate, seed):
    random = np.random.default_rng(seed)
    root, c, inside = random.normal(size=(n, n)), 3 * random.normal(size=n), random.normal(size=n)
    q, a, a_eq = (
        root @ root.T + 0.1 * np.eye(n),
        random.normal(size=(m, n)),
        random.normal(size=(min(equalities, n - 1), n)),
    )
    b, b_eq = a @ inside - random.random(m) * (random.random(m) < 0.3 if degenerate else 1), a_eq @ inside
    reference = scipy.optimize.minimize(
        lambda x: (x @ q @ x / 2 + c @ x, q @ x + c),
        inside,
        jac=True,
        method="SLSQP",
        tol=1e-14,
        constraints=[
            {"type": "ineq", "fun": lambda x: a @ x - b},
            {"type": "eq", "fun": lambda x: a_eq @ x - b_eq},
        ],
    )
    if degenerate:  # repeated and dependent rows
        a, b = np.vstack([a, 2 * a[:1], a.sum(0)]), np.r_[b, 2 * b[0], b.sum()]
        a_eq, b_eq = np.vstack([a_eq, -a_eq]), np.r_[b_eq, -b_eq]
    x, optimizer, seen = solve(
        lambda x: x @ torch.tensor(q) @ x / 2 + torch.tensor(c) @ x,
        5 * random.normal(size=n),
        a,
        b,
        a_eq,
        b_eq,
    )
    x, multipliers = x.numpy(), optimizer.multipliers.numpy()
    assert (seen @ a.T - b).min() > -1e-10 and np.allclose(seen @ a_eq.T, b_eq, atol=1e-10)
    assert multipliers.min() >= 0 and abs(multipliers @ (a @ x - b)) < 1e-8
    assert np.allclose(
        q @ x + c, multipliers @ a + optimizer.equality_multipliers.numpy() @ a_eq, rtol=0, atol=1e-8
    )
    assert not reference.success or np.allclose(x, reference.x, atol=1e-5)


def test_a_program_whose_solver_passes_through_a_vertex():
    target = torch.tensor([2.0, 1])
    x = solve(lambda x: (x - target).square().sum(), [0, 0], [[-3, 1], [1, -3], [-2, -3]], [0, -2, -3])[0]
    assert x.tolist() == pytest.approx([0.25, 0.75])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(4))
def test_a_loss_that_ends_at_the_bounds_is_never_called_outside(dtype, seed):
    torch.manual_seed(seed)
    target, simplex = torch.randn(6, dtype=dtype), (torch.eye(6), [0] * 6, [[1] * 6], [1])
    _, optimizer, seen = solve(
        lambda x: (x**1.5 + (x - target) ** 2).sum(), torch.randn(6), *simplex, dtype=dtype
    )
    assert seen.min() >= 0 and optimizer.stats["kkt_residual"] < 1e-3


@pytest.mark.parametrize("start", [(-0.3, -0.7), (0.3, 0.7)])
def test_the_multipliers_at_the_origin(start):
    optimizer = solve(lambda x: (x + 1).square().sum(), start, [[1, 2], [2, 1]], [0, 0])[1]
    assert optimizer.multipliers.tolist() == pytest.approx([2 / 3, 2 / 3])


def test_beales_program_does_not_cycle():
    """The linear program on which the simplex method's usual rule goes round for ever."""
    a = [[-0.25, 8, 1, -9], [-0.5, 12, 0.5, -3], [0, 0, -1, 0], *np.eye(4)]
    cost = torch.tensor([-0.75, 20, -0.5, 6], dtype=torch.float64)
    assert solve(cost.dot, [0] * 4, a, [0, 0, -1, 0, 0, 0, 0])[0].tolist() == pytest.approx(
        [1, 0, 1, 0], abs=1e-12
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_a_concave_loss_ends_in_a_corner(dtype, scale):
    box = torch.cat([torch.eye(3), -torch.eye(3)])
    x, optimizer, _ = solve(lambda x: -scale * x.square().sum(), [0.1, -0.2, 7], box, [-1] * 6, dtype=dtype)
    assert x.tolist() == pytest.approx([1, -1, 1])
    assert (optimizer.multipliers / scale).tolist() == pytest.approx([0, 2, 0, 2, 0, 2])


@pytest.mark.parametrize(
    "constraints", [([[1, 1], [-1, -1]], [1, 0]), ([[0, 0]], [1]), ([[1, 0], [0, 1]], [1, 1], [[1, 1]], [1])]
)
def test_infeasible_constraints_are_reported(constraints):
    x = variable(0.3, 0.4)
    with pytest.raises(ValueError, match="infeasible"):
        nnopt.ActiveSet([x], *constraints).step(pytest.fail)
    assert x.tolist() == [0.3, 0.4]


def test_frozen_parameters_are_constants_and_unused_ones_follow_the_constraints():
    frozen, x, helper, idle = variable(1.0).detach(), variable(0.0), variable(0.0), variable(9.0)
    optimizer = nnopt.ActiveSet([frozen, x, helper, idle], [[0, 0, -1, 0]], [-2], [[1, -1, 1, 0]], [0])
    frozen, x, helper, idle, optimizer = copy.deepcopy((frozen, x, helper, idle, optimizer))
    nnopt.minimize(optimizer, lambda: (x - 5).square().sum())
    same(torch.cat([frozen, x, helper, idle]), variable(1.0, 3, 2, 9))


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (([[1, 1, 1]], [0]), "column"),
        (([[1, 1]], [0, 0]), "row"),
        (([[1, 1]],), "both"),
        (([[1, np.nan]], [0]), "finite"),
        (("x", [0]), "numbers"),
    ],
)
def test_bad_constraints_are_explained(constraints, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nnopt.ActiveSet([variable(0.0, 0.0)], *constraints)


def test_the_shortest_feasible_vector_is_that_of_nonnegative_least_squares():
    """Lawson and Hanson's reduction: the residual r of [Cᵀ; hᵀ]·w ≈ (0, …, 0, 1) with w ≥ 0 gives u = −r[:n]/r[n]."""
    random = np.random.default_rng(0)
    for _ in range(20):
        rows = random.normal(size=(20, 6))
        bounds = rows @ random.normal(size=6) - random.random(20)
        stacked, last = np.vstack([rows.T, bounds]), np.eye(7)[-1]
        residual = stacked @ scipy.optimize.nnls(stacked, last)[0] - last
        found = shortest_feasible(torch.tensor(rows), torch.tensor(bounds), equalities=0, slack=0.0)
        same(found.vector, torch.tensor(-residual[:-1] / residual[-1]))


def test_a_search_goes_beyond_the_whole_step_up_to_the_constraint_that_blocks_it():
    """The first step is one unit long, and the loss is linear all the way to the bound."""
    x = variable(0.0)
    nnopt.ActiveSet([x], [[-1.0]], [-7.0]).step(lambda: -x.sum())
    assert x.item() == pytest.approx(7)
