"""A step leaves torch, and other threads, as they were: also when steps overlap, and after Ctrl-C at any moment."""

import itertools
import linecache
import random
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils._python_dispatch import _get_current_dispatch_mode
from torch.utils.checkpoint import checkpoint

import nnopt
from tests.methods import data, descend, mse, network, over, variable

DRAWS = {
    "python": lambda: random.gauss(0, 1),
    "numpy": lambda: np.random.randn(),
    "torch": lambda: torch.randn((), dtype=torch.float64).item(),
}


def settings():
    backends = torch.backends
    return [
        *(backends.cuda.flash_sdp_enabled(), backends.cudnn.enabled, backends.mkldnn.enabled),
        *(torch.get_float32_matmul_precision(), torch._dynamo.eval_frame._stance),
        *(torch.is_grad_enabled(), _get_current_dispatch_mode(), sys.getprofile(), [*warnings.filters]),
        *(torch.autograd.backward, torch.layer_norm, nn.BatchNorm1d.forward, np.random.get_bit_generator()),
    ]


@pytest.fixture
def _tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


def in_another_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@pytest.mark.parametrize("cls", [nnopt.LBFGS, nnopt.LevenbergMarquardt])
@pytest.mark.parametrize("own", [None, *DRAWS])
@pytest.mark.parametrize("other", DRAWS)
def test_a_closure_repeats_its_random_numbers_and_another_thread_does_not(cls, own, other):
    model, ours, theirs = network(), [], []
    optimizer = cls(model.parameters(), max_iter=3)

    def loss():
        ours[-1].append(DRAWS[own]() if own else 0)
        theirs.append(in_another_thread(DRAWS[other]))
        return mse(model)()

    for _ in range(3):
        ours.append([])
        optimizer.step(loss)
    assert len(set(theirs)) == len(theirs) > 9
    assert [len(set(draws)) for draws in ours] == [1] * 3
    assert own is None or len({*theirs, *(draws[0] for draws in ours[1:])}) == len(theirs) + 2


@pytest.mark.parametrize(
    ("seed", "library"), [(random.seed, "python"), (np.random.seed, "numpy"), (torch.manual_seed, "torch")]
)
def test_a_closure_may_seed_itself(seed, library):
    x, drawn = variable(1.0, 2.0), []

    def loss():
        seed(7)
        drawn.append(DRAWS[library]())
        return x.cosh().sum()

    nnopt.LBFGS([x], max_iter=3).step(loss)
    assert len(drawn) > 3 and len(set(drawn)) == 1


@pytest.mark.parametrize(
    "wrap",
    [
        lambda layer: lambda x: checkpoint(layer, x, use_reentrant=False),
        pytest.param(lambda layer: torch.compile(layer, backend="aot_eager"), marks=pytest.mark.slow),
    ],
    ids=["checkpoint", "compile"],
)
def test_dropout_is_replayed_where_torch_handles_the_generator_itself(wrap):
    def trained(wrap):
        model, (x, y) = network(), data()
        layer = wrap(nn.Sequential(model, nn.Dropout(0.3)))
        descend(nnopt.LBFGS(model.parameters(), max_iter=3), lambda: F.mse_loss(layer(x), y), 2)
        return model[0].weight

    torch.testing.assert_close(trained(wrap), trained(lambda layer: layer))


@pytest.mark.usefixtures("_tf32")
def test_dropout_in_a_worker_thread_of_the_closure_is_replayed():
    model, (x, y), masks = network(), data(), []

    def loss():
        masks.append(in_another_thread(lambda: F.dropout(torch.ones_like(y))))
        return F.mse_loss(model(x) * masks[-1], y)

    optimizer = nnopt.LBFGS(model.parameters(), max_iter=3)
    optimizer.step(loss)
    first, *_, last = masks  # the calls between them find out who draws
    masks.clear()
    optimizer.step(loss)
    assert last.equal(first) and not masks[0].equal(first)
    assert len(masks) > 3 and all(mask.equal(masks[0]) for mask in masks)


def test_steps_that_overlap_put_the_settings_back():
    """The step that begins first also ends first."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))
    variables = variable(1.0, 2.0), variable(1.0, 2.0)
    first, second = (nnopt.LevenbergMarquardt([x]) for x in variables)
    before, was_fused = settings(), []

    def run_first():
        first.step(lambda: (first_in.set(), second_in.wait(20), variables[0] - 3)[-1])
        first_out.set()

    def residuals():
        second_in.set()
        first_out.wait(20)
        was_fused.append(torch.backends.cuda.flash_sdp_enabled())
        return variables[1] - 3

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run_first)
        first_in.wait(20)
        second.step(residuals)
        running.result()
    assert settings() == before and not any(was_fused)


def is_interrupted(function, moment):
    """Raise KeyboardInterrupt before so many lines of nnopt have run. Python does not, as a with-block is left."""
    lines = itertools.count(1)

    def trace(frame, event, _):
        name = frame.f_code.co_filename
        if (
            not frame.f_globals.get("__name__", "").startswith("nnopt.")
            or frame.f_code.co_name == "<genexpr>"
        ):
            return None
        is_with = linecache.getline(name, frame.f_lineno).lstrip().startswith("with ")
        if event == "line" and not is_with and next(lines) == moment:
            raise KeyboardInterrupt
        return trace

    outer = sys.gettrace()
    sys.settrace(trace)
    try:
        function()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(outer)
    return False


@pytest.mark.usefixtures("_tf32")
@over(
    lambda method: method.name in ("Adam", "LBFGS", "BFGS", "StochasticLBFGS", "LevenbergMarquardt", "Newton")
)
def test_after_ctrl_c_at_any_moment_torch_is_as_it_was_and_the_optimizer_goes_on(method):
    stride, interruptions = 7 if method.name == "LBFGS" else 29, 0
    for moment in itertools.count(1, stride):
        model = network()
        optimizer, loss = method(model.parameters()), mse(model)
        before, first_loss = settings(), loss().item()
        if not is_interrupted(lambda: descend(optimizer, loss, 2), moment):  # noqa: B023
            break
        interruptions += 1
        assert settings() == before
        assert loss() <= first_loss or method.is_first_order or method.stochastic
        descend(optimizer, loss, 3)
        assert loss() < first_loss
    assert interruptions > 10
