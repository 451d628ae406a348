"""One step of stochastic L-BFGS, from the gradients alone.

    x ← (1 − length·rate·weight_decay)·x − length·H·m

Each parameter has a `Preconditioner`, which keeps its m and its block of H₀. `SecantPairs` turn H₀ into H.

Four numbers scale a step. ``lr`` is the user's. The share is that of the warm-up, from the `StepSizeController`. The
step factor is 1 unless a closure has shown that steps do harm. The length is the product of these three. And each block
of H₀ holds a rate, which is what AdamW's ``lr`` would be for a full step.

On a GPU, most steps read none of their numbers. `deferral` says which, and `scalars` how they compute all the same.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from nnopt.core.flat import norm
from nnopt.core.method import Group, State
from nnopt.quasi_newton.stochastic.blocks import (
    PRECONDITIONER_KEY,
    ParameterBlock,
    open_block,
    reserve,
    store,
)
from nnopt.quasi_newton.stochastic.deferral import MOST_DEFERRED, Deferral, circumstances_of
from nnopt.quasi_newton.stochastic.preconditioner import Gradient, Preconditioner, Slopes
from nnopt.quasi_newton.stochastic.scalars import (
    Scalar,
    any_of,
    hypot,
    is_known,
    may_hold,
    minimum,
    norms_of,
    reaches,
    where,
)
from nnopt.quasi_newton.stochastic.secants import PAIR_INTERVAL, PairCounts, SecantPairs, history_size
from nnopt.quasi_newton.stochastic.shared import SharedState
from nnopt.quasi_newton.stochastic.step_size import GradientScale, StepSizeController


class ClosureFeedback(NamedTuple):
    """What a closure has found out about this step."""

    step_factor: float = 1.0
    is_noise_free: bool = False
    """Whether the noise vanishes at the minimum, as with a snapshot."""


def update(
    groups: Sequence[Group],
    gradients: Mapping[Tensor, Tensor],
    states: Mapping[Tensor, State],
    shared: SharedState,
    feedback: ClosureFeedback | None,
) -> Scalar:
    """Move the parameters that have gradients. Returns the gradients' norm. If it is not finite, nothing changed."""
    deferral, controller = shared.run[Deferral], shared.run[StepSizeController]
    # A closure's step has read its loss, so the host has waited already.
    is_deferred = deferral.begin_step([] if feedback else circumstances_of(groups, gradients))
    step_factor, is_noise_free = feedback or ClosureFeedback()
    if deferral.has_unread and not is_deferred:
        own = [state[PRECONDITIONER_KEY][1] for state in states.values() if PRECONDITIONER_KEY in state]
        deferral.read([*own, *shared.all_fields()])

    blocks = _open_blocks(groups, gradients, states, is_noise_free, is_deferred)
    gradient_norm = hypot([block.gradient.norm for block in blocks])
    is_finite = gradient_norm < math.inf
    if not may_hold(is_finite):
        return gradient_norm
    for block in blocks:
        store(block, states[block.param])
    _end_warm_up(blocks, controller)  # if it has reached its end on a GPU

    # A parameter whose gradient is zero rests: it only decays, and its means wait.
    factor = shared.run[GradientScale].factor(where(is_finite, gradient_norm, 0.0))
    signed = -factor if groups[0]["maximize"] else factor
    if not is_known(signed) or signed != 1:
        blocks = [block._replace(gradient=block.gradient.scaled(signed)) for block in blocks]
    moving = [block for block in blocks if may_hold(block.gradient.norm > 0)]
    if moving:
        _observe_inherited_means(moving, shared, factor)

    for block in blocks:
        if weight_decay := block.group["weight_decay"]:
            shrinkage = minimum(_stepsize(block, controller) * step_factor * weight_decay, 1.0)
            block.preconditioner.decay(block.weights, block.gradient, where(is_finite, shrinkage, 0.0))

    _observe(blocks, controller)
    for block in moving:
        block.preconditioner.adapt_rate(block.weights, float(block.group["lr"]))
    pairs, interval = (
        _pairs_of(blocks, groups[0], shared, is_noise_free),
        groups[0]["pair_interval"] or PAIR_INTERVAL,
    )
    corrected = {} if pairs is None else pairs.observe_and_correct(interval, is_noise_free)
    for block in moving:
        direction = corrected.get(block.param)
        if direction is None:
            direction = block.preconditioner.direction(block.gradient)
        block.preconditioner.move(
            block.weights, block.gradient, direction, _stepsize(block, controller) * step_factor
        )

    if deferral.circumstances and not is_deferred and len(moving) == len(blocks):
        parts: list[GradientScale | PairCounts | Preconditioner] = [
            shared.run[GradientScale],
            shared.run[PairCounts],
            *(block.preconditioner for block in blocks),
        ]
        window = math.inf if pairs is None else pairs.steps_without_refresh(interval)
        deferral.steps_left = int(
            min(MOST_DEFERRED, window, *(part.steps_without_refresh() for part in parts))
        )
    return gradient_norm


def _open_blocks(
    groups: Sequence[Group],
    gradients: Mapping[Tensor, Tensor],
    states: Mapping[Tensor, State],
    is_noise_free: bool,
    is_deferred: bool,
) -> list[ParameterBlock]:
    blocks = []
    for group in groups:
        # The diagonal matrix converges sooner with snapshots.
        initial_matrix = "diagonal" if is_noise_free else group["initial_matrix"]
        is_paused = not group["lr"]
        for param in dict.fromkeys(group["params"]):
            if (gradient := gradients.get(param)) is None:
                continue
            if is_paused or not param.numel():
                reserve(states[param])
            else:
                state = states.get(param, {})
                blocks.append(open_block(param, gradient, group, initial_matrix, state, is_deferred))
    for block, length in zip(blocks, norms_of([block.gradient.values for block in blocks], not is_deferred)):
        block.gradient.norm = length
    return blocks


def _stepsize(block: ParameterBlock, controller: StepSizeController) -> Scalar:
    """Return the learning rate that AdamW would need for this block's step."""
    share = controller.share if block.preconditioner.is_warming_up else 1.0
    return float(block.group["lr"]) * share * block.preconditioner.rate


def _observe(blocks: Sequence[ParameterBlock], controller: StepSizeController) -> None:
    """Add the gradients to the running means, and go on with the warm-up of the blocks that are in it."""
    warming_up = []
    for block in blocks:
        own, slopes = block.preconditioner, Slopes()
        if may_hold(block.gradient.norm > 0):
            slopes = own.observe(block.weights, block.gradient)
        if own.is_warming_up and own.has_begun:
            warming_up.append((float(block.group["lr"]), slopes))
    if warming_up:
        controller.update(warming_up)
        _end_warm_up(blocks, controller)


def _end_warm_up(blocks: Sequence[ParameterBlock], controller: StepSizeController) -> None:
    if reaches(controller.share, 1) and controller.cost:
        for block in blocks:
            block.preconditioner.is_warming_up &= not block.preconditioner.has_begun
        controller.reset()  # a layer that is unfrozen later gets a warm-up of its own


def _pairs_of(
    blocks: Sequence[ParameterBlock], options: Group, shared: SharedState, is_noise_free: bool
) -> SecantPairs | None:
    """Count this step, and return the pairs if it takes means for them. They cover all but the embedding tables."""
    counts = shared.run[PairCounts]
    covered = [block for block in blocks if block.gradient.rows is None and block.preconditioner.has_begun]
    moves = any_of(block.gradient.norm > 0 for block in covered)
    counts.steps = counts.steps + moves
    if reaches(counts.steps, counts.resting_until):
        counts.resting_until = 0
    if not may_hold(moves) or (counts.resting_until and not is_noise_free):
        return None
    capacity = history_size(covered, options["history_size"])
    if not capacity:
        counts.kept = 0
        return None
    return SecantPairs(covered, moves, shared.of_pairs([block.param for block in covered]), counts, capacity)


def _observe_inherited_means(blocks: Sequence[ParameterBlock], shared: SharedState, factor: Scalar) -> None:
    """Observe the running mean that an older release saved, as if it had been the gradient before this one."""
    means = shared.take_inherited_mean()
    for block in blocks:
        if block.param in means and block.gradient.rows is None:
            mean = means[block.param].to(block.gradient.values).view(block.weights.shape)
            gradient = Gradient(mean, norm(mean.view(-1))).scaled(factor)
            if gradient.norm:
                block.preconditioner.observe(block.weights, gradient)
