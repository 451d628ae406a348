"""Fine-tune a pretrained language model of 82 million weights, with stochastic L-BFGS and with tuned AdamW.

The model comes from Hugging Face. The text is Python's own source. Each run has a process of its own, for its memory.
"""

import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from timing import apart, best_rate, peak_megabytes
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer

import nnopt
from nnopt.runner.problems.text import standard_library

MODEL = "distilbert/distilgpt2"
STEPS, BATCH, TOKENS, TEST_BATCHES = 25, 4, 64, 8
CHARACTERS = 300_000
RATES = (3e-5, 1e-4, 3e-4, 1e-3)


class Run(NamedTuple):
    before: float
    after: float
    """The test loss."""
    own_seconds: float
    """Of a mean step, outside the closure."""
    seconds: float
    megabytes: float


def fine_tune(make: Callable[..., torch.optim.Optimizer]) -> Run:
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_pretrained(MODEL).eval()  # without dropout
    tokens = AutoTokenizer.from_pretrained(MODEL)(standard_library()[:CHARACTERS], verbose=False)["input_ids"]
    lines = torch.tensor(tokens).unfold(0, TOKENS, TOKENS)
    batches = lines[torch.randperm(len(lines))].split(BATCH)
    optimizer, in_closure = make(model.parameters()), []

    @torch.no_grad()
    def test_loss() -> float:
        return statistics.fmean(model(batch, labels=batch).loss.item() for batch in batches[:TEST_BATCHES])

    def closure(batch: Tensor) -> Tensor:
        began = time.perf_counter()
        optimizer.zero_grad()
        loss = model(batch, labels=batch).loss
        loss.backward()
        in_closure.append(time.perf_counter() - began)
        return loss

    before, began = test_loss(), time.perf_counter()
    for batch in batches[TEST_BATCHES : TEST_BATCHES + STEPS]:
        optimizer.step(partial(closure, batch))
    seconds = time.perf_counter() - began
    return Run(before, test_loss(), (seconds - sum(in_closure)) / STEPS, seconds, peak_megabytes())


def show(name: str, make: Callable[..., torch.optim.Optimizer]) -> float:
    run = apart(fine_tune, make)
    print(
        f"{name:<18} test loss {run.before:.3f} to {run.after:.3f} in {run.seconds:.0f} s; "
        f"{run.own_seconds:.2f} s of its own a step; {run.megabytes / 1024:.1f} GiB",
        flush=True,
    )
    return run.after


def main() -> None:
    show("StochasticLBFGS", nnopt.StochasticLBFGS)
    best_rate(lambda lr: show(f"AdamW, lr {lr:.0e}", partial(torch.optim.AdamW, lr=lr, fused=True)), RATES)


if __name__ == "__main__":
    main()
