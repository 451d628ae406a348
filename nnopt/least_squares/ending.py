"""Remember how a run has ended, since libraries go on stepping whatever the status is."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from nnopt.core.method import Group
from nnopt.core.point import Point
from nnopt.core.records import Record
from nnopt.core.status import Status
from nnopt.core.stopping import Progress

_ROUNDING = 2  # the last gradient is mostly rounding, which kernels need not repeat


@dataclass
class Ending(Record):
    key = "ending"

    status: str | None = None
    """That of the last step, if it was not ``running``."""
    gradient_norm: float = 0.0
    """A new load, or a new branch that starts at zero, changes it and not the loss."""
    conditions: str = ""
    """All else that could change that status."""
    stats: dict[str, float] = field(default_factory=dict)
    """Those of the last model, which later steps go on reporting."""

    def note(self, status: Status, point: Point, options: Group, stats: Mapping[str, float]) -> None:
        self.status, self.gradient_norm = status.value, point.gradient_norm
        self.conditions = _conditions(options, point, status)
        self.stats = {name: stats[name] for name in ("residuals", "fast_path") if name in stats}

    def holds_at(self, point: Point, options: Group, progress: Progress) -> bool:
        """If only the gradient shows that the loss is a new one, ``progress`` is told."""
        if not (point.finite and progress.has_loss_of(point)):
            return False
        if not self.gradient_norm / _ROUNDING <= point.gradient_norm <= self.gradient_norm * _ROUNDING:
            progress.last_loss = progress.last_closure_loss = None
            return False
        return self.conditions == _conditions(options, point, Status(self.status))


def _conditions(options: Group, point: Point, status: Status) -> str:
    """The options, and the bounds that the point is at. A minimum is one at any ``lr``, which a schedule may change."""
    lr = float(options["lr"]) if status is Status.SEARCH_FAILED else None
    plain = [
        (name, value)
        for name, value in sorted(options.items())
        if isinstance(value, int | float | str | dict | None) and name != "lr"
    ]
    return repr((lr, plain, [int((point.x == side).sum()) for side in point.box or ()]))
