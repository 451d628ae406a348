"""Levenberg-Marquardt on terms of very different scales and on noisy inverse problems, at equal time.

On the inverse problems it has ``weight_decay="auto"``. ``allen_cahn`` takes ten minutes a run, and must be named.
"""

import argparse

from equal_time import median_error, with_and_without_balancing
from structured_problems import allen_cahn_in_full
from timing import flags_on_device
from unbalanced_problems import INVERSE, UNBALANCED

PROBLEMS = UNBALANCED | INVERSE | {"allen_cahn": allen_cahn_in_full}
_SECONDS = dict.fromkeys(UNBALANCED, 30) | dict.fromkeys(INVERSE, 10) | {"allen_cahn": 600}
_METHODS = list(with_and_without_balancing())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=[*UNBALANCED, *INVERSE])
    parser.add_argument("--methods", nargs="*", choices=_METHODS, default=_METHODS)
    parser.add_argument(
        "--seconds", type=float, help="for each run (default: 30, and 10 for an inverse problem)"
    )
    parser.add_argument("--seeds", type=int, default=3)
    flags = flags_on_device(parser)
    for name in flags.problems:
        methods = with_and_without_balancing(weight_decay="auto" if name in INVERSE else 0)
        for label in flags.methods:
            median_error(
                name, PROBLEMS[name], label, methods[label], flags.seconds or _SECONDS[name], flags.seeds
            )


if __name__ == "__main__":
    main()
