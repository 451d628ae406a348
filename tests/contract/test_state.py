"""Every optimizer's state can be saved, copied and loaded, and a wrong one is refused."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn

import nnopt
from tests.methods import METHODS, every_method, first_order, fit, network, over, same


def through_file(content):
    buffer = io.BytesIO()
    torch.save(content, buffer)
    buffer.seek(0)
    return torch.load(buffer, weights_only=True)


@every_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("order", ["optimizer first", "scheduler first", "scheduler built last"])
def test_resuming_is_bit_for_bit(method, dtype, order):
    model = network(dtype)
    optimizer = method(model.parameters())
    scheduler = nnopt.HarmonicLR(optimizer, 2)
    fit(model, optimizer, 3, scheduler)
    weights, state, schedule = through_file([part.state_dict() for part in (model, optimizer, scheduler)])
    resumed = network(dtype, seed=5)
    resumed.load_state_dict(weights)
    second = method(resumed.parameters())
    if order == "scheduler built last":
        second.load_state_dict(state)
    second_scheduler = nnopt.HarmonicLR(second, 2)
    if order == "optimizer first":
        second.load_state_dict(state)
    second_scheduler.load_state_dict(schedule)
    if order == "scheduler first":
        second.load_state_dict(state)
    for _ in range(4):
        assert torch.equal(fit(resumed, second, 1, second_scheduler), fit(model, optimizer, 1, scheduler))


@every_method
def test_a_state_loaded_in_memory_is_not_shared(method):
    model, reference = network(), network()
    optimizer = method(model.parameters())
    fit(model, optimizer, 3)
    other = copy.deepcopy(model)
    second = method(other.parameters())
    second.load_state_dict(optimizer.state_dict())
    fit(other, second, 2)
    assert torch.equal(fit(model, optimizer, 2), fit(reference, method(reference.parameters()), 5))


@every_method
@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))], ids=["copy", "pickle"]
)
def test_a_copy_goes_on_like_the_original(method, duplicate):
    model = network()
    optimizer = method(model.parameters())
    fit(model, optimizer, 3)
    assert torch.equal(fit(*duplicate((model, optimizer)), 3), fit(model, optimizer, 3))


@every_method
def test_loading_rewinds_an_optimizer_that_has_moved_on(method):
    model = network()
    optimizer = method(model.parameters())
    fit(model, optimizer, 2)
    weights, state = through_file([model.state_dict(), optimizer.state_dict()])
    expected = fit(model, optimizer, 3)
    model.load_state_dict(weights)
    optimizer.load_state_dict(state)
    assert torch.equal(fit(model, optimizer, 3), expected)


@every_method
def test_the_slightly_negative_lr_that_a_scheduler_leaves_is_loaded(method):
    optimizer, second = method(network().parameters()), method(network().parameters())
    optimizer.param_groups[0]["lr"] = -1e-4  # as after the last step of a linear OneCycleLR
    second.load_state_dict(optimizer.state_dict())
    assert second.param_groups[0]["lr"] == -1e-4


def wrong_state(method, fault):
    model = network()
    if fault == "shapes":
        model = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 2)).double()
    elif fault == "another method":
        method = next(other for other in METHODS if other.cls is not method.cls)
    elif fault == "a stranger":
        method = torch.optim.RMSprop
    optimizer = method(model.parameters())
    fit(model, optimizer, 2)
    state = optimizer.state_dict()
    if fault == "format":
        state["param_groups"][0]["nnopt_format"] += 1
    return state


@every_method
@pytest.mark.parametrize(
    ("fault", "message"),
    [("another method", "saved by"), ("a stranger", "saved by"), ("shapes", "shape"), ("format", "upgrade")],
)
def test_a_wrong_state_is_refused_and_changes_nothing(method, fault, message):
    model, reference = network(), network()
    optimizer = method(model.parameters())
    fit(model, optimizer, 2)
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(wrong_state(method, fault))
    assert torch.equal(fit(model, optimizer, 2), fit(reference, method(reference.parameters()), 4))


@over(lambda method: method.twin and not method.closure)
@pytest.mark.parametrize("fused", [None, True])
def test_checkpoints_pass_to_and_from_the_twin(method, fused):
    model, reference = network(), network()
    state = None
    for cls in (method.twin, method.cls, method.twin, method.cls):
        optimizer = cls(model.parameters(), **method.options, fused=fused)
        if state:
            optimizer.load_state_dict(state)
        weights = fit(model, optimizer, 3)
        state = through_file(optimizer.state_dict())
    same(weights, fit(reference, method.twin(reference.parameters(), **method.options), 12))


@first_order
def test_clearing_the_state_is_noticed(method):
    model = network()
    optimizer = method(model.parameters())
    fit(model, optimizer, 4)
    optimizer.state.clear()
    fresh = copy.deepcopy(model)
    assert torch.equal(fit(model, optimizer, 3), fit(fresh, method(fresh.parameters()), 3))


@first_order
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_state_is_no_larger_than_torchs(method, dtype):
    def size(make):
        model = network(dtype)
        optimizer = make(model.parameters())
        fit(model, optimizer, 3)
        return sum(
            v.nbytes for state in optimizer.state.values() for v in state.values() if torch.is_tensor(v)
        )

    def twin(params):
        momentum = method([torch.zeros(1)]).defaults.get("momentum")
        return (
            method.twin(params, **method.options)
            if method.twin
            else torch.optim.SGD(params, momentum=momentum)
        )

    assert size(method) <= size(twin)


def test_float32_moments_of_a_float16_parameter_survive_loading():
    param = torch.ones(3, dtype=torch.float16, requires_grad=True)
    param.grad = torch.full_like(param, 1e-4)
    optimizer, second = nnopt.Adam([param]), nnopt.Adam([param])
    optimizer.step()
    second.load_state_dict(through_file(optimizer.state_dict()))
    assert second.state[param]["exp_avg_sq"].tolist() == pytest.approx([1e-11] * 3, rel=1e-2, abs=0)


@every_method
def test_hooks_run_once(method):
    model, calls = network(), []
    optimizer = method(model.parameters())
    optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    optimizer.register_step_post_hook(lambda *_: calls.append("after"))
    optimizer.register_load_state_dict_pre_hook(lambda _, saved: calls.append(bool(saved["state"])))
    optimizer.register_load_state_dict_post_hook(lambda loaded: calls.append(bool(loaded.state)))
    fit(model, optimizer, 1)
    optimizer.load_state_dict(optimizer.state_dict())
    assert calls == ["before", "after", True, True]


@every_method
def test_global_hooks_and_the_profiler_see_the_step(method):
    from torch.optim.optimizer import register_optimizer_step_post_hook

    model, calls = network(), []
    optimizer = method(model.parameters())
    with register_optimizer_step_post_hook(lambda *_: calls.append(1)):
        fit(model, optimizer, 1)
    with torch.autograd.profiler.profile() as profile:
        fit(model, optimizer, 1)
    assert calls == [1]
    assert f"Optimizer.step#{method.cls.__name__}.step" in [event.name for event in profile.function_events]
