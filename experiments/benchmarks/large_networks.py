"""Levenberg-Marquardt against torch's L-BFGS on networks of real size, at equal time.

All methods get the closure that is written for torch's L-BFGS. Each run has a process of its own, for its peak memory.
"""

import argparse
import statistics
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import network_problems
import torch
from matplotlib.figure import Figure
from network_problems import PROBLEMS
from timing import apart, clock, duration, flags_on_device, peak_megabytes

import nnopt
from nnopt.runner import Problem

_torch_lbfgs = partial(
    torch.optim.LBFGS, max_iter=10, line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0
)
OURS, LBFGS, RECIPE = "nnopt.LevenbergMarquardt", "torch.optim.LBFGS", "Adam, then LBFGS"
STAGES = {
    OURS: [(nnopt.LevenbergMarquardt, 1.0)],
    LBFGS: [(_torch_lbfgs, 1.0)],
    RECIPE: [(torch.optim.Adam, 1 / 3), (_torch_lbfgs, 1.0)],
}
"""Each optimizer, and the share of the time at which it ends."""

_RECORDING_INTERVAL = 0.25  # seconds; the error costs more than a step of Adam


class Run(NamedTuple):
    seconds: list[float]
    errors: list[float]
    """The last is that after the last step that ended in time."""
    weights: int
    megabytes: float


def stepper(problem: Problem, make: Callable[..., torch.optim.Optimizer]) -> Callable[[], float]:
    """A function that takes a step, and returns its seconds."""
    optimizer = make(problem.model.parameters())

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss = problem.loss(problem.model, *(points.detach() for points in problem.points))
        loss.backward()
        return loss

    def step() -> float:
        start = clock()
        optimizer.step(closure)
        return clock() - start

    return step


def run(make_problem: Callable[[], Problem], method: str, limit: float, seed: int) -> Run:
    torch.manual_seed(seed)
    problem = make_problem()
    spent, seconds, errors = 0.0, [0.0], [float(problem.error(problem.model))]
    for make, share in STAGES[method]:
        step = stepper(problem, make)
        while spent <= share * limit:
            spent += step()
            is_due = share == 1 or spent > seconds[-1] + _RECORDING_INTERVAL
            if is_due and spent <= limit:
                seconds.append(spent)
                errors.append(float(problem.error(problem.model)))
    return Run(seconds, errors, sum(param.numel() for param in problem.model.parameters()), peak_megabytes())


def median_run(runs: Sequence[Run]) -> Run:
    return sorted(runs, key=lambda run: run.errors[-1])[len(runs) // 2]


def race(names: Sequence[str], limit: float, seeds: int) -> dict[str, dict[str, Run]]:
    """For each problem and method, the run with the median error."""
    medians, ratios = {}, {LBFGS: [], RECIPE: []}
    for name in names:
        runs = {method: [] for method in STAGES}
        for seed in range(seeds):
            for method, own in runs.items():
                own.append(apart(run, PROBLEMS[name], method, limit, seed))
        medians[name] = {method: median_run(own) for method, own in runs.items()}
        ours, peak = medians[name][OURS], max(each.megabytes for each in runs[OURS])
        print(f"{name}, {ours.weights:,} weights, {limit:g} s; LM peaks at {peak:.0f} MB")
        for method, own in runs.items():
            error = medians[name][method].errors[-1]
            each_seed = " ".join(f"{each.errors[-1]:.1e}" for each in own)
            print(f"  {method:<26}{error:8.1e}{error / ours.errors[-1]:12,.0f}×   ({each_seed})", flush=True)
            if method != OURS:
                ratios[method].append(error / ours.errors[-1])
    for method, own in ratios.items():
        print(f"Geometric mean against {method}: {statistics.geometric_mean(own):,.0f}×")
    return medians


def draw(medians: Mapping[str, Mapping[str, Run]], path: Path) -> None:
    figure = Figure((11, 5.8), dpi=100, layout="constrained")
    panels = figure.subplots(2, 3, sharex=True, sharey=True)
    for axes, (name, runs) in zip(panels.flat, medians.items()):
        for method, own in runs.items():
            axes.semilogy(own.seconds, own.errors, label=method)
        axes.set(title=f"{name}, {runs[OURS].weights:,} weights", xlabel="seconds", ylabel="relative error")
        axes.label_outer()
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(path)


def step_seconds(make: Callable[..., torch.optim.Optimizer], inner_points: int) -> float:
    """The median of the first five."""
    torch.manual_seed(0)
    step = stepper(network_problems.poisson5(inner_points), make)
    return statistics.median(step() for _ in range(5))


def scale(limit: float) -> None:
    # A step of Adam is little more than one call of the closure, so it shows how that alone grows.
    for make in (nnopt.LevenbergMarquardt, torch.optim.Adam):
        few, many = apart(step_seconds, make, 6000), apart(step_seconds, make, 60_000)
        print(
            f"A step of {make.__name__} on poisson5, 8,000 and 80,000 residuals: "
            f"{duration(few)}, {duration(many)} ({many / few:.1f}×)"
        )
    for method in (OURS, LBFGS):
        wide = apart(run, network_problems.wide_helmholtz, method, limit, 0)
        print(
            f"helmholtz, {wide.weights:,} weights, {method}: {wide.errors[-1]:.1e}, {wide.megabytes:.0f} MB"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seconds", type=float, default=60, help="for each run (default: 60)")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--figure", type=Path, help="where to save the curves")
    parser.add_argument(
        "--scale", action="store_true", help="more residuals and more weights, in place of the race"
    )
    parser.add_argument("--alone", action="store_true", help="LM without its peers, in place of the race")
    flags = flags_on_device(parser)
    if flags.scale:
        scale(flags.seconds)
    elif flags.alone:
        for name in flags.problems:
            alone = apart(run, PROBLEMS[name], OURS, flags.seconds, 0)
            print(f"{name}, {flags.seconds:g} s: {alone.errors[-1]:.1e}, {alone.megabytes:.0f} MB")
    else:
        medians = race(flags.problems, flags.seconds, flags.seeds)
        if flags.figure:
            draw(medians, flags.figure)


if __name__ == "__main__":
    main()
