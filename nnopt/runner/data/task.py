"""A problem made ready for runs: on its device, with one set of initial weights, and able to score them."""

import copy
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nnopt.core.randomness import seeded
from nnopt.runner.data.blocks import HELD_OUT_PARTS, blocks_of, epoch_blocks, hold_out
from nnopt.runner.data.conforming import conformed, refuse_unknown_label
from nnopt.runner.data.loss_watch import LossTracer
from nnopt.runner.data.metrics import metric, metric_sums
from nnopt.runner.data.missing import refuse_harmful_points, refuse_harmful_rows
from nnopt.runner.data.splits import Split, placed
from nnopt.runner.errors import RunnerError
from nnopt.runner.problem import Problem
from nnopt.runner.settings import DTYPES, Settings
from nnopt.runner.world import World

# A split with more samples than the first is scored on a fixed sample of the second.
_LARGE_SPLIT, _SAMPLE = 20_000, 10_000

Block = Tensor | None
"""The indices of a step's training samples; None in a problem without data."""


class Task:
    def __init__(self, name: str, problem: Problem, settings: Settings, is_built_in: bool) -> None:
        self.name, self.problem, self.settings = name, problem, settings
        self.is_built_in = is_built_in
        device, self.world = settings.device, World(settings.device)
        self._error = problem.error
        # The problem's own model is trained, not a copy, since its loss may refer to it.
        self.model = problem.model.to(device, DTYPES.get(settings.dtype or ""))
        self.dtype = next(self.model.parameters()).dtype
        if isinstance(problem.loss, torch.nn.Module):
            problem.loss.to(device, self.dtype)
        self.train, self.validation, self.test = map(self._split, ("train", "validation", "test"))
        self._points = [placed(torch.as_tensor(points), device, self.dtype) for points in problem.points]
        self._unchecked = [split for split in (self.train, self.validation, self.test) if split is not None]
        self.check_data(only_if_quick=True)
        if settings.patience and self.validation is None:
            self.train, self.validation = self._held_out("--patience")
        if self.world.count > 1:  # a model that was built before the seed was set differs between the ranks
            self.scores()
            self.model.load_state_dict(self.world.first(self.model.state_dict))
        self.initial_scores = self.world.first(self.scores)  # this also gives lazy modules their weights
        self._initial_weights = copy.deepcopy(self.model.state_dict())
        self._own_points = self._share_of_points()

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """Put the model in evaluation mode, with a fixed seed.

        Gradients stay on, for a model that differentiates with respect to its inputs.
        """
        self.model.eval()
        try:
            with seeded(self.settings.seed, self.settings.device):
                yield
        finally:
            self.model.train()

    def _split(self, name: str) -> Split | None:
        if (source := getattr(self.problem, name)) is None:
            return None
        split = Split(name, source, self.settings.device, self.dtype)
        with self._evaluating():
            return conformed(split, self.problem)

    def check_data(self, only_if_quick: bool = False) -> None:
        """Raise if a NaN in the data reaches the loss. A large Dataset is read for that only once a loss is NaN."""
        with self._evaluating():
            refuse_harmful_points(self._points, self.problem)
            for split in list(self._unchecked):
                if split.is_in_memory or split.size <= _LARGE_SPLIT or not only_if_quick:
                    refuse_harmful_rows(split, self.problem, is_trained_on=split.name == "train")
                    self._unchecked.remove(split)

    def _points_loss(self, points: Sequence[Tensor]) -> Tensor:
        return _scalar(self.problem.loss(self.model, *(each.detach() for each in points)))

    def _share_of_points(self) -> list[Tensor]:
        """Return this rank's rows of each tensor if the mean of the ranks' losses is then the loss, or else all."""
        count = self.world.count
        if (
            count == 1
            or not self._points
            or any(not each.dim() or len(each) % count for each in self._points)
        ):
            return self._points
        shares = [[each[rank::count] for each in self._points] for rank in range(count)]
        try:
            mean = sum(self._points_loss(share).item() for share in shares) / count
        except (RuntimeError, IndexError):  # the loss needs its points whole
            return self._points
        is_same = math.isclose(
            mean, self.initial_scores["loss/train"], rel_tol=100 * torch.finfo(self.dtype).eps
        )
        return shares[self.world.index] if self.world.first(lambda: is_same) else self._points

    def is_given(self, field: str) -> bool:
        """Whether the user chose this field of the problem, by writing it into a problem of their own."""
        return not self.is_built_in and getattr(self.problem, field) != getattr(Problem, field)

    def with_defaults(self, defaults: Mapping[str, Any]) -> "Task":
        """Return this task with other values for those fields of its problem that the user did not choose."""
        task = copy.copy(self)
        changes = {field: value for field, value in defaults.items() if not self.is_given(field)}
        task.problem = replace(self.problem, **changes)
        return task

    @property
    def trial_size(self) -> int:
        """The number of training samples that `for_trials` leaves."""
        return self.size if self.validation is not None else self.size - self.size // HELD_OUT_PARTS

    def _held_out(self, needed_by: str) -> tuple[Split, Split]:
        """Return four fifths of the training data, and the other fifth."""
        if self.train is None:
            raise RunnerError(f"{needed_by} needs validation data, and this problem has only points")
        if self.size < HELD_OUT_PARTS:
            raise RunnerError(
                f"{needed_by} holds out a fifth of the training data, so it needs at least five samples"
            )
        # A sampler may have drawn a row several times, and all its copies go to one side.
        rows, row_of_sample = self.train.rows(torch.arange(self.size, device="cpu")).unique(
            return_inverse=True
        )
        is_held = torch.isin(row_of_sample, hold_out(len(rows))[1])
        return self.train.subset((~is_held).nonzero()[:, 0]), self.train.subset(is_held.nonzero()[:, 0])

    def for_trials(self) -> "Task":
        """Return this task with validation data in place of the test data."""
        if self.train is None:
            return self
        task = copy.copy(self)
        if self.validation is None:
            task.train, task.test = self._held_out("a sweep")
        else:
            task.test = self.validation
        task._error = None
        task.reset()
        task.initial_scores = task.world.first(task.scores)
        return task

    @property
    def size(self) -> int:
        return 1 if self.train is None else self.train.size

    def parameters(self) -> list[Tensor]:
        return [param for param in self.model.parameters() if param.requires_grad]

    def weights(self) -> dict[str, Any]:
        """Return the model's state dict, under the names that it has without ``torch.compile``."""
        return {name.replace("_orig_mod.", ""): value for name, value in self.model.state_dict().items()}

    def reset(self) -> None:
        self.model.load_state_dict(self._initial_weights)
        self.model.zero_grad()
        self.model.train()

    def blocks(self, epoch: int, batch_size: int) -> Sequence[Block]:
        if self.train is None:
            return [None] * self.problem.steps_per_epoch
        return epoch_blocks(self.size, batch_size, self.settings.order, self.settings.seed, epoch)

    def everything(self) -> Block:
        return None if self.train is None else torch.arange(self.size, device="cpu")

    def losses(self, block: Block) -> Iterator[Tensor]:
        """Yield the loss of each of this rank's chunks of a block.

        The ranks' mean of their sums is the block's loss.
        """
        if block is None or self.train is None:
            yield self._points_loss(self._own_points)
            return
        count, most = self.world.count, self.problem.chunk_size
        if count > 1 and len(block) >= 2 * count:  # every rank takes the whole of a smaller block
            own, total = block.tensor_split(count)[self.world.index], len(block) / count
        else:
            own, total = block, len(block)
        for chunk in [own] if len(own) <= most else blocks_of(own, most):
            *inputs, targets = self.train[chunk]
            loss = _scalar(self.problem.loss(self.model(*inputs), targets))
            yield loss if len(chunk) == total else loss * (len(chunk) / total)

    def scores(self) -> dict[str, float]:
        """Return the losses, and the accuracy or the error, by TensorBoard tag."""
        with self._evaluating():
            if self.train is None:
                scores = {"loss/train": self._points_loss(self._points).item()}
            else:
                scores = {"loss/train": self._score(self.train)["loss"]}
            for tag, split in (("validation", self.validation), ("test", self.test)):
                if split is not None:
                    scores |= {f"{name}/{tag}": value for name, value in self._score(split).items()}
            if self._error is not None:
                scores.pop("accuracy/test", None)
                scores["error/test"] = torch.as_tensor(
                    self._error(self.model), dtype=torch.float64, device="cpu"
                ).item()
        return scores

    def _score(self, split: Split) -> dict[str, float]:
        indices = torch.arange(split.size, device="cpu")
        if split.size > _LARGE_SPLIT:
            indices = torch.randperm(split.size, generator=torch.Generator().manual_seed(0), device="cpu")[
                :_SAMPLE
            ]
        sums: Counter[str] = Counter()
        for chunk in indices.split(self.problem.chunk_size):
            *inputs, targets = split[chunk]
            outputs = self.model(*inputs)
            with LossTracer() as tracer:
                try:
                    loss = _scalar(self.problem.loss(outputs, targets))
                except IndexError:
                    refuse_unknown_label(tracer, split.name)
                    raise
            sums.update({"loss": loss.item() * len(chunk), **metric_sums(outputs, targets, tracer)})
        return {"loss": sums["loss"] / len(indices), **metric(sums)}


def _scalar(loss: Any) -> Tensor:
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        got = f"a tensor of shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
        raise RunnerError(
            f"the problem's loss must return a tensor with one number, the mean; got {got}. "
            "For residuals r, return r.square().mean()"
        )
    return loss
