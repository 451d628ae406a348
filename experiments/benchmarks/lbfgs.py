"""L-BFGS beside torch's and SciPy's: evaluations to solve smooth problems, the time of an iteration, and memory."""

import statistics
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.optimize
import torch
from smooth_problems import PROBLEMS
from timing import apart, clock, flags_on_device, peak_megabytes, report
from torch import Tensor

import nnopt

TORCH = {"line_search_fn": "strong_wolfe", "tolerance_grad": 0, "tolerance_change": 0, "max_eval": 10**6}
TARGET, MOST_EVALUATIONS = 1e-20, 3000


class Finished(Exception):
    pass


def evaluations(solver: str, residuals: Callable[[Tensor], Tensor], start: list[float]) -> int | None:
    """Until the loss is below the target; None if the solver stops short of it."""
    x, losses = torch.tensor(start, dtype=torch.float64, requires_grad=True), []

    def closure() -> Tensor:
        x.grad, loss = None, residuals(x).square().sum()
        losses.append(loss.item())
        if losses[-1] < TARGET or len(losses) == MOST_EVALUATIONS:
            raise Finished
        loss.backward()
        return loss.detach()

    def for_scipy(values: np.ndarray) -> tuple[float, np.ndarray]:
        x.data = torch.tensor(values)
        return closure().item(), x.grad.numpy()

    with suppress(Finished):
        if solver == "nnopt":
            nnopt.minimize(nnopt.LBFGS([x]), closure)
        elif solver == "torch":
            torch.optim.LBFGS([x], max_iter=MOST_EVALUATIONS, **TORCH).step(closure)
        else:
            options = {"maxcor": 100, "ftol": 0, "gtol": 0}
            scipy.optimize.minimize(for_scipy, start, jac=True, method="L-BFGS-B", options=options)
    return len(losses) if losses[-1] < TARGET else None


def own_time(make: Callable[..., torch.optim.Optimizer], sizes: list[int]) -> Callable[[], float]:
    """Times 20 iterations with a full history, without the closure. Returns the seconds for one."""
    params = [torch.ones(size, requires_grad=True) for size in sizes]
    curvatures = [10 ** (6 * torch.rand(size)) for size in sizes]
    optimizer, inside = make(params), [0.0]

    def closure() -> Tensor:
        start = clock()
        optimizer.zero_grad()
        loss = sum((c * p * p).sum() for c, p in zip(curvatures, params))
        loss.backward()
        inside[0] += clock() - start
        return loss.detach()

    def measure() -> float:
        inside[0], start = 0.0, clock()
        optimizer.step(closure)
        return (clock() - start - inside[0]) / 20

    for _ in range(6):
        measure()
    return measure


def peak_memory(solver: str, pairs: int) -> float:
    """The megabytes by which the process's peak grows in 120 iterations on two million weights."""

    def run(size: int) -> None:
        x, curvatures = torch.ones(size, requires_grad=True), torch.logspace(0, 4, size)
        make = nnopt.LBFGS if solver == "nnopt" else partial(torch.optim.LBFGS, **TORCH)
        optimizer = make([x], max_iter=20, history_size=pairs)

        def closure() -> Tensor:
            optimizer.zero_grad()
            loss = (curvatures * x * x).sum()
            loss.backward()
            return loss.detach()

        for _ in range(6):
            optimizer.step(closure)

    run(100)
    before = peak_megabytes()
    run(2_000_000)
    return peak_megabytes() - before


def main() -> None:
    solvers = ("nnopt", "torch", "SciPy")
    counts = {
        name: [evaluations(solver, *problem) for solver in solvers] for name, problem in PROBLEMS.items()
    }
    print(f"{f'Evaluations to a loss of {TARGET:g}':<34}", *(f"{solver:>7}" for solver in solvers))
    for name, row in counts.items():
        print(f"{name:<34}", *(f"{count or 'fails':>7}" for count in row))
    columns = zip(*(row for row in counts.values() if all(row)))
    print(
        f"{'geometric mean, where all succeed':<34}",
        *(f"{statistics.geometric_mean(c):7.1f}" for c in columns),
    )

    for pairs in (4, 10, 100):
        ours, theirs = (apart(peak_memory, solver, pairs) for solver in solvers[:2])
        print(f"Peak memory with {pairs} pairs: {ours:.0f} MB, and torch {theirs:.0f} MB", flush=True)

    flags_on_device()  # SciPy, above, needs the CPU
    torch.manual_seed(0)
    for sizes in ([64, 32, 1024, 32, 1024, 32, 32, 1], [784 * 256, 256, 256 * 128, 128, 1280, 10]):
        timers = own_time(nnopt.LBFGS, sizes), own_time(lambda p: torch.optim.LBFGS(p, **TORCH), sizes)
        ours, theirs = map(statistics.median, zip(*([timer() for timer in timers] for _ in range(5))))
        report(f"LBFGS iteration, {sum(sizes):,} parameters", ours, "torch LBFGS", theirs)


if __name__ == "__main__":
    main()
