"""Stochastic L-BFGS against the algorithm of docs/methods.md, written out with dense matrices."""

import math
from itertools import pairwise

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import nnopt
from tests.methods import flat, same
from tests.quasi_newton.test_lbfgs import two_loop

GENERATOR = torch.Generator().manual_seed(0)
A = torch.randn(200, 6, dtype=torch.float64, generator=GENERATOR) * torch.logspace(0, -1.5, 6)
LABELS = (A.sum(1) + A[:, 0].mul(99).sin() > 0).double()
TARGETS = A[:, 2:5] * 9 + A[:, :3].sin() + torch.randn(200, 3, dtype=torch.float64, generator=GENERATOR)


def loss(x, block=slice(None)):
    return F.binary_cross_entropy_with_logits(A[block] @ x, LABELS[block]) + 1e-3 * x.square().sum()


def layer_loss(x, block=slice(None)):
    return F.mse_loss(A[block, :3] @ x[:9].view(3, 3).T + x[9:], TARGETS[block])


def size(x):
    return x.square().mean().sqrt().item()


class Block:
    """One parameter's part of H₀. A matrix has 3 × 3 weights."""

    def __init__(self, x, is_matrix):
        self.is_matrix, self.first_size = is_matrix, size(x)
        self.rate = self.first_rate = 0.015 * math.sqrt(size(x) / 0.05 if is_matrix else 1)
        self.basis, self.v = torch.eye(len(x), dtype=x.dtype), torch.zeros_like(x)
        self.left = self.right = 0
        self.refresh, self.highest = 1, 0

    def observe(self, g, k):
        stretch = min(4, 1 + k // 250)
        if self.is_matrix and (k == self.refresh or k % (2 * stretch) == 0):
            matrix = g.view(3, 3)
            self.left, self.right = (
                0.95 * self.left + matrix @ matrix.T,
                0.95 * self.right + matrix.T @ matrix,
            )
        if self.is_matrix and k == self.refresh:
            basis = torch.kron(*(torch.linalg.eigh(each)[1].contiguous() for each in (self.left, self.right)))
            self.v, self.basis = (basis.T @ self.basis).square() @ self.v, basis
            self.refresh += min(40 * stretch, max(1, k // 2))
        self.v = 0.95 * self.v + 0.05 * (self.basis.T @ g).square()
        v = self.v / (1 - 0.95**k)
        self.highest = max(self.highest, v.mean().item())
        self.share_left = math.sqrt(v.mean() / self.highest)
        self.inverse_root = self.basis @ (1 / (v.sqrt() + 1e-3 * v.mean().sqrt())).diag() @ self.basis.T

    def adapt_rate(self, x, m, k, lr):
        rate = self.rate * (size(self.inverse_root @ m) ** 2 / 0.12) ** min(lr, 1)
        most = (size(x) - 3 * self.first_size) * self.share_left
        self.rate = max(self.first_rate / math.sqrt(1 + k / 500), min(rate, most))


class WarmUp:
    share, cost, gain, variance, sure_gain, last_length, highest_lr = 1e-3, None, 0, 0, 0, 0, 0

    def update(self, g, m, initial, lr):
        cost = (g @ initial @ g).item()
        self.cost = 0.8 * (self.cost or cost) + 0.2 * cost
        gained = self.last_length * (g @ initial @ m).item() / self.cost
        self.gain, self.variance = self.gain + gained, self.variance + gained**2
        self.sure_gain = max(self.sure_gain, self.gain - math.sqrt(self.variance))
        self.highest_lr = max(self.highest_lr, lr)
        self.share = min(1, 1e-3 + 15 * self.sure_gain / self.highest_lr)
        self.last_length = lr * self.share


class Pairs:
    def __init__(self):
        self.kept, self.trust, self.resting_until = [], 0.3, 0
        self.start_afresh()

    def start_afresh(self):
        self.window, self.means, self.last, self.asymmetry, self.gamma = [], None, None, 0.225, 1

    def observe(self, x, g, initial, k, has_snapshot):
        self.window.append(torch.stack([x, g]))
        if len(self.window) < 5:
            return
        before, self.means, self.window = self.means, sum(self.window) / 5, []
        if before is None:
            return
        s, y = self.means - before
        if self.last:
            last_s, last_y = self.last
            asymmetry = abs(s @ last_y - last_s @ y) / (abs(s @ y) + abs(last_s @ last_y))
            self.asymmetry = 0.75 * self.asymmetry + 0.25 * min(1, asymmetry)
        self.last = s, y
        if self.asymmetry < 0.15 or has_snapshot:
            has_risen = s @ (self.means[1] + before[1]) > 0
            self.trust = self.trust / 2 if has_risen else min(3, 1.1 * self.trust)
            if s @ y > 0:
                self.kept = [*self.kept, (s, y)][-3:]
                self.gamma = min(
                    1, self.gamma**0.75 * ((1 if has_snapshot else 3) * (s @ y) / (y @ initial @ y)) ** 0.25
                )
            return
        self.kept, self.trust, self.gamma = [], 0.3, min(1, 2 * self.gamma)
        if self.asymmetry > 0.3 and self.gamma == 1:
            self.resting_until = k + k // 2
            self.start_afresh()


def times_inverse_hessian(pairs, vector, initial):
    for s, y in pairs:
        projection = torch.eye(len(s), dtype=s.dtype) - y.outer(s) / (s @ y)
        initial = projection.T @ initial @ projection + s.outer(s) / (s @ y)
    return initial @ vector


def written_out(function, x, sizes, batches, rates, snapshots=(), weight_decay=0, has_pairs=True):
    """Yields the weights and some stats after each step."""
    blocks = [Block(part, len(part) == 9) for part in x.split(sizes)]
    gradient, warm_up, pairs = torch.func.grad(function), WarmUp(), Pairs()
    m, anchor, pace, usual_norm = torch.zeros_like(x), None, 1, None

    def block_rates():
        return torch.cat([x.new_full((n,), block.rate) for block, n in zip(blocks, sizes)])

    for k, (batch, lr) in enumerate(zip(batches, rates), 1):
        if k in snapshots:
            has_risen = anchor is not None and function(x) > function(anchor)
            anchor, pace = x, pace / 2 if has_risen else min(1, 1.1 * pace)
        g = gradient(x, batch)
        if anchor is not None:
            g = g - gradient(anchor, batch) + gradient(anchor)
        g = g * min(1, 5 * (usual_norm or g.norm()) / g.norm())
        usual_norm = 0.8 * (usual_norm or g.norm()) + 0.2 * g.norm()

        x = x * (1 - lr * pace * warm_up.share * block_rates() * weight_decay)
        for block, part in zip(blocks, g.split(sizes)):
            block.observe(part, k)
        initial = torch.block_diag(*(block.rate * block.inverse_root for block in blocks))
        if warm_up.share < 1:
            warm_up.update(g, m, initial, lr)
        m = 0.8 * m + 0.2 * g
        if warm_up.share == 1 and k % 5 == 0:
            for block, weights, mean in zip(blocks, x.split(sizes), m.split(sizes)):
                block.adapt_rate(weights, mean, k, lr)
            initial = torch.block_diag(*(block.rate * block.inverse_root for block in blocks))

        if has_pairs and (k >= pairs.resting_until or anchor is not None):
            pairs.observe(x, g, initial, k, anchor is not None)
        if pairs.kept or pairs.gamma < 1:
            step = times_inverse_hessian(pairs.kept, m, pairs.gamma * initial)
            step = step * min(1, pairs.trust * block_rates().norm() / step.norm())
        else:
            step = initial @ m
        x = x - lr * pace * warm_up.share * step
        yield x, {"step_share": warm_up.share, "pairs": len(pairs.kept), "trust": pairs.trust}, pace


def compare(function, params, batches, rates, snapshots=(), weight_decay=0, has_pairs=True):
    """Returns the stats of each step."""
    sizes, history = [param.numel() for param in params], []
    optimizer = nnopt.StochasticLBFGS(params, history_size=3 * has_pairs, weight_decay=weight_decay)
    steps = written_out(function, flat(params), sizes, batches, rates, snapshots, weight_decay, has_pairs)

    def closure(batch=slice(None)):
        return function(torch.cat([param.flatten() for param in params]), batch)

    for k, (batch, lr, (x, stats, pace)) in enumerate(zip(batches, rates, steps, strict=True), 1):
        if k in snapshots:
            optimizer.snapshot(closure)
        optimizer.param_groups[0]["lr"] = lr
        optimizer.step(lambda batch=batch: closure(batch))
        same(flat(params), x, 1e-6)
        assert {name: optimizer.stats[name] for name in stats} == pytest.approx(stats)
        assert optimizer.stats.get("pace", 1) == pytest.approx(pace)
        history.append(optimizer.stats)
    return history


def vector():
    return [torch.zeros(6, dtype=torch.float64, requires_grad=True)]


def test_the_dense_update_agrees_with_the_two_loop_recursion():
    pairs, v = [(s, s * A[0].exp()) for s in A[1:4]], A[5]
    same(times_inverse_hessian(pairs, v, A[6].exp().diag()), two_loop(pairs, v, A[6].exp()))


def test_the_iterates_on_a_vector_are_those_of_the_documented_algorithm():
    history = compare(loss, vector(), torch.randint(200, (100, 10)), [40 / (40 + k) for k in range(100)])
    assert history[3]["step_share"] < 1 == history[-1]["step_share"]


@pytest.mark.parametrize("weight_decay", [0, 0.5])
def test_the_iterates_on_a_layer_are_those_of_the_documented_algorithm(weight_decay):
    params, batches = [*nn.Linear(3, 3).double().parameters()], torch.randint(200, (320, 10))
    compare(layer_loss, params, batches, [0.3] * 320, weight_decay=weight_decay, has_pairs=bool(weight_decay))


def test_quiet_batches_give_the_documented_pairs():
    history = compare(layer_loss, [*nn.Linear(3, 3).double().parameters()], [slice(None)] * 70, [1] * 70)
    assert history[-1]["pairs"] == 3


def test_snapshots_correct_the_gradient_and_steps_that_do_harm_cut_the_trust_and_the_pace():
    rates = [1] * 50 + [30] * 15 + [1] * 25
    history = compare(loss, vector(), torch.randint(200, (90, 20)), rates, snapshots=range(3, 90, 5))
    for name in ("trust", "pace"):
        values = [stats[name] for stats in history[3:]]
        assert any(later == earlier / 2 for earlier, later in pairwise(values))


def test_a_table_takes_the_documented_steps(monkeypatch):
    monkeypatch.setattr("nnopt.quasi_newton.stochastic.table._LARGEST_WEIGHT", 1.01)
    table = nn.Embedding(600, 4).double()
    optimizer, v = nnopt.StochasticLBFGS(table.parameters(), 0.5), 0
    rate = 0.015 * math.sqrt(size(table.weight) / 0.05)
    for k, words in enumerate(torch.randint(40, (60, 9)), 1):
        before, rows = table.weight.detach().clone(), words.unique()
        optimizer.step(lambda words=words: table(words).square().sum())
        g = table.weight.grad
        v = 0.999 * v + 0.001 * g.square().mean(1)
        root = (v / (1 - 0.999**k)).sqrt()
        pooled = (root + root[rows].mean()) / 2
        same(
            table.weight.detach(),
            before - 0.5 * optimizer.stats["step_share"] * rate * g / pooled[:, None],
            1e-7,
        )
    assert optimizer.stats["step_share"] == 1


@pytest.mark.parametrize(("snapshots", "gap"), [(True, 1e-10), (False, 2e-3)])
def test_snapshots_remove_the_noise_and_a_schedule_lessens_it(snapshots, gap):
    x, best = (torch.zeros(6, dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimum = nnopt.minimize(nnopt.LBFGS([best]), lambda: loss(best)).loss
    scheduler = nnopt.HalvingLR(optimizer := nnopt.StochasticLBFGS([x]), 1e9 if snapshots else 40)
    for _ in range(60):
        if snapshots:
            optimizer.snapshot(lambda: loss(x))
        for batch in torch.randperm(200).split(20):
            optimizer.step(lambda batch=batch: loss(x, batch))
            scheduler.step()
    assert loss(x) - optimum < gap
