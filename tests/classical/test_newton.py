import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd.function import once_differentiable

import nnopt
from nnopt.classical.trust_region import exact_step
from nnopt.core.krylov import truncated_cg
from tests.classical.test_textbook import banana, path
from tests.methods import same, variable

NEWTONS = [
    (nnopt.Newton, {}),
    (nnopt.Newton, {"solver": "cg"}),
    (nnopt.TrustRegionNewton, {}),
    (nnopt.TrustRegionNewton, {"solver": "cg"}),
]


def wells(x):
    """A maximum at 0, saddles at (0, ±1) and (±1, 0), and minima of 0 at (±1, ±1)."""
    return (x * x - 1).square().sum()


@pytest.mark.parametrize(("cls", "options"), NEWTONS)
@pytest.mark.parametrize("start", [(1e-6, -1e-6), (1e-6, 1.0), (1.1, -1e-3)])
def test_a_start_beside_a_maximum_or_a_saddle_descends(cls, options, start):
    values = torch.stack([wells(x) for x in path(cls, wells, start, 40, **options)])
    assert values[0] < wells(variable(*start)) and (values.diff() <= 0).all() and values[-1] < 1e-25


def test_the_pure_step_goes_to_the_maximum():
    assert path(nnopt.Newton, wells, (0.1, 0.1), 5, line_search_fn=None)[-1].abs().max() < 1e-15


@pytest.mark.parametrize("start", [(0.0, 0.0), (0.0, 0.5)])
def test_the_hard_case_leaves_a_saddle_that_the_gradient_cannot_see(start):
    x = variable(*start)
    assert nnopt.minimize(nnopt.TrustRegionNewton([x]), lambda: wells(x)).loss < 1e-25


@given(st.integers(1, 6), st.sampled_from([1e-3, 1, 1e3]), st.sampled_from([1, 1e-9, 0]), st.integers(0, 99))
def test_the_subproblem_solvers_meet_their_conditions(n, radius, hardness, seed):
    torch.manual_seed(seed)
    vectors = torch.linalg.qr(torch.randn(n, n, dtype=torch.float64)).Q
    values, slopes = (
        torch.randn(n, dtype=torch.float64).sort().values + seed % 3,
        torch.randn(n, dtype=torch.float64),
    )
    slopes[0] *= hardness
    matrix, g = vectors * values @ vectors.T, vectors @ slopes
    exact, steihaug = exact_step(values, vectors, g, radius), truncated_cg(matrix.mv, g, 1e-10, 50, radius)
    for step, decrease, *_ in (exact, steihaug):
        assert step.norm() <= radius * (1 + 1e-9)
        assert decrease == pytest.approx(-(g + matrix @ step / 2).dot(step).item(), rel=1e-7, abs=1e-12)
    # Moré and Sorensen: (B + λI)s = −g with B + λI semidefinite, and λ = 0 unless s is on the boundary.
    s = exact.step
    shift = -s.dot(g + matrix @ s) / radius**2
    assert (g + matrix @ s + shift * s).norm() < 1e-8 * (1 + radius) and shift >= max(0, -values[0]) - 1e-7
    assert exact.decrease >= steihaug.decrease * (1 - 1e-7)


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    @once_differentiable
    def backward(ctx, grad):
        return 3 * ctx.saved_tensors[0] ** 2 * grad


@pytest.mark.parametrize(("cls", "options"), NEWTONS)
def test_differences_stand_in_for_a_missing_second_derivative(cls, options):
    same(
        path(cls, banana, (-1, 2), 4, hessian="differences", **options),
        path(cls, banana, (-1, 2), 4, **options),
        1e-6,
    )
    for f in (
        lambda x: (Cube.apply(x) - 8).square().sum(),
        lambda x: (F.hardsigmoid(x - 2) - 0.5).square().sum(),
    ):
        with pytest.raises(ValueError, match="differences"):
            path(cls, f, (1, 3), 1, **options)
        assert path(cls, f, (1, 3), 20, hessian="differences", **options)[-1].tolist() == pytest.approx(
            [2, 2]
        )


def test_a_kept_hessian_is_that_of_the_point_where_it_was_made():
    x, expected = torch.tensor([1.2, 1.3], dtype=torch.float64), []
    for k in range(6):
        matrix = torch.func.hessian(banana)(x) if k % 3 == 0 else matrix  # noqa: F821
        expected.append(x := x - torch.linalg.solve(matrix, torch.func.grad(banana)(x)))
    same(
        path(nnopt.Newton, banana, (1.2, 1.3), 6, hessian_interval=3, line_search_fn=None),
        torch.stack(expected),
    )


def test_the_hard_case_makes_up_the_radius_along_the_lowest_eigenvector():
    """For B = diag(−1, 1) and g = (0, 1), the shift is 1. So s₂ = −1/2, and s₁² = Δ² − 1/4."""
    x = variable(0.0, 0.0)
    nnopt.TrustRegionNewton([x], radius=2).step(lambda: (x[1] ** 2 - x[0] ** 2) / 2 + x[1])
    assert [abs(x[0].item()), x[1].item()] == pytest.approx([3.75**0.5, -0.5])


@pytest.mark.parametrize(("curvature", "status"), [(-0.09, "converged"), (-0.11, "saddle")])
def test_an_eigenvalue_above_minus_the_root_of_the_tolerance_is_no_saddle(curvature, status):
    x = variable(0.5, 0.5)
    optimizer = nnopt.Newton([x], tolerance_grad=0.01, line_search_fn=None)
    assert nnopt.minimize(optimizer, lambda: (x[0] ** 2 + curvature * x[1] ** 2) / 2).status == status


def test_newton_leaves_a_saddle_along_the_lowest_eigenvector():
    vectors, x = torch.linalg.qr(torch.randn(4, 4, dtype=torch.float64)).Q, variable(0.0, 0.0, 0.0, 0.0)
    values = torch.tensor([-3.0, -1.0, 1.0, 2.0], dtype=torch.float64)
    nnopt.Newton([x]).step(lambda: (values * (x @ vectors).square()).sum() / 2)
    assert (x @ vectors).abs().tolist() == pytest.approx([1, 0, 0, 0], abs=1e-9)


@pytest.mark.parametrize("slope", [1e-3, -1e-3])
def test_newton_leaves_a_saddle_on_the_side_to_which_the_loss_slopes_down(slope):
    x = variable(0.0, 0.0)
    nnopt.Newton([x], tolerance_grad=0.01).step(lambda: (x[1] ** 2 - x[0] ** 2) / 2 + slope * x[0])
    assert x.tolist() == pytest.approx([-1 if slope > 0 else 1, 0], abs=1e-9)


def test_a_step_leaves_cudnn_alone_where_torch_forbids_changing_it(monkeypatch):
    """This is what ``torch.backends.disable_global_flags()`` sets, which cannot be undone."""
    monkeypatch.setitem(torch.backends.flags_frozen.__globals__, "__allow_nonbracketed_mutation_flag", False)
    assert torch.backends.flags_frozen()
    x = variable(3.0)
    nnopt.Newton([x]).step(lambda: (x - 1).square().sum())
    assert x.item() == pytest.approx(1)
