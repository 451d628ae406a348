"""The rows of a comparison. Each is a name that the runner knows, or the user's own class or function."""

import importlib
import inspect
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import torch
from torch.optim import Optimizer

from nnopt import StochasticLBFGS
from nnopt.core.joint_method import JointMethod
from nnopt.runner.data.task import Task
from nnopt.runner.errors import RunnerError, choose
from nnopt.runner.optimizers import OPTIMIZERS, Entry
from nnopt.runner.planning.names import parse_stages, split_names, without_spaces
from nnopt.runner.problems.user import load_function
from nnopt.runner.storage import slug

Make = Callable[..., Optimizer]
Definition = str | Make
Optimizers = Definition | Sequence[Definition] | Mapping[str, Definition]

# A folder's name is cut to this many characters, which leaves room for a sweep's rate or a seed.
_LONGEST_FOLDER = 60
_COMMANDS_OWN_FILES = ("command.json", "loss.png")
# An optimizer class that has no default lr gets this one.
_LR_IF_REQUIRED = 1e-3


@dataclass(frozen=True)
class Stage:
    """One optimizer in a run that may chain several, as "adam:20" in "adam:20+lm"."""

    name: str
    entry: Entry
    epochs: int | None
    options: Mapping[str, Any]
    """The options that follow an "@" in the stage's name."""
    aliases: Sequence[str]
    """The names by which options can be addressed to the stage: its own, and the row's."""


@dataclass(frozen=True, eq=False)
class Contender:
    """One row of a comparison: an optimizer, or several in stages."""

    label: str
    definition: str
    """The optimizer as it was typed, or the name of its function."""
    stages: Sequence[Stage]
    folder: str

    @property
    def names(self) -> dict[str, str]:
        """The entries that name this optimizer in the identity of its runs."""
        definition = {} if self.definition == self.label else {"definition": self.definition}
        built = "; ".join(stage.entry.built for stage in self.stages if stage.entry.built)
        return {"optimizer": self.label, **definition, **({"built": built} if built else {})}


def contenders_of(optimizers: Optimizers, task: Task) -> list[Contender]:
    definitions = _labelled(optimizers)
    if not definitions:
        raise RunnerError(f"no optimizer was named. Choose from: {', '.join(OPTIMIZERS)}")
    folders = _folders(list(definitions))
    return [_contender(label, definition, folders[label], task) for label, definition in definitions.items()]


def _labelled(optimizers: Optimizers) -> dict[str, Definition]:
    if isinstance(optimizers, Mapping):
        return {str(label): definition for label, definition in optimizers.items()}
    if isinstance(optimizers, str):
        optimizers = split_names(optimizers)
    elif not isinstance(optimizers, Iterable):
        optimizers = [optimizers]
    labelled: dict[str, Definition] = {}
    for definition in optimizers:
        label = without_spaces(definition) if isinstance(definition, str) else _name_of(definition)
        if not isinstance(definition, str) and labelled.get(label, definition) is not definition:
            raise RunnerError(
                f'two optimizers are named {label}; name them, as in {{"a": first, "b": second}}'
            )
        if label:
            labelled[label] = definition
    return labelled


def _name_of(make: Any) -> str:
    name = getattr(getattr(make, "func", make), "__name__", type(make).__name__)  # a partial has a func
    return slug(name)


def _folders(labels: Sequence[str]) -> dict[str, str]:
    """Return each label's folder name. Labels that would share one, even by letter case alone, get a checksum."""
    slugs = {label: slug(label)[:_LONGEST_FOLDER] for label in labels}
    counts = Counter(name.casefold() for name in [*slugs.values(), *_COMMANDS_OWN_FILES])
    return {
        label: name if counts[name.casefold()] == 1 else f"{name}-{zlib.crc32(label.encode()):08x}"
        for label, name in slugs.items()
    }


def _contender(label: str, definition: Definition, folder: str, task: Task) -> Contender:
    if not isinstance(definition, str):
        stage = Stage(label, _own_entry(label, definition, task), None, {}, [label])
        return Contender(label, _name_of(definition), [stage], folder)
    stages = [
        Stage(name, _entry(name, task), epochs, options, [*dict.fromkeys([name, label])])
        for name, epochs, options in parse_stages(without_spaces(definition))
    ]
    return Contender(label, without_spaces(definition), stages, folder)


def _entry(name: str, task: Task) -> Entry:
    if ".py:" in name or name.endswith(".py"):
        return _own_entry(name, load_function(name)[1], task)
    if "." in name:
        return _own_entry(name, _imported(name), task)
    return OPTIMIZERS[choose("optimizer", name, OPTIMIZERS)]


def _imported(name: str) -> Any:
    module_name, _, attribute = name.rpartition(".")
    try:
        module = importlib.import_module(module_name)
    except (ImportError, ValueError, TypeError) as error:
        raise RunnerError(
            f"cannot import the optimizer {name}: {error}. Install its package, or name it as file.py:function"
        ) from error
    if not hasattr(module, attribute):
        classes = [key for key, value in vars(module).items() if _is_class_of(value, Optimizer)]
        choose(f"optimizer in {module_name}:", attribute, classes)
    return getattr(module, attribute)


def _is_class_of(value: Any, bases: Any) -> bool:
    return isinstance(value, type) and issubclass(value, bases)


def _described(optimizer: Optimizer) -> str:
    plain = Real | str | tuple
    options = [
        {key: group[key] for key in optimizer.defaults if isinstance(group[key], plain)}
        for group in optimizer.param_groups
    ]
    return f"{type(optimizer).__name__}{options}"


def _own_entry(name: str, make: Any, task: Task) -> Entry:
    """Return the entry for a user's optimizer.

    What it needs follows from its class, which a function shows by making one.
    """
    is_other_class = isinstance(make, type) and not issubclass(make, Optimizer)
    if not callable(make) or is_other_class or not inspect.signature(make).parameters:
        raise RunnerError(
            f"{name} must be an optimizer class, or a function make(params) that returns an optimizer, so that "
            f"each run gets a new one; got {type(make).__name__}"
        )
    entry = Entry(make, name, is_users_own=True)
    cls, lr = make, entry.keywords["lr"].default if "lr" in entry.keywords else None
    if lr is inspect.Parameter.empty:
        lr = _LR_IF_REQUIRED
    if not isinstance(make, type):
        try:
            sample = make(task.parameters(), **({} if lr is None else {"lr": lr}))
            cls, lr = type(sample), float(sample.param_groups[0]["lr"])
            entry = replace(entry, built=_described(sample))
        except Exception:  # it comes again in the run, and is reported there
            cls = Optimizer
    finds_own_scale = _is_class_of(cls, (JointMethod, torch.optim.LBFGS))
    return replace(
        entry,
        defaults={"lr": lr} if isinstance(lr, Real) and not finds_own_scale else {},
        full_batch=finds_own_scale and not _is_class_of(cls, StochasticLBFGS),
    )
