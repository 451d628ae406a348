"""Run the shorter benchmarks, each in a process of its own. --data-dir adds those on Fashion-MNIST.

`large_networks`, `structured_networks`, `minibatch_networks` and `fine_tuning` take long, and must be started by name.
"""

import argparse
import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", help="the folder that holds the files of Fashion-MNIST")
    parser.parse_args()  # refuses a wrong argument at once
    for name in (
        "first_order",
        "lbfgs",
        "stochastic_lbfgs",
        "secant_pairs",
        "least_squares",
        "minibatch_fits",
        "least_squares_scale",
        "many_fits",
        "bounds",
        "weight_decay",
        "classical",
        "ranks",
    ):
        print(f"\n# {name}", flush=True)
        script = Path(__file__).with_name(f"{name}.py")
        subprocess.run([sys.executable, "-W", "ignore::FutureWarning", script, *sys.argv[1:]], check=True)
