"""What it takes to make rows of a Jacobian.

Costs are counted in the multiplications of a large matrix product that take as long. They are not timed, so that runs
can be repeated.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

from nnopt.core.autograd.graph import node_outputs

_COST_OF_NUMBER = 100  # a backward pass spends this on each number that the graph holds
_COST_OF_NODE = 2e5  # and this on each operation, unless it shares that with a batch of passes


class Costs(NamedTuple):
    """The costs of one term, or their sums over several."""

    backward: float = 0.0
    """One backward pass by itself."""
    rows: float = 0.0
    """All rows of J."""
    bucket: float = 0.0
    """One bucket of a sketch."""
    sampled_row: float = 0.0
    """One row of a sample."""

    def plus(self, other: "Costs") -> "Costs":
        return Costs(*(own + more for own, more in zip(self, other)))

    def of_sketch(self, buckets: int) -> float:
        return min(self.rows, buckets * self.bucket)


def elementwise_cost(numbers: float) -> float:
    return _COST_OF_NUMBER * numbers


def pass_costs(nodes: Collection[Any]) -> tuple[float, float]:
    """The cost of a backward pass through these nodes by itself, and as one of a batch."""
    in_batch = elementwise_cost(node_outputs(nodes))
    return in_batch + _COST_OF_NODE * len(nodes), in_batch
