"""A problem made ready for runs: on its device, with one set of initial weights, and able to score them."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from nnopt.core.randomness import seeded
from nnopt.runner.data import Split, blocks_of, epoch_blocks, placed
from nnopt.runner.errors import RunnerError
from nnopt.runner.problem import Problem
from nnopt.runner.settings import DTYPES, Settings

# A split with more samples than the first is scored on a fixed sample of the second.
_LARGE_SPLIT, _SAMPLE = 20_000, 10_000

Block = Tensor | None
"""The indices of a step's training samples; None in a problem without data."""


class Task:
    def __init__(self, name: str, problem: Problem, settings: Settings) -> None:
        self.name, self.problem, self.settings = name, problem, settings
        device = settings.device
        # The problem's own model is trained, not a copy, since its loss may refer to it.
        self.model = problem.model.to(device, DTYPES.get(settings.dtype or ""))
        self.dtype = next(self.model.parameters()).dtype
        if isinstance(problem.loss, torch.nn.Module):
            problem.loss.to(device, self.dtype)
        self.train, self.test = (
            None if source is None else Split(split, source, device, self.dtype)
            for split, source in (("train", problem.train), ("test", problem.test))
        )
        self._points = [placed(torch.as_tensor(points), device, self.dtype) for points in problem.points]
        self.initial_scores = self.scores()  # this also gives lazy modules their weights
        self._initial_weights = copy.deepcopy(self.model.state_dict())

    @property
    def size(self) -> int:
        return 1 if self.train is None else self.train.size

    def parameters(self) -> list[Tensor]:
        return [param for param in self.model.parameters() if param.requires_grad]

    def reset(self) -> None:
        self.model.load_state_dict(self._initial_weights)
        self.model.zero_grad()
        self.model.train()

    def blocks(self, epoch: int, batch_size: int) -> Sequence[Block]:
        if self.train is None:
            return [None] * self.problem.steps_per_epoch
        return epoch_blocks(self.size, batch_size, self.settings.order, self.settings.seed, epoch)

    def everything(self) -> Block:
        return None if self.train is None else torch.arange(self.size)

    def losses(self, block: Block) -> Iterator[Tensor]:
        """The loss of each chunk of a block, weighted so that they sum to the block's loss."""
        if block is None or self.train is None:
            yield _scalar(self.problem.loss(self.model, *(points.detach() for points in self._points)))
            return
        whole = len(block) <= self.problem.chunk_size
        for chunk in [block] if whole else blocks_of(block, self.problem.chunk_size):
            *inputs, targets = self.train[chunk]
            loss = _scalar(self.problem.loss(self.model(*inputs), targets))
            yield loss if whole else loss * (len(chunk) / len(block))

    def scores(self) -> dict[str, float]:
        """The losses, and the accuracy or the error, by TensorBoard tag."""
        self.model.eval()
        with seeded(self.settings.seed, self.settings.device):
            if self.train is None:
                scores = {"loss/train": float(next(self.losses(None)).detach())}
            else:
                scores = {"loss/train": self._score(self.train)["loss"]}
            if self.test is not None:
                scores |= {f"{name}/test": value for name, value in self._score(self.test).items()}
            if self.problem.error is not None:
                scores.pop("accuracy/test", None)
                scores["error/test"] = torch.as_tensor(
                    self.problem.error(self.model), dtype=torch.float64
                ).item()
        self.model.train()
        return scores

    def _score(self, split: Split) -> dict[str, float]:
        indices = torch.arange(split.size)
        if split.size > _LARGE_SPLIT:
            indices = torch.randperm(split.size, generator=torch.Generator().manual_seed(0))[:_SAMPLE]
        sums: dict[str, float] = {}
        for chunk in indices.split(self.problem.chunk_size):
            *inputs, targets = split[chunk]
            # Gradients stay on, for a model that differentiates with respect to its inputs.
            outputs = self.model(*inputs)
            parts = {"loss": _scalar(self.problem.loss(outputs, targets)).item() * len(chunk)}
            for name, value in (parts | _agreement(outputs, targets)).items():
                sums[name] = sums.get(name, 0.0) + value
        scores = {"loss": sums["loss"] / len(indices)}
        if "labels" in sums:
            scores["accuracy"] = sums["correct"] / sums["labels"]
        elif sums.get("squared_target"):
            scores["error"] = (sums["squared_error"] / sums["squared_target"]) ** 0.5
        return scores


def _agreement(outputs: Any, targets: Any) -> dict[str, float]:
    if not (isinstance(outputs, Tensor) and isinstance(targets, Tensor)):
        return {}
    if outputs.shape == targets.shape:
        return {
            "squared_error": (outputs - targets).abs().square().sum().item(),
            "squared_target": targets.abs().square().sum().item(),
        }
    if not targets.is_floating_point() and outputs.shape[:1] + outputs.shape[2:] == targets.shape:
        return {"correct": (outputs.argmax(1) == targets).sum().item(), "labels": (targets >= 0).sum().item()}
    return {}


def _scalar(loss: Any) -> Tensor:
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        got = f"a tensor of shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
        raise RunnerError(f"the problem's loss must return a tensor with one number, the mean; got {got}")
    return loss
