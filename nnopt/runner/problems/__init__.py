"""The built-in problems, and loading any problem by its name."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from nnopt.runner.errors import RunnerError, choose
from nnopt.runner.problem import Problem
from nnopt.runner.problems import images, physics, small, text
from nnopt.runner.problems.tabular.columns import COLUMN_RULES
from nnopt.runner.problems.tabular.problem import is_table, table_problem
from nnopt.runner.problems.user import as_problem, load_from_file
from nnopt.runner.settings import Settings

Source = str | Path | Problem | Callable[[], Problem]

# Under any default device, nnopt's own problems are made here, so that a seed gives the same weights and data.
_ON_CPU = torch.device("cpu")

PROBLEMS: dict[str, tuple[str, Callable[[Settings], Problem]]] = {
    "digits": ("1,797 handwritten digits of 8×8 pixels, from scikit-learn", small.digits),
    "diabetes": ("regression on 442 patients, from scikit-learn", small.diabetes),
    "sinc": ("fit sinc(10x) at 20,000 points with a 1-20-1 network", small.sinc),
    "poisson": ("a physics-informed network for Poisson's equation on the unit square", physics.poisson),
    "burgers": ("a physics-informed network for Burgers' equation, which forms a shock", physics.burgers),
    "kovasznay": ("a physics-informed network of 7,953 weights for a Navier-Stokes flow", physics.kovasznay),
    "transformer": (
        "a transformer of 118,656 weights on the characters of Python's source",
        text.transformer,
    ),
    **{
        name: (f"the images of {title}; takes --data-dir and --model", partial(images.classify, title))
        for name, title in images.DATA_SETS.items()
    },
}


def is_built_in(source: Source, settings: Settings) -> bool:
    """Whether the problem's defaults are nnopt's, and not the user's."""
    return isinstance(source, str | Path) and (str(source) in PROBLEMS or is_table(str(source), settings))


def load_problem(source: Source, settings: Settings, column_rules: int = COLUMN_RULES) -> tuple[str, Problem]:
    """Return the name under which the problem's runs are kept, and the problem."""
    if isinstance(source, Path):
        source = str(source)
    if settings.model is not None and not (isinstance(source, str) and source in images.DATA_SETS):
        raise RunnerError(
            f"--model is only for {', '.join(images.DATA_SETS)}; this problem has its own model"
        )
    if isinstance(source, str) and source not in PROBLEMS and is_table(source, settings):
        with _ON_CPU:
            return Path(source).stem, table_problem(Path(source).expanduser(), settings, column_rules)
    if settings.target is not None or settings.task is not None or settings.ignore:
        raise RunnerError("--target, --task and --ignore are only for a table, as in data.csv --target price")
    if isinstance(source, str):
        if ".py" in source or ":" in source:
            return load_from_file(source)
        choose("problem", source, [*PROBLEMS, "file.py:function", "table.csv"])
        with _ON_CPU:
            return source, PROBLEMS[source][1](settings)
    if callable(source):
        name = getattr(source, "__name__", "problem").replace("<lambda>", "problem")
        return name, as_problem(source(), name)
    return "problem", as_problem(source, "the first argument")
