"""One run from start to result: the loop, with its logging, checkpoints and progress bar."""

import json
import math
import time
from contextlib import closing
from pathlib import Path
from typing import Any

from tqdm import tqdm

from nnopt.runner import storage
from nnopt.runner.board import Board
from nnopt.runner.interrupts import deferred_interrupts
from nnopt.runner.recipe import Recipe
from nnopt.runner.result import Result
from nnopt.runner.task import Task
from nnopt.runner.trainer import Budget, Trainer

_BLOWN_UP = 100  # a final loss of this many times the first is a divergence, although it is finite
_SAVING_SHARE = 0.05  # checkpoints are spaced out so as to take at most this share of the time


class Run:
    def __init__(self, task: Task, recipe: Recipe) -> None:
        self.task, self.recipe, self.name = task, recipe, recipe.name
        settings = task.settings
        given = {
            "problem": task.name,
            "optimizer": recipe.name,
            "seed": settings.seed,
            "order": settings.order,
            "device": settings.device,
            "dtype": str(task.dtype).removeprefix("torch."),
            "parameters": sum(param.numel() for param in task.parameters()),
            "batch_size": recipe.batch_size,
            "schedule": recipe.schedule,
            **{f"schedule.{name}": value for name, value in recipe.schedule_options.items()},
            **({"snapshots": True} if recipe.snapshots else {}),
            **recipe.options,
        }
        self.identity: dict[str, Any] = json.loads(json.dumps(given, default=repr))
        """What must be the same for a checkpoint to belong to this run."""

    def folder_in(self, parent: Path) -> Path:
        return parent / storage.slug(self.name)

    def _budget(self, checkpoint: dict[str, Any] | None) -> Budget:
        settings = self.task.settings
        if settings.epochs or settings.seconds:
            return Budget(settings.epochs, settings.seconds)
        return Budget(**checkpoint["budget"]) if checkpoint else Budget(self.task.problem.epochs, None)

    def mismatch(self, checkpoint: dict[str, Any]) -> str:
        """How a checkpoint differs from this run, or "" if it can be resumed."""
        saved, wanted = dict(checkpoint["identity"]), dict(self.identity)
        if self.recipe.schedule == "cosine":  # other runs can be given a longer budget
            saved |= checkpoint["budget"]
            wanted |= vars(self._budget(checkpoint))
        differences = [
            f"{key} was {saved.get(key)} and is now {wanted.get(key)}"
            for key in saved | wanted
            if saved.get(key) != wanted.get(key)
        ]
        then, now = checkpoint["progress"]["history"][0]["loss/train"], self.task.initial_scores["loss/train"]
        if not differences and math.isfinite(then) and not math.isclose(then, now, rel_tol=1e-5):
            differences.append(
                f"the model, data or loss changed (the first loss was {then:g} and is now {now:g})"
            )
        return "; ".join(differences)

    def execute(self, parent: Path) -> Result:
        folder = self.folder_in(parent)
        checkpoint = storage.load_checkpoint(folder)
        trainer = Trainer(self.task, self.recipe, self._budget(checkpoint))
        trainer.warm_up()
        trainer.restart()
        if checkpoint:
            trainer.load_state_dict(checkpoint)
        else:
            trainer.record()
            self._save(trainer, folder)
        progress = trainer.progress
        with closing(Board(folder, self.identity, progress.history, progress.started_at)) as board:
            self._loop(trainer, folder, board)
            if progress.block:  # after the last checkpoint, so that a longer run can complete this epoch
                board.add(trainer.record())
        with trainer.at_iterate():
            storage.save(folder / "weights.pt", self.task.model.state_dict())
        result = self._result(trainer, folder)
        result.save()
        return result

    def _loop(self, trainer: Trainer, folder: Path, board: Board) -> None:
        progress, every = trainer.progress, self.task.settings.checkpoint_seconds
        layout = "{desc:<17}{percentage:3.0f}%|{bar:30}| {elapsed}<{remaining}{postfix}"
        bar = tqdm(
            desc=self.name,
            total=1.0,
            initial=min(trainer.spent(), 1),
            bar_format=layout,
            disable=None,
            leave=False,
        )
        with deferred_interrupts() as interrupted, bar:
            due = time.perf_counter() + every
            while not (progress.stopped or trainer.spent() >= 1 or interrupted.is_set()):
                trainer.step()
                if progress.block == 0 and not progress.message:
                    record = trainer.record()
                    board.add(record)
                    bar.set_postfix_str(f"epoch {progress.epoch}, loss {record['loss/train']:.3e}", False)
                bar.update(min(trainer.spent(), 1) - bar.n)
                if (now := time.perf_counter()) >= due:
                    self._save(trainer, folder)
                    due = now + (every and max(every, (time.perf_counter() - now) / _SAVING_SHARE))
            self._save(trainer, folder)

    def _save(self, trainer: Trainer, folder: Path) -> None:
        content = {"identity": self.identity, "budget": vars(trainer.budget), **trainer.state_dict()}
        storage.save_checkpoint(folder, content)

    def _result(self, trainer: Trainer, folder: Path) -> Result:
        progress = trainer.progress
        first, last = progress.history[0], progress.history[-1]
        blown_up = last["loss/train"] > _BLOWN_UP * abs(first["loss/train"]) > 0
        return Result(
            problem=self.task.name,
            optimizer=self.name,
            status="diverged" if blown_up else progress.stopped or "finished",
            message=progress.message,
            train_loss=last["loss/train"],
            test_loss=last.get("loss/test"),
            test_accuracy=last.get("accuracy/test"),
            test_error=last.get("error/test"),
            epochs=int(last["epoch"]),
            steps=progress.steps,
            gradient_evaluations=progress.evaluations,
            passes=last["passes"],
            seconds=progress.seconds,
            settings=self.identity,
            history=progress.history,
            folder=folder,
        )
