"""Every optimizer copes with every kind of parameter."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.methods import closure_of, descend, every_method, first_order, fit, flat, mse, network, same


def tilted(*params):
    """A least-squares loss that treats each element differently, so that a mix-up of layouts shows."""
    x = torch.cat(
        [(torch.view_as_real(p.resolve_conj()) if p.is_complex() else p).reshape(-1) for p in params]
    )
    index = torch.arange(len(x), dtype=x.dtype)
    return ((x + 0.3 * x.sin() + 0.1 * x.roll(1) - index.cos()) * (1 + index / len(x))).square().mean()


LAYOUTS = {
    "transposed": lambda t: t.transpose(0, 3).contiguous().transpose(0, 3),
    "channels_last": lambda t: t.contiguous(memory_format=torch.channels_last),
    "strided": lambda t: t.repeat_interleave(2, 3)[..., ::2],
}


@every_method
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_does_not_change_the_result(method, layout):
    start = torch.randn(2, 3, 2, 2, dtype=torch.float64)
    plain, other = start.clone().requires_grad_(), LAYOUTS[layout](start).requires_grad_()
    assert not other.is_contiguous()
    for param in (plain, other):
        descend(method([param]), lambda param=param: tilted(param), 4)
    assert not torch.equal(plain, start)
    same(other, plain)


@every_method
def test_memory_outside_a_view_is_untouched(method):
    base = torch.ones(12, dtype=torch.float64)
    param = base[::2].requires_grad_()
    descend(method([param]), lambda: tilted(param), 3)
    assert (base[1::2] == 1).all() and (base[::2] != 1).any()


@every_method
def test_complex_parameters_match_real_pairs(method):
    z = torch.randn(5, dtype=torch.complex128, requires_grad=True)
    pairs = torch.view_as_real(z).detach().clone().requires_grad_()
    for param in (z, pairs):
        descend(method([param]), lambda param=param: tilted(param), 4)
    same(torch.view_as_real(z), pairs)


@every_method
@pytest.mark.parametrize("view", [lambda z: z.mH, lambda z: z.conj().imag[:1, 0]], ids=["adjoint", "negated"])
def test_a_lazy_conjugate_trains_like_its_values(method, view):
    lazy = view(torch.randn(3, 2, dtype=torch.complex128))
    plain = lazy.resolve_conj().resolve_neg().contiguous()
    assert lazy.is_conj() or lazy.is_neg()
    for param in (lazy.requires_grad_(), plain.requires_grad_()):
        descend(method([param]), lambda param=param: tilted(param), 4)
    same(lazy, plain)


@every_method
@pytest.mark.skipif(not hasattr(torch.Tensor, "grad_dtype"), reason="this torch has no grad_dtype")
def test_gradients_may_have_another_dtype(method):
    model, reference = network(), network()
    for param in model.parameters():
        param.grad_dtype = torch.float32
    same(fit(model, method(model.parameters()), 3), fit(reference, method(reference.parameters()), 3), 1e-3)


@every_method
def test_frozen_unused_and_empty_parameters_stay_put(method):
    model, reference = network(), network()
    for net in (model, reference):
        net[0].bias.requires_grad_(False)
    unused, empty = (torch.ones(n, dtype=torch.float64, requires_grad=True) for n in (3, 0))
    loss = mse(model)
    descend(method([unused, *model.parameters(), empty]), lambda: loss() + empty.square().sum(), 4)
    same(
        flat(model.parameters()),
        fit(reference, method(p for p in reference.parameters() if p.requires_grad), 4),
    )
    assert (unused == 1).all() and torch.equal(model[0].bias, network()[0].bias)


@every_method
def test_a_parameter_listed_twice_is_updated_once(method):
    model, reference = network(), network()
    with pytest.warns(UserWarning, match="duplicate"):
        optimizer = method([*model.parameters(), model[0].weight])
    same(fit(model, optimizer, 4), fit(reference, method(reference.parameters()), 4))


@every_method
def test_one_group_for_each_parameter_changes_nothing(method):
    model, reference = network(), network()
    grouped = method([{"params": [p], "name": name, "depth": 1} for name, p in model.named_parameters()])
    same(fit(model, grouped, 5), fit(reference, method(reference.parameters()), 5))


@every_method
def test_a_group_added_later_is_trained(method):
    model = network()
    optimizer = method(model[2].parameters())
    fit(model, optimizer, 2)
    optimizer.add_param_group({"params": model[0].parameters()})
    fit(model, optimizer, 20)
    assert not torch.equal(model[0].weight, network()[0].weight)


@every_method
def test_replaced_data_is_followed(method):
    model, reference = network(), network()
    optimizer = method(model.parameters())
    fit(model, optimizer, 2)
    for p in model.parameters():
        p.data = p.data.t().contiguous().t() if p.dim() == 2 else p.data.clone()
    same(fit(model, optimizer, 3), fit(reference, method(reference.parameters()), 5))


@every_method
def test_a_model_converted_between_steps_trains_on(method):
    model = network(torch.float32)
    optimizer = method(model.parameters())
    fit(model, optimizer, 2)
    before = mse(model.double())().item()
    fit(model, optimizer, 5)
    assert mse(model)() < before


@every_method
def test_float16_parameters_with_zero_gradients_stay_unchanged(method):
    param = torch.ones(20, dtype=torch.float16, requires_grad=True)
    options = {"weight_decay": 0} if not method.closure else {}
    descend(method([param], **options), lambda: (param - 1).square().sum(), 3)
    assert (param == 1).all()


@every_method
def test_sparse_gradients_work_or_are_refused(method, pytestconfig):
    if pytestconfig.getoption("--device") == "stand-in":
        pytest.skip("the stand-in has no sparse tensors")
    tables = [nn.Embedding.from_pretrained(torch.eye(5).double(), False, sparse=s) for s in (False, True)]
    dense, sparse = ((method(t.parameters()), lambda t=t: tilted(t(torch.tensor([1, 3, 1])))) for t in tables)
    if method.sparse:
        descend(*dense, 4)
        descend(*sparse, 4)
    else:
        with pytest.raises(RuntimeError, match="sparse"):
            descend(*sparse, 1)
    same(tables[1].weight, tables[0].weight)


@every_method
def test_a_step_invalidates_graphs_built_before_it(method):
    model = network()
    stale = mse(model)()
    fit(model, method(model.parameters()), 12)
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        stale.backward()


@every_method
def test_step_works_under_no_grad_and_returns_the_first_loss(method):
    model, reference = network(), network()
    optimizer, first = method(model.parameters()), mse(model)().item()
    with torch.no_grad():
        assert optimizer.step(closure_of(optimizer, mse(model))).item() == pytest.approx(first, rel=1e-12)
    same(flat(model.parameters()), fit(reference, method(reference.parameters()), 1))


@first_order
def test_step_works_under_inference_mode_and_after_it(method):
    model, reference = network(), network()
    optimizer = method(model.parameters())
    mse(model)().backward()
    with torch.inference_mode():
        optimizer.step()
    same(fit(model, optimizer, 2), fit(reference, method(reference.parameters()), 3))


@first_order
def test_gradient_laid_out_unlike_its_parameter(method):
    params = [torch.ones(4, 4, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    optimizers = [method([p]) for p in params]
    for step in range(6):
        grad = torch.randn(4, 4, dtype=torch.float64)
        params[0].grad, params[1].grad = grad, grad.t().contiguous().t() if step % 3 == 2 else grad.clone()
        for optimizer in optimizers:
            optimizer.step()
    same(*params)


@first_order
def test_a_missing_gradient_skips_that_parameter_alone(method):
    often, rarely, often_alone, rarely_alone = (torch.ones(3).double().requires_grad_() for _ in range(4))
    options = {"cycle_length": None} if "cycle_length" in method.options else {}
    both, first, second = (method(p, **options) for p in ([often, rarely], [often_alone], [rarely_alone]))
    for step in range(9):
        for optimizer in (both, first, second):
            optimizer.param_groups[0]["lr"] = 0.1 / (1 + step)
        descend(first, lambda: tilted(often_alone), 1)
        if step % 3:
            descend(both, lambda: tilted(often) + tilted(rarely), 1)
            descend(second, lambda: tilted(rarely_alone), 1)
        else:
            descend(both, lambda: tilted(often), 1)
    same(flat([often, rarely]), flat([often_alone, rarely_alone]))


@first_order
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_follows_float32(method, dtype):
    params = [torch.ones(70, dtype=d, requires_grad=True) for d in (dtype, torch.float32)]
    for p in params:
        descend(method([p]), lambda p=p: F.mse_loss(p, torch.zeros_like(p), reduction="sum"), 5)
    same(params[0].float(), params[1], 0.02)
