from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from nnopt.core.closure_method import Closure, ClosureMethod
from nnopt.core.options import integer
from nnopt.core.status import Status


@dataclass(frozen=True)
class Outcome:
    """Where `minimize` stands: the status, the loss at the current parameters, and the counts so far."""

    status: Status
    loss: float
    steps: int
    iterations: int
    evaluations: int


def minimize(
    optimizer: ClosureMethod,
    closure: Closure,
    max_steps: int = 10_000,
    callback: Callable[[Outcome], Any] | None = None,
) -> Outcome:
    """Step until the optimizer's status is not ``"running"``, or ``max_steps`` are taken.

    ``callback`` gets the `Outcome` so far after each step. It ends the run by returning True.
    """
    if not hasattr(optimizer, "status"):
        raise TypeError(
            f"minimize needs a closure method of nnopt, such as nnopt.LBFGS; {type(optimizer).__name__} "
            "has no status to stop on, so step it in a loop of your own"
        )
    iterations = evaluations = 0
    for steps in range(1, integer(1)("max_steps", max_steps) + 1):
        optimizer.step(closure)
        iterations += int(optimizer.stats["iterations"])
        evaluations += int(optimizer.stats["evaluations"])
        outcome = Outcome(optimizer.status, optimizer.stats["loss"], steps, iterations, evaluations)
        if (callback is not None and callback(outcome) is True) or outcome.status is not Status.RUNNING:
            break
    return outcome
