"""A small transformer predicts the next character of Python's own source, on minibatches."""

import importlib
import inspect

import torch
import torch.nn.functional as F
from race import flags, new_figure, save, show_curves, train
from torch import Tensor, nn

import nnopt

CONTEXT, WIDTH, ASCII, BATCH = 32, 48, 128, 32
MODULES = ("argparse", "difflib", "doctest", "inspect", "logging", "pickle", "pydoc", "subprocess", "tarfile")

options = flags(seconds=20)
text = "".join(inspect.getsource(importlib.import_module(name)) for name in MODULES)
windows = torch.tensor(list(text.encode("ascii", "ignore"))).unfold(0, CONTEXT + 1, CONTEXT + 1)
torch.manual_seed(0)
held_out, training = windows[torch.randperm(len(windows))].tensor_split([256])


class Transformer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.characters, self.places = nn.Embedding(ASCII, WIDTH), nn.Embedding(CONTEXT, WIDTH)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, 4, 2 * WIDTH, dropout=0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, ASCII))

    def forward(self, characters: Tensor) -> Tensor:
        state = self.characters(characters) + self.places.weight
        for layer in self.layers:
            state = layer(state, nn.Transformer.generate_square_subsequent_mask(CONTEXT), is_causal=True)
        return self.head(state)


def loss_on(batch: Tensor) -> Tensor:
    return F.cross_entropy(model(batch[:, :-1]).flatten(0, 1), batch[:, 1:].flatten())


def loss() -> Tensor:
    return loss_on(training[torch.randint(len(training), (BATCH,))])


@torch.no_grad()
def held_out_loss() -> float:
    return loss_on(held_out).item()


OPTIMIZERS = {
    "torch.optim.AdamW": lambda params: torch.optim.AdamW(params, lr=0.03, weight_decay=0.1, fused=True),
    "nnopt.StochasticLBFGS": lambda params: nnopt.StochasticLBFGS(params, weight_decay=0.1),
}

curves = {}
for name, make in OPTIMIZERS.items():
    torch.manual_seed(0)
    model = Transformer()
    curves[name] = train(make(model.parameters()), loss, held_out_loss, options.seconds, has_schedule=True)

figure, (axes,) = new_figure(1)
show_curves(axes, curves, "held-out loss")
axes.set(yscale="linear", ylim=(None, 3))
save(figure, options.out / "transformer.png")
