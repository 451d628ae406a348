"""A returned step meets its rule's conditions, on random smooth functions of one scalar."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicHermiteSpline
from scipy.optimize import brentq

from nnopt.line_search import Armijo, Exact, Goldstein, StrongWolfe, Wolfe
from nnopt.line_search.line import Line

EPS = 2.0**-52
RULES = [Armijo(), Armijo(0.3, 0.9), Goldstein(), Wolfe(), StrongWolfe(), StrongWolfe(0.01, 0.05), Exact()]
every_rule = pytest.mark.parametrize("rule", RULES, ids=repr)


def powers(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


@st.composite
def functions(draw, wavy=True):
    """Bounded below, with slope < 0 at 0, at any scale."""
    height, width = draw(powers(-12, 12)), draw(powers(-4, 4))
    quartic, wave, frequency = draw(st.floats(0, 3)), draw(st.floats(0, 0.9)) * wavy, draw(st.floats(1, 20))

    def phi(t):
        u = t / width
        value = u * u / 2 - u + quartic * u**4 + wave * math.sin(frequency * u) / frequency
        slope = u - 1 + 4 * quartic * u**3 + wave * math.cos(frequency * u)
        return height * value, height * slope / width

    return phi


def line_of(phi, **options):
    return Line(phi, *phi(0.0), EPS, **options)


@every_rule
@given(functions(), powers(-5, 5))
def test_the_step_meets_the_rule(rule, phi, first):
    step = rule.search(line_of(phi), first).step
    (start, promised), (value, slope) = phi(0.0), phi(step)
    share = (value - start) / (step * promised)
    if isinstance(rule, Armijo):
        assert share >= rule.c1
        assert step == first or phi(step / rule.shrink)[0] > start + rule.c1 * step / rule.shrink * promised
    elif isinstance(rule, Goldstein):
        assert rule.c <= share <= 1 - rule.c
    elif isinstance(rule, Exact):
        assert share > 0 and abs(slope) <= 1e-9 * abs(promised)
    else:
        assert share >= rule.c1 and slope >= rule.c2 * promised
        assert not isinstance(rule, StrongWolfe) or abs(slope) <= rule.c2 * abs(promised)


@given(functions(wavy=False), powers(-3, 3), st.none() | powers(-3, 3))
def test_exact_search_agrees_with_scipy_within_its_interval(phi, first, max_step):
    minimiser = brentq(lambda t: phi(t)[1], 0, 2e4, xtol=1e-18, maxiter=500)
    found = Exact(max_step).search(line_of(phi), first)
    assert found.step == pytest.approx(min(minimiser, max_step or math.inf), rel=1e-10)


@every_rule
@pytest.mark.parametrize(
    "beyond", [(math.nan, math.nan), (math.inf, 0.0), (-math.inf, -1.0), (-5.0, math.nan)]
)
def test_a_non_finite_value_is_a_step_too_long(rule, beyond):
    found = rule.search(line_of(lambda t: beyond if t > 1.5 else ((t - 1) ** 2, 2 * (t - 1))), 1e6)
    assert 0 < found.step <= 1.5 and found.value < 1


@every_rule
@given(functions(), powers(-5, 5), st.integers(0, 3))
def test_the_budget_is_respected(rule, phi, first, budget):
    line = line_of(phi, budget=budget)
    found = rule.search(line, first)
    assert len(line.trials) <= budget and (found is None or found.value < 0)


@every_rule
@pytest.mark.parametrize("first", [1.0, 30.0])
def test_slopes_decide_where_values_differ_only_by_rounding(rule, first):
    def phi(t):
        return 1 + 2 * EPS * (t > 0), 1e-20 * (t - 1)

    assert 0.05 < rule.search(line_of(phi), first).step < 2


@every_rule
def test_a_slope_that_lies_gets_no_step(rule):
    assert rule.search(line_of(lambda t: (1 + t, -1.0)), 1.0) is None


@pytest.mark.parametrize(
    ("rule", "options"),
    [
        (Armijo, {"shrink": 1}),
        (Goldstein, {"c": 0.6}),
        (Wolfe, {"c1": 0.95}),
        (Exact, {"max_step": math.nan}),
    ],
)
def test_a_bad_constant_is_refused_by_name(rule, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        rule(**options)


@pytest.mark.parametrize(("first", "expected"), [(1.59, 1.59), (1.61, 0.805)])
def test_slopes_give_the_exact_decrease_of_a_parabola_whose_values_are_rounded_away(first, expected):
    """For φ(t) = 1 + ε(t²/2 − t), Armijo's condition with c1 = 0.2 holds up to t = 1.6."""
    assert Armijo(c1=0.2).search(line_of(lambda t: (1.0, 1e-20 * (t - 1))), first).step == expected


def test_exact_search_does_not_leave_a_valley_for_a_higher_one():
    """The minima are −2 at t = 2 and −0.7 at t = 20. The second trial, t = 10, slopes down to the higher one."""
    spline = CubicHermiteSpline([0, 1, 2, 10, 20, 30], [0, -1, -2, -0.5, -0.7, 5], [-1, -1, 0, -0.05, 0, 1])
    line = line_of(lambda t: (float(spline(t)), float(spline(t, 1))))
    assert Exact().search(line, 1.0).step == pytest.approx(2)
    assert line.trials[1].step == 10
