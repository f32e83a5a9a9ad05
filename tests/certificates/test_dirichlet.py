import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

from cvxdro.certificates.dirichlet import upper_bound
from tests.support import REFERENCE, newsvendor_cost


@pytest.mark.parametrize(
    ("order", "top", "alpha", "bound"),
    [(180, 1330, 0.1, 242.523), (180, 1330, 0.05, 279.606), (200, 950, 0.05, 222.674)],
)
def test_reference_values(order, top, alpha, bound):
    assert upper_bound(newsvendor_cost(order, np.array(REFERENCE)), top, alpha) == approx(
        bound, 1e-5
    )


@pytest.mark.parametrize("alpha", [0.5, 0.1, 1e-6, 1e-12])
@pytest.mark.parametrize(("ones", "n"), [(0, 1), (0, 20), (3, 50), (400_000, 1_000_000)])
def test_two_values_give_clopper_and_pearson(ones, n, alpha):
    costs = 1.0 * (np.arange(n) < ones)
    nearly = np.abs(costs - 1e-10 * np.random.default_rng(0).random(n))
    for each in (costs, nearly):
        assert upper_bound(each, 1.0, alpha) == approx(
            stats.beta.isf(alpha, ones + 1, n - ones), 1e-6
        )


@pytest.mark.parametrize(("n", "top"), [(2, 3), (30, 10), (30, 1e9), (3500, 12)])
def test_against_simulation(n, top):
    rng, draws = np.random.default_rng(0), 4000 if n > 100 else 100_000
    costs = np.minimum(rng.exponential(size=n), top)
    means = rng.dirichlet(np.ones(n + 1), draws) @ np.r_[costs, top]
    assert np.mean(means > upper_bound(costs, top, 0.1)) == approx(0.1, abs=4 * 0.3 / draws**0.5)


@given(st.lists(st.integers(0, 9), min_size=1, max_size=30), st.sampled_from([1e-9, 1, 1e12]))
def test_it_follows_units_and_alpha(values, unit):
    costs = np.array(values, dtype=float)
    bound = upper_bound(costs, 9.0, 0.1)
    assert costs.mean() - 1e-9 <= bound <= upper_bound(costs, 9.0, 0.01) + 1e-9 <= 9 + 2e-9
    assert upper_bound(unit * (costs - 50), unit * -41, 0.1) / unit == approx(bound - 50, abs=1e-6)


@pytest.mark.parametrize("chance", [0.02, 0.3, 0.9])
def test_exact_coverage_on_two_points(chance):
    """The lower point is not the least cost, and the higher is not the highest."""
    counts = np.arange(41)
    bounds = np.array([upper_bound(1.0 * (np.arange(40) < k), 1.001, 0.1) for k in counts])
    assert stats.binom.pmf(counts, 40, chance) @ (bounds < chance) <= 0.1
