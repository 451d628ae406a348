"""`fit_many` against a loop over SciPy's least_squares(method="lm") with NumPy residuals, on one thread."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
from timing import apart, duration, flags_on_device, interleaved, peak_megabytes, report, work_clock
from torch import Tensor

import nnopt

_SAME_LOSS = 1 + 1e-6
_NETWORK_TRIALS = 40


class Family(NamedTuple):
    model: Callable[[Any, Any, Any], Any]
    """A function of the array library, the parameters and the grid."""
    grid: Tensor
    start: Tensor
    data: Tensor


def _uniform(count: int, low: list[float], high: list[float]) -> Tensor:
    return torch.lerp(
        torch.tensor(low).double(), torch.tensor(high).double(), torch.rand(count, len(low)).double()
    )


def _curves(model: Callable[..., Tensor], truth: Tensor, grid: Tensor) -> Tensor:
    return torch.vmap(lambda p: model(torch, p, grid))(truth)


def spots(count: int = 10_000) -> Family:
    """Gaussian spots of 9 × 9 pixels, with Poisson's noise."""

    def model(library: Any, p: Any, grid: Any) -> Any:
        return p[0] * library.exp(-((grid[0] - p[1]) ** 2 + (grid[1] - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]

    grid = torch.cartesian_prod(*[torch.arange(9.0).double()] * 2).T.contiguous()
    data = grid.new_empty(count, grid.shape[1])
    for chunk in data.split(10_000):  # so that making the data leaves no peak of memory
        chunk.copy_(
            torch.poisson(_curves(model, _uniform(len(chunk), [100, 3, 3, 1, 5], [500, 5, 5, 2, 20]), grid))
        )
    start = grid.new_tensor([0, 4, 4, 1.5, 10]).repeat(count, 1)
    start[:, 0] = data.amax(1)
    return Family(model, grid, start, data)


def decays(count: int = 20_000) -> Family:
    """Sums of two exponentials at 64 times."""

    def model(library: Any, p: Any, t: Any) -> Any:
        return p[0] * library.exp(-t / p[1]) + p[2] * library.exp(-t / p[3])

    t = torch.linspace(0, 10, 64).double()
    data = _curves(model, _uniform(count, [0.5, 0.3, 0.5, 2], [2, 0.8, 2, 5]), t) + 0.02 * torch.randn(
        count, 64
    )
    return Family(model, t, t.new_tensor([1, 0.4, 1, 3]).repeat(count, 1), data)


def broadened_decays(count: int = 5000) -> Family:
    """The same through an instrument's response. That mixes the times, so each parameter takes a pass."""
    plain = decays(count)
    response = torch.exp(-((plain.grid[:, None] - plain.grid) ** 2) / 0.05)
    grid = torch.cat([plain.grid[None], response / response.sum(0)])

    def model(library: Any, p: Any, grid: Any) -> Any:
        return plain.model(library, p, grid[0]) @ grid[1:]

    return Family(model, grid, plain.start, plain.data @ grid[1:] + 0.02 * torch.randn_like(plain.data))


def networks(count: int = 200) -> Family:
    """Networks of 25 weights, each on a sine of its own at 64 points."""

    def model(library: Any, p: Any, x: Any) -> Any:
        return library.tanh(x[:, None] * p[:8] + p[8:16]) @ p[16:24] + p[24]

    x, waves = torch.linspace(-1, 1, 64).double(), _uniform(count, [2, 0], [5, 6])
    return Family(model, x, torch.randn(count, 25).double() / 2, torch.sin(waves[:, :1] * x + waves[:, 1:]))


def with_nnopt(family: Family, **options: Any) -> Any:
    model, grid, start, data = family
    return nnopt.fit_many(lambda p, y: model(torch, p, grid) - y, start, data, **options)


def with_scipy(family: Family, **options: Any) -> Tensor:
    """The loss of each fit."""
    model, grid = family.model, family.grid.numpy(force=True)
    fit = partial(scipy.optimize.least_squares, lambda p, y: model(np, p, grid) - y, method="lm", **options)
    pairs = zip(family.start.numpy(force=True), family.data.numpy(force=True))
    return family.start.new_tensor([fit(start, args=(y,)).cost for start, y in pairs])


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = work_clock()
    return function(), work_clock() - start


def race(make: Callable[..., Family], ours: dict[str, int], peers: dict[str, int]) -> None:
    torch.manual_seed(0)
    with_nnopt(make(2), **ours)  # torch imports much on first use
    family = make()
    fits, seconds = timed(lambda: with_nnopt(family, **ours))
    losses, peer_seconds = timed(lambda: with_scipy(family, **peers))
    report(f"{len(losses):,} {make.__name__}", seconds, "a loop over SciPy", peer_seconds)
    reached = (fits.loss <= _SAME_LOSS * losses).double().mean()
    medians = f"{fits.loss.median():.2g} and {losses.median():.2g}"
    print(f"  {reached:.2%} reach SciPy's loss; median losses {medians}; {fits}", flush=True)


def scale(count: int) -> str:
    torch.set_num_threads(1)
    with_nnopt(spots(2))
    family, before = spots(count), peak_megabytes()
    seconds = timed(lambda: with_nnopt(family))[1]
    return f"{count:,} spots: {duration(seconds)}, and {peak_megabytes() - before:.0f} MB beyond the data"


def one_fit() -> None:
    t = torch.linspace(0, 4, 50).double()
    y = 3 * torch.exp(-0.9 * t) + 0.5 + 0.05 * torch.randn_like(t)

    def ours() -> None:
        p = t.new_tensor([1, 0.5, 0]).requires_grad_()
        nnopt.minimize(nnopt.LevenbergMarquardt([p]), lambda: p[0] * torch.exp(-p[1] * t) + p[2] - y)

    peer = partial(
        scipy.optimize.curve_fit,
        lambda t, a, b, c: a * np.exp(-b * t) + c,
        t.numpy(force=True),
        y.numpy(force=True),
    )
    times = interleaved({"ours": ours, "peer": lambda: peer([1, 0.5, 0])})
    report("One fit of three parameters, by minimize", times["ours"], "SciPy's curve_fit", times["peer"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", action="store_true", help="up to a million fits, in place of the races")
    torch.set_num_threads(1)
    if flags_on_device(parser).scale:
        for count in (100_000, 1_000_000):
            print(apart(scale, count), flush=True)
        return
    for make in (spots, decays, broadened_decays):
        race(make, {}, {})
    # From SciPy 1.16 on, max_nfev does not count the evaluations for the Jacobian.
    counts_jacobian = tuple(map(int, scipy.__version__.split(".")[:2])) < (1, 16)
    race(
        networks,
        {"max_iter": _NETWORK_TRIALS},
        {"max_nfev": _NETWORK_TRIALS * (26 if counts_jacobian else 1)},
    )
    one_fit()


if __name__ == "__main__":
    main()
