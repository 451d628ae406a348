"""Run the shorter benchmarks, each in a process of its own. --data-dir adds those on Fashion-MNIST.

`large_networks`, `structured_networks`, `pinnacle`, `unbalanced`, `minibatch_networks` and `fine_tuning` take long, and
must be started by name.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from timing import flags_on_device

ON_ANY_DEVICE = ("first_order", "lbfgs", "least_squares", "minibatch_fits", "many_fits")
ON_THE_CPU = (
    "stochastic_lbfgs",
    "secant_pairs",
    "least_squares_scale",
    "random_curves",
    "bounds",
    "weight_decay",
    "classical",
    "ranks",
)
"""These count steps, measure the process's memory, or have a peer that runs on the CPU alone."""

if __name__ == "__main__":
    device = flags_on_device(argparse.ArgumentParser(description=__doc__)).device
    for name in ON_ANY_DEVICE + (ON_THE_CPU if device.type == "cpu" else ()):
        print(f"\n# {name}", flush=True)
        script = Path(__file__).with_name(f"{name}.py")
        subprocess.run([sys.executable, "-W", "ignore::FutureWarning", script, *sys.argv[1:]], check=True)
