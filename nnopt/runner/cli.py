"""The ``nnopt`` command."""

import argparse
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import nnopt
from nnopt.runner.api import compare, train
from nnopt.runner.data.blocks import ORDERS
from nnopt.runner.errors import RunnerError, choose
from nnopt.runner.optimizers import OPTIMIZERS
from nnopt.runner.planning.names import assignment
from nnopt.runner.problems import PROBLEMS
from nnopt.runner.problems.images import MODELS
from nnopt.runner.problems.tabular.prediction import predict
from nnopt.runner.reports.figure import FIGURE
from nnopt.runner.reports.printing import escaping_output, print_csv
from nnopt.runner.reports.tables import table
from nnopt.runner.reports.viewing import tensorboard_advice
from nnopt.runner.settings import DTYPES, TASKS
from nnopt.runner.training.recipe import SCHEDULES
from nnopt.runner.world import is_first_rank


def _stepsizes(text: str) -> list[float]:
    try:
        return [float(rate) for rate in text.split(",") if rate.strip()]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"give stepsizes as 0.001,0.01, after the problem; got {text!r}"
        ) from None


_FLAGS: dict[str, dict[str, Any]] = {
    "--epochs": {"type": int, "metavar": "N", "help": "the budget in epochs (default: the problem's)"},
    "--seconds": {
        "type": float,
        "metavar": "S",
        "help": "the budget in training seconds, for each optimizer",
    },
    "--seed": {
        "type": int,
        "metavar": "N",
        "help": "decides the initial weights and the batches (default: 0)",
    },
    "--patience": {
        "type": int,
        "metavar": "N",
        "help": "stop after N epochs without a new best validation loss, and keep the best weights",
    },
    "--target": {"action": "append", "metavar": "COLUMN", "help": "for a table: the column to predict"},
    "--task": {"choices": TASKS, "help": "for a table (default: what the target's values suggest)"},
    "--ignore": {"action": "append", "metavar": "COLUMN", "help": "for a table: leave it out; repeatable"},
    "--lr": {
        "type": float,
        "metavar": "X",
        "help": "the stepsize (default: the problem's, for each optimizer)",
    },
    "--batch-size": {"type": int, "metavar": "N", "help": "samples in a step of a minibatch method"},
    "--schedule": {"choices": SCHEDULES, "help": "how the stepsize falls"},
    "--order": {"choices": ORDERS, "help": "how an epoch visits the samples (default: reshuffle)"},
    "--set": {
        "action": "append",
        "metavar": "KEY=VALUE",
        "help": "any other option, as momentum=0.8, adam.betas=0.9,0.99 or schedule.power=0.5; repeatable",
    },
    "--device": {"help": "a torch device (default: cpu)"},
    "--threads": {
        "type": int,
        "metavar": "N",
        "help": "torch's threads (default: one for a small model, and otherwise torch's own choice)",
    },
    "--dtype": {"choices": DTYPES, "help": "default: the model's own"},
    "--model": {"choices": MODELS, "help": "for the image problems (default: mlp)"},
    "--data-dir": {"metavar": "DIR", "help": "where the image data sets are (default: data)"},
    "--download": {"action": "store_true", "help": "fetch a missing image data set into --data-dir"},
    "--out": {"metavar": "DIR", "help": "where the runs go (default: runs)"},
    "--resume": {"action": "store_true", "help": "go on from the newest run with these options"},
    "--checkpoint-seconds": {
        "type": float,
        "metavar": "S",
        "help": "least time between checkpoints (default: 1)",
    },
}
_OWN_FLAGS: dict[str, dict[str, dict[str, Any]]] = {
    "train": {
        "--optimizer": {
            "metavar": "NAME",
            "default": "adam",
            "help": "default: adam. adam:20+lm is 20 epochs of adam, then lm",
        }
    },
    "compare": {
        "--optimizers": {
            "metavar": "A,B",
            "help": "as adam,adam@lr=0.01,torch.optim.RMSprop,file.py:make (default: all that suit the problem)",
        },
        "--seeds": {
            "type": int,
            "metavar": "N",
            "help": "run N seeds from --seed on, and show the median and the spread",
        },
        "--sweep": {
            "nargs": "?",
            "const": True,
            "type": _stepsizes,
            "metavar": "X,Y",
            "help": "choose each lr on validation data, from these or from five around its default",
        },
    },
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise RunnerError(f"{message}. See {self.prog} --help")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="nnopt", description="Train and compare optimizers, with curves for TensorBoard.")
    parser.add_argument("--version", action="store_true", help="show the installed version")
    commands = parser.add_subparsers(dest="command")
    commands.add_parser("list", help="show the problems, optimizers and schedules")
    for name, purpose in (
        ("train", "train with one optimizer"),
        ("compare", "train with several, side by side"),
    ):
        command = commands.add_parser(
            name, help=purpose, argument_default=argparse.SUPPRESS, allow_abbrev=False
        )
        command.add_argument("problem", help="a name from nnopt list, file.py:function, or table.csv")
        for flag, details in (_OWN_FLAGS[name] | _FLAGS).items():
            command.add_argument(flag, **details)
    prediction = commands.add_parser("predict", help="print a trained network's predictions for new rows")
    prediction.add_argument("run", help="the folder of one run on a table, as runs/data-001/adam")
    prediction.add_argument("rows", help="a CSV file with the same input columns")
    return parser


def _list() -> None:
    sections = {
        "Problems": {name: summary for name, (summary, _) in PROBLEMS.items()}
        | {"file.py:function": "your own: a function that returns an nnopt.runner.Problem"}
        | {"table.csv": "your own table, with --target COLUMN"},
        "Optimizers": {name: entry.summary for name, entry in OPTIMIZERS.items()}
        | {"module.Class": "any optimizer that can be imported, as torch.optim.RMSprop"}
        | {"file.py:make": "your own function make(params), which returns an optimizer"},
        "Schedules": {name: summary for name, (summary, _) in SCHEDULES.items()},
    }
    for title, rows in sections.items():
        print(title, *(f"  {name:<21}{summary}" for name, summary in rows.items()), "", sep="\n")


def _train(arguments: dict[str, Any]) -> int:
    options = dict(assignment(text, "--set", "--set momentum=0.8") for text in arguments.pop("set", []))
    if "optimizer" in arguments:
        results = [train(**arguments, options=options)]
    else:
        results = compare(**arguments, options=options)
    folder = results[0].folder.parent
    if is_first_rank():
        print(table(results), end="\n\n")
        if (folder / FIGURE).exists():
            print(f"The loss against time is in {folder / FIGURE}")
        print(tensorboard_advice(folder))
    statuses = {result.status for result in results}
    return int("failed" in statuses or statuses == {"refused"})


@escaping_output()
def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    try:
        namespace, unknown = parser.parse_known_args(argv)
        arguments = vars(namespace)
        command = arguments.pop("command")
        if arguments.pop("version"):
            print(f"nnopt {nnopt.__version__}")
            return 0
        if unknown:
            flags = _OWN_FLAGS[command] | _FLAGS if command in _OWN_FLAGS else ["--help", "--version"]
            choose("argument", unknown[0].partition("=")[0], flags)
        if command in _OWN_FLAGS:
            return _train(arguments)
        if command == "predict":
            print_csv(predict(**arguments))
        elif command == "list":
            _list()
        else:
            parser.print_help()
        return 0
    except RunnerError as error:
        if not error.is_relayed:
            print(f"nnopt{'' if is_first_rank() else ', on another rank'}: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("nnopt: interrupted. To go on, repeat the command with --resume.", file=sys.stderr)
        return 130
