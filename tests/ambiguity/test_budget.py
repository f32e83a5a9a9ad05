"""The unimodal set from samples: one budget for the deviations of all ranks."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import cvxdro as dro
from cvxdro.bands.column.budget import budget_family
from cvxdro.bands.column.summary import ColumnSummary
from tests.support import METHODS, newsvendor, typical

SMOOTH = typical(stats.beta(3, 4, scale=250), 80)
COUNTS = typical(stats.poisson(6), 120)
COLUMNS = {
    "smooth": (SMOOTH, {"support": (0, 250), "mode": 100}),
    "no mode": (SMOOTH, {"support": (0, 250)}),
    "counts": (COUNTS, {"support": (0, 20)}),
    "zeros": (
        np.where(np.random.default_rng(1).random(80) > 0.25, SMOOTH, 0),
        {"support": (0, 250)},
    ),
    "censored": (np.minimum(SMOOTH, 170), {"support": (0, 250), "censored": SMOOTH > 170}),
    "light tail": (COUNTS, {"support": (0, None), "tails": "light"}),
}


@pytest.mark.parametrize(("n", "alpha"), [(2, 0.1), (30, 0.5), (200, 0.1), (1000, 0.01)])
def test_sorted_uniform_samples_are_within_the_budget_as_often_as_stated(n, alpha):
    (ranks, bounds, budget, _), trials = budget_family(n, alpha, 0), 4000
    uniform = np.sort(np.random.default_rng(7).random((n, trials)), axis=0)
    missed = np.mean(budget.spent(uniform[ranks[:, 1] - 1], bounds) > 1)
    assert missed == approx(alpha, abs=3.5 * np.sqrt(alpha * (1 - alpha) / trials) + alpha / 20)


def test_the_worst_case_is_that_of_the_budget_written_as_a_maximum_of_lines():
    ambiguity = dro.UnimodalAmbiguity(SMOOTH, support=(0, 250), mode=100, n_points=20)
    ranks, bounds, budget, _ = budget_family(80, 0.1, 0)
    points, widths = ambiguity.points, ambiguity.cells.widths
    p = cp.Variable(len(points), nonneg=True)
    cdf = (points <= np.sort(SMOOTH)[ranks[:, 1] - 1, None]) @ p
    median, spent = stats.beta.median(ranks[:, 1], 81 - ranks[:, 1]), 0
    for side, beyond in enumerate((median - cdf, cdf - median)):
        slopes = budget.prices[:, side] / budget.lengths[:, side]
        starts = np.cumsum(budget.lengths[:, side], axis=1) - budget.lengths[:, side]
        for rise, start in zip(np.diff(slopes, prepend=0).T, starts.T):
            spent += rise @ cp.pos(beyond - start)
    rises, peak = cp.diff(p / widths), np.searchsorted(points, 100)
    rows = [cp.sum(p) == 1, spent <= 1, cdf >= bounds[:, 0], cdf <= bounds[:, 1]]
    rows += [rises[: peak - 1] >= 0, rises[peak:] <= 0]
    expected = cp.Problem(cp.Maximize(np.abs(points - 120) @ p), rows).solve(cp.HIGHS)
    found = dro.max_expectation(cp.abs(dro.RandomVariable(ambiguity) - 120)).value
    assert found == approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", COLUMNS)
def test_every_column_by_every_method(name):
    samples, options = COLUMNS[name]
    problem = newsvendor(dro.UnimodalAmbiguity(samples, **options))[0]
    values = [problem.solve(method=method) for method in METHODS]
    assert values == approx([values[0]] * 3, rel=2e-3)
    assert dro.certify(problem).value == approx(values[0], rel=0.02)
    assert "budget" in str(dro.explain(problem))


def test_it_certifies_less_than_the_set_from_a_band():
    samples, options = COLUMNS["smooth"]
    band = dro.ShapeRestrictedBand(samples, **options)
    sets = dro.UnimodalAmbiguity(samples, **options), dro.UnimodalAmbiguity(band=band)
    with_budget, with_band = (dro.max_expectation(dro.RandomVariable(s)).value for s in sets)
    assert samples.mean() < with_budget < with_band
    own = sets[0].band
    assert own.program(60, "upper").solve() == approx(own.bounds([60])[1][0], rel=1e-5)
    with pytest.raises(dro.DataError, match="alpha would be ignored"):
        dro.UnimodalAmbiguity(band, alpha=0.2)


def test_an_empty_set_says_what_would_fit():
    with pytest.raises(dro.EmptyAmbiguityError, match="modes that fit lie in"):
        dro.UnimodalAmbiguity(SMOOTH, support=(0, 250), mode=245)
    with pytest.raises(dro.DataError, match="support"):
        dro.UnimodalAmbiguity(SMOOTH)


@pytest.mark.parametrize("law", [stats.binom(30, 0.2), stats.binom(6, 0.1)])
def test_the_true_distribution_of_counts_is_in_the_set_as_often_as_stated(law):
    trials = 500
    rng, family, held = np.random.default_rng(0), lambda n, alpha: budget_family(n, alpha, 0), 0
    for rows in law.rvs((trials, 100), random_state=rng):
        column = ColumnSummary(1.0 * rows, family, support=(0, 30), alpha=0.1)
        known, edges = column.known, column.known.edges()
        (spans, bounds), cdf = known.spans(edges), np.r_[0, law.cdf(column.cells(edges).high)]
        inside = np.diff(np.interp(spans, np.arange(len(cdf)), cdf))
        held += known.resolved_budget.spent(inside, bounds)[0] <= 1
    assert held / trials >= 0.9
