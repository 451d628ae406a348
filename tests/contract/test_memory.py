"""Dense methods are refused past their budget, and matrix-free ones stay linear in the number of parameters."""

import gc

import pytest
import torch
import torch.nn.functional as F
from timing import mlp
from torch.utils._python_dispatch import TorchDispatchMode

import nnopt
from nnopt.core.flat import FlatView
from tests.methods import fit, network, same


class LargestTensor(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.elements = max(self.elements, result.numel() if torch.is_tensor(result) else 0)
        return result


@pytest.mark.parametrize(
    ("cls", "options", "way_out"),
    [
        (nnopt.BFGS, {}, "LBFGS"),
        (nnopt.ActiveSet, {}, "LBFGS"),
        (nnopt.Newton, {}, "cg"),
        (nnopt.TrustRegionNewton, {"solver": "exact"}, "cg"),
        (nnopt.LevenbergMarquardt, {"solver": "normal"}, "cg"),
        (nnopt.GaussNewton, {"solver": "qr"}, "cg"),
    ],
)
def test_a_dense_method_is_refused_before_it_calls_the_closure(cls, options, way_out):
    with pytest.raises(ValueError, match=f"GiB of memory, and memory_budget is 1.0 GiB.*{way_out}"):
        cls(mlp(300, 330, 3).parameters(), **options).step(pytest.fail)


@pytest.mark.parametrize(
    ("cls", "options"),
    [
        (nnopt.Newton, {"solver": "cg", "max_cg_iter": 5}),
        (nnopt.TrustRegionNewton, {"max_cg_iter": 5}),
        (nnopt.LevenbergMarquardt, {"solver": "cg", "max_cg_iter": 5}),
        (nnopt.LevenbergMarquardt, {}),
        (nnopt.ConjugateGradient, {}),
        (nnopt.SteepestDescent, {}),
    ],
)
def test_a_matrix_free_method_trains_100_000_parameters(cls, options):
    model, x, y = mlp(300, 330, 3), torch.randn(50, 300), torch.randint(3, (50,))
    optimizer = cls(model.parameters(), max_iter=6, **options)
    with LargestTensor() as largest:
        first = optimizer.step(lambda: F.cross_entropy(model(x), y))
    assert optimizer.stats["loss"] < first / 10 and 100_000 < largest.elements < 300_000


@pytest.mark.parametrize("cls", [nnopt.LBFGS, nnopt.ConjugateGradient, nnopt.SteepestDescent])
def test_line_searches_leave_no_vectors_for_the_collector_of_cycles(cls):
    x, scales = torch.ones(1009, requires_grad=True), torch.logspace(0, 4, 1009)

    def vectors():
        return sum(type(each) is torch.Tensor and each.shape == x.shape for each in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = vectors()
        cls([x], max_iter=12).step(lambda: (scales * x.sinh()).square().sum())
        assert vectors() < before + 10
    finally:
        gc.enable()


@pytest.mark.skipif("config.device.type != 'cpu'", reason="a GPU's own allocator recycles")
def test_a_long_vector_is_recycled_only_once_nothing_views_it(monkeypatch):
    monkeypatch.setattr("nnopt.core.flat._LONG", 1)
    view = FlatView([torch.zeros(5)])
    piece = view.new_vector()[2:]
    start = piece.data_ptr() - 2 * piece.element_size()
    assert view.new_vector().data_ptr() != start
    del piece
    assert view.new_vector().data_ptr() == start


@pytest.mark.parametrize("cls", [nnopt.LBFGS, nnopt.StochasticLBFGS, nnopt.LevenbergMarquardt, nnopt.Newton])
def test_recycling_does_not_change_the_iterates(monkeypatch, cls):
    plain = fit(model := network(), cls(model.parameters(), lr=0.5), 6)
    monkeypatch.setattr("nnopt.core.flat._LONG", 1)
    same(fit(model := network(), cls(model.parameters(), lr=0.5), 6), plain)
