"""Counts, rounded data and point masses: the guarantee is for the values as recorded."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

import cvxdro as dro
from tests.support import COLUMN_SETS, METHODS, chance_range, newsvendor, typical

SETS = COLUMN_SETS | {"ks": dro.KolmogorovSmirnovAmbiguity}
every_set = pytest.mark.parametrize("declare", SETS.values(), ids=SETS)


@every_set
def test_a_slow_seller_is_not_worth_stocking(declare):
    sold = typical(stats.poisson(0.3), 400)
    demand, stock = dro.RandomVariable(declare(sold, support=(0, 10))), cp.Variable(nonneg=True)
    profit = dro.min_expectation(10 * cp.minimum(demand, stock) - 3 * stock)
    assert cp.Problem(cp.Maximize(profit)).solve() == approx(0, abs=1e-5)


@every_set
@pytest.mark.parametrize("step", [1, 12, 0.01, 1e-6, 1e9])
def test_the_set_brackets_the_chance_of_each_count(declare, step):
    law = stats.poisson(2)
    ambiguity = declare(step * typical(law, 2000), support=(0, 20 * step))
    assert ambiguity.points / step == approx(np.round(ambiguity.points / step))
    for count in (0, 2, 4):
        least, most = chance_range(ambiguity, lambda d, count=count: d / step > count + 0.5)
        assert least <= law.sf(count) <= most <= law.sf(count) + 0.15


@every_set
def test_yes_or_no(declare):
    answers = np.random.default_rng(0).permutation([1] * 30 + [0] * 170)
    least, most = chance_range(declare(answers, support=(0, 1)), lambda d: d == 1)
    exact = stats.binomtest(30, 200).proportion_ci(0.8)
    assert 0.03 < least <= exact.low and exact.high <= most < 0.3


@pytest.mark.parametrize("declare", [dro.CDFBandAmbiguity, dro.KolmogorovSmirnovAmbiguity])
def test_no_event_so_far_does_not_rule_one_out(declare):
    assert chance_range(declare([0] * 20, support=(0, 1)), lambda d: d > 0)[1] >= 1 - 0.1**0.05


def test_two_values_do_not_rule_out_those_between():
    ambiguity = dro.CDFBandAmbiguity([0] * 15 + [10] * 10, support=(0, 10))
    assert chance_range(ambiguity, lambda d: d == 3)[1] >= 1 - 0.1 ** (1 / 25)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_pays_the_cost_at_the_counts(method):
    problem = newsvendor(COLUMN_SETS["band"](typical(stats.poisson(3), 500), support=(0, 15)))[0]
    assert problem.solve(method=method) == approx(problem.solve(), rel=2e-3)


def test_an_inferred_step_is_listed_as_an_assumption():
    crates = 12 * typical(stats.poisson(5), 300)
    problem = newsvendor(COLUMN_SETS["unimodal"](crates, support=(0, 240)))[0]
    assert "steps of 12" in str(dro.explain(problem))


@pytest.mark.parametrize("declare", COLUMN_SETS.values(), ids=COLUMN_SETS)
@pytest.mark.parametrize("decimals", [1, 12])
def test_dry_days(declare, decimals):
    rain = np.sort(np.r_[np.zeros(360), typical(stats.expon(0.1, 8), 240).round(decimals)])
    least, most = chance_range(declare(rain, support=(0, 150)), lambda mm: mm == 0)
    assert 0.45 < least <= 0.6 <= most < 0.75


def test_a_rejected_shape_suggests_the_remedies():
    sold = np.sort(np.r_[np.zeros(300), typical(stats.poisson(40), 700)])
    with pytest.raises(dro.EmptyAmbiguityError, match=r"point_masses=\[0"):
        dro.ShapeRestrictedBand(sold, support=(0, 100))
    ambiguity = COLUMN_SETS["unimodal"](sold, support=(0, 100), point_masses=[0])
    least, most = chance_range(ambiguity, lambda d: d == 0)
    assert 0.22 < least <= 0.3 <= most < 0.38
    peaks = np.r_[typical(stats.norm(60, 10), 700), typical(stats.norm(160, 15), 300)]
    with pytest.raises(dro.EmptyAmbiguityError, match="CDFBandAmbiguity"):
        dro.ShapeRestrictedBand(np.random.default_rng(0).permutation(peaks), support=(0, 400))


@pytest.mark.filterwarnings("ignore:The end of the support")
@given(st.lists(st.integers(0, 9), min_size=2, max_size=40))
def test_the_cdf_band_takes_any_counts(counts):
    least, most = chance_range(dro.CDFBandAmbiguity(sorted(counts), support=(0, 9)), lambda d: d)
    assert least + 1e-9 >= 0 and least - 1e-9 <= np.mean(counts) <= most + 1e-9 and most <= 9 + 1e-9


def test_coverage_on_sparse_counts():
    law, misses = stats.poisson(0.3), 0
    for seed in range(100):
        ambiguity = dro.CDFBandAmbiguity(np.sort(law.rvs(60, random_state=seed)), support=(0, 10))
        least, most = chance_range(ambiguity, lambda d: d > 0)
        misses += not least <= law.sf(0) <= most
    assert misses <= stats.binom.ppf(0.99, 100, 0.1)


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"censored": [True]}, "censored"),
        ({"censored": [2, 0, 0, 1, 0, 1]}, "censored"),
        ({"point_masses": [50]}, "point_masses"),
        ({"resolution": 2}, "resolution"),
        ({"tails": "heavy"}, "tails"),
        ({"support": (0, None)}, "tails"),
    ],
)
def test_bad_input_names_the_argument(options, word):
    with pytest.raises(dro.DataError, match=word):
        dro.ShapeRestrictedBand([1, 2, 2, 3, 4, 7], **{"support": (0, 10)} | options)


def test_a_lattice_is_drawn_as_bars():
    band = dro.ShapeRestrictedBand(typical(stats.poisson(2), 300), support=(0, 12))
    problem, _, term = newsvendor(dro.UnimodalAmbiguity(band))
    problem.solve()
    assert len(term.distribution.plot().patches) > len(band.plot().patches) > 5
