"""Errors that the user can fix, which the command prints without a traceback."""

import difflib
import importlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from types import ModuleType


class RunnerError(Exception):
    """A bad name, option, file or folder. The message says what to do."""

    is_relayed = False
    """Whether another rank raised it, and reports it."""


def one_line(text: str) -> str:
    """Blank out unprintable characters, so that a user's text can neither break a layout nor steer the terminal."""
    return "".join(char if char.isprintable() else " " for char in text)


def choose(kind: str, name: str, choices: Collection[str]) -> str:
    if name not in choices:
        close = difflib.get_close_matches(str(name), choices, n=1)
        hint = f" Did you mean {close[0]}?" if close else ""
        raise RunnerError(one_line(f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}"))
    return name


@contextmanager
def bad_values(subject: str = "") -> Iterator[None]:
    """Report the refusal of an option's value as the user's mistake."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise RunnerError(f"{subject}: {error}" if subject else str(error)) from error


def import_extra(module: str, needed_by: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise RunnerError(
            f"{needed_by} needs {module.partition('.')[0]}: install the extra, with "
            "pip install '.[experiments]' in nnopt's folder"
        ) from error
