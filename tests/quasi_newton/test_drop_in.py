"""Stochastic L-BFGS in the loop that AdamW runs in."""

import copy
import math
import warnings

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import nnopt
from tests.contract.test_state import through_file
from tests.methods import fit, flat, mse, network, same


def train(optimizer, loss, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


def recommender(sparse, rows=2000):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Embedding(rows, 8, sparse=sparse), nn.Linear(8, 2)).double()

    def loss():
        words = torch.randint(100, (16,))
        return F.cross_entropy(model(words), words % 2)

    return model, loss


def state_size(optimizer):
    return sum(leaf.numel() for leaf in tree_leaves(optimizer.state_dict()["state"]) if torch.is_tensor(leaf))


def test_a_closure_changes_nothing():
    model, other = network(), network()
    train(nnopt.StochasticLBFGS(model.parameters()), mse(model), 60)
    assert torch.equal(flat(model.parameters()), fit(other, nnopt.StochasticLBFGS(other.parameters()), 60))


@pytest.mark.parametrize("scale", [1e-25, 1e-6, 1e6, 1e25])
def test_the_scale_of_the_loss_does_not_matter(scale):
    losses = []
    for factor in (1, scale):
        model = network(torch.float32)
        train(nnopt.StochasticLBFGS(model.parameters()), lambda m=model, f=factor: f * mse(m)(), 25)
        losses.append(mse(model)().item())
    assert losses[1] == pytest.approx(losses[0], rel=0.05)
    assert losses[1] < mse(network())() / 2


@pytest.mark.parametrize("scale", [1e-40, 1e-25, 1e8, 1e30])
def test_a_first_gradient_of_another_scale_does_no_lasting_harm(scale):
    model = network(torch.float32)
    train(optimizer := nnopt.StochasticLBFGS(model.parameters()), lambda: scale * mse(model)(), 1)
    train(optimizer, mse(model), 250)
    assert mse(model)() < mse(network())() / 3


def test_gradients_may_be_set_by_hand_on_some_tensors():
    first, second = torch.zeros(3), torch.zeros(4)
    optimizer = nnopt.StochasticLBFGS([first, second])
    for step in range(60):
        first.grad, second.grad = first - 1, second - 1 if step % 3 else None
        optimizer.step()
    assert first.min() > 0.3 and second.min() > 0.2


def test_each_group_has_its_own_lr_and_weight_decay():
    params = [torch.ones(3, dtype=torch.float64, requires_grad=True) for _ in range(4)]
    options = [{}, {"lr": 0.5}, {"weight_decay": 2.0}, {"lr": 0, "weight_decay": 2.0}]
    optimizer = nnopt.StochasticLBFGS([{"params": [param]} | own for param, own in zip(params, options)])
    train(optimizer, lambda: sum(params).sum(), 1)
    plain, half, decayed, paused = (1 - param[0].item() for param in params)
    assert half == pytest.approx(plain / 2) and paused == 0
    assert decayed - plain == pytest.approx(2.0 * 0.015 * optimizer.stats["step_share"])


def test_a_parameter_without_a_gradient_stays_untouched():
    model, unused = network(), torch.ones(2, 2, requires_grad=True)
    optimizer = nnopt.StochasticLBFGS([unused, *model.parameters()], weight_decay=0.1)
    train(optimizer, lambda: mse(model)() * unused.mean(), 20)
    held = unused.detach().clone()
    train(optimizer, mse(model), 40)
    assert torch.equal(unused, held)


def test_a_group_that_joins_later_warms_up_and_trains():
    model = network()
    optimizer = nnopt.StochasticLBFGS(model[2].parameters())
    train(optimizer, mse(model), 100)
    before, held = mse(model)(), flat(model[0].parameters())
    optimizer.add_param_group({"params": model[0].parameters(), "lr": 0.5})
    train(optimizer, mse(model), 1)
    assert 0 < (flat(model[0].parameters()) - held).abs().max() < 1e-3
    train(optimizer, mse(model), 150)
    assert mse(model)() < before / 2


@pytest.mark.parametrize("scale", [0, 1e-7])
def test_it_rests_while_the_gradient_has_vanished(scale):
    model = network()
    train(optimizer := nnopt.StochasticLBFGS(model.parameters()), mse(model), 50)
    held = flat(model.parameters())
    train(optimizer, lambda: scale * mse(model)(), 200)
    assert torch.equal(flat(model.parameters()), held)
    before = mse(model)()
    train(optimizer, mse(model), 30)
    assert mse(model)() < before


def test_a_gradient_that_is_not_finite_leaves_no_trace_and_ten_bring_a_warning():
    model, other = network(), network()
    train(optimizer := nnopt.StochasticLBFGS(model.parameters(), weight_decay=0.1), mse(model), 20)
    with pytest.warns(UserWarning, match="skipped 10 steps") as caught:
        train(optimizer, lambda: math.nan * mse(model)(), 25)
    assert len(caught) == 1 and optimizer.status == "non_finite"
    train(optimizer, mse(model), 20)
    train(nnopt.StochasticLBFGS(other.parameters(), weight_decay=0.1), mse(other), 40)
    assert torch.equal(flat(model.parameters()), flat(other.parameters()))


def test_adams_lr_brings_one_warning_that_says_what_to_write():
    model = network()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train(nnopt.StochasticLBFGS(model.parameters(), lr=1e-3), mse(model), 5)
        optimizer = nnopt.StochasticLBFGS(model.parameters())
        torch.optim.lr_scheduler.LinearLR(optimizer, 1e-4)
        train(optimizer, mse(model), 5)
    assert len(caught) == 1 and "leave lr out" in str(caught[0].message)


@pytest.mark.parametrize("peak", [3e-3, 1])
@pytest.mark.parametrize("is_by_hand", [False, True])
def test_adams_lr_in_a_schedule_brings_one_warning(is_by_hand, peak):
    model = network()
    optimizer = nnopt.StochasticLBFGS(model.parameters())
    if not is_by_hand:
        scheduler = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, peak, 80, div_factor=1e4, cycle_momentum=False
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step in range(1, 80):
            if is_by_hand:
                optimizer.param_groups[0]["lr"] = peak * min((step / 40) ** 8, 1)
            train(optimizer, mse(model), 1)
            if not is_by_hand:
                scheduler.step()
    assert len(caught) == (peak < 1)


def test_maximize_mirrors_the_run():
    model, other = network(), network()
    train(nnopt.StochasticLBFGS(model.parameters(), maximize=True), lambda: -mse(model)(), 40)
    same(flat(model.parameters()), fit(other, nnopt.StochasticLBFGS(other.parameters()), 40))


@pytest.mark.parametrize("rows", [200, 2000])
def test_a_sparse_gradient_gives_the_steps_of_a_dense_one(rows):
    results = []
    for sparse in (False, True):
        model, loss = recommender(sparse, rows)
        start = model[0].weight[100:].detach().clone()
        train(nnopt.StochasticLBFGS(model.parameters()), loss, 80)
        results.append(flat(model.parameters()))
        assert loss() < 0.6 and torch.equal(model[0].weight[100:], start)
    same(*results, 1e-7)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_row_decays_also_for_the_steps_that_it_misses(sparse):
    table = nn.Embedding.from_pretrained(torch.full((600, 1), 0.3).double(), freeze=False, sparse=sparse)
    optimizer = nnopt.StochasticLBFGS(table.parameters(), weight_decay=0.2)
    gains = torch.tensor([[1.0], [0.0]])
    while optimizer.stats.get("step_share") != 1:
        train(optimizer, lambda: (gains * table(torch.tensor([0, 1]))).sum(), 1)
    before = table.weight[1].item()
    train(optimizer, lambda: table(torch.tensor([0])).sum(), 49)
    train(optimizer, lambda: (gains * table(torch.tensor([0, 1]))).sum(), 1)
    rate = 0.015 * math.sqrt(0.3 / 0.05)
    assert table.weight[1].item() == pytest.approx(before * (1 - rate * 0.2) ** 50, rel=0.01)


def test_a_sparse_step_computes_nothing_of_the_tables_size():
    class LargestResult(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            result = function(*arguments, **options or {})
            is_by_rows = "index" in function.__name__ and result is arguments[0]
            if torch.is_tensor(result) and not result.is_sparse and not is_by_rows:
                self.size = max(self.size, result.numel())
            return result

    model, loss = recommender(True, 50_000)
    train(optimizer := nnopt.StochasticLBFGS(model.parameters(), weight_decay=0.1), loss, 3)
    with LargestResult() as largest:
        for _ in range(60):
            optimizer.step()
    assert 0 < largest.size < 1000


@pytest.mark.parametrize("stop", [2, 13, 47])
def test_a_resume_is_exact(stop):
    model, loss = recommender(sparse=True)
    optimizer = nnopt.StochasticLBFGS(model.parameters(), weight_decay=0.1)
    train(optimizer, loss, stop)
    weights, state = copy.deepcopy(model.state_dict()), through_file(optimizer.state_dict())
    resumed, resumed_loss = recommender(sparse=True)
    resumed.load_state_dict(weights)
    (second := nnopt.StochasticLBFGS(resumed.parameters())).load_state_dict(state)
    for each in ((optimizer, loss), (second, resumed_loss)):
        torch.manual_seed(1)
        train(*each, 50)
    assert torch.equal(flat(resumed.parameters()), flat(model.parameters()))


@given(
    st.lists(st.sampled_from([1, 2, 3, 7, 64, 67, 130]), max_size=3).filter(
        lambda shape: math.prod(shape) < 40_000
    )
)
def test_a_parameter_of_any_shape_descends_within_the_memory_budget(shape):
    torch.manual_seed(0)
    param = torch.randn(shape, requires_grad=True)
    before = param.square().sum().item()
    train(optimizer := nnopt.StochasticLBFGS([param], history_size=0), lambda: param.square().sum(), 12)
    assert param.square().sum() < before
    assert state_size(optimizer) <= 2 * param.numel() + 4 * max(param.numel(), 2**13)


def test_a_vocabulary_takes_less_state_than_its_weights():
    model, loss = recommender(sparse=False, rows=20_000)
    train(optimizer := nnopt.StochasticLBFGS(model.parameters()), loss, 100)
    assert state_size(optimizer) < len(flat(model.parameters())) / 4


def test_the_pairs_keep_to_their_memory_budget(monkeypatch):
    monkeypatch.setattr("nnopt.quasi_newton.stochastic.secants._MEMORY_BUDGET", 12 * 4000)
    x, steepness = torch.ones(1000, requires_grad=True), torch.logspace(0, -2, 1000)
    train(optimizer := nnopt.StochasticLBFGS([x]), lambda: (steepness * x).square().sum(), 62)
    assert optimizer.stats["pairs"] == 3 and state_size(optimizer) < 14.1 * len(x)
