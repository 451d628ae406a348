"""The order in which an epoch visits the samples."""

import numpy as np
import torch
from torch import Tensor

ORDERS = ("reshuffle", "cyclic", "random")
# The training data are cut into this many parts, of which one is held out.
HELD_OUT_PARTS = 5


def epoch_blocks(size: int, batch_size: int, order: str, seed: int, epoch: int) -> list[Tensor]:
    """Return the indices of each step of an epoch.

    They depend only on the arguments, so all optimizers get the same.
    """
    if order == "cyclic" or batch_size >= size:
        indices = torch.arange(size, device="cpu")
    else:
        mixed = int(np.random.SeedSequence([seed, epoch]).generate_state(1)[0])
        generator = torch.Generator().manual_seed(mixed)
        if order == "random":
            indices = torch.randint(size, (size,), generator=generator, device="cpu")
        else:
            indices = torch.randperm(size, generator=generator, device="cpu")
    return blocks_of(indices, batch_size)


def blocks_of(indices: Tensor, block_size: int) -> list[Tensor]:
    blocks = list(indices.split(block_size))
    if block_size > 1 and len(blocks) > 1 and len(blocks[-1]) == 1:  # BatchNorm cannot train on one sample
        blocks[-2:] = [torch.cat(blocks[-2:])]
    return blocks


def hold_out(size: int) -> tuple[Tensor, Tensor]:
    """Return the indices of four fifths of the samples, and of the other fifth. They do not depend on a run's seed."""
    order = torch.randperm(size, generator=torch.Generator().manual_seed(0), device="cpu")
    held, kept = order.tensor_split([size // HELD_OUT_PARTS])
    return kept, held
