"""BFGS, CG, Newton-CG and the trust-region method beside pytorch-minimize: seconds to one loss on a small network."""

import statistics
import time
from contextlib import suppress
from functools import partial

import torch
import torch.nn.functional as F
import torchmin
from timing import mlp, report
from torch import Tensor

import nnopt

METHODS = {
    "BFGS": (nnopt.BFGS, "bfgs", 1e-5),
    "ConjugateGradient": (nnopt.ConjugateGradient, "cg", 2e-4),
    "Newton, cg": (partial(nnopt.Newton, solver="cg"), "newton-cg", 5e-5),
    "TrustRegionNewton": (nnopt.TrustRegionNewton, "trust-ncg", 5e-5),
}
TOLERANCES = {
    "bfgs": {"gtol": 0, "xtol": 0},
    "cg": {"gtol": 0},
    "newton-cg": {"xtol": 0},
    "trust-ncg": {"gtol": 0},
}
LIMIT = 10.0


class Finished(Exception):
    pass


def seconds(name: str, is_peer: bool, seed: int) -> float:
    """A 2-16-16-1 network on 500 points, in float64. A run that stops short of the loss counts as the limit."""
    make, method, target = METHODS[name]
    torch.manual_seed(seed)
    model, x = mlp(2, 16, 16, 1).double(), torch.rand(500, 2, dtype=torch.float64) * 2 - 1
    y, start = torch.sin(3 * x[:, :1]) * torch.cos(2 * x[:, 1:]), time.perf_counter()

    def checked(outputs: Tensor) -> Tensor:
        loss = F.mse_loss(outputs, y)
        if loss < target or time.perf_counter() > start + LIMIT:
            raise Finished
        return loss

    def of_vector(vector: Tensor) -> Tensor:
        """The peer's quickest form. Its optimizer class fails in Newton-CG."""
        w1, b1, w2, b2, w3, b3 = (piece.view_as(p) for piece, p in zip(vector.split(sizes), params))
        return checked(F.linear(F.linear(F.linear(x, w1, b1).tanh(), w2, b2).tanh(), w3, b3))

    params = list(model.parameters())
    sizes, vector = [p.numel() for p in params], torch.nn.utils.parameters_to_vector(params).detach()
    with suppress(Finished):
        while is_peer:  # if it stops early, it goes on from there
            vector = torchmin.minimize(
                of_vector, vector, method, max_iter=10**6, options=dict(TOLERANCES[method])
            ).x
        make(params, max_iter=10**6).step(lambda: checked(model(x)))
        return LIMIT
    return time.perf_counter() - start


def main() -> None:
    for name, (_, method, target) in METHODS.items():
        runs = [(seconds(name, False, seed), seconds(name, True, seed)) for seed in range(5)]
        ours, theirs = map(statistics.median, zip(*runs))
        report(f"{name} to a loss of {target:g}", ours, f"pytorch-minimize, {method}", theirs)


if __name__ == "__main__":
    main()
