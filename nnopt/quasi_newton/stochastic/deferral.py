"""The steps in which the host reads nothing from a GPU.

Now and then a step refreshes something: eigenvectors, a rate, a curvature pair. Such a step reads all its numbers, and
works out how many steps can follow before the next one. Those keep their numbers on the GPU, as `scalars`, and take the
same steps. A skipped step only puts a refresh off, so none is missed.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from nnopt.core.host import later
from nnopt.core.method import Group
from nnopt.core.records import Record

# The host looks at the numbers at least after this many steps, so that a run of skipped ones gets its warning.
MOST_DEFERRED = 4


@dataclass
class Deferral(Record):
    key = "deferral"

    steps_left: int = 0
    circumstances: list[Any] = field(default_factory=list)
    """What those steps count on staying as it is."""
    has_unread: bool = False
    """Whether the state holds tensors in the place of numbers."""

    def begin_step(self, circumstances: list[Any]) -> bool:
        """Return whether this step leaves its numbers on the GPU."""
        is_deferred = self.steps_left > 0 and bool(circumstances) and circumstances == self.circumstances
        self.steps_left = self.steps_left - 1 if is_deferred else 0
        self.circumstances = circumstances
        self.has_unread |= is_deferred
        return is_deferred

    def read(self, records: Iterable[dict[str, Any]]) -> None:
        """Turn the tensors of one element in these records' fields into numbers again, in one read."""
        unread = [
            (fields, name, float if value.is_floating_point() else int, later(value))
            for fields in records
            for name, value in fields.items()
            if isinstance(value, Tensor) and not value.dim() and name not in _TENSOR_FIELDS
        ]
        for fields, name, kind, value in unread:
            fields[name] = kind(float(value))
        self.has_unread = False


# These have their parameter's shape, which may be that of a number.
_TENSOR_FIELDS = {"mean", "square"}


def circumstances_of(groups: Sequence[Group], gradients: Mapping[Tensor, Tensor]) -> list[Any]:
    """Describe a step's parameters and options. It is empty unless all the gradients are dense, and on one GPU."""
    device = next(iter(gradients)).device
    if device.type == "cpu" or any(grad.is_sparse or grad.device != device for grad in gradients.values()):
        return []
    options = [groups[0][name] for name in ("history_size", "pair_interval", "initial_matrix")]
    return [str(device), *options, *_participants(groups, gradients)]


def _participants(groups: Sequence[Group], gradients: Mapping[Tensor, Tensor]) -> Iterator[int]:
    for group in groups:
        for param in group["params"]:
            yield param.nbytes if group["lr"] and param in gradients else 0
