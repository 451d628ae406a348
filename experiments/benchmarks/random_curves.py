"""Seeded random curve fits from poor starts. SciPy polishes each in float64, to see whether its status is true.

A success is false if SciPy lowers the loss by over 1%. A minimum is missed if the status is no success, although SciPy
stays where the fit ended and finds every parameter determined there.
"""

import argparse
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import nnopt

POINTS = 40
SUCCESSES = ("converged", "stalled")
_WORST_CONDITION = 1e4  # of J with columns of one length, at a minimum that counts as plain


class Kind(NamedTuple):
    model: Callable[..., Tensor]
    """A function of the array library, the grid and the parameters."""
    low: list[float]
    high: list[float]
    """The range of the true parameters, for a grid from 0 to 1."""
    units: str
    """For each parameter, its unit: that of the data (y), of the grid (t), of a rate (r), or none (1)."""


KINDS = {
    "peak": Kind(
        lambda xp, t, a, m, s, c: a * xp.exp(-((t - m) ** 2) / (2 * s**2)) + c,
        [1, 0.3, 0.03, -0.5], [5, 0.7, 0.15, 1], "ytty",
    ),
    "lorentzian": Kind(
        lambda xp, t, a, m, s, c: a / (1 + ((t - m) / s) ** 2) + c, [1, 0.3, 0.03, 0], [5, 0.7, 0.15, 1], "ytty"
    ),
    "decay": Kind(lambda xp, t, a, k, c: a * xp.exp(-k * t) + c, [1, 1, 0], [5, 8, 1], "yry"),
    "two decays": Kind(
        lambda xp, t, a, u, b, v: a * xp.exp(-t / u) + b * xp.exp(-t / v),
        [1, 0.03, 1, 0.3], [3, 0.1, 3, 1], "ytyt",
    ),
    "growth": Kind(lambda xp, t, a, k: a * xp.exp(k * t), [0.1, 1], [1, 5], "yr"),
    "power": Kind(lambda xp, t, a, u, b: a * (1 + t / u) ** b, [1, 0.05, 0.5], [2, 0.3, 2], "yt1"),
    "logistic": Kind(lambda xp, t, a, k, m: a / (1 + xp.exp(-k * (t - m))), [1, 5, 0.3], [5, 30, 0.7], "yrt"),
    "saturation": Kind(lambda xp, t, a, b: a * t / (b + t), [1, 0.05], [5, 2], "yt"),
    "charging": Kind(lambda xp, t, a, u: a * (1 - xp.exp(-t / u)), [1, 0.1], [5, 2], "yt"),
    "oscillation": Kind(
        lambda xp, t, a, w, f, c: a * xp.sin(w * t + f) + c, [1, 6, 0.3, -1], [3, 25, 3, 1], "yr1y"
    ),
    "ringing": Kind(
        lambda xp, t, a, k, w, f: a * xp.exp(-k * t) * xp.cos(w * t + f), [1, 1, 10, 0.3], [3, 4, 30, 3], "yrr1"
    ),
}  # fmt: skip


class Curves(NamedTuple):
    grids: Tensor
    data: Tensor
    starts: Tensor
    truths: Tensor


def curves(kind: Kind, count: int, seed: int, dtype: torch.dtype) -> Curves:
    """Each has its own units and noise. A start is ones, or the truth times factors of up to 3 or up to 30."""
    random = np.random.default_rng(seed)
    truth = random.uniform(kind.low, kind.high, (count, len(kind.low)))
    height, length = 10 ** random.uniform(-2, 3, (count, 1)), 10 ** random.uniform(-1, 2.5, (count, 1))
    unit = {"y": height, "t": length, "r": 1 / length, "1": np.ones_like(length)}
    truth *= np.hstack([unit[each] for each in kind.units])
    grids = length * np.linspace(0, 1, POINTS)
    clean = kind.model(np, grids, *truth.T[..., None])
    noise = 10 ** random.uniform(-3, -0.7, (count, 1)) * clean.std(1, keepdims=True)
    starts = truth * random.choice([3.0, 30.0], (count, 1)) ** random.uniform(-1, 1, truth.shape)
    starts[random.random(count) < 0.25] = 1
    data = clean + noise * random.normal(size=clean.shape)
    return Curves(*(torch.tensor(each, dtype=dtype) for each in (grids, data, starts, truth)))


def by_fit_many(kind: Kind, problems: Curves) -> Iterator[tuple[Tensor, str]]:
    fits = nnopt.fit_many(lambda p, t, y: kind.model(torch, t, *p) - y, problems.starts, *problems[:2])
    return zip(fits.params, fits.status)


def by_optimizer(name: str) -> Callable[[Kind, Curves], Iterator[tuple[Tensor, str]]]:
    def fit(kind: Kind, t: Tensor, y: Tensor, start: Tensor) -> tuple[Tensor, str]:
        p = start.clone().requires_grad_()
        optimizer = getattr(nnopt, name)([p], max_iter=20)
        outcome = nnopt.minimize(optimizer, lambda: (kind.model(torch, t, *p) - y).square().sum() / 2, 25)
        return p.detach(), outcome.status

    return lambda kind, problems: (fit(kind, *each) for each in zip(*problems[:3]))


def judged(kind: Kind, t: Tensor, y: Tensor, params: Tensor, status: str) -> str:
    """What SciPy makes of the point at which a fit has ended."""
    t, y, first = (each.double().numpy() for each in (t, y, params))

    def residuals(p: np.ndarray) -> np.ndarray:
        return kind.model(np, t, *p) - y

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        loss = residuals(first) @ residuals(first) / 2
        if not math.isfinite(loss):
            return "false success" if status in SUCCESSES else "no minimum"
        tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": None, "max_nfev": 300}
        try:
            polished = [
                scipy.optimize.least_squares(residuals, first, "cs", x_scale=scale, **tight)
                for scale in (1, "jac")
            ]
        except ValueError:  # a derivative is not finite
            return "false success" if status in SUCCESSES else "no minimum"
        best = min(polished, key=lambda each: each.cost)
        if status in SUCCESSES:
            return "false success" if best.cost < 0.99 * loss else "true success"
        effects = np.linalg.norm(best.jac, axis=0)
        has_stayed = (
            best.cost > (1 - 1e-3) * loss and np.allclose(best.x, first, 1e-2, 0) and max(abs(first)) < 1e9
        )
        has_effects = (effects * np.abs(first) > 1e-2 * math.sqrt(loss)).all()
        is_plain = has_stayed and has_effects and np.linalg.cond(best.jac / effects) < _WORST_CONDITION
        return "missed minimum" if is_plain else "no minimum"


def search(method: str, dtype: torch.dtype, count: int, seed: int) -> Counter[str]:
    """The verdicts on so many curves of each kind."""
    solve, verdicts = by_fit_many if method == "fit_many" else by_optimizer(method), Counter[str]()
    for number, kind in enumerate(KINDS.values()):
        problems = curves(kind, count, seed * len(KINDS) + number, dtype)
        for t, y, ending in zip(problems.grids, problems.data, solve(kind, problems)):
            verdicts[judged(kind, t, y, *ending)] += 1
    return verdicts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", default="fit_many,LevenbergMarquardt", help="or other closure methods")
    parser.add_argument("--count", type=int, default=100, help="the curves of each kind, in each dtype")
    parser.add_argument("--seed", type=int, default=0)
    flags, _ = parser.parse_known_args()
    torch.set_num_threads(1)
    for method in flags.methods.split(","):
        for dtype in (torch.float32, torch.float64):
            print(method, dtype, dict(search(method, dtype, flags.count, flags.seed)), flush=True)


if __name__ == "__main__":
    main()
