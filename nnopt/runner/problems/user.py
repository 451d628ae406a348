"""A problem or an optimizer from the user's own file. An error in that file keeps its traceback."""

import importlib.util
import inspect
import sys
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

from nnopt.runner.errors import RunnerError, choose
from nnopt.runner.problem import Problem


def load_function(source: str) -> tuple[str, Callable[..., Any]]:
    """Return a name for its runs, and the function or class that "file.py:name" names."""
    file, _, name = source.rpartition(":")
    if not file.endswith(".py") or not name:
        raise RunnerError(f"name your function as file.py:function, got {source!r}")
    path = Path(file).expanduser()
    if not path.is_file():
        raise RunnerError(f"there is no file {path}; give its path from {Path.cwd()}")
    spec = importlib.util.spec_from_file_location(f"_nnopt_problem_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if (beside := str(path.resolve().parent)) not in sys.path:
        sys.path.insert(0, beside)  # as for a script, so that it can import its neighbours
    spec.loader.exec_module(module)
    if not callable(function := getattr(module, name, None)):
        own = [
            key
            for key, value in vars(module).items()
            if inspect.isfunction(value) and value.__module__ == spec.name
        ]
        if not own:
            raise RunnerError(f"{path} defines no function; add one named {name}")
        function = getattr(module, choose(f"function in {path}:", name, own))
    return f"{path.stem}-{name}", function


def load_from_file(source: str) -> tuple[str, Problem]:
    name, function = load_function(source)
    try:
        inspect.signature(function).bind()
    except TypeError as error:
        raise RunnerError(f"{source} must be callable without arguments: {error}") from None
    return name, as_problem(function(), name)


def as_problem(value: Any, origin: str) -> Problem:
    if isinstance(value, dict):
        for key in value:
            choose("key of a problem:", key, [field.name for field in fields(Problem)])
        if {"model", "loss"} <= value.keys():
            return Problem(**value)
    if not isinstance(value, Problem):
        raise RunnerError(
            f"{origin} must give nnopt.runner.Problem(model=..., loss=..., train=(inputs, targets)), or a dict "
            f"with those keys; got {type(value).__name__}"
        )
    return value
