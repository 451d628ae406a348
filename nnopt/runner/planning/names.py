"""Read optimizers as they are typed: "adam@lr=0.01:20+lm,torch.optim.RMSprop,some/file.py:make"."""

import ast
import re
from pathlib import Path
from typing import Any, NamedTuple

from nnopt.runner.errors import RunnerError

_FUNCTION_IN_FILE = re.compile(r"(.+?\.py):[^\W\d]\w*")
_NAME = re.compile(r"[^:@+]*\.py:[^\W\d]\w*|[^:@+]*")
# The sign of an exponent, as in 1e+3, does not start a stage.
_SUFFIX = re.compile(r":(?P<epochs>[^:@+]*)|@(?P<option>(?:[\d.][eE]\+\d|[^:@+])*)")
_STARTS_AS_NUMBER = re.compile(r"[-+]?\.?\d[^/\\]*$")


class StageText(NamedTuple):
    name: str
    epochs: int | None
    options: dict[str, Any]


def split_names(text: str) -> list[str]:
    """Split the text at commas, apart from those inside a value, as in ``adam@betas=0.9,0.99``."""
    names: list[str] = []
    for piece in map(str.strip, text.split(",")):
        last = names[-1] if names else ""
        is_open = last.count("(") + last.count("[") > last.count(")") + last.count("]")
        if "@" in last and (is_open or (_STARTS_AS_NUMBER.match(piece) and ".py:" not in piece)):
            names[-1] += f",{piece}"
        else:
            names.append(piece)
    return names


def without_spaces(name: str) -> str:
    """Remove the spaces around the signs in a name. The spaces inside a path stay."""
    return re.sub(r"\s*([+:@=,])\s*", r"\1", name.strip())


def parse_stages(text: str) -> list[StageText]:
    stages, rest = [], text
    while True:
        name = _leading_name(rest)
        rest, epochs = rest[len(name) :], None
        options: dict[str, Any] = {}
        while suffix := _SUFFIX.match(rest):
            rest = rest[suffix.end() :]
            if suffix["option"] is not None:
                options.update([assignment(suffix["option"], "@", "adam@lr=0.01")])
            elif suffix["epochs"].isascii() and suffix["epochs"].isdigit() and int(suffix["epochs"]):
                epochs = int(suffix["epochs"])
            else:
                raise _unreadable(text)
        stages.append(StageText(name, epochs, options))
        if not rest:
            break
        rest = rest.removeprefix("+")
    if stages[-1].epochs is not None:
        raise _unreadable(text)
    return stages


def _leading_name(text: str) -> str:
    """Return the optimizer's name at the start of the text. The path of a file that exists may hold any sign."""
    match = _FUNCTION_IN_FILE.match(text)
    if not (match and Path(match[1]).expanduser().is_file()):
        match = _NAME.match(text)
    assert match is not None
    return match[0]


def _unreadable(text: str) -> RunnerError:
    return RunnerError(
        f"cannot read the stages {text!r}. Write them as adam:20+lm, for 20 epochs of adam; the last "
        "stage takes the rest of --epochs or --seconds"
    )


def assignment(text: str, flag: str, example: str) -> tuple[str, Any]:
    """Return the key and the value of a text of the form KEY=VALUE."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise RunnerError(f"{flag} takes KEY=VALUE, as in {example}; got {text!r}")
    owner, dot, option = key.rpartition(".")
    key = owner + dot + option.replace("-", "_")
    if value.lower() in ("nan", "inf", "-inf"):
        return key, float(value)
    if value.lower() in ("true", "false", "none"):
        value = value.capitalize()
    try:
        return key, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return key, value
