"""Timing and printing for the benchmarks. Only ratios within one run mean anything."""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from typing import Any

import torch
from torch import nn


def data_dir() -> str | None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--data-dir", help="the folder that holds the files of Fashion-MNIST")
    return parser.parse_known_args()[0].data_dir


def flags_on_device(parser: argparse.ArgumentParser | None = None) -> argparse.Namespace:
    """Add ``--device`` to a script's flags, parse them, and make that device torch's default."""
    parser = parser or argparse.ArgumentParser()
    parser.add_argument("--device", type=torch.device, default="cpu", help="as cuda (default: cpu)")
    parser.add_argument("--data-dir", help="the folder that holds the files of Fashion-MNIST")
    flags = parser.parse_args()
    _use(flags.device)
    return flags


def _use(device: torch.device) -> None:
    if device.type != "cpu":  # a default device slows every operation a little, for nnopt and its peers alike
        torch.set_default_device(device)


def clock() -> float:
    """The time, once the device has done all its work."""
    if (device := torch.get_default_device()).type != "cpu":
        torch.get_device_module(device).synchronize(device)
    return time.perf_counter()


def work_clock() -> float:
    """For work on one thread. On the CPU, it leaves out the time that other processes take."""
    return time.process_time() if torch.get_default_device().type == "cpu" else clock()


def interleaved(
    work: Mapping[str, Callable[[], object]], seconds: float = 3.0, rounds: int = 5
) -> dict[str, float]:
    """The median seconds for one call of each function. They take turns, so that drift hits all alike."""
    repeats = {}
    for name, function in work.items():
        function()
        start = clock()
        function()
        repeats[name] = max(1, round(0.005 / (clock() - start)))
    samples: dict[str, list[float]] = {name: [] for name in work}
    deadline = clock() + seconds
    while clock() < deadline or min(map(len, samples.values())) < rounds:
        for name, function in work.items():
            start = clock()
            for _ in range(repeats[name]):
                function()
            samples[name].append((clock() - start) / repeats[name])
    return {name: statistics.median(times) for name, times in samples.items()}


def best_rate(loss_at: Callable[[float], float], rates: Sequence[float]) -> float:
    """Tries each, and goes further out by factors of 3 for as long as the best is at an end."""
    losses = {rate: loss_at(rate) for rate in rates}
    while (best := min(losses, key=losses.__getitem__)) in (min(losses), max(losses)):
        further = best * 3 if best == max(losses) else best / 3
        losses[further] = loss_at(further)
    return best


def apart(function: Callable[..., Any], *arguments: object) -> Any:
    """Call it in a new process, with the same default device."""
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), _use, [torch.get_default_device()]
    ) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def duration(seconds: float) -> str:
    unit, size = next((u, s) for u, s in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 0)) if seconds >= s)
    return f"{seconds / (size or 1e-9):.3g} {unit}"


def report(work: str, ours: float, peer_name: str, peer: float) -> float:
    """Print one row, and return how many times faster nnopt was."""
    print(
        f"{work:<46} {duration(ours):>9}   {peer_name:<35} {duration(peer):>9}  {peer / ours:6.2f}×",
        flush=True,
    )
    return peer / ours


def mlp(*widths: int, activation: type[nn.Module] = nn.Tanh) -> nn.Sequential:
    layers = [layer for sizes in pairwise(widths) for layer in (nn.Linear(*sizes), activation())]
    return nn.Sequential(*layers[:-1])
