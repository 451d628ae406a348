"""Choose how Levenberg-Marquardt's loop finds its steps."""

from nnopt.core.method import Group
from nnopt.core.records import Records
from nnopt.least_squares.step.damped import DampedStrategy
from nnopt.least_squares.step.interface import StepStrategy


def strategy_for(options: Group, records: Records) -> StepStrategy:
    return DampedStrategy(options, records)
