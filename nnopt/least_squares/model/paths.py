"""Tell the user how a Jacobian was made, and what kept any weights off the fast path."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from nnopt.least_squares.jacobian.layerwise import LayerwiseJacobian

GENERAL = "general"
"""The name of a Jacobian all of whose weights take the general path."""


class Paths(NamedTuple):
    rows: Mapping[str, int]
    """The residuals that each kind of Jacobian took, by its name. A matrix-free solve needs none."""
    obstacles: Mapping[int, str]
    """For each parameter that took the general path in some term, the operation that is the cause."""
    sizes: Sequence[int]
    """The weights in each parameter."""

    @property
    def stats(self) -> dict[str, float]:
        """The share of the residuals on each path for a structure."""
        total = sum(self.rows.values())
        return {
            f"{name}_path": count / total
            for name, count in self.rows.items()
            if count and name not in (LayerwiseJacobian.name, GENERAL)
        }

    def weights_by_cause(self) -> Counter[str]:
        weights = Counter[str]()
        for index, cause in self.obstacles.items():
            weights[cause] += self.sizes[index]
        return weights

    def description(self) -> str:
        lines = [f"{count:,} residuals have a {name} Jacobian." for name, count in self.rows.items()]
        lines += [
            f"{count:,} of the {sum(self.sizes):,} weights take the general path, because of {cause}."
            for cause, count in self.weights_by_cause().most_common()
        ]
        return "\n".join(lines) or "The last step needed no rows of the Jacobian."
