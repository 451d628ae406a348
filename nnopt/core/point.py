"""What a closure method knows at one value of the weights."""

import copy
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Final, Generic, TypeVar

from torch import Tensor

from nnopt.core.box import Box
from nnopt.core.flat import norm

Curvature = TypeVar("Curvature")


@dataclass(eq=False)
class Point(Generic[Curvature]):
    """A value: neither its fields nor its tensors change once it is made."""

    x: Final[Tensor]
    loss: Final[float]
    known_gradient: Final[Tensor | None] = None
    mask: Final[Tensor | None] = None
    """It is 0 for the weights that the loss does not use here, which must stay put. None stands for ones."""
    known_curvature: Curvature | None = None
    """A second-order method's model at this point: a Hessian, or a Gauss-Newton model."""
    is_significant: Final[bool] = True
    """Whether the step to it predicted more than rounding. Otherwise a lower loss is no sign of progress."""
    box: Final[Box | None] = None

    @property
    def gradient(self) -> Tensor:
        assert self.known_gradient is not None
        return self.known_gradient

    @property
    def curvature(self) -> Curvature:
        assert self.known_curvature is not None
        return self.known_curvature

    @cached_property
    def gradient_norm(self) -> float:
        return norm(self.projected_gradient)

    def note_gradient_norm(self, known: float) -> None:
        """Save computing `gradient_norm` again."""
        vars(self)["gradient_norm"] = known

    @cached_property
    def is_bound(self) -> Tensor:
        """For each weight, whether a bound holds it against its gradient. The point must have a box."""
        assert self.box is not None
        return self.box.binds(self.x, self.gradient)

    @property
    def projected_gradient(self) -> Tensor:
        return self.gradient if self.box is None else self.gradient.masked_fill(self.is_bound, 0)

    @property
    def finite(self) -> bool:
        if not math.isfinite(self.loss) or self.known_gradient is None:
            return math.isfinite(self.loss)
        return math.isfinite(self.gradient_norm if self.box is None else norm(self.gradient))

    def without_curvature(self) -> "Point[Curvature]":
        """The same point without its model, whose memory is freed once nothing else holds it."""
        if self.known_curvature is None:
            return self
        bare = copy.copy(self)  # which keeps the cached properties
        vars(bare)["known_curvature"] = None
        return bare

    def uses_parameter_at(self, offset: int) -> bool:
        """Whether the loss uses the parameter that starts at this place of the vector."""
        return self.mask is None or bool(self.mask[offset : offset + 1].any())

    def masked(self, vector: Tensor) -> Tensor:
        return vector if self.mask is None else vector * self.mask

    def used(self, vector: Tensor) -> Tensor:
        """The elements for the weights that the loss uses."""
        return vector if self.mask is None else vector[self.mask > 0]

    def spread(self, elements: Tensor) -> Tensor:
        """The inverse of `used`, with zeros for the other weights."""
        return elements if self.mask is None else self.mask.masked_scatter(self.mask > 0, elements)
