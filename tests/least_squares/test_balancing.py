"""Balancing speeds a fit whose terms differ in scale, and never changes its answer."""

import copy
import pickle

import pytest
import torch
import torch.nn.functional as F

import nnopt
from nnopt.runner.problems.physics import tanh_network
from tests.least_squares.unbalanced import Conflict, Wire, mean_squares
from tests.methods import flat, same


def weights_in_use(optimizer):
    return [value for name, value in optimizer.stats.items() if name.startswith("balance_weight")]


def run(model, closure, steps, **options):
    """The optimizer, and the largest weight of each step."""
    optimizer, largest = nnopt.LevenbergMarquardt(model.parameters(), **options), []
    for _ in range(steps):
        optimizer.step(closure)
        largest.append(max(weights_in_use(optimizer), default=1))
    return optimizer, largest


@pytest.mark.parametrize("form", ["loss", "residuals", "chunks"])
def test_a_term_that_the_equation_would_drown_is_fitted(form):
    def error_with(balance):
        model = Wire()

        def in_chunks():
            for rows in (slice(30), slice(30, None)):
                (model.loss(rows) / 2).backward()

        run(
            model,
            {"loss": model.loss, "residuals": model.terms, "chunks": in_chunks}[form],
            50,
            balance=balance,
        )
        return model.error()

    assert error_with("auto") < 1e-5 and error_with(False) > 1e-2


def test_new_points_in_each_step_keep_the_weights():
    model = Wire()
    optimizer = nnopt.LevenbergMarquardt(model.parameters())
    for _ in range(80):
        optimizer.step(model.loss)
        model.draw()
    assert model.error() < 1e-4


def test_terms_that_have_vanished_are_not_handed_back_while_the_run_goes_on():
    model = Wire()
    optimizer, _ = run(model, model.loss, 160)
    assert optimizer.status == "running" and model.error() < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_terms_that_cannot_vanish_are_handed_back_on_new_points_too(seed):
    model = Conflict(seed)
    optimizer, largest = nnopt.LevenbergMarquardt(model.parameters()), []
    for _ in range(50):
        model.x = torch.rand_like(model.x)
        optimizer.step(model.loss)
        largest.append(max(weights_in_use(optimizer), default=1))
    assert max(largest) > 100 and largest[-1] == 1


def test_a_step_reports_the_loss_as_it_is_written():
    model = Wire()
    optimizer, largest = run(model, model.loss, 8)
    before = model.loss().item()
    assert optimizer.step(model.loss).item() == pytest.approx(before, rel=1e-12)
    assert optimizer.stats["loss"] == pytest.approx(model.loss().item(), rel=1e-6)
    assert largest[-1] > 1e6 and weights_in_use(optimizer)[0] == 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "options", [{}, {"balance": True}, {"solver": "cg"}, {"weight_decay": 0.5}, {"max_iter": 5}], ids=str
)
def test_terms_that_cannot_vanish_are_at_the_users_minimum_after_fifty_steps(options, seed):
    model = Conflict(seed)
    optimizer, largest = run(model, model.loss, 50, **options)
    assert max(largest) > 100 and largest[-1] == 1 and optimizer.status == "stalled"
    same(flat(model.parameters()), model.minimum(weight_decay=options.get("weight_decay", 0)), 1e-5)


@pytest.mark.parametrize("options", [{"tolerance_change": 1e-2}, {"tolerance_grad": 1e-3}], ids=str)
def test_a_tolerance_ends_a_run_only_on_the_users_loss(options):
    model = Conflict()
    optimizer = nnopt.LevenbergMarquardt(model.parameters(), **options)
    reached = nnopt.minimize(optimizer, model.loss).loss
    assert optimizer.status != "running" and weights_in_use(optimizer) == [1, 1]
    torch.nn.utils.vector_to_parameters(model.minimum(), model.parameters())
    assert reached == pytest.approx(model.loss().item(), abs=0.05)


def test_a_weight_that_the_user_lowers_in_each_step_is_no_progress():
    model = Conflict()
    optimizer = nnopt.LevenbergMarquardt(model.parameters())
    for weight in torch.logspace(2, -1, 50).tolist():
        optimizer.step(lambda weight=weight: model.loss(data_weight=weight))
    same(flat(model.parameters()), model.minimum(weight), 1e-2)


def test_a_run_that_starts_at_the_minimum_stays_there():
    model = Conflict()
    torch.nn.utils.vector_to_parameters(model.minimum() * (1 + 1e-6), model.parameters())
    _, largest = run(model, model.loss, 20)
    assert max(largest) == 1


def test_a_run_that_starts_on_a_plateau_leaves_it():
    model = Wire()
    run(model, model.loss, 30, balance=False)
    assert model.error() > 1e-2
    run(model, model.loss, 60)
    assert model.error() < 1e-5


def test_the_decay_that_is_chosen_is_that_of_the_users_loss():
    ends = []
    for balance in (True, False):
        model = Conflict()
        optimizer, _ = run(model, model.loss, 100, weight_decay="auto", balance=balance)
        ends.append((flat(model.parameters()), optimizer.stats["weight_decay"]))
    same(ends[0][0], ends[1][0], 1e-2)
    assert ends[0][1] == pytest.approx(ends[1][1], rel=0.05)


def test_auto_leaves_two_sets_of_data_alone_and_true_does_not():
    torch.manual_seed(0)
    x = torch.rand(40, 1, dtype=torch.float64)
    for balance in ("auto", True):
        model = tanh_network(1, 6, 6, 1)

        def loss(model=model):
            return F.mse_loss(model(x[:20]), x[:20].sin()) + 1e-6 * F.mse_loss(model(x[20:]), x[20:].sin())

        assert (max(run(model, loss, 8, balance=balance)[1]) > 1) == (balance is True)


def test_a_penalty_on_the_parameters_keeps_its_weight():
    model = Wire()
    optimizer, _ = run(model, lambda: model.loss() + 1e-9 * mean_squares(*model.parameters()), 8)
    assert len(weights_in_use(optimizer)) == 2


@pytest.mark.parametrize("steps", [1, 6, 14])
@pytest.mark.parametrize("make", [Wire, Conflict])
def test_a_run_resumes_exactly(make, steps):
    model = make()
    optimizer, _ = run(model, model.loss, steps)
    other = copy.deepcopy(model)
    resumed = nnopt.LevenbergMarquardt(other.parameters())
    resumed.load_state_dict(pickle.loads(pickle.dumps(optimizer.state_dict())))
    for _ in range(20):
        optimizer.step(model.loss)
        resumed.step(other.loss)
    assert torch.equal(flat(model.parameters()), flat(other.parameters()))


def test_another_value_of_the_option_is_refused():
    with pytest.raises(ValueError, match="balance must be \"auto\", True or False, got 'yes'"):
        nnopt.LevenbergMarquardt(Wire().parameters(), balance="yes")
