"""The optimizers that the runner knows by name."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch

import nnopt


@dataclass(frozen=True)
class Entry:
    make: Callable[..., torch.optim.Optimizer]
    """The class or function that makes the optimizer. It takes the parameters, and options by name."""
    summary: str
    defaults: Mapping[str, Any] = field(default_factory=dict)
    like: str | None = None
    """The optimizer whose ``lr`` in a problem's options suits this one too."""
    full_batch: bool = False
    """Whether it takes all the data in a step, unless it is given a batch size by name."""
    suits: Callable[[int, int], bool] = lambda parameters, samples: True
    """Whether ``compare`` runs it by default on a problem of this size."""
    is_users_own: bool = False
    built: str = ""
    """The class and the options that a user's function sets, by which ``--resume`` sees that it was edited."""

    @property
    def has_stepsize(self) -> bool:
        """Whether ``lr`` must be tuned to the problem. The other methods find their own scale."""
        return "lr" in self.defaults

    @property
    def keywords(self) -> dict[str, inspect.Parameter]:
        """The arguments that ``make`` takes after the parameters."""
        _, *others = inspect.signature(self.make).parameters.values()
        return {
            each.name: each for each in others if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        }

    @property
    def takes_any_option(self) -> bool:
        return any(each.kind is each.VAR_KEYWORD for each in inspect.signature(self.make).parameters.values())

    @property
    def option_names(self) -> list[str]:
        """The names of the constructor's options, followed by the runner's own."""
        left_out = ("process_group", *getattr(self.make, "_unused_arguments", ()))
        own = [name for name in dict.fromkeys(["lr", *self.keywords]) if name not in left_out]
        return [*own, "batch_size", "schedule", *(["snapshots"] if hasattr(self.make, "snapshot") else [])]


def _never(parameters: int, samples: int) -> bool:
    return False


def _small_network(parameters: int, samples: int) -> bool:
    return parameters <= 3000 and samples * parameters**2 <= 2e10


def _suits_sketch(parameters: int, samples: int) -> bool:
    """Return whether the problem is small enough for a sketched step to take a second or two."""
    return _small_network(parameters, samples) or (parameters <= 50_000 and samples <= 20_000)


def _classical(cls: type[torch.optim.Optimizer], summary: str, **defaults: Any) -> Entry:
    iterations = f"; an epoch is {defaults['max_iter']} iterations" if "max_iter" in defaults else ""
    return Entry(cls, summary + iterations, defaults, full_batch=True, suits=_never)


_SGD = {"lr": 0.01, "momentum": 0.9}
_ADAM = {"lr": 1e-3}

OPTIMIZERS = {
    "incremental": Entry(nnopt.IncrementalGradient, "one gradient step for each block", {"lr": 0.1}),
    "sgd": Entry(
        nnopt.Momentum, "SGD without momentum", {"lr": 0.1, "momentum": 0}, "incremental", suits=_never
    ),
    "momentum": Entry(nnopt.Momentum, "SGD with momentum", _SGD),
    "heavy-ball": Entry(nnopt.HeavyBall, "Polyak's heavy ball", _SGD, like="momentum"),
    "nesterov": Entry(nnopt.Nesterov, "Nesterov's accelerated gradient", _SGD, like="momentum"),
    "adam": Entry(nnopt.Adam, "Adam", _ADAM),
    "adamw": Entry(nnopt.AdamW, "Adam with decoupled weight decay", _ADAM, like="adam"),
    "lbfgs": Entry(
        nnopt.LBFGS,
        "full-batch L-BFGS; an epoch is 20 iterations",
        full_batch=True,
        suits=lambda _, samples: samples <= 20_000,
    ),
    "stochastic-lbfgs": Entry(nnopt.StochasticLBFGS, "L-BFGS on minibatches; takes --set snapshots=true"),
    "gauss-newton": Entry(
        nnopt.GaussNewton,
        "Gauss-Newton, with fixed damping and a line search",
        {"damping": 1e-3},
        full_batch=True,
        suits=_small_network,
    ),
    "lm": Entry(nnopt.LevenbergMarquardt, "Levenberg-Marquardt", full_batch=True, suits=_suits_sketch),
    "steepest-descent": _classical(nnopt.SteepestDescent, "steepest descent", max_iter=20),
    "conjugate-gradient": _classical(nnopt.ConjugateGradient, "nonlinear conjugate gradients", max_iter=20),
    "coordinate-descent": _classical(
        nnopt.CoordinateDescent,
        "Gauss-Southwell",
        max_iter=100,
        order="gauss-southwell",
        line_search_fn="strong_wolfe",
    ),
    "bfgs": _classical(nnopt.BFGS, "dense BFGS", max_iter=20),
    "newton": _classical(nnopt.Newton, "Newton's method, with a dense Hessian"),
    "newton-cg": _classical(nnopt.Newton, "Newton's method, matrix-free", solver="cg"),
    "trust-region": _classical(nnopt.TrustRegionNewton, "Newton's method in a trust region"),
    "torch-sgd": Entry(
        torch.optim.SGD, "baseline: torch's SGD with momentum", _SGD, "momentum", suits=_never
    ),
    "torch-adam": Entry(torch.optim.Adam, "baseline: torch's Adam", _ADAM, "adam", suits=_never),
    "torch-lbfgs": Entry(
        torch.optim.LBFGS,
        "baseline: torch's L-BFGS, with strong Wolfe and no tolerances",
        {"line_search_fn": "strong_wolfe", "tolerance_grad": 0, "tolerance_change": 0},
        full_batch=True,
        suits=_never,
    ),
}
