"""What each of two gloo processes runs. test_distributed.py starts them."""

import datetime
import math
import os

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import nnopt
from tests.ecosystem.table import IN_THE_TABLE, cell
from tests.least_squares.unbalanced import Conflict, Wire
from tests.methods import METHODS, Method, data, descend, fit, flat, mse, network, same

X, Y = data()
CLOSURE_METHODS = [
    *(method for method in METHODS if method.closure),
    Method(nnopt.LevenbergMarquardt, {"solver": "normal", "max_iter": 4}, "-normal", closure=True),
    Method(nnopt.LBFGS, {"max_iter": 1, "bounds": (-0.6, 0.6)}, "-bounds", closure=True),
    Method(
        nnopt.LevenbergMarquardt, {"bounds": (-0.6, 0.6), "weight_decay": "auto"}, "-bounds", closure=True
    ),
    Method(nnopt.Newton, {"hessian": "differences"}, "-differences", closure=True),
]


def shard_loss(model):
    rank = dist.get_rank()
    return lambda: F.mse_loss(model(X[rank::2]), Y[rank::2])


def joint(method, model):
    return method(model.parameters(), **{"process_group": dist.group.WORLD} if method.closure else {})


def alone(method, steps):
    model = network()
    return fit(
        model, method(model.parameters(), **{"process_group": "local"} if method.closure else {}), steps
    )


def assert_as_alone(method, model, steps, tolerance):
    """The caller checks that the ranks have equal weights, so one of them is enough."""
    if method.is_sketched:
        assert mse(model)() < mse(network())() / 2
    elif dist.get_rank() == 0:
        same(flat(model.parameters()), alone(method, steps), tolerance)


def assert_equal_on_all_ranks(value):
    dist.all_gather_object(values := [None, None], value)
    assert values[0] == values[1]


def with_ddp(method, model, folder):
    wrapped = DistributedDataParallel(model)
    descend(joint(method, wrapped), shard_loss(wrapped), 4)
    assert_as_alone(method, model, 4, 1e-7)
    assert_equal_on_all_ranks(flat(model.parameters()).tolist())


def with_zero(method, model, folder):
    from torch.distributed.optim import ZeroRedundancyOptimizer

    wrapped = DistributedDataParallel(model)
    states = [None]
    for _ in range(2):
        optimizer = ZeroRedundancyOptimizer(wrapped.parameters(), method.cls, **method.options)
        if states[0]:
            optimizer.load_state_dict(states[0])
        descend(optimizer, shard_loss(wrapped), 3)
        optimizer.consolidate_state_dict()
        dist.broadcast_object_list(states := [optimizer.state_dict() if dist.get_rank() == 0 else None])
    if method.stochastic:  # each rank's shard is a problem of its own
        whole = ZeroRedundancyOptimizer(
            (other := DistributedDataParallel(network())).parameters(), method.cls
        )
        descend(whole, shard_loss(other), 6)
        assert torch.equal(flat(model.parameters()), flat(other.parameters()))
        descend(whole, shard_loss(other), 30)
        assert mse(other.module)() < 0.7 * mse(network())()
    else:
        same(flat(model.parameters()), alone(method, 6))


def with_distributed_checkpoint(method, model, folder, wrap=DistributedDataParallel):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

    resumed = wrap(network(seed=4))
    second = joint(method, resumed)
    target = dict(zip(("model_state_dict", "optim_state_dict"), get_state_dict(resumed, second)))
    model = wrap(model)
    descend(optimizer := joint(method, model), shard_loss(model), 3)
    dcp.save(dict(zip(target, get_state_dict(model, optimizer))), checkpoint_id=folder / method.name)
    dcp.load(target, checkpoint_id=folder / method.name)
    set_state_dict(resumed, second, **target)
    descend(second, shard_loss(resumed), 3)
    descend(optimizer, shard_loss(model), 3)
    same(
        flat(p.full_tensor() if hasattr(p, "placements") else p for p in resumed.parameters()),
        flat(model.parameters()) if method.is_sketched else alone(method, 6),
    )


def with_sharding(method, model, folder):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    def shard(model):
        return fully_shard(model, mesh=init_device_mesh("cpu", (2,)))

    if not method.is_first_order:
        descend(joint(method, sharded := shard(network())), shard_loss(sharded), 1)
    with_distributed_checkpoint(method, model, folder, shard)


TOOLS = {
    "`DistributedDataParallel`": with_ddp,
    "`ZeroRedundancyOptimizer`": with_zero,
    "`torch.distributed.checkpoint`": with_distributed_checkpoint,
    "Sharded (DTensor) parameters": with_sharding,
}


def table(folder):
    plain = Method(nnopt.Momentum, {"lr": 0.1, "momentum": 0}, "-plain")
    for number, (name, run) in enumerate(TOOLS.items()):
        for method in [*IN_THE_TABLE, plain]:
            print(name, method.name)
            model = network()
            if cell(name, method) == "yes" and not (method.stochastic and run is with_sharding):
                run(method, model, folder / str(number))
            else:
                with pytest.raises((ValueError, TypeError), match=r"process_group|needs a closure|sharded"):
                    run(method, model, folder)
                assert torch.equal(flat(model.parameters()), flat(network().parameters()))


def iterates(folder):
    for method in CLOSURE_METHODS:
        print(method.name)
        if not method.stochastic:  # which takes the gradients to be averaged already
            with pytest.raises(ValueError, match="process_group=torch"):
                method(network().parameters())
        model = network(seed=dist.get_rank())  # the first rank's weights count
        descend(optimizer := joint(method, model), shard_loss(model), 5)
        assert_as_alone(method, model, 5, 1e-6)
        assert_equal_on_all_ranks((flat(model.parameters()).tolist(), optimizer.stats))
        assert "process_group" not in str(optimizer.state_dict())


def uneven(folder):
    """One rank has chunks, weight decay and a parameter that the other lacks."""
    exact_sketch = Method(nnopt.GaussNewton, {"solver": "sketch", "damping": 500}, "-sketch", closure=True)
    for method in [*(method for method in CLOSURE_METHODS if not method.is_sketched), exact_sketch]:
        print(method.name)
        results = []
        for group in (dist.group.WORLD, "local"):
            model, gain = network(), torch.ones(2, dtype=torch.float64, requires_grad=True)
            share = 0.5 if group == "local" else 1  # the ranks minimise the mean of their losses
            optimizer = method([*model.parameters(), gain], process_group=group)

            def closure(model=model, gain=gain, group=group, share=share):
                if group == "local" or dist.get_rank() == 0:
                    (share * F.mse_loss(model(X[:3]), Y[:3])).backward()
                if group == "local" or dist.get_rank() == 1:
                    for x, y in zip(X[3:].split(20), Y[3:].split(20)):
                        (share * (F.mse_loss(model(x) * gain, y) + 0.01 * gain.square().sum())).backward()

            for _ in range(3):
                optimizer.step(closure)
            results.append(flat([*model.parameters(), gain]))
        # So large a damping leaves little of the step to the sketch, and the rest is exact.
        same(*results, 1e-5 if method is exact_sketch else 1e-6)


def sketched(folder):
    """With defaults, two ranks sketch a large problem, and get as far as one."""
    torch.manual_seed(0)
    x = torch.rand(3000, 2, dtype=torch.float64) * 2 - 1
    y, losses = torch.sin(3 * x[:, :1]) * x[:, 1:], []
    for group, rows in ((dist.group.WORLD, slice(dist.get_rank(), None, 2)), ("local", slice(None))):
        torch.manual_seed(1)
        layers = nn.Linear(2, 40), nn.Tanh(), nn.Linear(40, 40), nn.Tanh(), nn.Linear(40, 1)
        model = nn.Sequential(*layers).double()
        optimizer = nnopt.LevenbergMarquardt(model.parameters(), max_iter=20, process_group=group)
        optimizer.step(lambda model=model, rows=rows: F.mse_loss(model(x[rows]), y[rows]))
        assert optimizer.stats["effective_dimension"] < optimizer.stats["solve_size"] < 1500
        assert_equal_on_all_ranks(flat(model.parameters()).tolist())
        losses.append(F.mse_loss(model(x), y).item())
    assert max(losses) < 1e-7, losses


def balanced(folder):
    """The ranks agree on the weights of the terms, and hand them back in the same step."""
    rows = slice(dist.get_rank(), None, 2)
    for model, options in ((Wire(), {}), (Conflict(), {}), (Conflict(), {"weight_decay": "auto"})):
        optimizer = nnopt.LevenbergMarquardt(model.parameters(), process_group=dist.group.WORLD, **options)
        largest = 1
        for _ in range(50):
            optimizer.step(lambda model=model: model.loss(rows))
            assert_equal_on_all_ranks(optimizer.stats)
            largest = max(largest, optimizer.stats.get("balance_weight_1", 1))
        assert largest > 100
        if isinstance(model, Wire):
            assert model.error() < 1e-5
        else:
            decay = optimizer.stats.get("weight_decay", 0)
            same(flat(model.parameters()), model.minimum(weight_decay=decay), 1e-3)


def faults(folder):
    for method in CLOSURE_METHODS:
        print(method.name)
        model, calls = network(), []
        optimizer, loss = joint(method, model), shard_loss(model)
        descend(optimizer, lambda loss=loss: loss() * (math.nan if dist.get_rank() else 1), 1)
        assert optimizer.status == "non_finite" and torch.equal(
            flat(model.parameters()), flat(network().parameters())
        )
        for fault, call in (("nan", 2), ("error", 1), ("error", 2)):

            def faulty(loss=loss, calls=calls, fault=fault, call=call):
                calls.append(None)
                if dist.get_rank() == 1 and len(calls) == call:
                    return loss() * (math.nan if fault == "nan" else 1 / 0)
                return loss()

            calls.clear()
            if fault == "nan":
                descend(optimizer, faulty, 2)
            else:
                with pytest.raises((ZeroDivisionError, RuntimeError), match=r"division|another rank"):
                    descend(optimizer, faulty, 3)
            assert_equal_on_all_ranks((len(calls), flat(model.parameters()).tolist()))

        def leaving_the_domain(loss=loss, calls=calls):
            calls.append(None)
            if dist.get_rank() == 1 and len(calls) == 2:
                torch.linalg.cholesky(-torch.eye(2))
            return loss()

        if not method.stochastic:  # which has no trials
            calls.clear()
            descend(optimizer, leaving_the_domain, 1)
            assert_equal_on_all_ranks((len(calls), flat(model.parameters()).tolist()))
        descend(optimizer, loss, 3 if method.stochastic else 1)
        assert mse(model)() < mse(network())()


JOBS = (iterates, table, uneven, sketched, balanced, faults)


def run(job, folder, rank):
    dist.init_process_group("gloo", f"file://{folder}/store", datetime.timedelta(seconds=60), 2, rank)
    job(folder)
    dist.barrier()
    os._exit(0)  # the wrappers keep the group alive, and its threads could abort an orderly exit
