"""The state of one optimizer's training, and how it advances by one step."""

import copy
import math
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from nnopt import Status, frozen_statistics
from nnopt.core.joint_method import JointMethod
from nnopt.core.randomness import advanced, generator_states, restore_generators, seed_all
from nnopt.core.refusal import Refusal
from nnopt.runner.data.task import Block, Task
from nnopt.runner.training.optimizer_protocols import at_iterate, begin_training, calls_closure
from nnopt.runner.training.recipe import Recipe


@dataclass
class TrainingProgress:
    epoch: int = 0
    block: int = 0
    stage: int = 0
    stage_epoch: int = 0
    stage_share: float = 0.0
    """The epoch, and the share of the budget, at which this stage began."""
    steps: int = 0
    evaluations: int = 0
    samples: int = 0
    seconds: float = 0.0
    ended: bool = False
    """Whether the optimizer has found that it can do no more."""
    stopped: str = ""
    """Why training ended before the budget did."""
    message: str = ""
    started_at: float = field(default_factory=time.time)
    history: list[dict[str, float]] = field(default_factory=list)
    best_epoch: int | None = None
    """The epoch of the least validation loss, if the run has patience."""


@dataclass
class Budget:
    epochs: int | None
    seconds: float | None


class Trainer:
    def __init__(self, task: Task, stages: Sequence[Recipe], budget: Budget) -> None:
        self.task, self._stages, self.budget = task, stages, budget
        self.progress = TrainingProgress()
        self.best_weights: dict[str, Any] | None = None
        self._calls_closure = [True] * len(stages)

    @property
    def recipe(self) -> Recipe:
        return self._stages[self.progress.stage]

    def _start_stage(self) -> None:
        self._blocks: Sequence[Block] = ()
        self.optimizer, self.scheduler = self.recipe.build(self.task, self._stage_spent)
        begin_training(self.optimizer)

    def restart(self) -> None:
        self.task.reset()
        seed_all(self.task.settings.seed + self.task.world.index)
        self.progress, self.best_weights = TrainingProgress(), None
        self._start_stage()

    def warm_up(self) -> None:
        """Pay for what torch sets up on a first call, outside the clock. Call `restart` afterwards."""
        self.task.reset()
        for stage, recipe in enumerate(self._stages):
            self.progress = TrainingProgress(stage=stage)
            self._start_stage()
            if recipe.entry.is_users_own:
                block = self.task.blocks(0, recipe.batch_size)[0]
                self._calls_closure[stage] = calls_closure(self.optimizer, self._closure(block))
            self._advance()

    def spent(self) -> float:
        """Return the share of the budget that is used."""
        progress, budget = self.progress, self.budget
        epochs = progress.epoch + progress.block / self.recipe.steps_per_epoch
        return max(epochs / (budget.epochs or math.inf), progress.seconds / (budget.seconds or math.inf))

    def _stage_spent(self) -> float:
        """Return the share of this stage's budget that is used.

        Without a number of epochs, the stage shares what was left evenly with those after it.
        """
        progress = self.progress
        if self.recipe.epochs:
            epochs = progress.epoch - progress.stage_epoch + progress.block / self.recipe.steps_per_epoch
            return epochs / self.recipe.epochs
        return (
            (self.spent() - progress.stage_share)
            / (1 - progress.stage_share)
            * (len(self._stages) - progress.stage)
        )

    def step(self) -> None:
        progress = self.progress
        if (
            progress.stage < len(self._stages) - 1
            and not progress.block
            and (progress.ended or self._stage_spent() > 1 - 1e-9)
        ):
            with at_iterate(self.optimizer):
                weights = copy.deepcopy(self.task.model.state_dict())
            self.task.model.load_state_dict(weights)
            progress.stage_epoch, progress.stage_share = progress.epoch, self.spent()
            progress.stage, progress.ended = progress.stage + 1, False
            self._start_stage()
        self._advance()

    def _advance(self) -> None:
        progress, start = self.progress, time.perf_counter()
        if progress.block == 0 or not self._blocks:
            self._blocks = self.task.blocks(progress.epoch, self.recipe.batch_size)
        may_end = isinstance(self.optimizer, JointMethod) and self.recipe.batch_size == self.task.size
        generators = generator_states([self.task.settings.device]) if may_end else {}
        try:
            status = self._optimize(self._blocks[progress.block])
        except Refusal as refusal:
            progress.stopped, progress.message = "refused", str(refusal)
            return
        if status in ("diverged", Status.NON_FINITE):
            self.task.check_data()
        # On a minibatch, or with random numbers in the loss, "stalled" and the like speak only of that draw.
        progress.ended = may_end and status != Status.RUNNING
        if progress.ended:
            has_drawn = bool(advanced(generators, generator_states([self.task.settings.device])))
            progress.ended = not self.task.world.totals([has_drawn])[0]
        if status == "diverged" or (progress.ended and progress.stage == len(self._stages) - 1):
            progress.stopped = status
        progress.steps += 1
        progress.block += 1
        if progress.block == self.recipe.steps_per_epoch:
            progress.epoch, progress.block = progress.epoch + 1, 0
        if self.scheduler is not None:
            self.scheduler.step()
        world = self.task.world  # every rank must see the same clock
        progress.seconds += world.totals([time.perf_counter() - start])[0] / world.count

    def _optimize(self, block: Block) -> str:
        optimizer: Any = self.optimizer
        has_trials = isinstance(optimizer, JointMethod)
        with frozen_statistics(self.task.model) if has_trials else nullcontext():
            if self.recipe.snapshots and self.progress.block == 0:
                optimizer.snapshot(self._closure(self.task.everything()))
            if self._calls_closure[self.progress.stage]:
                loss = optimizer.step(self._closure(block))
            else:
                loss = self._closure(block)()
                optimizer.step()
        if loss is not None and not math.isfinite(loss):  # reading the loss also waits for an accelerator
            return "diverged"
        return str(optimizer.status if has_trials else Status.RUNNING)

    def _closure(self, block: Block) -> Callable[[], Any]:
        def closure() -> Tensor:
            self.progress.evaluations += 1
            self.progress.samples += 1 if block is None else len(block)
            self.optimizer.zero_grad()
            total: Any = None
            for loss in self.task.losses(block):
                loss.backward()
                total = loss.detach() if total is None else total + loss.detach()
            if self.task.world.count == 1 or isinstance(self.optimizer, JointMethod):
                return total
            with torch.no_grad():
                return self.task.world.average_gradients(self.task.parameters(), total)

        return torch.enable_grad()(closure) if self.recipe.entry.is_users_own else closure

    def record(self) -> dict[str, float]:
        """Score the model, and add the record to the history. A part of an epoch counts as the next."""
        progress = self.progress
        epoch = progress.epoch + bool(progress.block)
        with at_iterate(self.optimizer):
            scores = self.task.world.first(self.task.scores) if progress.steps else self.task.initial_scores
            if patience := self.task.settings.patience:
                self._note_validation(epoch, scores["loss/validation"], patience)
        if not math.isfinite(scores["loss/train"]):
            progress.stopped = "diverged"
        record = {
            "epoch": epoch,
            "seconds": progress.seconds,
            "passes": progress.samples / self.task.size,
            "lr": float(self.optimizer.param_groups[0]["lr"]),
            **({"optimizer/stage": progress.stage} if len(self._stages) > 1 else {}),
            **scores,
            **{f"optimizer/{name}": float(value) for name, value in self._stats().items()},
        }
        progress.history.append(record)
        return record

    def _note_validation(self, epoch: int, loss: float, patience: int) -> None:
        """Keep the best weights. A stage that runs out of patience hands over, and the last one stops."""
        progress = self.progress
        if progress.best_epoch is None or loss < progress.history[progress.best_epoch]["loss/validation"]:
            progress.best_epoch, self.best_weights = epoch, copy.deepcopy(self.task.weights())
        if epoch - max(progress.best_epoch, progress.stage_epoch) < patience or progress.block:
            return
        progress.ended = True
        if progress.stage == len(self._stages) - 1 and not progress.stopped:
            progress.stopped = "stopped_early"

    def _stats(self) -> dict[str, float]:
        if isinstance(self.optimizer, JointMethod):
            return self.optimizer.stats
        norms = [p.grad.to_dense().norm().item() for p in self.task.parameters() if p.grad is not None]
        return {"gradient_norm": math.hypot(*norms)} if norms else {}

    def state_dict(self) -> dict[str, Any]:
        return {
            "model": self.task.model.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "scheduler": self.scheduler and self.scheduler.state_dict(),
            "generators": self.task.world.gathered(generator_states([self.task.settings.device])),
            "progress": vars(self.progress),
            "best_weights": self.best_weights,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.progress = TrainingProgress(**state["progress"])
        self.best_weights = state["best_weights"]
        self._start_stage()
        self.task.model.load_state_dict(state["model"])
        self.optimizer.load_state_dict(state["optimizer"])
        if self.scheduler is not None:
            self.scheduler.load_state_dict(state["scheduler"])
        restore_generators(state["generators"][self.task.world.index])
