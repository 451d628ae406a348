"""The state of one optimizer's training, and how it advances by one step."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from nnopt import Status, frozen_statistics
from nnopt.core.closure_method import ClosureMethod
from nnopt.core.randomness import generator_states, restore_generators, seed_all
from nnopt.core.refusal import Refusal
from nnopt.runner.recipe import Recipe
from nnopt.runner.task import Block, Task


@dataclass
class Progress:
    epoch: int = 0
    block: int = 0
    steps: int = 0
    evaluations: int = 0
    samples: int = 0
    seconds: float = 0.0
    stopped: str = ""
    """Why training ended before the budget did."""
    message: str = ""
    started_at: float = field(default_factory=time.time)
    history: list[dict[str, float]] = field(default_factory=list)


@dataclass
class Budget:
    epochs: int | None
    seconds: float | None


class Trainer:
    def __init__(self, task: Task, recipe: Recipe, budget: Budget) -> None:
        self.task, self.recipe, self.budget = task, recipe, budget
        self.restart()

    def restart(self) -> None:
        self.task.reset()
        seed_all(self.task.settings.seed)
        self.progress = Progress()
        self._blocks: Sequence[Block] = ()
        self.optimizer, self.scheduler = self.recipe.build(self.task, self.spent)

    def warm_up(self) -> None:
        """Pay for what torch sets up on a first call, outside the clock. Call `restart` afterwards."""
        self.step()

    def spent(self) -> float:
        """The share of the budget that is used."""
        progress, budget = self.progress, self.budget
        epochs = progress.epoch + progress.block / self.recipe.steps_per_epoch
        return max(epochs / (budget.epochs or math.inf), progress.seconds / (budget.seconds or math.inf))

    def step(self) -> None:
        progress, start = self.progress, time.perf_counter()
        if progress.block == 0 or not self._blocks:
            self._blocks = self.task.blocks(progress.epoch, self.recipe.batch_size)
        try:
            status = self._optimize(self._blocks[progress.block])
        except Refusal as refusal:
            progress.stopped, progress.message = "refused", str(refusal)
            return
        # On a minibatch, "converged" and the like speak only of that batch.
        if status == "diverged" or (status != Status.RUNNING and self.recipe.batch_size == self.task.size):
            progress.stopped = status
        progress.steps += 1
        progress.block += 1
        if progress.block == self.recipe.steps_per_epoch:
            progress.epoch, progress.block = progress.epoch + 1, 0
        if self.scheduler is not None:
            self.scheduler.step()
        progress.seconds += time.perf_counter() - start

    def _optimize(self, block: Block) -> str:
        optimizer: Any = self.optimizer
        has_trials = isinstance(optimizer, ClosureMethod)
        with frozen_statistics(self.task.model) if has_trials else nullcontext():
            if self.recipe.snapshots and self.progress.block == 0:
                optimizer.snapshot(self._closure(self.task.everything()))
            loss = optimizer.step(self._closure(block))
        if not math.isfinite(loss):  # reading the loss also waits for an accelerator
            return "diverged"
        return str(getattr(optimizer, "status", Status.RUNNING))

    def _closure(self, block: Block) -> Callable[[], Any]:
        def closure() -> Tensor:
            self.progress.evaluations += 1
            self.progress.samples += 1 if block is None else len(block)
            self.optimizer.zero_grad()
            total: Any = None
            for loss in self.task.losses(block):
                loss.backward()
                total = loss.detach() if total is None else total + loss.detach()
            return total

        return closure

    def at_iterate(self) -> AbstractContextManager[None]:
        """Nesterov's parameters are ahead of the point to report."""
        return getattr(self.optimizer, "at_iterate", nullcontext)()

    def record(self) -> dict[str, float]:
        """Score the model, and add the record to the history. A part of an epoch counts as the next."""
        progress = self.progress
        with self.at_iterate():
            scores = self.task.scores() if progress.steps else self.task.initial_scores
        if not math.isfinite(scores["loss/train"]):
            progress.stopped = "diverged"
        record = {
            "epoch": progress.epoch + bool(progress.block),
            "seconds": progress.seconds,
            "passes": progress.samples / self.task.size,
            "lr": float(self.optimizer.param_groups[0]["lr"]),
            **scores,
            **{f"optimizer/{name}": float(value) for name, value in self._stats().items()},
        }
        progress.history.append(record)
        return record

    def _stats(self) -> dict[str, float]:
        if hasattr(self.optimizer, "stats"):
            return self.optimizer.stats
        norms = [p.grad.to_dense().norm().item() for p in self.task.parameters() if p.grad is not None]
        return {"gradient_norm": math.hypot(*norms)} if norms else {}

    def state_dict(self) -> dict[str, Any]:
        return {
            "model": self.task.model.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "scheduler": self.scheduler and self.scheduler.state_dict(),
            "generators": generator_states([self.task.settings.device]),
            "progress": vars(self.progress),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.progress, self._blocks = Progress(**state["progress"]), ()
        self.task.model.load_state_dict(state["model"])
        self.optimizer.load_state_dict(state["optimizer"])
        if self.scheduler is not None:
            self.scheduler.load_state_dict(state["scheduler"])
        restore_generators(state["generators"])
