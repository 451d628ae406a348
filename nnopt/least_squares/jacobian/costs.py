"""What it takes to make rows of a Jacobian.

Costs are counted in the multiplications of a large matrix product that take as long. They are not timed, so that runs
can be repeated.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

from nnopt.core.autograd.graph import READABLE, kind, node_outputs, shape_of

_COST_OF_NUMBER = 100  # a backward pass spends this on each number that the graph holds
_COST_OF_NODE = 2e5  # and this on each operation, unless it shares that with a batch of passes
COST_OF_READING = 10  # a product with a vector spends this on each number of the matrix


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
    in_batch = elementwise_cost(node_outputs(nodes)) + COST_OF_READING * sum(map(_constant_matrix, nodes))
    return in_batch + _COST_OF_NODE * len(nodes), in_batch


def _constant_matrix(node: Any) -> int:
    """The numbers of the matrix that the node applies, if that is a constant, such as an integral's kernel."""
    if not READABLE or kind(node) not in ("Mm", "Mv"):
        return 0
    left, right = node.next_functions
    if left[0] is None:
        return shape_of((node, 0))[0] * shape_of(right)[0]
    return shape_of(left)[-1] * shape_of((node, 0))[-1] if right[0] is None else 0
