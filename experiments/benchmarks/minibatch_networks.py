"""Stochastic L-BFGS with its defaults against tuned AdamW, Schedule-Free AdamW, SOAP and Muon, at equal time.

Each run is the ordinary loop on one thread, with a warm-up and a cosine over its seconds. Its score is the best of ten
held-out losses. A peer has the rate that --tune found for it.
"""

import argparse
import math
import statistics
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from everyday_workloads import EVERYDAY
from pytorch_optimizer import SOAP
from schedulefree import AdamWScheduleFree
from timing import best_rate, flags_on_device, work_clock
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils._pytree import tree_leaves
from unseen_workloads import UNSEEN
from workload import Workload

import nnopt

Make = Callable[[Workload], Sequence[Optimizer]]

SCORINGS, WARM_UP = 10, 0.05
BATCH_NORM_BATCHES = 30  # with which Schedule-Free renews the statistics at its mean weights, off the clock
LONGEST_FACTOR = 1000  # SOAP leaves a longer side, such as a vocabulary, without a factor
RATES = (3e-3, 1e-2, 3e-2)

TUNED = {
    "resnet": (1e-2, 3e-2, 3e-2, 1e-2),
    "gpt": (3e-2, 1e-2, 3e-2, 3e-2),
    "recommender": (3e-2, 1e-2, 3e-3, 1e-2),
    "gnn": (3e-3, 3e-2, 3e-2, 3e-2),
    "tabular": (3e-3, 1e-2, 3e-2, 1e-2),
    "diffusion": (9e-2, 3e-2, 0.27, 9e-2),
    "word_vectors": (1e-2,),
    "autoencoder": (1e-2,),
    "vision_transformer": (3e-3,),
    "lstm": (9e-2,),
    "regression": (3e-2,),
    "smooth_fit": (3e-2,),
}
"""What --tune found, in the order of `PEERS`. A rate that is missing here is searched for."""


class Outcome(NamedTuple):
    score: float
    steps: int
    state: float
    """As a multiple of the weights."""
    share_with_pairs: float
    """Of the steps."""


class MatrixMuon(torch.optim.Muon):
    """torch's own takes no kernels of convolutions. And its bfloat16 is tens of times slower on a CPU without it."""

    def __init__(self, params: Sequence[Tensor], **options: Any) -> None:
        self._matrices = {param: param.detach().view(len(param), -1) for param in params}
        super().__init__(list(self._matrices.values()), adjust_lr_fn="match_rms_adamw", **options)

    def step(self, closure: Any = None) -> Any:
        for param, matrix in self._matrices.items():
            matrix.grad = param.grad.reshape(matrix.shape)
        with patch.object(Tensor, "bfloat16", Tensor.clone):
            return super().step(closure)


def groups(params: Sequence[Tensor], weight_decay: float) -> list[dict[str, Any]]:
    """Matrices decay, and vectors do not."""
    matrices = {"params": [param for param in params if param.dim() > 1], "weight_decay": weight_decay}
    vectors = {"params": [param for param in params if param.dim() <= 1], "weight_decay": 0.0}
    return [group for group in (matrices, vectors) if group["params"]]


def single(cls: type[Optimizer], workload: Workload, **options: Any) -> list[Optimizer]:
    return [cls(groups(list(workload.model.parameters()), workload.weight_decay), **options)]


def muon(workload: Workload, lr: float) -> list[Optimizer]:
    """AdamW takes the vectors and the embeddings, as Muon's authors advise."""
    tables = {module.weight for module in workload.model.modules() if isinstance(module, nn.Embedding)}
    matrices = [param for param in workload.model.parameters() if param.dim() > 1 and param not in tables]
    others = [param for param in workload.model.parameters() if param.dim() <= 1 or param in tables]
    adamw = torch.optim.AdamW(groups(others, workload.weight_decay), lr, fused=True)
    return [adamw, MatrixMuon(matrices, lr=lr, weight_decay=workload.weight_decay)] if matrices else [adamw]


ours = partial(single, nnopt.StochasticLBFGS)
PEERS = {
    "AdamW": partial(single, torch.optim.AdamW, fused=True),
    "Schedule-Free": partial(single, AdamWScheduleFree),
    "SOAP": partial(single, SOAP, max_precondition_dim=LONGEST_FACTOR),
    "Muon": muon,
}


@torch.no_grad()
def score(workload: Workload, optimizer: Any) -> float:
    is_schedule_free = isinstance(optimizer, AdamWScheduleFree)
    if is_schedule_free:
        optimizer.eval()
        if any(buffer.is_floating_point() for buffer in workload.model.buffers()):
            for _ in range(BATCH_NORM_BATCHES):
                workload.loss(*workload.batch())
    workload.model.eval()
    loss = statistics.fmean(workload.loss(*batch).item() for batch in workload.held_out)
    workload.model.train()
    if is_schedule_free:
        optimizer.train()
    return loss if math.isfinite(loss) else math.inf


def train(build: Callable[[], Workload], make: Make, seconds: float, seed: int) -> Outcome:
    torch.manual_seed(seed)
    workload = build()
    workload.loss(*workload.batch()).backward()  # the first call is slow
    first, *_ = optimizers = make(workload)
    is_schedule_free = isinstance(first, AdamWScheduleFree)
    if is_schedule_free:
        first.train()

    scores, steps, steps_with_pairs, spent = [], 0, 0, 0.0
    while len(scores) < SCORINGS:
        began, done = work_clock(), spent / seconds
        cosine = (1 + math.cos(math.pi * max(0, done - WARM_UP) / (1 - WARM_UP))) / 2
        workload.model.zero_grad()
        workload.loss(*workload.batch()).backward()
        for optimizer in optimizers:
            for group in optimizer.param_groups:
                group["lr"] = optimizer.defaults["lr"] * min(
                    done / WARM_UP + 0.01, 1 if is_schedule_free else cosine
                )
            optimizer.step()
        steps, spent = steps + 1, spent + work_clock() - began
        steps_with_pairs += bool(getattr(first, "stats", {}).get("pairs"))
        if spent * SCORINGS >= seconds * (len(scores) + 1):
            scores.append(score(workload, first))

    state = tree_leaves([optimizer.state_dict()["state"] for optimizer in optimizers])
    numbers = sum(leaf.numel() for leaf in state if isinstance(leaf, Tensor))
    return Outcome(min(scores), steps, numbers / size_of(workload), steps_with_pairs / steps)


def size_of(workload: Workload) -> int:
    return sum(param.numel() for param in workload.model.parameters())


def tune(build: Callable[[], Workload], peer: str, seconds: float) -> float:
    return best_rate(lambda lr: train(build, partial(PEERS[peer], lr=lr), seconds, seed=0).score, RATES)


def race(build: Callable[[], Workload], rates: dict[str, float], seconds: float, seeds: int) -> None:
    entries = {
        "StochasticLBFGS": (ours, seconds),
        "in half the time": (ours, seconds / 2),
        "without pairs": (partial(ours, history_size=0), seconds),
    }
    entries |= {f"{peer}, lr {lr:.1g}": (partial(PEERS[peer], lr=lr), seconds) for peer, lr in rates.items()}
    print(f"{build.__name__}, {size_of(build()):,} weights")
    # The entries take turns, so that a drift in the machine's speed hits all alike.
    rounds = [[train(build, *entry, seed) for entry in entries.values()] for seed in range(seeds)]
    for name, runs in zip(entries, zip(*rounds)):
        mean = Outcome(*map(statistics.fmean, zip(*runs)))
        print(
            f"  {name:<24}{mean.score:10.4g}{mean.steps:8,.0f} steps, {mean.share_with_pairs:4.0%} with pairs; "
            f"state {mean.state:.1f}× the weights",
            flush=True,
        )


def main() -> None:
    workloads = {build.__name__: build for build in (*EVERYDAY, *UNSEEN)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="*", choices=workloads, default=list(workloads))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--seconds", type=float, default=8, help="for each run (default: 8)")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tune", action="store_true", help="find each peer's rate anew")
    flags = flags_on_device(parser)
    if not flags.data_dir:
        parser.error("give --data-dir")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    for name in flags.workloads:
        rates = {} if flags.tune else dict(zip(PEERS, TUNED.get(name, ())))
        rates = {peer: rates.get(peer) or tune(workloads[name], peer, flags.seconds) for peer in flags.peers}
        race(workloads[name], rates, flags.seconds, flags.seeds)


if __name__ == "__main__":
    main()
