"""Six workloads that played no part in choosing the constants of stochastic L-BFGS."""

from functools import partial

import torch
import torch.nn.functional as F
from timing import mlp
from torch import Tensor, nn
from workload import Workload, fashion_mnist, first_batches, fixed, random_rows, split_off

from nnopt.runner.problems.text import CHARACTERS, standard_library


def autoencoder() -> Workload:
    model = mlp(784, 256, 32, 256, 784, activation=nn.GELU)
    train, test = (fashion_mnist(is_train)[0].flatten(1) for is_train in (True, False))
    batch = partial(random_rows, 256, train)
    return Workload(model, batch, lambda x: F.mse_loss(model(x), x), first_batches(4, 1000, test), 0.0)


def vision_transformer() -> Workload:
    """Two blocks on the 16 patches of an image of Fashion-MNIST."""
    patches, positions = nn.Conv2d(1, 48, 7, 7), nn.Embedding(16, 48)
    nn.init.normal_(positions.weight, std=0.02)
    block = partial(nn.TransformerEncoderLayer, 48, 4, 96, 0.0, "gelu", batch_first=True, norm_first=True)
    body, head = nn.Sequential(block(), block(), nn.LayerNorm(48)), nn.Linear(48, 10)

    def loss(x: Tensor, y: Tensor) -> Tensor:
        tokens = patches(2 * x - 1).flatten(2).mT + positions.weight
        return F.cross_entropy(head(body(tokens).mean(1)), y)

    model, batch = (
        nn.ModuleList([patches, positions, body, head]),
        partial(random_rows, 64, *fashion_mnist(True)),
    )
    return Workload(model, batch, loss, first_batches(10, 250, *fashion_mnist(False)), 0.05)


@fixed
def _lines() -> Tensor:
    lines = (
        torch.frombuffer(bytearray(standard_library(), "ascii"), dtype=torch.uint8)
        .to(torch.get_default_device())
        .long()
        .unfold(0, 33, 33)
    )
    return lines[torch.randperm(len(lines))]


def lstm() -> Workload:
    """Predicts the next character of Python's own source."""
    table, cell, head = (
        nn.Embedding(CHARACTERS, 32),
        nn.LSTM(32, 128, batch_first=True),
        nn.Linear(128, CHARACTERS),
    )

    def loss(text: Tensor) -> Tensor:
        return F.cross_entropy(head(cell(table(text[:, :-1]))[0]).flatten(0, 1), text[:, 1:].flatten())

    test, train = split_off(1000, _lines())
    model = nn.ModuleList([table, cell, head])
    return Workload(model, partial(random_rows, 32, *train), loss, first_batches(4, 250, *test), 0.01)


@fixed
def _clicks() -> tuple[Tensor, Tensor]:
    """Eight fields of 2,500 long-tailed categories. A click depends on each, and on each pair."""
    fields = torch.multinomial((torch.arange(2500) + 3.0) ** -1.1, 8 * 400_000, True).view(-1, 8)
    fields += 2500 * torch.arange(8)
    traits = 0.35 * torch.randn(20_000, 4)[fields]
    logits = 0.4 * torch.randn(20_000)[fields].sum(1) + _pair_products(traits) - 1
    return fields, torch.bernoulli(logits.sigmoid())


def _pair_products(vectors: Tensor) -> Tensor:
    return (vectors.sum(1).square() - vectors.square().sum(1)).sum(1) / 2


def clicks() -> Workload:
    """A factorisation machine beside a perceptron, as in DeepFM."""
    table, deep = nn.Embedding(20_000, 16), mlp(8 * 16, 64, 64, 1, activation=nn.ReLU)
    nn.init.normal_(table.weight, std=0.02)

    def loss(fields: Tensor, clicked: Tensor) -> Tensor:
        vectors = table(fields)
        return F.binary_cross_entropy_with_logits(
            _pair_products(vectors) + deep(vectors.flatten(1))[:, 0], clicked
        )

    test, train = split_off(20_000, *_clicks())
    return Workload(nn.ModuleList([table, deep]), partial(random_rows, 256, *train), loss, [test], 0.1)


def _fit(model: nn.Module, batch_size: int, x: Tensor, y: Tensor) -> Workload:
    test, train = split_off(10_000, x, y)
    batch = partial(random_rows, batch_size, *train)
    return Workload(model, batch, lambda x, y: F.mse_loss(model(x), y), [test], 0.0)


@fixed
def _arm() -> tuple[Tensor, Tensor]:
    angles = torch.rand(100_000, 8) * 2 - 1
    headings = 1.5 * angles.cumsum(1)
    reach = torch.hypot(headings.cos().sum(1), headings.sin().sum(1))[:, None]
    return angles, (reach - reach.mean()) / reach.std() + 0.03 * torch.randn_like(reach)


def regression() -> Workload:
    """The distance that a plane arm with eight joints reaches, measured with noise."""
    return _fit(mlp(8, 128, 128, 1, activation=nn.SiLU), 256, *_arm())


def smooth_fit() -> Workload:
    """No noise, and large batches."""
    x = fixed(lambda: torch.rand(50_000, 3) * 2 - 1)()
    y = torch.sin(4 * x[:, :1] * x[:, 1:2]) + torch.cos(3 * x.sum(1, keepdim=True)) * x[:, 2:]
    return _fit(mlp(3, 48, 48, 48, 1), 2000, x, y)


UNSEEN = (autoencoder, vision_transformer, lstm, clicks, regression, smooth_fit)
