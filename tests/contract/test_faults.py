"""Random parameters and random mishaps, against a twin that meets none."""

import gc
import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.contract.test_state import through_file
from tests.methods import METHODS, descend, every_method, flat

parameters = st.tuples(
    st.lists(st.integers(0, 3), max_size=3),
    st.sampled_from([torch.float32, torch.float64, torch.complex128]),
    st.sampled_from(["plain", "transposed", "strided", "frozen", "unused"]),
    st.integers(0, 2),
)


def build(method, specifications):
    torch.manual_seed(0)
    groups, params, used = {}, [], []
    for shape, dtype, kind, group in [((2,), torch.float32, "plain", 0), *specifications]:
        tensor = torch.randn(*shape, 2, dtype=dtype)[..., 0]
        if kind != "strided":
            tensor = (
                tensor.transpose(0, -1).contiguous().transpose(0, -1)
                if kind == "transposed"
                else tensor.contiguous()
            )
        params.append(tensor.requires_grad_(kind != "frozen"))
        groups.setdefault(group, []).append(tensor)
        used += [tensor] * (kind != "unused")

    def loss(batch):
        x = torch.cat(
            [(torch.stack([p.real, p.imag]) if p.is_complex() else p).flatten().double() for p in used]
        )
        return (x + 0.4 * x.roll(1).sin() - (torch.arange(len(x)) + batch / 5).cos()).square().mean()

    return params, lambda: method([{"params": own} for own in groups.values()]), loss


def values(params):
    return [param.tolist() for param in params]


@every_method
@settings(max_examples=12)
@given(
    st.lists(parameters, max_size=4),
    st.lists(st.sampled_from(["step", "nan", "error", "reload"]), min_size=3, max_size=8),
)
def test_mishaps_leave_no_trace(method, specifications, events):
    params, make, loss = build(method, specifications)
    twin_params, make_twin, twin_loss = build(method, specifications)
    optimizer, twin, start = make(), make_twin(), values(params)
    for batch, event in enumerate(events):
        if event == "nan" and method.closure:
            descend(optimizer, lambda: loss(0) * math.nan, 1)
            assert optimizer.status == "non_finite"
        elif event == "error":
            with pytest.raises(ZeroDivisionError):
                descend(optimizer, lambda: loss(0) + 1 / 0, 1)
        elif event == "reload":
            state, optimizer = through_file(optimizer.state_dict()), make()
            optimizer.load_state_dict(state)
        before = loss(batch).item()
        descend(optimizer, lambda batch=batch: loss(batch), 1)
        descend(twin, lambda batch=batch: twin_loss(batch), 1)
        assert values(params) == values(twin_params) and flat(p.abs() for p in params).isfinite().all()
        if method.closure and not method.stochastic:
            assert loss(batch) <= before * (1 + 1e-5) and optimizer.stats["loss"] == loss(batch).item()
    for (_, _, kind, _), now, then in zip(specifications, values(params)[1:], start[1:]):
        assert now == then or kind not in ("frozen", "unused")


def footprint():
    gc.collect()
    objects = gc.get_objects()
    sizes = [
        o.untyped_storage().nbytes() for o in objects if type(o) is torch.Tensor and o.layout is torch.strided
    ]
    return len(objects) + sum(len(o) for o in objects if type(o) in (list, dict)), sum(sizes)


@pytest.fixture
def _unfrozen():
    """conftest.py freezes what exists at import. That hides it from `footprint`, a module's growing cache too."""
    gc.unfreeze()
    yield
    gc.freeze()


@pytest.mark.slow
@pytest.mark.usefixtures("_unfrozen")
def test_many_steps_do_not_grow_the_memory():
    """All methods share one count, since it takes a second. So the bound of one holds for them all together."""
    steps = 400
    targets = torch.randn(steps + 100, 3)
    variables = {torch.zeros(3, requires_grad=True): method for method in METHODS if not method.label}
    optimizers = {x: method([x]) for x, method in variables.items()}

    def footprint_after(targets):
        for target, (x, optimizer) in itertools.product(targets, optimizers.items()):
            descend(optimizer, lambda x=x, target=target: (x - target).square().sum(), 1)
        return footprint()

    before, after = footprint_after(targets[:100]), footprint_after(targets[100:])
    assert after[0] < before[0] + steps / 2 and after[1] < before[1] + steps
