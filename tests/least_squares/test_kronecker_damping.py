"""The damping matrix of a sketched solve, against its formula."""

import pytest
import torch

from nnopt.core.flat import FlatView
from nnopt.least_squares.solvers.kronecker import kronecker_basis
from tests.methods import same


def root_of(factor):
    """With its eigenvalues relative to their mean, and raised by the ridge."""
    values, vectors = torch.linalg.eigh(factor)
    return (vectors * (values / values.mean() + 1e-3).sqrt()) @ vectors.T


@pytest.mark.parametrize("is_bounded", [False, True])
def test_it_is_the_root_of_each_layers_kronecker_product(is_bounded):
    """Weights with bounds keep their coordinates, so their factors are diagonal."""
    shapes = [(3, 4), (2, 3)]
    flat = FlatView([torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in shapes])
    rows = torch.randn(40, 18, dtype=torch.float64) @ torch.randn(18, 18, dtype=torch.float64)
    rows[:, 12:] *= 5

    blocks = []
    for columns, shape in zip(rows.split(12, 1), shapes):
        matrices = columns.unflatten(1, shape)
        factors = (matrices @ matrices.mT).sum(0), (matrices.mT @ matrices).sum(0)
        roots = [root_of(factor.diag().diag() if is_bounded else factor) for factor in factors]
        blocks.append(torch.kron(*roots) * columns.square().mean().sqrt())
    expected = torch.block_diag(*blocks)

    basis = kronecker_basis(rows, flat, torch.float64, None, torch.full((18,), is_bounded))
    units = torch.eye(18, dtype=torch.float64)
    found = torch.stack([basis.vector(basis.metric * basis.coordinates(unit)) for unit in units])
    same(found, expected / torch.linalg.eigvalsh(expected).max())
