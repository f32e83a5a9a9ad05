import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, stats

import cvxdro as dro
from tests.support import (
    DEMANDS,
    assert_bundle_agrees,
    newsvendor,
    newsvendor_cost,
    reference_band,
    step_density_lp,
)

SAMPLES = np.random.default_rng(0).beta(3, 5, 120)


def edges_of(ambiguity):
    edges = [ambiguity.support[0]]
    for centre in ambiguity.points:
        edges.append(2 * centre - edges[-1])
    return np.array(edges)


def test_reference_newsvendor():
    problem, order, term = newsvendor(dro.UnimodalAmbiguity(reference_band()))
    assert assert_bundle_agrees(problem) == pytest.approx(154.8, rel=0.01)
    assert order.value == pytest.approx(210.9, rel=0.01)
    worst = term.distribution
    rising = np.diff(worst.density) * np.sign(100 - worst.points[1:])
    assert np.all(np.delete(rising, np.searchsorted(worst.points, 100) - 1) >= -1e-7)
    assert worst.probabilities @ newsvendor_cost(order.value, worst.points) == pytest.approx(
        problem.value
    )


@pytest.mark.parametrize("shape", [np.sin, np.cos, lambda t: -np.abs(t - 3.4)])
def test_unknown_mode_covers_every_edge(shape):
    band = dro.ShapeRestrictedBand(SAMPLES, support=(0, 1))
    ambiguity = dro.UnimodalAmbiguity(band, n_points=30)
    edges, costs = edges_of(ambiguity), shape(10 * ambiguity.points)
    values = [step_density_lp(band, edges, k, -costs * np.diff(edges)) for k in range(len(edges))]
    term = dro.max_expectation(dro.RandomVariable(ambiguity).apply(lambda t: shape(10 * t)))
    assert term.value == pytest.approx(-min(v for v in values if v is not None), abs=1e-7)


def test_adds_the_modes_that_matter():
    xi = dro.RandomVariable(
        dro.UnimodalAmbiguity(dro.ShapeRestrictedBand(SAMPLES, support=(0, 1)), n_points=40)
    )
    x = cp.Variable()
    term = dro.max_expectation(
        x * xi.apply(lambda t: np.exp(-(((t - 0.35) / 0.03) ** 2))) + cp.square(x - 1)
    )

    def value_at(point):
        x.value = point
        return term.value

    expected = optimize.minimize_scalar(value_at, bounds=(0, 2), method="bounded").fun
    assert assert_bundle_agrees(cp.Problem(cp.Minimize(term))) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("mode", [1 / 3, None])
def test_cvar_is_the_least_over_thresholds(mode):
    band = dro.ShapeRestrictedBand(SAMPLES, support=(0, 1), mode=mode)
    xi, x, threshold = (
        dro.RandomVariable(dro.UnimodalAmbiguity(band, n_points=30)),
        cp.Variable(),
        cp.Variable(),
    )
    by_hand = threshold + dro.max_expectation(cp.pos(cp.abs(xi - x) - threshold)) / 0.3
    expected = cp.Problem(cp.Minimize(by_hand)).solve()
    assert assert_bundle_agrees(
        cp.Problem(cp.Minimize(dro.max_cvar(cp.abs(xi - x), 0.7)))
    ) == pytest.approx(expected, rel=1e-6)


def test_is_tighter_than_the_band_and_needs_a_shape():
    band = reference_band(group_size=None, mode=None)
    problem = newsvendor(dro.UnimodalAmbiguity(band))[0]
    assert problem.solve() < newsvendor(dro.ConfidenceBandAmbiguity(band))[0].solve()
    with pytest.raises(dro.DataError, match="or a ShapeRestrictedBand"):
        dro.UnimodalAmbiguity(dro.KDEBand(SAMPLES))


@pytest.mark.parametrize(
    ("name", "known", "step"), [("beta", False, 0), ("exponential", True, 0), ("normal", False, 10)]
)
def test_certificate_holds(name, known, step):
    (distribution, mode), trials, held = DEMANDS[name], 25, 0
    population = distribution.ppf((np.arange(5000) + 0.5) / 5000)
    observe = (lambda t: step * np.round(t / step)) if step else np.asarray
    for seed in range(trials):
        samples = observe(distribution.rvs(60, random_state=seed))
        try:
            band = dro.ShapeRestrictedBand(
                samples, support=(0, 250), mode=mode if known else None, alpha=0.2
            )
        except dro.EmptyAmbiguityError:
            continue
        problem, order, _ = newsvendor(dro.UnimodalAmbiguity(band, n_points=50))
        held += problem.solve() >= newsvendor_cost(order.value, observe(population)).mean()
    assert held >= stats.binom.ppf(0.01, trials, 0.8)
