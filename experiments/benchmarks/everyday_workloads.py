"""Seven kinds of everyday deep learning, in small. The constants of stochastic L-BFGS were chosen on them."""

import math
import re
import sysconfig
from collections import Counter
from functools import cache
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from workload import Workload, fashion_mnist, first_batches, fixed, random_rows, split_off

from nnopt.runner.problems.text import standard_library

WORDS = 8000


@cache
def sources() -> tuple[bytes, bytes]:
    """The standard library's top-level modules: text to train on, and every tenth file to hold out."""
    files = [path.read_bytes() for path in sorted(Path(sysconfig.get_path("stdlib")).glob("[a-z]*.py"))]
    return b"".join(text for i, text in enumerate(files) if i % 10), b"".join(files[::10])


def windows(series: Tensor, count: int, length: int, evenly: bool = False) -> list[Tensor]:
    last = len(series) - length
    starts = torch.linspace(0, last - 1, count).long() if evenly else torch.randint(last, (count,))
    return [series[starts[:, None] + torch.arange(length)]]


class Residual(nn.Module):
    def __init__(self, before: int, after: int, stride: int) -> None:
        super().__init__()
        self.main = nn.Sequential(
            nn.Conv2d(before, after, 3, stride, 1, bias=False),
            nn.BatchNorm2d(after),
            nn.ReLU(),
            nn.Conv2d(after, after, 3, 1, 1, bias=False),
            nn.BatchNorm2d(after),
        )
        self.skip = nn.Identity()
        if stride > 1:
            self.skip = nn.Sequential(nn.Conv2d(before, after, 1, stride, bias=False), nn.BatchNorm2d(after))

    def forward(self, x: Tensor) -> Tensor:
        return F.relu(self.main(x) + self.skip(x))


def resnet() -> Workload:
    """ResNet-8 with BatchNorm on Fashion-MNIST, with shifts and flips."""
    model = nn.Sequential(
        nn.Conv2d(1, 16, 3, 2, 1, bias=False),
        nn.BatchNorm2d(16),
        nn.ReLU(),
        Residual(16, 16, 1),
        Residual(16, 32, 2),
        Residual(32, 64, 2),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(64, 10),
    )

    def batch() -> tuple[Tensor, Tensor]:
        x, y = random_rows(64, *fashion_mnist(True))
        top, left = torch.randint(5, (2,)).tolist()
        x = F.pad(x, (2, 2, 2, 2))[..., top : top + 28, left : left + 28]
        return torch.where(torch.rand(64, 1, 1, 1) < 0.5, x, x.flip(3)), y

    def loss(x: Tensor, y: Tensor) -> Tensor:
        return F.cross_entropy(model(x), y)

    return Workload(model, batch, loss, first_batches(20, 125, *fashion_mnist(False)), 0.1)


class Block(nn.Module):
    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        self.dropout = nn.Dropout(dropout)
        self.qkv = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.out = nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = self.qkv(x).unflatten(2, (3, 4, -1)).permute(2, 0, 3, 1, 4)
        mixed = F.scaled_dot_product_attention(q, k, v, is_causal=True)
        x = x + self.dropout(self.out(mixed.transpose(1, 2).flatten(2)))
        return x + self.dropout(self.mlp(x))


def gpt() -> Workload:
    """A character-level GPT on Python source: three blocks, tied embeddings, dropout."""
    train, test = (
        torch.frombuffer(bytearray(text), dtype=torch.uint8)
        .to(torch.get_default_device())
        .clamp(max=127)
        .long()
        for text in sources()
    )
    tokens, places = nn.Embedding(128, 64), nn.Embedding(64, 64)
    body = nn.Sequential(*(Block(64, 0.1) for _ in range(3)), nn.LayerNorm(64))
    for embedding in tokens, places:
        nn.init.normal_(embedding.weight, std=0.02)

    def loss(text: Tensor) -> Tensor:
        logits = body(tokens(text[:, :-1]) + places.weight) @ tokens.weight.T
        return F.cross_entropy(logits.flatten(0, 1), text[:, 1:].flatten())

    held = first_batches(16, 16, *windows(test, 256, 65, evenly=True))
    model = nn.ModuleList([tokens, places, body])
    return Workload(model, lambda: windows(train, 12, 65), loss, held, 1.0)


@fixed
def ratings() -> tuple[Tensor, Tensor, Tensor]:
    user, item = (torch.multinomial((torch.arange(n) + 50.0) ** -0.8, 630_000, True) for n in (20_000, 5_000))
    pairs = (user * 5_000 + item).unique()
    user, item = torch.unravel_index(pairs[torch.randperm(len(pairs))], (20_000, 5_000))
    taste = (torch.randn(20_000, 12)[user] * torch.randn(5_000, 12)[item]) @ (0.5 * 0.8 ** torch.arange(12))
    bias = 0.3 * torch.randn(20_000)[user] + 0.4 * torch.randn(5_000)[item]
    return user, item, taste + bias + 0.5 * torch.randn(len(user))


def recommender() -> Workload:
    """Neural matrix factorisation, with long-tailed users and items. A step touches 3% of the 25,000 rows."""
    users, items = nn.Embedding(20_000, 32), nn.Embedding(5_000, 32)
    head = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))
    for embedding in users, items:
        nn.init.normal_(embedding.weight, std=0.05)

    def loss(user: Tensor, item: Tensor, rating: Tensor) -> Tensor:
        u, v = users(user), items(item)
        return F.mse_loss((u * v).sum(1) + head(torch.cat([u, v], 1))[:, 0], rating)

    test, train = split_off(30_000, *ratings())
    return Workload(nn.ModuleList([users, items, head]), lambda: random_rows(512, *train), loss, [test], 0.1)


@fixed
def citations(nodes: int = 8_000) -> tuple[Tensor, Tensor, Tensor]:
    label, source = torch.arange(nodes) % 8, torch.randint(nodes, (20_000,))
    target = torch.randint(nodes, (20_000,))
    target = torch.where(torch.rand(20_000) < 0.65, target - target % 8 + source % 8, target)
    own = torch.arange(nodes)
    edges = torch.stack([torch.cat([source, target, own]), torch.cat([target, source, own])])
    weights = torch.bincount(edges[0]).float().rsqrt()[edges].prod(0)
    words = torch.bernoulli(
        20 * (0.4 * torch.randn(8, 256) + 0.7 * torch.randn(256)).softmax(1)[label].clamp(max=0.04)
    )
    return torch.sparse_coo_tensor(edges, weights, check_invariants=True).coalesce(), words, label


def gnn() -> Workload:
    """A graph convolutional network with dropout, on a citation-like graph with 30 labels a class. Full batch."""
    graph, words, label = citations()
    model = first, second, head = nn.ModuleList([nn.Linear(256, 64), nn.Linear(64, 64), nn.Linear(64, 8)])

    def loss(nodes: slice) -> Tensor:
        x = F.dropout(F.relu(graph @ first(words)), 0.5, model.training)
        x = F.dropout(F.relu(graph @ second(x)), 0.5, model.training)
        return F.cross_entropy(head(x[nodes]), label[nodes])

    return Workload(model, lambda: [slice(240)], loss, [[slice(240, None)]], 0.0)


@fixed
def table(n: int = 50_000) -> tuple[Tensor, Tensor]:
    z = torch.randn(n, 16)
    logits = (torch.tanh(z @ torch.randn(16, 48) / 3) * (z @ torch.randn(16, 48) > 0)) @ torch.randn(48, 5)
    label = torch.where(torch.rand(n) < 0.15, torch.randint(5, (n,)), logits.argmax(1))
    x = torch.cat([z, torch.randn(n, 8)], 1) @ torch.randn(24, 32) / 5 + 0.05 * torch.randn(n, 32)
    x = torch.cat([x[:, :8].mul(0.5).exp(), x[:, 8:], torch.rand(n, 8).round()], 1)
    return (x - x.mean(0)) / x.std(0), label


def tabular() -> Workload:
    """An MLP with BatchNorm on 40,000 rows: correlated, skewed and useless columns, and 15% random labels."""
    layers = [(nn.Linear(n, 256), nn.BatchNorm1d(256), nn.ReLU()) for n in (40, 256, 256)]
    model = nn.Sequential(*sum(layers, ()), nn.Linear(256, 5))

    def loss(x: Tensor, y: Tensor) -> Tensor:
        return F.cross_entropy(model(x), y)

    test, train = split_off(10_000, *table())
    return Workload(model, lambda: random_rows(256, *train), loss, [test], 1.0)


def diffusion() -> Workload:
    """A small U-Net with GroupNorm that predicts the noise in Fashion-MNIST at 14 × 14, with a cosine schedule."""
    train, test = (2 * F.avg_pool2d(fashion_mnist(is_train)[0], 2) - 1 for is_train in (True, False))

    def conv(before: int, after: int, stride: int = 1) -> nn.Module:
        return nn.Sequential(nn.GroupNorm(4, before), nn.SiLU(), nn.Conv2d(before, after, 3, stride, 1))

    clock = nn.Sequential(nn.Linear(16, 64), nn.SiLU(), nn.Linear(64, 64))
    stem, top, down, middle = nn.Conv2d(1, 16, 3, 1, 1), conv(16, 16), conv(16, 48, 2), conv(48, 48)
    up, merge, out = conv(48, 16), conv(32, 16), conv(16, 1)

    def noised(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return x, torch.rand(len(x), 1, 1, 1) * 0.98 * math.pi / 2 + 0.02, torch.randn_like(x)

    def loss(x: Tensor, angle: Tensor, noise: Tensor) -> Tensor:
        phase = angle.view(-1, 1) * 1.7 ** torch.arange(8)
        when = clock(torch.cat([phase.sin(), phase.cos()], 1))[..., None, None]
        fine = stem(angle.cos() * x + angle.sin() * noise)
        fine = fine + top(fine + when[:, :16])
        coarse = down(fine) + when[:, 16:]
        coarse = F.interpolate(up(coarse + middle(coarse)), scale_factor=2)
        return F.mse_loss(out(fine + merge(torch.cat([fine, coarse], 1))), noise)

    held = fixed(lambda: [noised(x) for x in test[:1024].split(64)])()
    model = nn.ModuleList([clock, stem, top, down, middle, up, merge, out])
    return Workload(model, lambda: noised(*random_rows(32, train)), loss, held, 0.1)


@cache
def _words() -> Tensor:
    words = re.findall("[a-z]{2,}", standard_library().lower())
    numbers = {word: number for number, (word, _) in enumerate(Counter(words).most_common(WORDS))}
    return torch.tensor([numbers[word] for word in words if word in numbers])


@fixed
def _neighbours() -> Tensor:
    pairs = torch.cat([torch.stack([_words()[:-gap], _words()[gap:]], 1) for gap in (1, 2)])
    return pairs[torch.randperm(len(pairs))]


def word_vectors() -> Workload:
    """Skip-gram with five negative samples, on the words of Python's own source."""
    model = centres, contexts = nn.ModuleList([nn.Embedding(WORDS, 64), nn.Embedding(WORDS, 64)])
    for table in model:
        nn.init.normal_(table.weight, std=0.05)
    signs = torch.tensor([1, -1, -1, -1, -1, -1])

    def with_negatives(pairs: Tensor) -> list[Tensor]:
        return [torch.cat([pairs, _words()[torch.randint(len(_words()), (len(pairs), 5))]], 1)]

    def loss(words: Tensor) -> Tensor:
        scores = (centres(words[:, :1]) * contexts(words[:, 1:])).sum(2)
        return -F.logsigmoid(signs * scores).sum(1).mean()

    test, train = split_off(20_000, _neighbours())
    held_out = fixed(lambda: [with_negatives(*test)])()
    return Workload(model, lambda: with_negatives(*random_rows(512, *train)), loss, held_out, 0.01)


EVERYDAY = (resnet, gpt, recommender, gnn, tabular, diffusion, word_vectors)
