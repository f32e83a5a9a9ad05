"""Days that sold out, open ends, and supports that are far too wide."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import cvxdro as dro
from cvxdro.bands.column import tails
from tests.support import COLUMN_SETS, UNITS, chance_range, newsvendor, newsvendor_cost, typical

every_set = pytest.mark.parametrize("declare", COLUMN_SETS.values(), ids=COLUMN_SETS)
unimodal = COLUMN_SETS["unimodal"]


def certified_and_true(ambiguity, law):
    problem, order, _ = newsvendor(ambiguity)
    return problem.solve(), newsvendor_cost(order.value, typical(law, 100_000)).mean()


@every_set
@pytest.mark.parametrize("law", [stats.poisson(20), stats.gamma(16, scale=1.25)])
def test_sales_are_not_demand(declare, law):
    demand, stock = typical(law, 500), np.random.default_rng(1).integers(18, 26, 500)
    ambiguity = declare(np.minimum(demand, stock), support=(0, 60), censored=demand >= stock)
    certified, true = certified_and_true(ambiguity, law)
    assert true <= certified
    for level in (15.5, 22.5, 27.5):
        least, most = chance_range(ambiguity, lambda d, level=level: d > level)
        assert least <= law.sf(level) <= most


@pytest.mark.parametrize("name", ["unimodal", "cdf"])
@pytest.mark.parametrize("law", [stats.gamma(4, scale=25), stats.expon(0, 100), stats.poisson(6)])
def test_no_upper_limit(name, law):
    ambiguity = COLUMN_SETS[name](typical(law, 1000), support=(0, None), tails="light")
    certified, true = certified_and_true(ambiguity, law)
    assert true <= certified <= 1.5 * true


@pytest.mark.parametrize("unit", UNITS)
def test_the_lower_tail_mirrors_the_upper(unit):
    samples = typical(stats.expon(), 500)
    up = dro.RandomVariable(unimodal(samples, support=(0, None), tails="light"))
    down = dro.RandomVariable(unimodal(-unit * samples, support=(None, 0), tails="light"))
    expected = dro.max_expectation(cp.pos(up - 4)).value
    assert expected >= np.exp(-4)
    assert dro.max_expectation(cp.pos(-down / unit - 4)).value == approx(expected, rel=0.02)


def test_a_cost_that_outgrows_a_light_tail_is_refused():
    ambiguity = unimodal(typical(stats.expon(), 300), support=(0, None), tails="light")
    cost = cp.exp(dro.RandomVariable(ambiguity)) * cp.Variable(nonneg=True, bounds=[1, 2])
    with pytest.raises(dro.ModelError, match="grows so fast"):
        cp.Problem(cp.Minimize(dro.max_expectation(cost))).solve(method="bundle")


def test_a_heavy_tail_is_noticed():
    with pytest.raises((dro.CvxdroWarning, dro.EmptyAmbiguityError), match="tail"):
        dro.CDFBandAmbiguity(typical(stats.lognorm(1.5), 1000), support=(0, None), tails="light")


@every_set
@pytest.mark.parametrize("top", [1e5, 1e9])
def test_the_grid_follows_the_samples(declare, top):
    law = stats.lognorm(2, scale=np.exp(3))
    demand = dro.RandomVariable(declare(typical(law, 500), support=(0, top)))
    truth = np.minimum(typical(law, 100_000), 10).mean()
    least = dro.min_expectation(cp.minimum(demand, 10)).value
    # With an unknown mode, a band lets much of the mass gather near zero.
    assert (0 if declare is COLUMN_SETS["band"] else 0.8 * truth) < least <= truth


@every_set
def test_the_default_grid_is_near_a_fine_one(declare):
    samples = typical(stats.gamma(4, scale=15), 300)
    default = declare(samples, support=(0, 600))
    source = (default.band,) if hasattr(default, "band") else (samples,)
    options = {} if hasattr(default, "band") else {"support": (0, 600)}
    fine = type(default)(*source, n_points=1200, **options)
    values = [newsvendor(each)[0].solve() for each in (default, fine)]
    assert values[0] == approx(values[1], rel=0.002)


def test_a_value_that_a_far_end_decides_says_so():
    ambiguity = unimodal(typical(stats.gamma(8, scale=3), 300), support=(0, 1e6))
    with pytest.warns(dro.CvxdroWarning, match="tails"):
        newsvendor(ambiguity)[0].solve()


def test_a_kernel_band_guesses_an_open_end_and_says_so():
    band = dro.KDEBand(typical(stats.gamma(6), 200), support=(0, None))
    assert band.support[0] == 0 and band.bounds([-0.01])[1] == 0
    assert "guess" in str(dro.explain(newsvendor(dro.ConfidenceBandAmbiguity(band))[0])).lower()


@pytest.mark.filterwarnings("ignore:The upper tail")
def test_the_bulk_does_not_force_its_rate_on_a_heavy_tail():
    law = stats.lognorm(1)
    ambiguity = dro.CDFBandAmbiguity(typical(law, 200), support=(0, None), tails="light")
    certified, true = certified_and_true(ambiguity, law)
    assert true <= certified


def test_a_tail_too_doubtful_to_reject_widens_the_set():
    law, doubtful = stats.lognorm(1), 0
    for samples in np.sort(law.rvs((40, 200), random_state=0)):
        excesses = samples[101:] - samples[100]
        if tails.looks_heavy(excesses, tails.DOUBTFUL) and not tails.looks_heavy(excesses):
            ambiguity = dro.CDFBandAmbiguity(samples, support=(0, None), tails="light")
            certified, true = certified_and_true(ambiguity, law)
            assert true <= certified
            doubtful += 1
    assert doubtful >= 3
