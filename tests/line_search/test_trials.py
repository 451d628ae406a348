"""Which trials a search makes and accepts, as a closure sees them."""

import pytest

import nnopt
from nnopt.line_search import Armijo, Exact, Goldstein, StrongWolfe, Wolfe
from tests.methods import variable


def trials(rule, phi, first):
    """From 0, where φ falls, the first step of BFGS tries t = lr."""
    t, seen = variable(0.0), []

    def closure():
        seen.append(t.item())
        return phi(t[0])

    nnopt.BFGS([t], lr=first, line_search_fn=rule).step(closure)
    return seen[1:]


@pytest.mark.parametrize(
    ("rule", "shortest", "longest"),
    [
        (Armijo(c1=0.2), 0, 2 * (1 - 0.2)),
        (Goldstein(c=0.2), 2 * 0.2, 2 * (1 - 0.2)),
        (Wolfe(c1=0.2, c2=0.7), 1 - 0.7, 2 * (1 - 0.2)),
        (StrongWolfe(c1=0.2, c2=0.7), 1 - 0.7, 2 * (1 - 0.2)),
        (StrongWolfe(c1=0.2, c2=0.3), 1 - 0.3, 1 + 0.3),
    ],
    ids=repr,
)
def test_a_rule_accepts_its_whole_interval_on_a_parabola_and_nothing_else(rule, shortest, longest):
    """For φ(t) = t²/2 − t, a step gains 1 − t/2 of the predicted decrease and keeps 1 − t of the slope."""
    for first in (shortest - 0.01, shortest + 0.01, longest - 0.01, longest + 0.01):
        if first > 0:
            is_accepted = len(trials(rule, lambda t: t * t / 2 - t, first)) == 1
            assert is_accepted == (shortest < first < longest)


@pytest.mark.parametrize("rule", [Goldstein(), Wolfe(), StrongWolfe(), Exact()], ids=repr)
@pytest.mark.parametrize("other_root", [-3.0, -0.2], ids=["convex at 0", "concave at 0"])
def test_one_interpolation_finds_the_minimiser_of_a_cubic(rule, other_root):
    def phi(t):
        """Its derivative is (t − 1)(t − other_root)."""
        return t**3 / 3 - (1 + other_root) * t**2 / 2 + other_root * t

    assert trials(rule, phi, 4.0)[:2] == pytest.approx([4, 1], rel=1e-12)


@pytest.mark.parametrize("expected", [[0.05, 1], [0.6, 1.2, 1]], ids=["extrapolated", "bracketed"])
def test_a_search_that_starts_too_short_interpolates_to_the_minimiser_of_a_cubic(expected):
    """The derivative is (t − 1)(t + 3). A step at least doubles, so from 0.6 it first overshoots to 1.2."""
    seen = trials(StrongWolfe(c2=0.1), lambda t: t**3 / 3 + t**2 - 3 * t, expected[0])
    assert seen == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("size", "length"), [(1.0, 1.0), (1e5, 500.0)])
def test_a_blind_first_trial_is_one_unit_long_or_a_thousandth_of_the_weights(size, length):
    x, seen = variable(3 * size, 4 * size), []
    nnopt.BFGS([x]).step(lambda: seen.append(x.detach().clone()) or x.square().sum())
    assert (seen[1] - seen[0]).tolist() == pytest.approx([-0.6 * length, -0.8 * length])


def test_a_search_that_max_eval_cut_off_resumes_at_a_quarter_of_its_shortest_trial():
    """Each step has room for one trial, and φ(t) = t²/2 − t is below φ(0) only up to t = 2."""
    t, seen = variable(0.0), []
    optimizer = nnopt.BFGS([t], lr=64, max_eval=2, line_search_fn="armijo")
    for _ in range(4):
        optimizer.step(lambda: seen.append(t.item()) or (t * t / 2 - t).sum())
    assert [step for step in seen if step] == pytest.approx([64, 16, 4, 1])
