"""The cheap steps that Levenberg-Marquardt takes while its own are dear."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import nnopt
from nnopt.core.flat import FlatView
from nnopt.least_squares.jacobian.blocks import Block, Part
from nnopt.least_squares.model.policy import DAMPED, QUASI_NEWTON, Outcome, Policy
from nnopt.least_squares.solvers.preconditioner import PreconditionerSolver
from nnopt.runner.problems.physics import tanh_network
from tests.least_squares.programs import KINDS, constant, program
from tests.methods import flat, same

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")


class Operator(nn.Module):
    def __init__(self):
        super().__init__()
        self.branch, self.trunk = (
            nn.Sequential(nn.Linear(n, 24), nn.Tanh(), nn.Linear(24, 12)) for n in (3, 1)
        )
        self.functions, self.places = torch.rand(200, 3), torch.linspace(0, 3, 150)[:, None]
        self.wanted = (self.functions @ torch.cos(self.places * torch.arange(3)).T).sin()

    def loss(self, rows=slice(None)):
        return F.mse_loss(self.branch(self.functions[rows]) @ self.trunk(self.places).T, self.wanted[rows])


def test_the_preconditioner_inverts_the_rows_gram_matrix_plus_a_kronecker_product():
    delta, inputs, gradient = constant(1, 9, 4), constant(9, 3), constant(12)
    rows = Block([Part(0, delta, inputs)], delta.new_zeros(1, 9), 12, [])
    solver = PreconditionerSolver(
        rows, FlatView([constant(4, 3).requires_grad_()]), gradient, None, torch.Generator(), whitens=True
    )

    def root_of_factor(own, other):
        factor = own.T @ (own * other.square().sum(1, keepdim=True))
        values, vectors = torch.linalg.eigh(factor / factor.diagonal().mean() + 1e-3 * torch.eye(len(factor)))
        return vectors * values.sqrt() @ vectors.T

    dense = (delta[0, :, :, None] * inputs[:, None]).flatten(1)
    metric = torch.kron(root_of_factor(delta[0], inputs), root_of_factor(inputs, delta[0]))
    metric *= dense.square().mean().sqrt()
    same(solver.factor(0.7).step, -0.7 * torch.linalg.solve(dense.T @ dense + 0.7 * metric, gradient), 1e-6)


def test_a_dear_jacobian_gets_them_and_they_beat_lbfgs_for_the_same_calls():
    model = Operator()
    twin, optimizer, calls = copy.deepcopy(model), nnopt.LevenbergMarquardt(model.parameters()), 0
    for _ in range(5):
        optimizer.step(model.loss)
        assert optimizer.stats["quasi_newton_steps"] > 1 and optimizer.stats["separable_path"] == 1
        calls += optimizer.stats["evaluations"]
    nnopt.LBFGS(twin.parameters(), max_iter=calls, max_eval=calls).step(twin.loss)
    assert model.loss() < twin.loss() / 3


@pytest.mark.parametrize(
    "options", [{"strategy": "damped"}, {"solver": "sketch"}, {"bounds": (-9, 9)}, {"max_eval": 4}]
)
def test_some_options_rule_them_out(options):
    model = Operator()
    optimizer = nnopt.LevenbergMarquardt(model.parameters(), **options)
    optimizer.step(model.loss)
    assert "quasi_newton_steps" not in optimizer.stats and optimizer.stats["iterations"] == 1
    if "strategy" not in options:
        with pytest.raises(ValueError, match=f"does not work with .*{next(iter(options))}"):
            nnopt.LevenbergMarquardt(model.parameters(), strategy="quasi_newton", **options).step(model.loss)


@pytest.mark.parametrize("kind", KINDS)
def test_they_fit_each_kind_of_program(kind):
    params, forward = program(kind, 1)
    wanted = forward().detach()
    with torch.no_grad():
        for param in params:
            param += 0.05 * torch.randn_like(param)
    optimizer = nnopt.LevenbergMarquardt(params, strategy="quasi_newton")
    losses = [optimizer.step(lambda: forward() - wanted) for _ in range(3)]
    assert losses == sorted(losses, reverse=True) and optimizer.stats["loss"] < 1e-3 * losses[0]


@pytest.mark.parametrize("weight_decay", [0, 0.5])
@pytest.mark.parametrize("chunks", [1, 3])
def test_a_run_of_them_ends_at_the_solution_and_says_so(chunks, weight_decay):
    x, y, w = constant(60, 40), constant(60), torch.zeros(40, dtype=torch.float64, requires_grad=True)

    def closure():
        for rows, wanted in zip(x.chunk(chunks), y.chunk(chunks)):
            ((rows @ w - wanted).square().sum() / 2).backward()

    optimizer = nnopt.LevenbergMarquardt([w], strategy="quasi_newton", weight_decay=weight_decay)
    outcome = nnopt.minimize(optimizer, lambda: (optimizer.zero_grad(), closure())[1], 100)
    assert outcome.status in ("converged", "stalled")
    same(w.detach(), torch.linalg.solve(x.T @ x + weight_decay * torch.eye(40), x.T @ y), 1e-6)


def test_a_large_curve_fit_does_not_get_them():
    t, p = torch.linspace(0, 1, 60_000), torch.linspace(0.1, 0.9, 20).requires_grad_()
    optimizer = nnopt.LevenbergMarquardt([p])
    optimizer.step(lambda: sum(torch.exp(-50 * (t - centre) ** 2) for centre in p) - t)
    assert "quasi_newton_steps" not in optimizer.stats


def test_running_out_of_evaluations_does_not_turn_them_off():
    model = Operator()
    probe = nnopt.LevenbergMarquardt((twin := copy.deepcopy(model)).parameters())
    probe.step(twin.loss)
    optimizer = nnopt.LevenbergMarquardt(
        model.parameters(), max_iter=5, max_eval=probe.stats["evaluations"] + 1
    )
    for _ in range(2):
        optimizer.step(model.loss)
        assert "quasi_newton_steps" in optimizer.stats and "gain_ratio" not in optimizer.stats


def test_a_run_resumes_exactly():
    model = Operator()
    optimizer = nnopt.LevenbergMarquardt(model.parameters())
    optimizer.step(model.loss)
    twin = copy.deepcopy(model)
    resumed = nnopt.LevenbergMarquardt(twin.parameters())
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    optimizer.step(model.loss)
    resumed.step(twin.loss)
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


def test_rounds_get_shorter_on_minibatches_that_they_overfit():
    model = Operator()
    optimizer, rounds = nnopt.LevenbergMarquardt(model.parameters(), strategy="quasi_newton"), []
    for rows in torch.randint(200, (10, 3)):
        optimizer.step(lambda: model.loss(rows))  # noqa: B023
        rounds.append(optimizer.stats["quasi_newton_steps"])
    assert rounds[-1] < rounds[0] / 3


def test_the_kind_of_step_that_gains_more_for_its_cost_goes_on():
    policy, work = Policy(), {QUASI_NEWTON: 63.0, DAMPED: 58.0}

    def fraction_of_inner_steps(gains):
        ways = []
        for _ in range(40):
            ways.append(way := policy.next(work))
            rivals = {other: passes for other, passes in work.items() if other != way}
            policy.record(Outcome(way, gains[way], work[way], rivals))
        return ways.count(QUASI_NEWTON) / len(ways)

    assert fraction_of_inner_steps({QUASI_NEWTON: 3.0, DAMPED: 2.0}) == 1
    assert fraction_of_inner_steps({QUASI_NEWTON: 0.2, DAMPED: 2.0}) < 0.2
    assert fraction_of_inner_steps({QUASI_NEWTON: 0.2, DAMPED: 0.01}) > 0.6


def test_a_wide_network_on_few_residuals_gets_them_while_damped_steps_gain_slowly():
    def inner_steps_with(strategy):
        torch.manual_seed(0)
        model, x = tanh_network(1, 48, 48, 1), torch.linspace(0, 1, 100, dtype=torch.float64)[:, None]
        optimizer, inner_steps = nnopt.LevenbergMarquardt(model.parameters(), strategy=strategy), 0
        for _ in range(40):
            optimizer.step(lambda: F.mse_loss(model(x), torch.sin(60 * x)))
            inner_steps += optimizer.stats.get("quasi_newton_steps", 0)
        return inner_steps

    assert inner_steps_with("auto") > 0 == inner_steps_with("damped")
