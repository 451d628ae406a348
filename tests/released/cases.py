"""What the fixtures of a release hold, and how each case is trained.

The code of a release runs this file to write its fixtures, and today's code runs it to go on from them. So it uses
only the public API and the subclassing that docs/architecture.md describes. Stored fixtures depend on the names and
the losses here: add cases, and leave the existing ones as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F
from torch import nn

import nnopt
from nnopt.core.closure_method import ClosureMethod
from nnopt.core.descent import LineSearchMethod
from nnopt.core.options import options_of
from tests.methods import METHODS, closure_of, data, flat, network

STEPS_BEFORE, STEPS_AFTER = 7, 6
"""The steps before saving, and after it. 7 ends inside a cycle of 4 steps and a Hessian's interval of 3."""

_BATCHES = 4


class AveragedDescent(LineSearchMethod):
    """A user's method, with keys that nnopt's own methods use too."""

    def __init__(self, params, lr=1, max_iter=1, line_search_fn="strong_wolfe", *, process_group=None):
        super().__init__(params, options_of(locals()))

    def _direction(self, objective, point):
        memory = self._memory
        memory["steps"] = memory.get("steps", 0) + 1
        memory["damping"] = memory.get("damping", 1.0) / 2
        memory["mean"] = 0.5 * memory.get("mean", 0.0) + 0.5 * point.gradient.square()
        self.stats.update(steps=memory["steps"], damping=memory["damping"])
        return -point.gradient / (memory["mean"].sqrt() + memory["damping"])


class DampedGradient(ClosureMethod):
    """A user's method without a line search, with such keys too."""

    def __init__(self, params, lr=1, max_iter=1, *, process_group=None):
        super().__init__(params, options_of(locals()))

    def _iterate(self, objective, point):
        memory = self._memory
        memory["steps"] = memory.get("steps", 0) + 1
        memory["damping"] = memory.get("damping", 20.0) * 0.9
        memory["pairs"] = [*memory.get("pairs", []), point.gradient][-2:]
        self.stats.update(steps=memory["steps"], damping=memory["damping"])
        return objective.evaluate(point.x - sum(memory["pairs"]) / memory["damping"])


class Decay(nn.Module):
    """a·exp(−b·t) + c, with parameters in different units and a poor start."""

    def __init__(self):
        super().__init__()
        self.coefficients = nn.Parameter(torch.tensor([5.0, 0.2, 0.0], dtype=torch.float64))

    def forward(self, t):
        a, b, c = self.coefficients
        return a * torch.exp(-b * t) + c


def _wide_network():
    """One side of each matrix is too long for a full Kronecker factor."""
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 130), nn.Tanh(), nn.Linear(130, 2))


def _decay_data(dtype):
    t = torch.linspace(0, 300, 40, dtype=dtype)
    return t, 200 * torch.exp(-0.01 * t) + 3 + torch.sin(t)


@dataclass
class Case:
    optimizer: Callable
    model: Callable = network
    data: Callable = data
    scheduler: Callable | None = None
    on_batches: bool = False
    takes_snapshot: bool = False
    is_exact: bool = False
    """Whether every later nnopt must take the same steps. Closure methods may improve."""


@dataclass
class Training:
    case: Case
    model: nn.Module
    optimizer: torch.optim.Optimizer
    scheduler: torch.optim.lr_scheduler.LRScheduler | None

    @classmethod
    def start(cls, case):
        model = case.model()
        optimizer = case.optimizer(model.parameters())
        return cls(case, model, optimizer, case.scheduler(optimizer) if case.scheduler else None)

    def loss(self, rows=slice(None)):
        x, y = self.case.data(next(self.model.parameters()).dtype)
        return F.mse_loss(self.model(x[rows]), y[rows])

    def advance(self, first, count):
        """Take the steps from number ``first`` on. Returns the weights, the rate and the stats after each."""
        trace = []
        for step in range(first, first + count):
            if self.case.takes_snapshot and step == _BATCHES:
                self.optimizer.snapshot(closure_of(self.optimizer, self.loss))
            rows = slice(step % _BATCHES, None, _BATCHES) if self.case.on_batches else slice(None)
            self.optimizer.step(closure_of(self.optimizer, partial(self.loss, rows)))
            if self.scheduler is not None:
                self.scheduler.step()
            trace.append(
                {
                    "weights": flat(self.model.parameters()),
                    "lr": self.optimizer.param_groups[0]["lr"],
                    "stats": dict(getattr(self.optimizer, "stats", {})),
                }
            )
        return trace


BOUND = 0.6


def _constrained(params):
    """Each weight is at least −BOUND, and they sum to 1."""
    params = list(params)
    size = sum(param.numel() for param in params)
    ones = torch.ones(size, dtype=torch.float64)
    return nnopt.ActiveSet(params, A=torch.diag(ones), b=-BOUND * ones, A_eq=ones[None], b_eq=ones[:1])


_momentum = partial(nnopt.Momentum, lr=0.02, momentum=0.9)

CASES = {method.name: Case(method, is_exact=method.is_first_order) for method in METHODS} | {
    "LevenbergMarquardt-float32": Case(nnopt.LevenbergMarquardt, partial(network, torch.float32)),
    "LevenbergMarquardt-curve": Case(
        partial(nnopt.LevenbergMarquardt, scaling="jacobian"), Decay, _decay_data
    ),
    "LevenbergMarquardt-batches": Case(nnopt.LevenbergMarquardt, on_batches=True),
    "StochasticLBFGS-snapshot": Case(nnopt.StochasticLBFGS, on_batches=True, takes_snapshot=True),
    "StochasticLBFGS-wide": Case(nnopt.StochasticLBFGS, _wide_network, on_batches=True),
    "StochasticLBFGS-options": Case(
        partial(nnopt.StochasticLBFGS, lr=0.5, history_size=3, pair_interval=2, initial_matrix="diagonal")
    ),
    "LBFGS-bounds": Case(partial(nnopt.LBFGS, max_iter=1, bounds=(-BOUND, BOUND))),
    "LevenbergMarquardt-decay": Case(partial(nnopt.LevenbergMarquardt, weight_decay=1e-4)),
    "LevenbergMarquardt-evidence": Case(partial(nnopt.LevenbergMarquardt, weight_decay="auto")),
    "StochasticLBFGS-decay": Case(partial(nnopt.StochasticLBFGS, weight_decay=0.1), on_batches=True),
    "ActiveSet-constrained": Case(_constrained),
    "AveragedDescent": Case(AveragedDescent),
    "DampedGradient": Case(DampedGradient, is_exact=True),
    "HarmonicLR": Case(_momentum, scheduler=partial(nnopt.HarmonicLR, scale=2, every=2), is_exact=True),
    "HalvingLR": Case(_momentum, scheduler=partial(nnopt.HalvingLR, stage_length=3), is_exact=True),
}

COMMANDS = {
    "lm": {"problem": "diabetes", "optimizers": "lm"},
    "schedule": {"problem": "diabetes", "optimizers": "adam", "schedule": "harmonic"},
    "stages": {"problem": "diabetes", "optimizers": "adam:1+lm"},
    "comparison": {
        "problem": "diabetes",
        "optimizers": "incremental,nesterov,lbfgs",
        "options": {"history_size": 3},
    },
    "minibatches": {"problem": "diabetes", "optimizers": "stochastic-lbfgs"},
    "table": {
        "problem": "tests/released/table.csv",
        "optimizers": "adam",
        "target": "y",
        "schedule": "constant",
    },
}
"""The arguments of `compare` for each stored folder."""

EPOCHS_BEFORE, EPOCHS_AFTER = 2, 4
"""The budget of a stored folder, and the one to which it is extended."""
