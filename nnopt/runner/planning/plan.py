"""The runs of one command, and the folder that they go in.

A new command takes what the user did not give from today's defaults. A resumed one takes it from the earlier
command instead. So each earlier folder gets a plan of its own, which its checkpoints accept or refuse. Of the
folders that accept, the one with the fewest departures from today's defaults is resumed, and of those the newest.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from nnopt.core.randomness import seed_all
from nnopt.runner import storage
from nnopt.runner.data.task import Task
from nnopt.runner.errors import RunnerError, choose
from nnopt.runner.locking import locked
from nnopt.runner.optimizers import OPTIMIZERS
from nnopt.runner.planning.contenders import Contender, Optimizers, contenders_of
from nnopt.runner.planning.options import check_option_keys, make_stages, missed_options, unneeded_flags
from nnopt.runner.planning.resuming import EarlierCommand, read_record, write_record
from nnopt.runner.planning.sweep import Sweep
from nnopt.runner.problems import Source, is_built_in, load_problem
from nnopt.runner.problems.tabular.columns import COLUMN_RULES
from nnopt.runner.problems.tabular.problem import TableProblem
from nnopt.runner.reports.printing import escaping_output, tell
from nnopt.runner.settings import Settings
from nnopt.runner.threads import batch_work, thread_count, torch_threads
from nnopt.runner.training.run import Limits, Run


class Plan:
    """The runs of a command, which take each optimizer on each task. There is a task for each seed."""

    def __init__(
        self, tasks: Sequence[Task], contenders: Sequence[Contender], earlier: EarlierCommand | None = None
    ) -> None:
        self.tasks, self.contenders = tasks, contenders
        self.names = [contender.label for contender in contenders]
        task = tasks[0]
        stages = [stage for contender in contenders for stage in contender.stages]
        check_option_keys(task.settings.options, stages)
        known = dict.fromkeys([*OPTIMIZERS, *(name for stage in stages for name in stage.aliases)])
        for name in task.problem.options:
            if "." not in name:
                choose("optimizer in the problem's options:", name, known)
        self._started = {each: earlier.started(each, task) if earlier else None for each in contenders}
        self._unneeded = unneeded_flags(self._started, task)
        self.missed_options = missed_options(self._started, task)
        self.sweeps = {
            each.label: Sweep(each, task, self._unneeded, self._started[each]) for each in contenders
        }
        if task.settings.sweep and not any(sweep.rates for sweep in self.sweeps.values()):
            raise RunnerError(
                "--sweep tunes first-order methods whose lr is not fixed with @, and there is none here; "
                "the others find their own scale"
            )
        self._runs = {each.label: self.runs_of(each) for each in contenders}

    def runs_of(self, contender: Contender, rate: float | None = None) -> list[Run]:
        runs = []
        for task in self.tasks:
            suffix = "" if len(self.tasks) == 1 else f"-seed{task.settings.seed}"
            stages = make_stages(contender, task, self._unneeded, rate, self._started[contender])
            rates = self.sweeps[contender.label].rates
            runs.append(Run(task, contender.names, stages, contender.folder + suffix, rates))
        return runs

    def record(self) -> dict[str, Any]:
        """Return the content of ``command.json``, by which also the runs that have not begun keep their options."""
        task = self.tasks[0]
        return {
            "optimizers": sorted(self.names),
            "seeds": task.settings.seeds,
            "sweep": task.settings.sweep,
            "order": task.settings.order,
            "steps_per_epoch": task.problem.steps_per_epoch,
            "column_rules": _column_rules(task),
            "runs": {name: runs[0].identity for name, runs in self._runs.items()},
        }

    def mismatch(self, earlier: EarlierCommand, limits: Limits) -> str:
        """Return the first checkpoint that differs from its run and how, or "" if all can be resumed."""
        for name, sweep in self.sweeps.items():
            if how := sweep.mismatch():
                return f"{earlier.folder}: {how}"
            for run in sweep.runs or self._runs[name]:
                folder = run.folder_in(earlier.folder)
                if folder in earlier.checkpoints and (
                    how := run.mismatch(earlier.checkpoints[folder], limits)
                ):
                    return f"{folder / storage.CHECKPOINT}: {how}"
        return ""

    def departures(self, other: "Plan") -> list[str]:
        """Return this plan's options wherever they differ from the other's."""
        found = []
        if set(self.names) != set(other.names):
            found.append(f"optimizers={','.join(self.names)}")
        for name in self.names:
            if name not in other.names:
                continue
            own, others = self._runs[name][0].identity, other._runs[name][0].identity
            for key in own | others:
                is_swept = key == "lr" and "sweep" in own
                if own.get(key) != others.get(key) and not is_swept:
                    found.append(f"{name}.{key}={own.get(key, 'unset')}")
        return found


@dataclass
class Placement:
    plan: Plan
    folder: Path
    limits: Limits
    departures: Sequence[str] = ()
    """The options that come from an earlier command and are not today's defaults."""


class Command:
    """What the user asked for. ``given`` names the settings that were not left to their defaults."""

    def __init__(
        self, source: Source, optimizers: Optimizers | None, settings: Settings, given: Collection[str]
    ) -> None:
        self._source, self._settings, self._given = source, settings, given
        self._tasks = self._tasks_with(settings)
        self._task = task = self._tasks[0]
        self._are_names_given = optimizers is not None or task.is_given("optimizers")
        if optimizers is None:
            optimizers = task.problem.optimizers or _suited(task)
        self._contenders = {each.label: each for each in contenders_of(optimizers, task)}
        self._limits = (settings.epochs, settings.seconds)
        self._out = Path(settings.out).expanduser()

    def place(self, locks: ExitStack) -> Placement:
        """Choose the folder, lock it until ``locks`` closes, and record the command in it. Every rank calls this."""
        world = self._task.world
        placement = self._resumed() if self._settings.resume else None
        if placement is None:
            plan = self._new_plan
            if self._settings.resume:
                self._tell(f"{self._out} has no checkpoint of this command, so it starts from the beginning")
            folder = world.first(partial(storage.new_folder, self._out, self._task.name))
            placement = Placement(plan, folder, self._limits)
        world.first(lambda: locks.enter_context(locked(placement.folder)))
        if isinstance(problem := placement.plan.tasks[0].problem, TableProblem) and world.index == 0:
            with escaping_output():
                print(*problem.notes, "", sep="\n", flush=True)
        if placement.departures:
            options = ", ".join(placement.departures)
            self._tell(f"{placement.folder} goes on with the options that it was started with: {options}")
        for sentence in placement.plan.missed_options:
            self._tell(sentence)
        world.first(partial(write_record, placement.folder, placement.plan.record(), placement.limits))
        return placement

    @cached_property
    def _new_plan(self) -> Plan:
        return Plan(self._tasks, list(self._contenders.values()))

    def _resumed(self) -> Placement | None:
        bad_option = None
        try:
            new_plan = self._new_plan
        except RunnerError as error:  # the option may still suit the earlier defaults
            new_plan, bad_option = None, error
        best, refusals = None, []
        for earlier in self._earlier_commands():
            limits = self._limits if any(self._limits) else earlier.record["limits"]
            try:
                plan = self._plan_for(earlier)
            except RunnerError as error:
                refusals.append(f"{earlier.folder}: {error}")
                continue
            if how := plan.mismatch(earlier, limits):
                refusals.append(how)
                continue
            departures = plan.departures(new_plan) if new_plan else []
            if best is None or len(departures) < len(best.departures):
                best = Placement(plan, earlier.folder, limits, departures)
            if not departures:
                break
        if best is None and bad_option:
            raise bad_option
        if best is None and refusals:
            raise RunnerError(
                f"cannot resume {refusals[0]}. Repeat that run's options, or leave out --resume to start a new run"
            )
        return best

    def _earlier_commands(self) -> Iterator[EarlierCommand]:
        """Yield the earlier commands that may be this command, newest first."""
        world = self._task.world
        for folder in world.first(partial(storage.earlier_folders, self._out, self._task.name)).values():
            record = world.first(partial(read_record, folder))
            if record and self._may_be(record):
                yield world.first(partial(EarlierCommand.read, folder, record))

    def _may_be(self, record: dict[str, Any]) -> bool:
        if (record.get("seeds"), record.get("sweep")) != (self._settings.seeds, self._settings.sweep):
            return False
        if record["optimizers"] == sorted(self._contenders):
            return True
        is_comparison = len(record["optimizers"]) > 1
        return is_comparison and not self._are_names_given

    def _plan_for(self, earlier: EarlierCommand) -> Plan:
        tasks, task = self._tasks, self._task
        kept = {key: value for key, value in earlier.settings().items() if key not in self._given}
        if not task.is_built_in or kept.get("dtype") == str(task.dtype).removeprefix("torch."):
            kept.pop("dtype", None)  # the dtype of the user's own model counts as given
        settings, rules = replace(self._settings, **kept), earlier.record["column_rules"]
        has_other_rules = isinstance(task.problem, TableProblem) and rules != COLUMN_RULES
        if settings != self._settings or has_other_rules:
            tasks = self._tasks_with(settings, rules)
        tasks = [each.with_defaults(earlier.problem_defaults()) for each in tasks]
        recorded = [*earlier.record.get("runs", earlier.record["optimizers"])]
        contenders = [each for label, each in self._contenders.items() if label in recorded]
        if others := [label for label in recorded if label not in self._contenders]:
            contenders += contenders_of(others, task)
        return Plan(tasks, contenders, earlier)

    def _tasks_with(self, settings: Settings, column_rules: int = COLUMN_RULES) -> list[Task]:
        tasks = []
        for seed in range(settings.seed, settings.seed + settings.seeds):
            own = replace(settings, seed=seed)
            seed_all(seed)
            name, problem = load_problem(self._source, own, column_rules)
            with torch_threads(thread_count(own, batch_work(problem))):
                tasks.append(Task(name, problem, own, is_built_in(self._source, own)))
        return tasks

    def _tell(self, message: str) -> None:
        if self._task.world.index == 0:
            tell(message)


def _column_rules(task: Task) -> int:
    return task.problem.column_rules if isinstance(task.problem, TableProblem) else COLUMN_RULES


def _suited(task: Task) -> list[str]:
    parameters = sum(param.numel() for param in task.parameters())
    return [name for name, entry in OPTIMIZERS.items() if entry.suits(parameters, task.size)]
