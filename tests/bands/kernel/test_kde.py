import tracemalloc

import numpy as np
import pytest
from scipy import integrate, special, stats

import cvxdro as dro
from cvxdro.bands.kernel import kde_width
from cvxdro.bands.kernel.kernels import KERNELS
from tests.support import WIDE_KERNEL_BAND, returns

PROFILES = {
    "boxcar": lambda t: 1.0 * (t <= 1),
    "gaussian": lambda t: np.exp(-(t**2) / 2),
    "exponential": lambda t: np.exp(-t),
    "tricube": lambda t: np.maximum(1 - t**3, 0) ** 3,
    "triangular": lambda t: np.maximum(1 - t, 0),
    "epanechnikov": lambda t: np.maximum(1 - t**2, 0),
}


def ball(m):
    return np.pi ** (m / 2) / special.gamma(m / 2 + 1)


def moment(name, degree):
    end = 1 if KERNELS[name].compact else np.inf
    return integrate.quad(lambda t: PROFILES[name](t) * t**degree, 0, end)[0]


def largest_mean(band):
    xi = dro.RandomVariable(dro.ConfidenceBandAmbiguity(band))
    return dro.max_expectation(xi[0] if xi.shape else xi).value


@pytest.mark.parametrize("name", PROFILES)
@pytest.mark.parametrize("m", [1, 2, 10])
def test_kernel_integrates_to_one(name, m):
    # Two samples too far apart to meet: along a ray from the first, the estimate is half a kernel.
    band = dro.KDEBand(
        [np.zeros(m), 1e3 + np.arange(m)], kernel=name, bandwidth=0.5, delta=0, support=(-1e4, 1e4)
    )
    nodes, weights = np.polynomial.legendre.leggauss(200)
    half = 0.25 if KERNELS[name].compact else 15
    radii = half * (nodes + 1)
    heights = band.bounds(np.outer(radii, np.eye(m)[0]))[1]
    assert 2 * half * weights @ (heights * m * ball(m) * radii ** (m - 1)) == pytest.approx(
        1, rel=1e-8
    )


@pytest.mark.parametrize("name", PROFILES)
def test_estimate_and_draws_match_the_formula(name):
    rng = np.random.default_rng(0)
    samples, points, widths = (
        rng.normal(size=(40, 3)),
        rng.normal(size=(30, 3)) / 2,
        np.array([0.9, 1.2, 2.0]),
    )
    radii = np.linalg.norm((points[:, None] - samples) / widths, axis=2)
    estimate = PROFILES[name](radii).mean(axis=1) / (3 * ball(3) * moment(name, 2) * widths.prod())
    lower, upper = dro.KDEBand(samples, kernel=name, bandwidth=widths, delta=0.001).bounds(points)
    np.testing.assert_allclose([lower, upper], [np.maximum(estimate - 0.001, 0), estimate + 0.001])
    lengths = np.linalg.norm(KERNELS[name].draw(rng, 40_000, 3), axis=1)
    assert lengths.mean() == pytest.approx(moment(name, 3) / moment(name, 2), rel=0.015)


@pytest.mark.parametrize("name", PROFILES)
@pytest.mark.parametrize("m", [1, 2, 10])
def test_theory_constants(name, m):
    constant, exponent, cap = 2.0, 0.7, 3.0
    peak = 1 / (m * ball(m) * moment(name, m - 1))
    bias = (
        ball(m)
        * constant
        * peak
        * max(moment(name, m + exponent), m * moment(name, m + exponent - 1))
    )
    noise = 8 * m * np.sqrt(ball(m) * cap) * (peak * moment(name, m / 2) + 1) + 64 * m**2 * peak
    logs = kde_width.theory_log_constants(KERNELS[name], m, (constant, exponent), cap)
    np.testing.assert_allclose(np.exp(logs), [bias, noise], rtol=1e-6)


def test_guarantees():
    samples = np.random.default_rng(1).normal(size=100)
    assert dro.KDEBand(samples).guarantee == "asymptotic"
    assert dro.KDEBand(samples, delta=0.01).guarantee == "none"
    theory = {"delta": "theory", "holder": (1, 1), "max_density": 1, "support": (-9, 9)}
    with pytest.warns(dro.CvxdroWarning, match="says nothing"):
        band = dro.KDEBand(samples, kernel="boxcar", **theory)
    assert band.guarantee == "finite-sample"
    assert band.delta == pytest.approx(19, rel=0.12)
    with pytest.raises(dro.DataError, match="bandwidth above"):
        dro.KDEBand(samples, bandwidth=0.01, **theory)
    with pytest.raises(dro.DataError, match="holder"):
        dro.KDEBand(samples, delta="theory")


def test_bootstrap_covers_the_smoothed_density():
    points, covered = np.linspace(-2.5, 2.5, 100), 0
    truth = stats.norm.pdf(points, scale=np.hypot(1, 0.4))
    for seed in range(60):
        samples = np.random.default_rng(100 + seed).normal(size=200)
        lower, upper = dro.KDEBand(samples, bandwidth=0.4, alpha=0.2).bounds(points)
        covered += np.all((lower <= truth) & (truth <= upper))
    assert stats.binom.ppf(0.005, 60, 0.8) <= covered <= stats.binom.isf(0.005, 60, 0.8)


def test_zero_interquartile_range():
    band = dro.KDEBand([1, 1, 1, 1, 2])
    assert band.bandwidth == pytest.approx(np.std([1, 1, 1, 1, 2], ddof=1) * (4 / 15) ** 0.2)
    assert 1.2 < largest_mean(band) < band.support[1]


def test_columns_without_a_density():
    column = np.random.default_rng(2).normal(size=30)
    with pytest.raises(dro.DataError, match=r"All 30 samples equal \[7"):
        dro.KDEBand(np.full((30, 2), 7))
    with pytest.raises(dro.DataError, match="Columns 0 and 1.*identical"):
        dro.KDEBand(np.column_stack([column, column]))


@WIDE_KERNEL_BAND
def test_columns_in_very_different_units():
    samples = np.random.default_rng(3).normal(size=(200, 2))
    plain, scaled = dro.KDEBand(samples), dro.KDEBand(samples * [1, 1e6])
    np.testing.assert_allclose(scaled.bandwidth, plain.bandwidth * [1, 1e6])
    assert largest_mean(scaled) == pytest.approx(largest_mean(plain), rel=1e-5)


def test_fewer_rows_than_columns():
    samples = returns(4)
    assert largest_mean(dro.KDEBand(samples, delta=0)) == pytest.approx(
        samples[:, 0].mean(), abs=0.003
    )


def test_support_that_cuts_off_the_kernels():
    samples = np.random.default_rng(4).exponential(size=300) ** 2
    options = {"support": (0, 60), "bandwidth": 0.5}
    with pytest.warns(dro.CvxdroWarning, match='cuts off 2.*delta="bootstrap"'):
        narrow = dro.KDEBand(samples, delta=1e-4, **options)
    wide = dro.KDEBand(samples, **options)
    with pytest.raises(dro.EmptyAmbiguityError, match="cuts off.*raise delta"):
        dro.ConfidenceBandAmbiguity(narrow)
    assert largest_mean(wide) > samples.mean()


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.filterwarnings("ignore:The set's 4,096 points are too few")
@WIDE_KERNEL_BAND
def test_fifty_dimensions(unit):
    samples = unit * np.random.default_rng(5).normal(1, 1, (60, 50))
    band = dro.KDEBand(samples, delta=0)
    assert largest_mean(band) / unit == pytest.approx(samples[:, 0].mean() / unit, abs=0.05)
    with pytest.warns(dro.CvxdroWarning, match="says nothing"):
        assert largest_mean(dro.KDEBand(samples)) / unit > 3
    if unit != 1:
        with pytest.raises(dro.DataError, match="range of a float"):
            band.bounds(samples[:1])


@pytest.mark.parametrize("name", ["gaussian", "epanechnikov"])
def test_never_holds_all_pairs(name):
    band, points = (
        dro.KDEBand(returns(4000), kernel=name, bandwidth=0.2, delta=0.1),
        returns(8000, 1),
    )
    tracemalloc.start()
    band.bounds(points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000 * 8000 * 8 / 2


@pytest.mark.parametrize("support", [None, (0, 30)])
@pytest.mark.parametrize("shape", [(1500,), (4500, 2)])
def test_many_gaussian_kernels_add_up_as_they_do_point_by_point(shape, support):
    """A few points are summed pair by pair, and many through a grid."""
    rng = np.random.default_rng(0)
    band = dro.KDEBand(rng.gamma(2, 1, shape), support=support, bandwidth=0.8)
    points = rng.uniform(0, 25, (5000, *shape[1:]))
    assert band.log_estimate(points)[:20] == pytest.approx(
        band.log_estimate(points[:20]), abs=1e-10
    )
