"""A small transformer that predicts the next character of a text that every installation of Python has."""

import sysconfig
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from nnopt.runner.errors import RunnerError
from nnopt.runner.problem import Problem
from nnopt.runner.settings import Settings

# The vocabulary is the characters of ASCII.
CHARACTERS = 128
_CONTEXT, _WIDTH, _HEADS, _LAYERS = 32, 64, 4, 2
_TRAIN_LINES, _TEST_LINES = 12_800, 1_000


class CharacterModel(nn.Module):
    """A causal transformer. Its output has the shape (lines, characters, positions), as cross-entropy takes it."""

    def __init__(self) -> None:
        super().__init__()
        self.characters = nn.Embedding(CHARACTERS, _WIDTH)
        self.positions = nn.Embedding(_CONTEXT, _WIDTH)
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(_WIDTH, _HEADS, 4 * _WIDTH, 0.0, batch_first=True, norm_first=True)
            for _ in range(_LAYERS)
        )
        self.head = nn.Sequential(nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, CHARACTERS))
        for table in (self.characters, self.positions):
            nn.init.normal_(table.weight, std=_WIDTH**-0.5)

    def forward(self, text: Tensor) -> Tensor:
        hidden = self.characters(text) + self.positions.weight
        mask = nn.Transformer.generate_square_subsequent_mask(_CONTEXT, hidden.device, hidden.dtype)
        for block in self.blocks:
            hidden = block(hidden, mask, is_causal=True)
        return self.head(hidden).transpose(1, 2)


def standard_library() -> str:
    """Return the source of Python's top-level modules, in ASCII and with single spaces."""
    paths = sorted(Path(sysconfig.get_path("stdlib")).glob("[a-z]*.py"))
    return " ".join("".join(path.read_text("ascii", "ignore") for path in paths).split())


def transformer(settings: Settings) -> Problem:
    text, count = standard_library(), _TRAIN_LINES + _TEST_LINES
    if len(text) < count * (_CONTEXT + 1):
        raise RunnerError(
            "transformer trains on the source of Python's standard library, which this installation lacks; "
            "choose another problem"
        )
    codes = torch.frombuffer(bytearray(text, "ascii"), dtype=torch.uint8).long()
    lines = codes.unfold(0, _CONTEXT + 1, _CONTEXT + 1)
    chosen = torch.randperm(len(lines), generator=torch.Generator().manual_seed(0))[:count]
    train, test = ((part[:, :-1], part[:, 1:]) for part in lines[chosen].split(_TRAIN_LINES))
    return Problem(
        model=CharacterModel(),
        loss=F.cross_entropy,
        train=train,
        test=test,
        epochs=3,
        batch_size=32,
        schedule="cosine",
        chunk_size=250,
        options={"adam": {"lr": 3e-3}, "stochastic-lbfgs": {"weight_decay": 0.01}},
        optimizers=("adamw", "stochastic-lbfgs"),
    )
