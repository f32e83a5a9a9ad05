"""The bootstrap band at a stated end, against sums over every mirror image."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

import cvxdro as dro
from tests.bands.kernel.test_kde import PROFILES, ball, moment

pytestmark = pytest.mark.filterwarnings("ignore:This band says nothing")


def estimate(band, points):
    return np.exp(band.log_estimate(np.asarray(points, dtype=float)))


def plain_sum(name, centres, points, widths):
    radii, m = np.linalg.norm((points[:, None] - centres) / widths, axis=2), len(widths)
    return PROFILES[name](radii).sum(axis=1) / (m * ball(m) * moment(name, m - 1) * widths.prod())


@pytest.mark.parametrize("name", PROFILES)
@pytest.mark.parametrize("width", [0.15, 1.3])
def test_the_estimate_adds_up_every_image(name, width):
    # The first column has two ends, the second an upper one, and the third none.
    rng, widths = np.random.default_rng(0), np.array([width, 0.4, 0.7])
    samples, points = rng.random((20, 3)), np.r_[rng.random((20, 3)), [[0, 1, 0.5], [1, 1, 0.5]]]
    support = [0, -np.inf, -np.inf], [1, 1, np.inf]
    band = dro.KDEBand(samples, kernel=name, bandwidth=widths, support=support)
    images = [
        samples * [first, second, 1] + [2 * shift, 1 - second, 0]
        for first, second, shift in product((1, -1), (1, -1), range(-15, 16))
    ]
    expected = plain_sum(name, np.concatenate(images), points, widths) / len(samples)
    np.testing.assert_allclose(estimate(band, points), expected, atol=1e-4 * expected.max())
    assert band.mass_inside > 0.999 and "reflected" in band.assumptions


@pytest.mark.parametrize("name", PROFILES)
@pytest.mark.parametrize("width", [0.2, 0.9])
def test_the_draws_have_the_estimate_as_their_density(name, width):
    rng = np.random.default_rng(1)
    samples = np.insert(rng.beta(1, 3, (6, 2)) * [1, 2], 1, 0.5, axis=1)
    options = {"kernel": name, "bandwidth": [width, 1, 0.5], "support": (0, [1, 1, 2])}
    band = dro.KDEBand(samples, **options)
    side = (np.arange(80) + 0.5) / 80
    heights = estimate(band, list(product(side, [0.5], 2 * side)))
    masses = 2 * heights.reshape(4, 20, 4, 20).mean(axis=(1, 3)) / 16
    counts = np.histogram2d(*band.draw(rng, 60_000)[:, ::2].T, 4, [(0, 1), (0, 2)])[0]
    assert counts.sum() == 60_000 and band.mass_inside == 1
    np.testing.assert_allclose(counts / 60_000, masses, atol=0.007)


@pytest.mark.parametrize("delta", [0.1, "theory"])
def test_any_other_delta_keeps_the_published_sum(delta):
    samples, ends = np.random.default_rng(2).random((200, 1)), np.array([[0.0], [1.0]])
    theory = {"holder": (1, 1), "max_density": 2} if delta == "theory" else {}
    with pytest.warns(dro.CvxdroWarning, match="cuts off 1.%|says nothing"):
        band = dro.KDEBand(samples, support=(0, 1), bandwidth=0.2, delta=delta, **theory)
    expected = plain_sum("gaussian", samples, ends, np.array([0.2])) / 200
    np.testing.assert_allclose(estimate(band, ends), expected)
    assert "reflected" not in band.assumptions


def test_the_bootstrap_sees_the_noise_at_the_corners():
    # A uniform density is its own smoothing, so the level is the nominal one.
    corners, held = list(product([0, 1], repeat=2)), 0
    for seed in range(30):
        samples = np.random.default_rng([seed, 1]).random((300, 2))
        lower, upper = dro.KDEBand(samples, support=(0, 1), seed=seed).bounds(corners)
        held += np.all((lower <= 1) & (upper >= 1))
    assert held >= stats.binom.ppf(0.005, 30, 0.9)


@pytest.mark.parametrize("name", ["gaussian", "exponential", "boxcar"])
def test_kernels_wider_than_the_support_fold_to_a_uniform_density(name):
    samples = np.random.default_rng(6).random(100)
    band = dro.KDEBand(samples, support=(0, 1), kernel=name, bandwidth=4)
    xi = dro.RandomVariable(dro.ConfidenceBandAmbiguity(band, points="grid"))
    assert dro.max_expectation(xi).value == pytest.approx(0.5, abs=0.002)


def test_a_gaussian_kernel_is_reflected_in_many_columns():
    samples = np.random.default_rng(3).exponential(size=(30, 40))
    band = dro.KDEBand(samples, support=(0, None), bandwidth=0.8)
    factors = stats.norm.pdf(samples[0], samples, 0.8) + stats.norm.pdf(-samples[0], samples, 0.8)
    assert estimate(band, samples[:1]) == pytest.approx(
        factors.prod(axis=1).mean(), rel=1e-3, abs=0
    )
    assert band.mass_inside > 0.999


def test_a_kernel_with_too_many_images_is_cut_off_and_says_so():
    samples = np.random.default_rng(4).random((30, 20))
    with pytest.warns(dro.CvxdroWarning, match='cuts off.*kernel="gaussian"'):
        band = dro.KDEBand(samples, support=(0, 1), kernel="tricube")
    expected = plain_sum("tricube", samples, samples, band.bandwidth) / 30
    np.testing.assert_allclose(estimate(band, samples), expected)
    assert band.mass_inside < 0.5 and "cut off" in band.assumptions


def test_importance_points_and_a_grid_give_one_worst_case():
    band = dro.KDEBand(np.random.default_rng(5).beta(1, 2, 400), support=(0, 1))
    sets = [dro.ConfidenceBandAmbiguity(band, points=each) for each in ("grid", "importance")]
    on_grid, on_draws = (dro.max_expectation(dro.RandomVariable(each)).value for each in sets)
    assert on_draws == pytest.approx(on_grid, rel=0.02)
