"""The linear constraints of `ActiveSet`, in float64 on the CPU."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nnopt.classical.projection import shortest_feasible
from nnopt.core.arrays import as_tensor
from nnopt.core.box import rounded_up
from nnopt.core.flat import largest
from nnopt.core.refusal import Refusal


def _array(name: str, value: Any) -> Tensor:
    try:
        array = (
            value.detach().to_dense()
            if isinstance(value, Tensor)
            else as_tensor(np.asanyarray(value, float), name)
        )
    except Refusal:
        raise
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a tensor, an array or a list of numbers, got {value!r}") from error
    return array.to("cpu", torch.float64, copy=True)


def checked_system(names: tuple[str, str], matrix: Any, bounds: Any, size: int) -> tuple[Tensor, Tensor]:
    if (matrix is None) != (bounds is None):
        raise ValueError(f"{names[0]} and {names[1]} go together; give both or neither")
    matrix, bounds = (
        _array(name, [] if value is None else value) for name, value in zip(names, (matrix, bounds))
    )
    matrix, bounds = torch.atleast_2d(matrix) if matrix.numel() else matrix.reshape(0, size), bounds.flatten()
    if matrix.shape != (len(bounds), size):
        raise ValueError(
            f"{names[0]} needs a row for each of the {len(bounds)} entries of {names[1]}, and a column for each of "
            f"the {size} elements of the parameters; got the shape {tuple(matrix.shape)}"
        )
    if not (matrix.isfinite().all() and bounds.isfinite().all()):
        raise ValueError(f"{names[0]} and {names[1]} must be finite; leave out the rows that have no bound")
    return matrix, bounds


def exact_sum(x: Tensor, step: Tensor, eps: float) -> Tensor:
    """Return x + step, with zeros where only rounding is left. Nothing else tells that a bound of 0 is reached."""
    reached = x + step
    if largest(reached) <= 64 * eps * largest(x):
        return torch.zeros_like(x)
    return reached.masked_fill_(reached.abs() <= 8 * eps * x.abs(), 0)


class Constraints(NamedTuple):
    """The constraints rows·x ≥ bounds, of which the first are equalities. ``eps`` is the precision of x."""

    rows: Tensor
    bounds: Tensor
    equalities: int
    eps: float = 0.0

    def rounding(self, x: Tensor) -> Tensor:
        """How far from its bound a constraint may be and still count as exactly met."""
        terms = self.rows.abs()
        return 8 * self.eps * (terms @ x.abs() + self.bounds.abs()) + 1e-14 * terms.sum(1) * largest(x)

    def slacks(self, x: Tensor) -> Tensor:
        """Return rows·x − bounds at a feasible point, with exact zeros for the active constraints."""
        slacks = self.rows @ x - self.bounds
        slacks[: self.equalities] = 0
        return slacks.masked_fill_(slacks <= self.rounding(x), 0)

    def violations(self, x: Tensor) -> Tensor:
        shortfall = self.bounds - self.rows @ x
        return torch.cat([shortfall[: self.equalities].abs(), shortfall[self.equalities :].clamp_min(0)])

    def holds_at(self, x: Tensor) -> bool:
        return not (self.violations(x) > 4 * self.rounding(x)).any()

    def box(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the lower and upper bounds on single variables, rounded inward to the dtype of ``like``."""
        rows, bounds = self.rows[self.equalities :], self.bounds[self.equalities :]
        single = rows.count_nonzero(1) == 1
        rows, limits = rows[single], []
        for sign in (1, -1):  # sign·x ≥ limit
            candidates = torch.where(sign * rows > 0, bounds[single, None] / rows.abs(), -torch.inf)
            exact = torch.cat([candidates, candidates.new_full((1, rows.shape[1]), -torch.inf)]).amax(0)
            limits.append(sign * rounded_up(exact, like.dtype))
        return limits[0].to(like.device), limits[1].to(like.device)

    def nearest_feasible(self, x: Tensor) -> Tensor:
        """Return the projection of x onto the constraints, or x itself if it is feasible up to rounding."""
        # From far away, one projection leaves an error of the size of the distance's rounding.
        for _ in range(3):
            if self.holds_at(x):
                break
            found = shortest_feasible(
                self.rows, self.bounds - self.rows @ x, self.equalities, self.rounding(x)
            )
            if found is None:
                raise Refusal(
                    "the constraints are infeasible: no point meets A x ≥ b and A_eq x = b_eq, with frozen "
                    "parameters at their values; check the signs, or drop a constraint"
                )
            x = exact_sum(x, found.vector, torch.finfo(x.dtype).eps)
        return x

    def multipliers(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Return the multipliers of the active constraints that leave the least of the gradient unexplained."""
        active, multipliers = self.slacks(x) == 0, torch.zeros_like(self.bounds)
        rows = self.rows[active]
        found = shortest_feasible(rows, rows @ gradient, self.equalities, torch.inf, range(len(rows)))
        if found is not None:
            multipliers[active] = found.multipliers
        return multipliers
