"""Remember how a run has ended, since libraries go on stepping whatever the status is."""

from dataclasses import dataclass, field

from nnopt.core.method import Group
from nnopt.core.point import Point
from nnopt.core.records import Record
from nnopt.core.status import Status


@dataclass
class Ending(Record):
    key = "ending"

    status: str | None = None
    """That of the last step, if it was not ``running``."""
    conditions: str = ""
    """All that could change that status, beside the loss."""
    stats: dict[str, float] = field(default_factory=dict)
    """Those of the last model, which later steps go on reporting."""


def conditions_of(options: Group, point: Point, status: Status) -> str:
    """The options, and the bounds that the point is at. A minimum is one at any ``lr``, which a schedule may change."""
    lr = None if status is Status.STALLED else float(options["lr"])
    plain = [
        (name, value)
        for name, value in sorted(options.items())
        if isinstance(value, int | float | str | dict | None) and name != "lr"
    ]
    return repr((lr, plain, [int((point.x == side).sum()) for side in point.box or ()]))
