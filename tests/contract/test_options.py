"""Every optimizer checks its options, and reads them afresh on every step."""

import inspect
import math
import subprocess
import sys

import numpy as np
import pytest
import torch

import nnopt
from tests.contract.test_state import through_file
from tests.methods import METHODS, every_method, fit, flat, network, same

BAD_VALUES = {
    "lr": [-1, math.nan, math.inf, "fast", torch.ones(2)],
    "momentum": [-0.1, 1.2, math.nan],
    "dampening": [-0.1, 2],
    "weight_decay": [-1, math.nan],
    "betas": [(0.9, 1.0), (-0.1, 0.9), 0.9, (0.9,)],
    "eps": [-1, math.nan],
    "cycle_length": [0, 2.5],
    "scaling": [-1.0, [1.0] * 9, torch.ones(7), "unit"],
    "momentum_schedule": ["best"],
    "max_iter": [0, 1.5],
    "max_eval": [0],
    "tolerance_grad": [-1, math.nan],
    "tolerance_change": [-1],
    "history_size": [0, -1],
    "line_search_fn": ["best", 3, {"rule": "best"}],
    "damping": [-1, math.nan],
    "solver": ["best"],
    "memory_budget": [0, "1GB"],
    "max_cg_iter": [0],
    "rule": ["best"],
    "order": ["best"],
    "hessian": ["best"],
    "hessian_interval": [0],
    "restart_interval": [0],
    "radius": [0],
    "bounds": [3, (1, 0), (0, 1, 2), ("low", None)],
    "maximize": ["yes"],
    "differentiable": [True],
    "capturable": [True],
}


def test_the_table_lists_every_optimizer():
    exported = [getattr(nnopt, name) for name in nnopt.__all__]
    optimizers = {cls for cls in exported if isinstance(cls, type) and issubclass(cls, torch.optim.Optimizer)}
    assert optimizers <= {method.cls for method in METHODS}


@every_method
def test_a_bad_option_is_refused_by_name(method):
    model = network()
    optimizer = method(model[0].parameters())
    for name in BAD_VALUES.keys() & inspect.signature(method.cls).parameters.keys():
        for value in BAD_VALUES[name]:
            if (name, value) == ("history_size", 0) and method.stochastic:  # it then takes no pairs
                continue
            with pytest.raises((ValueError, TypeError), match=name):
                method(model.parameters(), **{name: value})
            with pytest.raises((ValueError, TypeError), match=name):
                optimizer.add_param_group({"params": model[2].parameters(), name: value})
    assert len(optimizer.param_groups) == 1


@every_method
def test_a_misspelt_option_is_refused(method):
    with pytest.raises(TypeError, match="learning_rate"):
        method(network().parameters(), learning_rate=0.1)
    with pytest.raises(ValueError, match=r"learning_rate.*'lr'"):
        method([{"params": network().parameters(), "learning_rate": 0.1}])


@every_method
def test_lr_may_be_zero_a_tensor_or_a_numpy_number(method):
    model, reference = network(), network()
    assert torch.equal(fit(model, method(model.parameters(), lr=0), 2), flat(reference.parameters()))
    expected = fit(reference, method(reference.parameters(), lr=0.125), 3)
    for lr in (torch.tensor(0.125), np.float32(0.125)):
        model = network()
        optimizer = method(model.parameters(), lr=lr)
        same(fit(model, optimizer, 3), expected)
        through_file(optimizer.state_dict())


@pytest.mark.slow
def test_import_loads_only_torch_and_numpy():
    code = (
        "import sys, torch, numpy.random; before = {m.split('.')[0] for m in sys.modules}; import nnopt;"
        "print(*{m.split('.')[0] for m in sys.modules} - before - sys.stdlib_module_names)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["nnopt"]
