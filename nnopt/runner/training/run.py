"""One run from start to result: the loop, with its logging, checkpoints and progress bar."""

import json
import math
import time
import traceback
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from tqdm import tqdm

from nnopt.runner import storage
from nnopt.runner.data.task import Task
from nnopt.runner.errors import RunnerError
from nnopt.runner.problems.tabular.problem import TableProblem
from nnopt.runner.result import Result
from nnopt.runner.threads import step_work, thread_count, torch_threads
from nnopt.runner.training.board import EventWriter
from nnopt.runner.training.interrupts import deferred_interrupts
from nnopt.runner.training.optimizer_protocols import at_iterate
from nnopt.runner.training.recipe import Recipe
from nnopt.runner.training.trainer import Budget, Trainer, TrainingProgress

# A final loss of this many times the first is a divergence, although it is finite.
_DIVERGENCE_FACTOR = 100
# Checkpoints are spaced out so as to take at most this share of the time.
_SAVING_SHARE = 0.05

Limits = tuple[int | None, float | None]
"""The epochs and the seconds that were asked for."""

Identity = dict[str, Any]


class Run:
    """One optimizer on one task.

    Args:
        names: what its identity says of the optimizer.
        label: names its folder.
        rates: those of the sweep that chose its stepsize.
    """

    def __init__(
        self,
        task: Task,
        names: Mapping[str, str],
        stages: Sequence[Recipe],
        label: str,
        rates: Sequence[float] = (),
        is_trial: bool = False,
    ) -> None:
        self.task, self.name, self._stages, self._label = task, names["optimizer"], stages, label
        settings, self._is_trial = task.settings, is_trial
        given = {
            "problem": task.name,
            **names,
            "seed": settings.seed,
            "order": settings.order,
            "device": settings.device.partition(":")[0],
            "dtype": str(task.dtype).removeprefix("torch."),
            "parameters": sum(param.numel() for param in task.parameters()),
            **({"ranks": task.world.count} if task.world.count > 1 else {}),
            **({"sweep": rates} if rates else {}),
            **({"patience": settings.patience} if settings.patience else {}),
        }
        for number, recipe in enumerate(stages):
            given |= {
                (f"stage{number}." if number else "") + key: value
                for key, value in recipe.described().items()
            }
        self.identity: Identity = json.loads(json.dumps(given, default=repr))
        """What must be the same for a checkpoint to belong to this run."""

    def folder_in(self, parent: Path) -> Path:
        return parent / storage.slug(self._label)

    def _budget(self, limits: Limits) -> Budget:
        epochs = self.task.problem.epochs + sum(recipe.epochs or 0 for recipe in self._stages)
        return Budget(*limits) if any(limits) else Budget(epochs, None)

    def mismatch(self, checkpoint: dict[str, Any], limits: Limits) -> str:
        """Return how a checkpoint differs from this run, or "" if it can be resumed."""
        saved, wanted = dict(checkpoint["identity"]), dict(self.identity)
        budget, progress = self._budget(limits), checkpoint["progress"]
        shares_budget = any(not recipe.epochs for recipe in self._stages[:-1])
        is_fixed = self._is_trial or shares_budget or self._stages[-1].schedule == "cosine"
        is_past = progress["epoch"] > (budget.epochs or math.inf) or progress["seconds"] > (
            budget.seconds or math.inf
        )
        if is_fixed or is_past:  # other runs can be given a longer budget
            saved, wanted = saved | checkpoint["budget"], wanted | vars(budget)
        differences = [
            f"{key} was {saved.get(key)} and is now {wanted.get(key)}"
            for key in saved | wanted
            if saved.get(key) != wanted.get(key)
        ]
        then, now = progress["history"][0]["loss/train"], self.task.initial_scores["loss/train"]
        if not differences and math.isfinite(then) and not math.isclose(then, now, rel_tol=1e-5):
            differences.append(
                f"the model, data or loss changed (the first loss was {then:g} and is now {now:g})"
            )
        return "; ".join(differences)

    def execute(self, parent: Path, limits: Limits, catches_errors: bool) -> Result:
        """Train, and return the result. With ``catches_errors``, an exception in training gives the status "failed"."""
        folder, world = self.folder_in(parent), self.task.world
        checkpoint = world.first(lambda: storage.load_checkpoint(folder))
        if checkpoint and (how := self.mismatch(checkpoint, limits)):
            raise RunnerError(f"cannot resume {folder}: {how}. Leave out --resume to start a new run")
        trainer = Trainer(self.task, self._stages, self._budget(limits))
        try:
            with torch_threads(self._threads()):
                self._train(trainer, folder, checkpoint)
        except Exception as error:
            # One rank cannot go on alone, while the others wait for it in a step.
            if not catches_errors or isinstance(error, RunnerError) or world.count > 1:
                raise
            self._note_failure(trainer.progress, error, folder)
        result = self._result(trainer, folder)
        world.first(result.save)
        return result

    def _threads(self) -> int | None:
        work = max(step_work(self.task, stage.batch_size, stage.entry) for stage in self._stages)
        return thread_count(self.task.settings, work)

    def _note_failure(self, progress: TrainingProgress, error: Exception, folder: Path) -> None:
        """Record the exception. The checkpoint stays at the last whole step, so that ``--resume`` tries again."""
        progress.stopped, progress.message = "failed", f"{type(error).__name__}: {error}"
        if not progress.history:  # it failed in the warm-up, which does not count
            progress.steps, progress.evaluations, progress.seconds = 0, 0, 0.0
            progress.history.append({"epoch": 0, "seconds": 0.0, "passes": 0.0, **self.task.initial_scores})
        text = "".join(traceback.format_exception(error))
        storage.write_atomically(folder / storage.TRACEBACK, text.encode(errors="replace"))

    def _train(self, trainer: Trainer, folder: Path, checkpoint: dict[str, Any] | None) -> None:
        world = self.task.world
        trainer.warm_up()
        trainer.restart()
        if checkpoint:
            trainer.load_state_dict(checkpoint)
        else:
            trainer.record()
            self._save(trainer, folder)
        progress = trainer.progress
        events = EventWriter(folder, not self._is_trial)
        world.first(lambda: events.open(self.identity, progress.history, progress.started_at))
        self._loop(trainer, folder, events)
        if progress.block:  # after the last checkpoint, so that a longer run can complete this epoch
            world.first(partial(events.add, trainer.record()))
        world.first(partial(events.end, progress.history[-1]))
        with at_iterate(trainer.optimizer):
            world.first(partial(self._save_weights, trainer, folder))

    def _save_weights(self, trainer: Trainer, folder: Path) -> None:
        storage.save(folder / storage.WEIGHTS, self.task.weights())
        if trainer.best_weights is not None:
            storage.save(folder / storage.BEST_WEIGHTS, trainer.best_weights)
        if isinstance(self.task.problem, TableProblem):
            self.task.problem.save_encoding(folder)
        (folder / storage.TRACEBACK).unlink(missing_ok=True)

    def _loop(self, trainer: Trainer, folder: Path, events: EventWriter) -> None:
        progress, every, world = trainer.progress, self.task.settings.checkpoint_seconds, self.task.world
        layout = "{desc:<19}{percentage:3.0f}%|{bar:30}| {elapsed}<{remaining}{postfix}"
        hidden = True if world.index else None  # None shows it on a terminal only
        bar = tqdm(
            desc=self._label,
            total=1.0,
            initial=min(trainer.spent(), 1),
            bar_format=layout,
            disable=hidden,
            leave=False,
        )
        with deferred_interrupts() as interrupted, bar:
            due = time.perf_counter() + every
            while not (progress.stopped or trainer.spent() >= 1):
                trainer.step()
                if progress.block == 0 and not progress.message:
                    record = trainer.record()
                    world.first(partial(events.add, record))
                    bar.set_postfix_str(f"epoch {progress.epoch}, loss {record['loss/train']:.3e}", False)
                bar.update(min(trainer.spent(), 1) - bar.n)
                is_due, must_stop = world.totals([(now := time.perf_counter()) >= due, interrupted.is_set()])
                if must_stop:
                    interrupted.set()
                    break
                if is_due:
                    self._save(trainer, folder)
                    due = now + (every and max(every, (time.perf_counter() - now) / _SAVING_SHARE))
            self._save(trainer, folder)

    def _save(self, trainer: Trainer, folder: Path) -> None:
        content = {"identity": self.identity, "budget": vars(trainer.budget), **trainer.state_dict()}
        self.task.world.first(lambda: storage.save_checkpoint(folder, content))

    def _result(self, trainer: Trainer, folder: Path) -> Result:
        progress = trainer.progress
        first, last = progress.history[0], progress.history[-1]
        reported = last if progress.best_epoch is None else progress.history[progress.best_epoch]
        has_diverged = (
            progress.stopped != "failed"
            and last["loss/train"] > _DIVERGENCE_FACTOR * abs(first["loss/train"]) > 0
        )
        missed = f"the run ended before its stage {self._stages[-1].name} began"
        return Result(
            problem=self.task.name,
            optimizer=self.name,
            status="diverged" if has_diverged else progress.stopped or "finished",
            message=progress.message or (missed if progress.stage < len(self._stages) - 1 else ""),
            train_loss=last["loss/train"],
            test_loss=reported.get("loss/test"),
            test_accuracy=reported.get("accuracy/test"),
            test_error=reported.get("error/test"),
            epochs=int(last["epoch"]),
            steps=progress.steps,
            gradient_evaluations=progress.evaluations,
            passes=last["passes"],
            seconds=progress.seconds,
            settings=self.identity,
            history=progress.history,
            folder=folder,
            validation_loss=reported.get("loss/validation"),
            best_epoch=progress.best_epoch,
            time_limit=trainer.budget.seconds,
        )
