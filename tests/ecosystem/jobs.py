"""What each of two gloo processes runs. Started by test_distributed.py as: jobs.py JOB RANK FOLDER."""

import datetime
import math
import os
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.nn.parallel import DistributedDataParallel

import nnopt
from tests.ecosystem.table import cell
from tests.methods import METHODS, Method, data, descend, fit, flat, mse, network, same

X, Y = data()
CLOSURE_METHODS = [
    *(method for method in METHODS if method.closure),
    Method(nnopt.LevenbergMarquardt, {"solver": "normal", "max_iter": 4}, "-normal", closure=True),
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


def assert_equal_on_all_ranks(value):
    dist.all_gather_object(values := [None, None], value)
    assert values[0] == values[1]


def with_ddp(method, model, folder):
    wrapped = DistributedDataParallel(model)
    descend(joint(method, wrapped), shard_loss(wrapped), 4)
    same(flat(model.parameters()), alone(method, 4), 1e-7)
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
    same(
        flat(p.full_tensor() if hasattr(p, "placements") else p for p in resumed.parameters()),
        alone(method, 6),
    )


def with_sharding(method, model, folder):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    def shard(model):
        return fully_shard(model, mesh=init_device_mesh("cpu", (2,)))

    if method.closure:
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
        for method in [*METHODS, plain]:
            print(name, method.name)
            model = network()
            if cell(name, method) == "yes":
                run(method, model, folder / str(number))
            else:
                with pytest.raises((ValueError, TypeError), match=r"process_group|needs a closure"):
                    run(method, model, folder)
                assert torch.equal(flat(model.parameters()), flat(network().parameters()))


def iterates(folder):
    for method in CLOSURE_METHODS:
        print(method.name)
        with pytest.raises(ValueError, match="process_group=torch"):
            method(network().parameters())
        model = network(seed=dist.get_rank())  # the first rank's weights count
        descend(optimizer := joint(method, model), shard_loss(model), 5)
        same(flat(model.parameters()), alone(method, 5), 1e-6)
        assert_equal_on_all_ranks((flat(model.parameters()).tolist(), optimizer.stats))
        assert "process_group" not in str(optimizer.state_dict())


def uneven(folder):
    """One rank has chunks, weight decay and a parameter that the other lacks."""
    for method in CLOSURE_METHODS:
        print(method.name)
        results = []
        for group in (dist.group.WORLD, "local"):
            model, gain = network(), torch.ones(2, dtype=torch.float64, requires_grad=True)
            optimizer = method([*model.parameters(), gain], process_group=group)

            def closure(model=model, gain=gain, group=group):
                if group == "local" or dist.get_rank() == 0:
                    F.mse_loss(model(X[:3]), Y[:3]).backward()
                if group == "local" or dist.get_rank() == 1:
                    for x, y in zip(X[3:].split(20), Y[3:].split(20)):
                        (F.mse_loss(model(x) * gain, y) + 0.01 * gain.square().sum()).backward()

            for _ in range(4):
                optimizer.step(closure)
            results.append(flat([*model.parameters(), gain]))
        same(*results, 1e-6)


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
        descend(optimizer, loss, 3)
        assert mse(model)() < mse(network())()


if __name__ == "__main__":
    job, rank, folder = sys.argv[1:]
    store = f"file://{folder}/store"
    dist.init_process_group("gloo", store, datetime.timedelta(seconds=60), 2, int(rank))
    globals()[job](Path(folder))
    dist.barrier()
    os._exit(0)  # the wrappers keep the group alive, and its threads could abort an orderly exit
