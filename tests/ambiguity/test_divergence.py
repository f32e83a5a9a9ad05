import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

import cvxdro as dro
from examples.benchmarks.random_sets import DIVERGENCES
from tests.support import (
    assert_bundle_agrees,
    newsvendor,
    risk_of,
    value_by_dual,
    worst_by_primal,
    worst_term,
)

COSTS, COUNTS = np.array([3.0, -1, 8, 2, 5, 9]), np.array([1, 3, 2, 5, 4, 1])
every_divergence = pytest.mark.parametrize("name", DIVERGENCES)


@every_divergence
@pytest.mark.parametrize("level", [None, 0.4])
@pytest.mark.parametrize("radius", [0.01, 0.3, 5])
def test_against_the_primal(name, level, radius):
    ball = dro.DivergenceAmbiguity(COSTS, divergence=name, radius=radius, weights=COUNTS)
    expected = worst_by_primal(
        COSTS, lambda q: [DIVERGENCES[name](q, COUNTS / COUNTS.sum()) <= radius], level
    )
    term = worst_term(dro.RandomVariable(ball), level)
    assert term.value == approx(expected, rel=1e-5)
    assert value_by_dual(dro.RandomVariable(ball), level) == approx(expected, rel=1e-5)
    assert risk_of(COSTS, term.distribution.probabilities, level) == approx(expected, rel=1e-5)


@given(st.sampled_from(list(DIVERGENCES)), st.lists(st.floats(-9, 9), min_size=2, max_size=8))
def test_the_worst_case_rises_with_the_radius(name, costs):
    balls = (dro.DivergenceAmbiguity(costs, divergence=name, radius=r) for r in (0, 0.1, 1))
    values = [dro.max_expectation(dro.RandomVariable(ball)).value for ball in balls]
    assert values[0] == approx(np.mean(costs), abs=1e-9)
    assert np.all(np.diff([*values, max(costs)]) >= -1e-9)


@every_divergence
def test_bundle_and_recourse(name):
    ball = dro.DivergenceAmbiguity(COSTS + 5, divergence=name, radius=0.1)
    demand, order, more = dro.RandomVariable(ball), cp.Variable(), dro.Recourse(nonneg=True)
    staged = dro.max_expectation(order + 3 * more, subject_to=[order + more >= demand])
    direct = cp.Problem(cp.Minimize(dro.max_expectation(order + 3 * cp.pos(demand - order))))
    assert cp.Problem(cp.Minimize(staged)).solve() == approx(assert_bundle_agrees(direct), rel=1e-5)


def test_the_default_radius_gives_the_normal_interval():
    samples = np.random.default_rng(0).normal(size=20_000)
    margin = stats.norm.isf(0.05) * samples.std() / np.sqrt(len(samples))
    for name in set(DIVERGENCES) - {"tv"}:
        ball = dro.DivergenceAmbiguity(samples, divergence=name, alpha=0.05)
        excess = dro.max_expectation(dro.RandomVariable(ball)).value - samples.mean()
        assert excess == approx(margin, rel=0.01) and ball.guarantee == "asymptotic"
    assert dro.DivergenceAmbiguity(samples, radius=0.1).guarantee == "none"
    with pytest.raises(dro.DataError, match="radius"):
        dro.DivergenceAmbiguity(samples, divergence="tv")


WEIGHTED = [
    dro.EmpiricalAmbiguity,
    lambda *a, **k: dro.DivergenceAmbiguity(*a, radius=0.1, **k),
    lambda *a, **k: dro.WassersteinAmbiguity(*a, radius=0.5, support=(0, 20), **k),
]


@pytest.mark.parametrize("declare", WEIGHTED)
def test_weights_are_repeated_rows(declare):
    counts = COUNTS - 1
    weighted = newsvendor(declare(COSTS + 5, weights=counts))[0].solve()
    assert weighted == approx(newsvendor(declare(np.repeat(COSTS + 5, counts)))[0].solve(), 1e-5)
    for bad in ([1, 2], -COUNTS, 0 * COUNTS, np.nan * COUNTS):
        with pytest.raises(dro.DataError, match="weights"):
            declare(COSTS + 5, weights=bad)
