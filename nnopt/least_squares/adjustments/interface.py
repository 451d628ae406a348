"""The seam for a change of the objective that leaves the data as they are.

An adjustment gives the loss's squares other weights, or adds a weight decay, and may revise either between two
iterations. The loop goes on with what it has learnt, such as the damping, since the closure's own loss is still the
same. A new one extends `Adjustment`, and is listed in `levenberg_marquardt`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from torch import Tensor

from nnopt.core.method import Group
from nnopt.core.records import Records
from nnopt.least_squares.jacobian.interface import Jacobian
from nnopt.least_squares.loss.chunk import Chunk, Weights
from nnopt.least_squares.loss.objective import ResidualObjective
from nnopt.least_squares.model.model import ModelPoint


class Adjustment(ABC):
    """It lives for one step. What must last longer goes into a record."""

    @classmethod
    @abstractmethod
    def applies(cls, objective: ResidualObjective, groups: Sequence[Group]) -> bool: ...

    def __init__(self, objective: ResidualObjective, groups: Sequence[Group], records: Records) -> None:
        self._objective, self._groups, self._records = objective, groups, records

    # What is minimised

    @property
    def reweights(self) -> bool:
        """Whether the next call of the closure must be read term by term, for its `weights`."""
        return False

    @property
    def has_lasting_weights(self) -> bool:
        """Whether its weights hold for the next batch too. Then overfitting is judged by the loss that has them."""
        return False

    def weights(self, chunk: Chunk) -> Weights:
        """The factors on some of the chunk's written terms."""
        return {}

    def end_call(self) -> None:  # noqa: B027
        """The loss of a call that it has reweighted has been read. Numbers asked for with `later` are now free."""

    @property
    def decay(self) -> Tensor | None:
        """The diagonal α of an added ½xᵀαx."""
        return None

    @property
    def stats(self) -> dict[str, float]:
        return {}

    # When it may change

    def begin_model(self) -> None:  # noqa: B027
        """A model is about to be built. The weights that it is built with may change here, and nowhere else."""

    def observe(self, chunk: Chunk, jacobians: Sequence[Jacobian]) -> None:  # noqa: B027
        """The model takes this chunk. There is a Jacobian for each of its terms."""

    def revise(self, point: ModelPoint) -> ModelPoint:
        """An iteration starts from this point. If the decay changes, the point that is returned has it."""
        return point

    def note_new_problem(self) -> None:  # noqa: B027
        """A new loss follows one that was minimised. A new minibatch does not count."""

    def puts_off_end(self) -> bool:
        """The run has come to rest. An adjustment that was only a way there gives way now, and returns True."""
        return False
