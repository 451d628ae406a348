"""Levenberg-Marquardt on operators, weak forms and other structured models, against the usual recipes at equal time."""

import argparse
from functools import partial

from equal_time import Method, levenberg_marquardt, median_error, recipe, run, train
from pytorch_optimizer import SOAP
from structured_problems import PROBLEMS, Fit
from timing import apart, best_rate, flags_on_device

_SOAP_RATES, _TUNING_SHARE = (3e-3, 1e-2, 3e-2), 0.25
_TUNING_SEED = 100


def soap(fit: Fit, seconds: float, rate: float) -> None:
    train(fit, SOAP(fit.model.parameters(), weight_decay=0, precondition_1d=True), seconds, rate)


def tuned_soap(name: str, seconds: float) -> Method:
    def error_at(rate: float) -> float:
        return apart(run, PROBLEMS[name], partial(soap, rate=rate), _TUNING_SHARE * seconds, _TUNING_SEED)[0]

    return partial(soap, rate=best_rate(error_at, _SOAP_RATES))


METHODS = {"lm": lambda *_: levenberg_marquardt, "recipe": lambda *_: recipe, "soap": tuned_soap}
"""Each makes the method for a problem and a time."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seconds", type=float, default=20, help="for each run (default: 20)")
    parser.add_argument("--seeds", type=int, default=3)
    flags = flags_on_device(parser)
    for name in flags.problems:
        for label in flags.methods:
            median_error(
                name, PROBLEMS[name], label, METHODS[label](name, flags.seconds), flags.seconds, flags.seeds
            )


if __name__ == "__main__":
    main()
