"""The optimizers that the runner knows by name."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch

import nnopt


@dataclass(frozen=True)
class Entry:
    cls: type[torch.optim.Optimizer]
    summary: str
    defaults: Mapping[str, Any] = field(default_factory=dict)
    like: str | None = None
    """The optimizer whose ``lr`` in a problem's options suits this one too."""
    full_batch: bool = False
    compared: bool = True
    """Whether ``compare`` runs it by default."""


_SGD = {"lr": 0.01, "momentum": 0.9}
_ADAM = {"lr": 1e-3}

OPTIMIZERS = {
    "incremental": Entry(nnopt.IncrementalGradient, "one gradient step for each block", {"lr": 0.1}),
    "momentum": Entry(nnopt.Momentum, "SGD with momentum", _SGD),
    "heavy-ball": Entry(nnopt.HeavyBall, "Polyak's heavy ball", _SGD, like="momentum"),
    "nesterov": Entry(nnopt.Nesterov, "Nesterov's accelerated gradient", _SGD, like="momentum"),
    "adam": Entry(nnopt.Adam, "Adam", _ADAM),
    "adamw": Entry(nnopt.AdamW, "Adam with decoupled weight decay", _ADAM, like="adam"),
    "lbfgs": Entry(nnopt.LBFGS, "full-batch L-BFGS; an epoch is 20 iterations", full_batch=True),
    "stochastic-lbfgs": Entry(nnopt.StochasticLBFGS, "L-BFGS on minibatches; takes --set snapshots=true"),
    "gauss-newton": Entry(
        nnopt.GaussNewton, "damped Gauss-Newton with a line search, on the full batch", {"damping": 1e-3}, full_batch=True
    ),
    "lm": Entry(nnopt.LevenbergMarquardt, "Levenberg-Marquardt, on the full batch or with a batch_size", full_batch=True),
    "torch-sgd": Entry(
        torch.optim.SGD, "baseline: torch's SGD with momentum", _SGD, "momentum", compared=False
    ),
    "torch-adam": Entry(torch.optim.Adam, "baseline: torch's Adam", _ADAM, "adam", compared=False),
    "torch-lbfgs": Entry(
        torch.optim.LBFGS,
        "baseline: torch's L-BFGS, with strong Wolfe and no tolerances",
        {"line_search_fn": "strong_wolfe", "tolerance_grad": 0, "tolerance_change": 0},
        full_batch=True,
        compared=False,
    ),
}
