"""One step of stochastic L-BFGS, from the gradients alone.

    x ← (1 − length·rate·weight_decay)·x − length·H·m

Each parameter has a `Preconditioner`, which keeps its m and its block of H₀. `SecantPairs` turn H₀ into H.

Four numbers scale a step. ``lr`` is the user's. The share is that of the warm-up, from the `StepSizeController`. The
step factor is 1 unless a closure has shown that steps do harm. The length is the product of these three. And each block
of H₀ holds a rate, which is what AdamW's ``lr`` would be for a full step.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from nnopt.core.method import Group, State
from nnopt.quasi_newton.stochastic.blocks import ParameterBlock, open_block, reserve, store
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
    feedback: ClosureFeedback,
) -> float:
    """Move the parameters that have gradients. Returns the gradients' norm. If it is not finite, nothing changed."""
    blocks = _open_blocks(groups, gradients, states, feedback.is_noise_free)
    gradient_norm = math.hypot(*(block.gradient.norm for block in blocks))
    if not math.isfinite(gradient_norm):
        return gradient_norm
    for block in blocks:
        store(block, states[block.param])

    # A parameter whose gradient is zero rests: it only decays, and its means wait.
    factor = shared.run[GradientScale].factor(gradient_norm) if gradient_norm else 0.0
    signed = -factor if groups[0]["maximize"] else factor
    moving = [
        block._replace(gradient=block.gradient.scaled(signed))
        for block in blocks
        if block.gradient.norm * factor
    ]
    if moving:
        _observe_inherited_means(moving, shared, factor)

    controller = shared.run[StepSizeController]
    for block in blocks:
        if weight_decay := block.group["weight_decay"]:
            shrinkage = _stepsize(block, controller) * feedback.step_factor * weight_decay
            block.preconditioner.decay(block.weights, block.gradient, min(shrinkage, 1.0))

    _observe(moving, controller)
    for block in moving:
        block.preconditioner.adapt_rate(block.weights, float(block.group["lr"]))
    corrected = _directions_from_pairs(moving, groups[0], shared, feedback.is_noise_free)
    for block in moving:
        direction = corrected.get(block.param)
        if direction is None:
            direction = block.preconditioner.direction(block.gradient)
        stepsize = _stepsize(block, controller) * feedback.step_factor
        block.preconditioner.move(block.weights, block.gradient, direction, stepsize)
    return gradient_norm


def _open_blocks(
    groups: Sequence[Group],
    gradients: Mapping[Tensor, Tensor],
    states: Mapping[Tensor, State],
    is_noise_free: bool,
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
                blocks.append(open_block(param, gradient, group, initial_matrix, states.get(param, {})))
    return blocks


def _stepsize(block: ParameterBlock, controller: StepSizeController) -> float:
    """Return the learning rate that AdamW would need for this block's step."""
    share = controller.share if block.preconditioner.is_warming_up else 1.0
    return float(block.group["lr"]) * share * block.preconditioner.rate


def _observe(blocks: Sequence[ParameterBlock], controller: StepSizeController) -> None:
    """Add the gradients to the running means, and go on with the warm-up of the blocks that are in it."""
    slopes = [block.preconditioner.observe(block.weights, block.gradient) for block in blocks]
    warming_up = [
        (block, float(block.group["lr"]), slope)
        for block, slope in zip(blocks, slopes)
        if block.preconditioner.is_warming_up
    ]
    if not warming_up:
        return
    controller.update([(lr, slope) for _, lr, slope in warming_up])
    if controller.share == 1:
        for block, _, _ in warming_up:
            block.preconditioner.is_warming_up = False
        controller.reset()  # a layer that is unfrozen later gets a warm-up of its own


def _directions_from_pairs(
    blocks: Sequence[ParameterBlock], options: Group, shared: SharedState, is_noise_free: bool
) -> dict[Tensor, Tensor]:
    """Return the direction of each parameter that the pairs affect. They cover all but the embedding tables."""
    counts = shared.run[PairCounts]
    covered = [block for block in blocks if block.gradient.rows is None]
    counts.steps += bool(covered)
    if not covered or (counts.steps < counts.resting_until and not is_noise_free):
        return {}
    capacity = history_size(covered, options["history_size"])
    if not capacity:
        counts.kept = 0
        return {}
    params = [block.param for block in covered]
    pairs = SecantPairs(covered, shared.of_pairs(params), counts, capacity)
    pairs.observe(options["pair_interval"] or PAIR_INTERVAL, is_noise_free)
    return dict(zip(params, pairs.directions() or ()))


def _observe_inherited_means(blocks: Sequence[ParameterBlock], shared: SharedState, factor: float) -> None:
    """Observe the running mean that an older release saved, as if it had been the gradient before this one."""
    means = shared.take_inherited_mean()
    for block in blocks:
        if block.param in means and block.gradient.rows is None:
            mean = means[block.param].to(block.gradient.values).view(block.weights.shape)
            gradient = block.preconditioner.gather(mean).scaled(factor)
            if gradient.norm:
                block.preconditioner.observe(block.weights, gradient)
