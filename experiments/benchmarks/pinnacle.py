"""Levenberg-Marquardt on nine tasks of PINNacle, against Adam and then L-BFGS at equal time."""

import argparse
from collections.abc import Mapping
from pathlib import Path

from equal_time import median_error, with_and_without_balancing
from matplotlib.figure import Figure
from pinnacle_problems import MISSING, PROBLEMS, PUBLISHED, is_available
from timing import flags_on_device

METHODS = with_and_without_balancing()
_TIME_FACTORS = {"heat_multiscale": 6}
_MARKS = {
    "published": ("Published best, on other networks and hardware", "|", "black"),
    "recipe": ("Adam, then L-BFGS", "s", "tab:gray"),
    "unbalanced": ("LM with balance=False", "^", "tab:orange"),
    "lm": ("LM", "o", "tab:blue"),
}


def draw(errors: Mapping[str, Mapping[str, float]], path: Path) -> None:
    """``errors`` has a row for each problem, with an error for each method."""
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    for method, (label, marker, color) in _MARKS.items():
        if reached := {name: row[method] for name, row in errors.items() if method in row}:
            size = 220 if method == "published" else 45
            axes.scatter(
                list(reached.values()), list(reached), size, color, marker=marker, label=label, zorder=2
            )
    axes.set(xscale="log", xlabel="relative L2 error")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument(
        "--seconds", type=float, default=40, help="heat_multiscale gets six times that (default: 40)"
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--figure", type=Path, help="a file for a picture of the errors")
    flags = flags_on_device(parser)
    errors = {}
    for name in flags.problems:
        if not is_available(name):
            print(f"{name:<18}skipped: {MISSING}")
            continue
        make, seconds = PROBLEMS[name], flags.seconds * _TIME_FACTORS.get(name, 1)
        print(f"{name:<18}{'published':<12}{PUBLISHED[make]:8.1e}")
        errors[name] = {"published": PUBLISHED[make]} | {
            label: median_error(name, make, label, METHODS[label], seconds, flags.seeds)
            for label in flags.methods
        }
    if flags.figure:
        draw(errors, flags.figure)


if __name__ == "__main__":
    main()
