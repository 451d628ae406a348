"""Bounds, against SciPy's bounded least squares and against closed forms."""

import copy
import math

import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import nnopt
from tests.contract.test_state import through_file
from tests.methods import Method, descend, fit, flat, mse, network, same, variable

LM = nnopt.LevenbergMarquardt
BOUNDED = [
    Method(nnopt.LBFGS, {"max_iter": 1}),
    Method(nnopt.LBFGS, {"max_iter": 1, "line_search_fn": "armijo"}, "-armijo"),
    Method(nnopt.GaussNewton),
    Method(LM),
    *(Method(LM, {"solver": solver}, f"-{solver}") for solver in ("normal", "residual", "sketch", "cg")),
]
bounded = pytest.mark.parametrize("method", BOUNDED, ids=lambda method: method.name)


@bounded
@pytest.mark.parametrize("seed", range(4))
def test_linear_least_squares_ends_at_scipys_solution(method, seed):
    torch.manual_seed(seed)
    a, y = torch.randn(30, 12).double() + 0.5, 3 * torch.randn(30).double()
    lower, upper = -torch.rand(12).double() / 2, torch.rand(12).double() / 2
    lower[0], upper[1] = -math.inf, math.inf
    x = (2 * torch.randn(12)).double().requires_grad_()

    def loss():
        assert (lower <= x).all() and (x <= upper).all()
        return (a @ x - y).square().sum()

    optimizer = method([x], bounds=(lower, upper))
    assert nnopt.minimize(optimizer, loss, 300).status in ("converged", "stalled")
    expected = scipy.optimize.lsq_linear(a, y, (lower, upper), "bvls", tol=1e-14)
    same(x.detach(), torch.tensor(expected.x), 1e-6)
    assert optimizer.stats["active_bounds"] == (expected.active_mask != 0).sum() > 0


@pytest.mark.slow
@given(
    st.sampled_from(BOUNDED),
    st.sampled_from([torch.float32, torch.float64]),
    st.floats(0.05, 1),
    st.integers(0, 9),
)
def test_a_network_stays_inside_its_groups_bounds_and_its_loss_falls(method, dtype, width, seed):
    model = network(dtype, seed)
    groups = [{"params": model[0].parameters()}, {"params": model[2].parameters(), "bounds": (0.1, None)}]
    optimizer, losses = method(groups, bounds=(-width, width)), []

    def loss():
        assert flat(model[0].parameters()).abs().max().item() <= width
        assert flat(model[2].parameters()).min().item() >= 0.1
        return mse(model)()

    for _ in range(8):
        losses.append(optimizer.step(loss).item())
    assert losses[-1] < losses[0]


@bounded
def test_a_tolerance_applies_to_the_projected_gradient_and_equal_sides_fix_a_weight(method):
    x = variable(-1.2, 1.0, 7.0)
    optimizer = method([x], tolerance_grad=1e-7, bounds=([-2, -2, 0.1], [0.5, 2, 0.1]))
    outcome = nnopt.minimize(
        optimizer, lambda: torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0], x[2]]).square().sum()
    )
    assert outcome.status == "converged" and x[0] == 0.5 and x[2] == 0.1
    assert x[1].item() == pytest.approx(0.25) and optimizer.stats["gradient_norm"] <= 1e-7


@bounded
def test_a_bounded_run_resumes_bit_for_bit(method):
    model = network()
    optimizer = method(model.parameters(), bounds=(torch.tensor(-0.3), 0.4))
    fit(model, optimizer, 4)
    twin = copy.deepcopy(model)
    resumed = method(twin.parameters())
    resumed.load_state_dict(through_file(optimizer.state_dict()))
    assert torch.equal(fit(model, optimizer, 4), fit(twin, resumed, 4))


@bounded
def test_infinite_bounds_change_nothing(method):
    model, reference = network(), network()
    descend(method(model.parameters(), bounds=(None, math.inf)), mse(model), 4)
    assert torch.equal(flat(model.parameters()), fit(reference, method(reference.parameters()), 4))


@bounded
@pytest.mark.parametrize("root", [0.1, -0.1])
def test_an_infinite_slope_at_a_bound_does_not_end_the_run(method, root):
    x = variable(1.0, 1.0)
    outcome = nnopt.minimize(
        method([x], bounds=(0, None)), lambda: (x.sqrt() - x.new_tensor([root, 2])).square().sum(), 300
    )
    assert outcome.status in ("converged", "stalled")
    same(x.detach(), x.new_tensor([max(root, 0) ** 2, 4]), 1e-6)


def test_a_large_network_is_sketched_within_bounds():
    model = nn.Sequential(
        nn.Linear(2, 40), nn.Tanh(), nn.Linear(40, 40), nn.Tanh(), nn.Linear(40, 1)
    ).double()
    x = torch.rand(2000, 2).double()
    groups = [{"params": model[:2].parameters()}, {"params": model[2:].parameters(), "bounds": (-0.1, 0.1)}]
    optimizer = LM(groups, max_iter=25)
    optimizer.step(lambda: model(x)[:, 0] - x.prod(1))
    assert optimizer.stats["active_bounds"] and optimizer.stats["loss"] / len(x) < 1e-4


@pytest.mark.parametrize("cls", [nnopt.LBFGS, nnopt.GaussNewton, LM])
@pytest.mark.parametrize("bounds", [(1, 0), (math.nan, 1), (torch.zeros(7), None), (math.inf, None)])
def test_bad_bounds_name_the_parameter(cls, bounds):
    with pytest.raises(ValueError, match=r"the parameter 0\.weight, of shape \(4, 3\)"):
        cls(network().named_parameters(), bounds=bounds)
    with pytest.raises(ValueError, match="the parameter 0 of group 1"):
        cls([{"params": [variable(1.0)]}, {"params": [variable(1.0)], "bounds": bounds}])


def test_active_set_with_many_bounds_ends_at_scipys_solution():
    a, y = torch.randn(90, 60).double(), torch.randn(90).double()
    x = torch.ones(60).double().requires_grad_()
    nnopt.minimize(
        nnopt.ActiveSet([x], torch.eye(60), torch.zeros(60)), lambda: (a @ x - y).square().sum(), 300
    )
    same(x.detach(), torch.tensor(scipy.optimize.nnls(a, y)[0]), 1e-7)
