"""One rank against two, with one thread each, through the command."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import data_dir, report

from nnopt.runner import Result

CASES = {
    "Adam, digits": ["digits", "--optimizer=adam"],
    "LBFGS, burgers": ["burgers", "--optimizer=lbfgs", "--epochs=10"],
    "LM, burgers": ["burgers", "--optimizer=lm", "--epochs=20"],
}


def seconds(ranks: int, arguments: list[str]) -> float:
    """For each gradient evaluation, since rounding may change their number."""
    with tempfile.TemporaryDirectory() as out:
        launcher = ["torch.distributed.run", f"--nproc-per-node={ranks}", "--master-addr=127.0.0.1"]
        command = [sys.executable, "-m", *launcher, "-m", "nnopt", "train", *arguments, "--out", out]
        subprocess.run(
            command, env=os.environ | {"OMP_NUM_THREADS": "1"}, check=True, stdout=subprocess.DEVNULL
        )
        result = Result.load(next(Path(out).rglob("result.json")).parent)
    return result.seconds / result.gradient_evaluations


def main() -> None:
    images = ["fashion-mnist", "--model=cnn", "--seconds=8", f"--data-dir={data_dir()}"]
    for name, arguments in (
        CASES | ({"Adam, the CNN on Fashion-MNIST": images} if data_dir() else {})
    ).items():
        report(f"Two ranks, {name}", seconds(2, arguments), "one rank", seconds(1, arguments))


if __name__ == "__main__":
    main()
