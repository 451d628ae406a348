"""Each read by the host stalls a GPU, so steps keep them few. Those that read nothing still take the CPU's steps."""

import math
from functools import partial
from statistics import median

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import nnopt
from tests.contract.test_state import through_file
from tests.devices.support import data, misfit, network, same
from tests.methods import closure_of, first_order, flat

LM = nnopt.LevenbergMarquardt


def reads_of_steps(stand_in, optimizer, loss, steps, has_closure=True):
    counts, closure = [], closure_of(optimizer, loss)
    for _ in range(steps):
        with stand_in.host_reads() as reads:
            optimizer.step(closure) if has_closure else (closure(), optimizer.step())
        counts.append(reads.total())
    return counts


@first_order
def test_a_first_order_method_reads_nothing(method, device, stand_in):
    model = network(device)
    assert reads_of_steps(stand_in, method(model.parameters()), misfit(model), 5, False)[1:] == [0] * 4


@pytest.mark.parametrize(
    ("make", "most"),
    [
        pytest.param(partial(nnopt.LBFGS, max_iter=1), 5, id="LBFGS"),
        pytest.param(partial(LM, solver="normal"), 8, id="LM, normal"),
        pytest.param(partial(LM, solver="residual"), 8, id="LM, residual"),
        pytest.param(partial(LM, solver="sketch"), 12, id="LM, sketch"),
    ],
)
def test_the_reads_of_a_usual_step_do_not_grow_with_the_layers_or_the_terms(make, most, device, stand_in):
    model = network(device, lambda width: nn.Sequential(*(nn.Linear(width, width) for _ in range(3))))
    x, y = data(device, 60)

    def loss():
        return sum(weight * F.mse_loss(model(x[i::3]), y[i::3]) for i, weight in enumerate([1, 2, 3]))

    assert 0 < median(reads_of_steps(stand_in, make(model.parameters()), loss, 9)) <= most


class Words(nn.Module):
    """An embedding table, a matrix and a vector, and a number that the loss does not always use."""

    def __init__(self, device):
        super().__init__()
        torch.manual_seed(0)
        self.table, self.head, self.gain = nn.Embedding(600, 3), nn.Linear(3, 2), nn.Parameter(torch.ones(()))
        self.to(device, torch.float64)

    def loss(self, step, is_noisy):
        words = (torch.arange(12, device=self.gain.device) * (1 + step * is_noisy)) % 37
        uses_gain = step % 7 != 3 or not is_noisy
        return F.cross_entropy(self.head(self.table(words)) * (1 + uses_gain * self.gain), words % 2)


FACTORS = {7: math.nan, 8: math.inf, 12: 0.0, 17: 1e6, 22: 1e-9, 33: math.nan}
"""The steps whose gradient is not finite, zero, an outlier or all but zero."""


def train(model, optimizer, steps, is_noisy):
    """Yields after each step."""
    for step in steps:
        optimizer.zero_grad()
        (FACTORS.get(step if is_noisy else step - 25, 1.0) * model.loss(step, is_noisy)).backward()
        optimizer.step()
        yield


@pytest.mark.parametrize("is_noisy", [False, True], ids=["with pairs", "noisy"])
def test_stochastic_lbfgs_takes_the_steps_of_the_cpu_through_any_mishap(is_noisy, device):
    models = Words(device), Words("cpu")
    ours, plain = (nnopt.StochasticLBFGS(model.parameters(), weight_decay=0.3) for model in models)
    most_pairs = 0
    for _ in zip(*(train(*each, range(60), is_noisy) for each in zip(models, (ours, plain)))):
        same(flat(models[0].parameters()).cpu(), flat(models[1].parameters()))
        assert ours.status == plain.status
        assert ours.status == "non_finite" or ours.stats == pytest.approx(plain.stats)
        most_pairs = max(most_pairs, ours.stats["pairs"])
    assert is_noisy or most_pairs


def test_stochastic_lbfgs_reads_only_in_the_steps_that_refresh(device, stand_in):
    model = Words(device)
    optimizer, steps = nnopt.StochasticLBFGS(model.parameters(), weight_decay=0.1), iter(range(0, 999, 7))
    counts = reads_of_steps(stand_in, optimizer, lambda: model.loss(next(steps), False), 45, False)
    refreshes = {1, 2, 3, 4, 6, 9, 13, 19, 28, 42, *range(5, 46, 5)}  # of eigenvectors; of rates and pairs
    assert {step for step, count in enumerate(counts, 1) if count} == refreshes
    assert optimizer.stats["pairs"]


def test_stochastic_lbfgs_resumes_exactly_between_two_refreshes(device):
    model, resumed = Words(device), Words(device)
    optimizer, second = (nnopt.StochasticLBFGS(each.parameters()) for each in (model, resumed))
    list(train(model, optimizer, range(9), True))
    resumed.load_state_dict(model.state_dict())
    second.load_state_dict(through_file(optimizer.state_dict()))
    for each in ((model, optimizer), (resumed, second)):
        list(train(*each, range(9, 18), True))
    assert torch.equal(flat(resumed.parameters()), flat(model.parameters()))


@pytest.mark.parametrize("scale", [1e22, 1e-25])
def test_stochastic_lbfgs_takes_gradients_of_any_size_without_float64(scale, device, stand_in):
    def weights(device):
        x = torch.ones(3, device=device, requires_grad=True)
        reads_of_steps(stand_in, nnopt.StochasticLBFGS([x]), lambda: scale * x.square().sum(), 9, False)
        return x.detach().cpu()

    with stand_in.switched("no float64"):
        same(weights(device), weights("cpu"), 1e-5)


def test_stochastic_lbfgs_takes_a_float32_parameter_without_dimensions(device):
    def weight(device):
        x = torch.ones((), device=device, requires_grad=True)
        optimizer = nnopt.StochasticLBFGS([x], weight_decay=0.1)
        for _ in range(18):
            closure_of(optimizer, x.cosh)()
            optimizer.step()
        return x.detach().cpu()

    same(weight(device), weight("cpu"), 1e-5)


def test_stochastic_lbfgs_warns_of_ten_skipped_steps(device):
    loss = misfit(model := network(device))
    optimizer = nnopt.StochasticLBFGS(model.parameters())
    with pytest.warns(UserWarning, match="skipped 10 steps") as caught:
        for factor in [1.0] * 6 + [math.nan] * 10:
            closure_of(optimizer, lambda factor=factor: factor * loss())()
            optimizer.step()
    assert len(caught) == 1
