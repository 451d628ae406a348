"""Tell when a closure method has come to the end of its dtype's precision.

Near a minimum the searches accept steps on the evidence of slopes, since losses differ only by rounding. Once the
gradient is rounding too, that could go on for ever. So a run of idle iterations, which lower neither the least loss
nor the least gradient norm, ends it.
"""

import math

import torch

from nnopt.core.method import State
from nnopt.core.objective import Point


class Progress:
    """Records about one loss, kept in an optimizer's state."""

    def __init__(self, memory: State) -> None:
        self._memory = memory

    def continues_at(self, point: Point) -> bool:
        """Whether this is the point, and the loss, at which the last step ended. Kernels need not repeat every bit."""
        memory, eps = self._memory, torch.finfo(point.x.dtype).eps
        return math.isclose(memory.get("last_loss", math.nan), point.loss, rel_tol=8 * eps) and (
            memory["last_gradient_norm"] is None
            or math.isclose(memory["last_gradient_norm"], point.gradient_norm, rel_tol=eps**0.5)
        )

    def start(self, point: Point) -> None:
        self._memory.update(idle=0, slight=0, productive=0, retreat=1.0)
        for record in ("first", "least", "last"):
            self._memory.update(
                {f"{record}_loss": point.loss, f"{record}_gradient_norm": point.gradient_norm}
            )

    def note_options(self, options: str) -> None:
        """Iterations that were idle under other options prove nothing."""
        if self._memory.get("last_options") != options:
            self._memory.update(last_options=options, idle=0)

    def note(
        self, point: Point, eps: float, counts_loss: bool, counts_gradient: bool, has_moved: bool
    ) -> None:
        memory, limits = self._memory, torch.finfo(point.x.dtype)
        is_lower = counts_loss and point.loss < memory["least_loss"]
        is_flatter = counts_gradient and (
            eps**2 * memory["first_gradient_norm"]
            < point.gradient_norm
            < 0.999 * memory["least_gradient_norm"]
        )
        underflows = abs(point.loss) < limits.tiny / limits.eps
        is_productive = has_moved or (not underflows and (is_lower or is_flatter))
        memory["least_loss"] = min(memory["least_loss"], point.loss)
        if is_flatter:
            memory["least_gradient_norm"] = point.gradient_norm
        memory["idle"] = 0 if is_productive else memory["idle"] + 1
        memory["productive"] += is_productive

    def is_exhausted(self, sweep: float) -> bool:
        return self._memory["idle"] >= 4 + sweep + self._memory["productive"] // 10

    def has_vanished(self, point: Point, eps: float) -> bool:
        """Whether the loss is down to the rounding of its first value, as a cross-entropy's terms may be too."""
        return abs(point.loss) <= eps * abs(self._memory["first_loss"])
