import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cvxdro as dro
from cvxdro.numerics.filling import fill_from_highest_cost
from tests.support import (
    WIDE_KERNEL_BAND,
    assert_bundle_agrees,
    flat_set,
    newsvendor,
    portfolio,
    portfolio_band,
    reference_band,
    worst_mean_by_lp,
)


def test_reference_newsvendor():
    problem, order, _ = newsvendor(dro.ConfidenceBandAmbiguity(reference_band()))
    assert assert_bundle_agrees(problem) == pytest.approx(189.4, rel=0.01)
    assert order.value == pytest.approx(233.4, rel=0.01)


@given(st.integers(0, 10**6), st.integers(1, 40), st.booleans())
def test_sort_equals_an_lp(seed, size, tied):
    rng = np.random.default_rng(seed)
    lower, upper = rng.random(size) * (rng.random(size) < 0.7), 1 + rng.exponential(size=size)
    ambiguity = dro.ConfidenceBandAmbiguity(
        dro.FunctionBand(lambda t: lower, lambda t: upper, support=(0, 1)), n_points=size
    )
    costs = rng.integers(3, size=size).astype(float) if tied else rng.normal(size=size)
    expected = worst_mean_by_lp(costs, lower / size, upper / size)
    assert ambiguity.worst_case(costs) @ costs == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("pattern", ["smooth", "tied", "heavy", "periodic"])
@pytest.mark.parametrize("total", [0.0, 1e-9, 0.3, 1.0])
def test_large_fills_equal_a_plain_sort(pattern, total):
    rng, size = np.random.default_rng(0), 200_000
    costs = rng.integers(4, size=size).astype(float) if pattern == "tied" else rng.normal(size=size)
    room = rng.random(size) ** (2000 if pattern == "heavy" else 1)
    room *= (np.arange(size) % 2 if pattern == "periodic" else 1) / room.sum() * 2.5
    order = np.argsort(-costs)
    expected = np.diff(np.minimum(np.cumsum(room[order]), total), prepend=0) @ costs[order]
    placed = fill_from_highest_cost(costs, room, total)
    assert np.all((placed >= 0) & (placed <= room)) and placed.sum() == pytest.approx(
        total, abs=1e-11
    )
    assert placed @ costs == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(("points", "error"), [("grid", 1e-3), ("sobol", 1e-3), ("uniform", 0.02)])
@pytest.mark.parametrize("support", [(0, 1), ([0, 0], [1, 3])])
def test_every_scheme_integrates(points, error, support):
    xi = dro.RandomVariable(flat_set(support=support, points=points, n_points=4096))
    assert dro.max_expectation(xi[0] if xi.shape else xi).value == pytest.approx(5 / 8, abs=error)


def test_seed_decides_the_points():
    first, again, other = (flat_set(points="uniform", seed=seed).points for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize(("low", "high"), [(0.2, 0.9), (1.1, 2.0)])
def test_masses_that_cannot_sum_to_one(low, high):
    with pytest.raises(
        dro.EmptyAmbiguityError, match=f"add up to {low:g} and the upper ones to {high:g}"
    ):
        flat_set(low, high)


def test_function_band_checks_its_functions():
    with pytest.raises(dro.DataError, match="lower <= upper"):
        flat_set(2, 1)
    with pytest.raises(dro.DataError, match="one density for each"):
        dro.FunctionBand(lambda t: t, lambda t: 9, support=([0, 0], [1, 1])).bounds(
            np.zeros((3, 2))
        )


def test_uniform_points_that_miss_say_so():
    band = portfolio_band(60)
    assert dro.ConfidenceBandAmbiguity(band).scheme == "importance"
    with pytest.raises(dro.EmptyAmbiguityError, match='miss the density.*points="importance"'):
        dro.ConfidenceBandAmbiguity(band, points="uniform")


@WIDE_KERNEL_BAND
def test_importance_points_agree_with_a_grid():
    band = dro.KDEBand(np.random.default_rng(1).normal(size=(150, 2)), kernel="epanechnikov")
    values = [
        dro.max_expectation(
            dro.RandomVariable(dro.ConfidenceBandAmbiguity(band, points=points, n_points=90_000))[0]
        ).value
        for points in ("grid", "importance")
    ]
    assert values[1] == pytest.approx(values[0], rel=0.02)


def test_fresh_points_expose_too_few_points():
    problem, _ = portfolio(dro.ConfidenceBandAmbiguity(portfolio_band(30), n_points=40))
    coarse = dro.solve(problem)
    fine = dro.solve(portfolio(dro.ConfidenceBandAmbiguity(portfolio_band(30)))[0])
    (bad, bad_error), (good, good_error) = coarse.on_fresh_points(), fine.on_fresh_points()
    assert abs(bad - coarse.value) > 10 * bad_error > 0
    assert good == pytest.approx(fine.value, abs=4 * np.sqrt(8) * good_error) and good < bad


def test_a_support_far_wider_than_the_data():
    samples = np.random.default_rng(2).beta(3, 3, 100)
    for top in (50, 1e6):
        band = dro.ShapeRestrictedBand(samples, support=(0, top))
        assert np.sum(dro.ConfidenceBandAmbiguity(band).points < 1) > 500
    with pytest.warns(dro.CvxdroWarning, match="too few to trust"):
        dro.ConfidenceBandAmbiguity(
            dro.ShapeRestrictedBand(samples, support=(0, 200)), points="sobol"
        )
