"""The shortest vector that meets linear constraints, by the dual active-set method of Goldfarb and Idnani (1983)."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

# A violation below this share of |bound| + ‖u‖ is rounding.
_ROUNDING = 1e-13
# A unit normal that is this close to the span of the active normals counts as dependent on them.
_DEPENDENT = 1e-10
# A guessed constraint must be this far from the span of the others. A nearer one is left to the main loop.
_CLEARLY_INDEPENDENT = 1e-6
# A guess of fewer constraints than this is ignored, since they are taken in as quickly one by one.
_LEAST_GUESS = 8


class Projection(NamedTuple):
    vector: Tensor
    multipliers: Tensor
    """The Lagrange multipliers, with vector = Cᵀ·multipliers. Those of the inequalities are not negative."""
    active: list[int]
    """The indices of independent constraints that hold with equality."""


def _dual_feasible_start(
    rows: Tensor, bounds: Tensor, equalities: int, guess: list[int]
) -> tuple[list[int], Tensor, Tensor, Tensor]:
    """Return independent constraints of the guess, the QR factors of their normals, and their multipliers."""
    active = torch.tensor(
        guess[: rows.shape[1]] if len(guess) >= _LEAST_GUESS else [], dtype=torch.long, device=rows.device
    )
    while True:
        basis, triangle = torch.linalg.qr(rows[active].T)
        is_kept = triangle.diagonal().abs() > _CLEARLY_INDEPENDENT
        if is_kept.all():
            multipliers = torch.cholesky_solve(bounds[active, None], triangle, upper=True)[:, 0]
            is_kept = (multipliers >= 0) | (active < equalities)
            if is_kept.all():
                return active.tolist(), basis, triangle, multipliers
        active = active[is_kept]


def shortest_feasible(
    rows: Tensor, bounds: Tensor, equalities: int, slack: Tensor | float, guess: Iterable[int] = ()
) -> Projection | None:
    """Minimise ‖u‖ subject to Cu ≥ h in float64, or return None if nothing is feasible. The first rows are equalities.

    From u = 0 it takes in one violated constraint at a time, and lets go of those whose multipliers fall to zero.
    ‖u‖ grows with each, so no active set comes twice, and redundant or degenerate constraints cannot make it cycle.
    A constraint that contradicts the active ones by no more than its ``slack`` counts as met. With a
    ``guess`` of the active set, it starts from those of these constraints that have the right multipliers.
    """
    lengths = torch.linalg.vector_norm(rows, dim=1)
    lengths = lengths.masked_fill(lengths == 0, 1)
    rows, bounds, slacks = rows / lengths[:, None], bounds / lengths, slack / lengths
    u, weights, signs = rows.new_zeros(rows.shape[1]), rows.new_zeros(len(rows)), rows.new_ones(len(rows))
    tolerated: list[int] = []
    active, basis, triangle, multipliers = _dual_feasible_start(rows, bounds, equalities, sorted(guess))
    weights[active] = multipliers
    u += basis @ (triangle @ multipliers)
    for _ in range(100 * (len(rows) + 1)):
        violations = bounds - rows @ u
        excess = torch.cat([violations[:equalities].abs(), violations[equalities:]])
        excess -= _ROUNDING * (bounds.abs() + u.norm())
        excess[active + tolerated] = 0
        if not (len(excess) and excess.max() > 0):
            return Projection(u, signs * weights / lengths, active)
        new = int(excess.argmax())
        signs[new] = violations[new].sign()
        normal, violation = signs[new] * rows[new], violations[new].abs().item()
        while True:
            inside = normal @ basis
            outside = normal - basis @ inside
            inside += (again := outside @ basis)  # Gram-Schmidt needs a second pass
            outside -= basis @ again
            height = outside.norm().item()
            rates = torch.linalg.solve_triangular(triangle, inside[:, None], upper=True)[:, 0]
            indices = torch.tensor(active, dtype=torch.long, device=rows.device)
            limits = torch.where(
                (rates > _DEPENDENT) & (indices >= equalities), weights[indices] / rates, math.inf
            )
            full = violation / height**2 if height > _DEPENDENT else math.inf
            partial = limits.min().item() if active else math.inf
            if (length := min(full, partial)) == math.inf:
                if violation > slacks[new] + _DEPENDENT * u.norm():
                    return None
                tolerated.append(new)
                break
            weights[indices] -= length * rates
            weights[new] += length
            if full < math.inf:
                u, violation = u + length * outside, violation - length * height**2
            if full <= partial:
                active.append(new)
                basis = torch.cat([basis, outside[:, None] / height], 1)
                triangle = torch.nn.functional.pad(triangle, (0, 1, 0, 1))
                triangle[:-1, -1], triangle[-1, -1] = inside, height
                break
            weights[active.pop(int(limits.argmin()))] = 0
            tolerated.clear()
            basis, triangle = torch.linalg.qr((signs[active, None] * rows[active]).T)
    return None
