"""Train a problem with one optimizer or several, and log to TensorBoard. The ``nnopt`` command calls this."""

from nnopt.runner.api import compare, train
from nnopt.runner.errors import RunnerError
from nnopt.runner.problem import Problem
from nnopt.runner.result import Result
from nnopt.runner.tables import table

__all__ = ["Problem", "Result", "RunnerError", "compare", "table", "train"]
