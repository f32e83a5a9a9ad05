import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cvxdro as dro
from tests.support import DEMANDS, REFERENCE, reference_band, step_density_lp


def band_by_linprog(band, mode, point, cap):
    """The textbook programs: cut at the point, and bound the outer and the inner cell."""
    edges = np.unique(np.r_[band.support, band.intervals.ravel(), mode, point])
    split, at = np.searchsorted(edges, [mode, point])
    outer, inner = (at - 1, at) if point < mode else (at, at - 1)
    cells = np.eye(len(edges) - 1)
    upper = step_density_lp(band, edges, split, -cells[inner], cap)
    if upper is None:
        return None
    lower = step_density_lp(band, edges, split, cells[outer], cap) if 0 <= outer < len(cells) else 0
    return lower, -upper


def test_reference_values():
    band = reference_band()
    assert np.unique(band.intervals).tolist() == [22, 68, 93, 113, 147]
    np.testing.assert_allclose(band.mass_bounds, [[0.060, 0.373]] * 4, rtol=0.03)
    lower, upper = band.bounds([30, 80, 110, 150, 230])
    np.testing.assert_allclose(lower, [0, 0.00130, 0.00176, 0, 0], rtol=0.03, atol=1e-9)
    np.testing.assert_allclose(upper, [0.00982, 0.02751, 0.03477, 0.01098, 0.00664], rtol=0.03)


@pytest.mark.parametrize("name", DEMANDS)
@pytest.mark.parametrize("group_size", [None, 25])
@pytest.mark.parametrize("cap", [None, 3.0])
def test_equals_a_scipy_lp(name, group_size, cap):
    distribution, mode = DEMANDS[name]
    samples, mode = distribution.rvs(150, random_state=1) / 250, mode / 250
    band = dro.ShapeRestrictedBand(
        samples, support=(0, 1), mode=mode, group_size=group_size, max_density=cap
    )
    points = np.r_[np.linspace(0, 1, 12), band.intervals[::7, 1], abs(mode - 1e-3), mode + 1e-3]
    points = points[points != mode]
    expected = np.array([band_by_linprog(band, mode, point, cap) for point in points]).T
    np.testing.assert_allclose(band.bounds(points), expected, rtol=1e-6, atol=1e-6)


def test_edge_cases():
    lower, upper = reference_band().bounds([-1, 0, 100, 250, 251])
    np.testing.assert_allclose(lower, [0, 0, 1 / 250, 0, 0], atol=1e-9)
    assert upper[0] == upper[4] == 0
    assert upper[2] == pytest.approx(0.05)
    assert reference_band(max_density=None).bounds([100])[1] == np.inf


def test_unknown_mode_is_the_union_over_all_modes():
    samples = np.random.default_rng(2).beta(3, 5, 200)
    band = dro.ShapeRestrictedBand(samples, support=(0, 1), group_size=25)
    first, last = band.mode_range
    points = np.linspace(0.013, 0.983, 9)
    modes = np.r_[np.linspace(0, 1, 21), np.unique(band.intervals)]
    lower, upper = band.bounds(points)
    for k, point in enumerate(points):
        found = {mode: band_by_linprog(band, mode, point, None) for mode in modes}
        fitting = [mode for mode in modes if found[mode]]
        assert first <= min(fitting) and max(fitting) <= last
        assert lower[k] == pytest.approx(min(found[mode][0] for mode in fitting), abs=1e-6)
        highest = np.inf if first <= point <= last else max(found[mode][1] for mode in fitting)
        assert upper[k] == pytest.approx(highest, rel=1e-6)


def test_mode_range_is_tight():
    samples = np.random.default_rng(3).beta(5, 5, 2000)
    first, last = dro.ShapeRestrictedBand(samples, support=(0, 1)).mode_range
    for fits, fails in ((first + 1e-4, first - 1e-4), (last - 1e-4, last + 1e-4)):
        assert dro.ShapeRestrictedBand(samples, support=(0, 1), mode=fits).mode_range == (
            fits,
            fits,
        )
        with pytest.raises(dro.EmptyAmbiguityError, match="mode="):
            dro.ShapeRestrictedBand(samples, support=(0, 1), mode=fails)


@pytest.mark.parametrize("mode", [0.3, (0.2, 0.4), None])
def test_table_rounds_outwards(mode):
    band = dro.ShapeRestrictedBand(
        np.random.default_rng(4).beta(3, 6, 60), support=(0, 1), mode=mode
    )
    points = np.random.default_rng(5).random(40)
    (lower, upper), (table_lower, table_upper) = band.bounds(points), band.masses(points, 0.0)
    assert np.all(table_lower <= lower + 1e-7) and np.all(table_upper >= upper - 1e-7)
    assert table_lower.sum() > 0.85 * lower.sum()


@pytest.mark.parametrize(("name", "options"), [("normal", {"group_size": 12}), ("exponential", {})])
def test_covers_the_density(name, options):
    (distribution, mode), trials, covered = DEMANDS[name], 60, 0
    points = np.linspace(1, 249, 15)
    for seed in range(trials):
        try:
            samples = distribution.rvs(60, random_state=seed)
            band = dro.ShapeRestrictedBand(
                samples, support=(0, 250), mode=mode, alpha=0.2, **options
            )
        except dro.EmptyAmbiguityError:
            continue
        lower, upper = band.bounds(points)
        covered += np.all((lower <= distribution.pdf(points)) & (distribution.pdf(points) <= upper))
    assert covered >= stats.binom.ppf(0.01, trials, 0.8)


@pytest.mark.parametrize("n", [2, 7, 80, 5000])
@pytest.mark.parametrize("classic", [True, False])
@pytest.mark.parametrize("alpha", [0.3, 0.05, 1e-5])
def test_mass_bounds_hold_and_are_not_slack(n, classic, alpha):
    size = dro.classic_group_size(n) if classic else None
    samples = np.arange(1, n + 1)
    band = dro.ShapeRestrictedBand(samples, support=(0, n + 1), group_size=size, alpha=alpha)
    draws = np.sort(np.random.default_rng(6).random((3000, n)), axis=1)
    ranks = band.intervals.astype(int)
    masses = np.diff(np.pad(draws, ((0, 0), (1, 1)), constant_values=(0, 1))[:, ranks])[..., 0]
    missed = np.any((masses < band.mass_bounds[:, 0]) | (masses > band.mass_bounds[:, 1]), axis=1)
    assert (
        stats.binom.ppf(0.001, 3000, 0.93 * alpha)
        <= missed.sum()
        <= stats.binom.isf(0.001, 3000, alpha)
    )


def test_errors_name_the_assumption_and_what_fits():
    rng = np.random.default_rng(7)
    samples = rng.beta(8, 8, 1500)
    with pytest.raises(dro.EmptyAmbiguityError, match="reject mode=0.1") as caught:
        dro.ShapeRestrictedBand(samples, support=(0, 1), mode=0.1)
    first, last = map(float, re.search(r"lie in \((.*), (.*)\)", str(caught.value)).groups())
    assert first < 0.5 < last

    with pytest.raises(dro.EmptyAmbiguityError, match="max_density=1.5") as caught:
        dro.ShapeRestrictedBand(samples, support=(0, 1), max_density=1.5)
    least = float(re.search(r"fits is ([\d.]+)", str(caught.value)).group(1))
    dro.ShapeRestrictedBand(samples, support=(0, 1), max_density=least)
    with pytest.raises(dro.EmptyAmbiguityError):
        dro.ShapeRestrictedBand(samples, support=(0, 1), max_density=0.99 * least)

    with pytest.raises(dro.EmptyAmbiguityError, match="unimodality.*KDEBand"):
        dro.ShapeRestrictedBand(np.r_[samples, samples + 1], support=(0, 2))


@pytest.mark.parametrize(
    ("samples", "step"),
    [
        ([10, 10, 13, 17, 22], 1),
        ([0.1 + 0.2, 0.3, 0.5, 0.6], 0.1),
        ([5, 5, 15, 20, 30], 5),
        (REFERENCE, None),
    ],
)
def test_infers_the_rounding_step(samples, step):
    assert dro.ShapeRestrictedBand(samples, support=(0, 250)).resolution == pytest.approx(step)


def test_rounded_mode_means_its_cell():
    samples = np.random.default_rng(8).poisson(6.5, 500)
    band = dro.ShapeRestrictedBand(samples, support=(0, 30), mode=6)
    assert band.mode_range == pytest.approx((5.5, 6.5))
    assert np.all(np.diff(band.intervals) > 0)


def test_samples_on_the_ends_of_the_support():
    band = dro.ShapeRestrictedBand(REFERENCE, support=(22, 208), mode=100)
    lower, upper = band.bounds([22, 90, 208])
    assert lower[1] > 0 and np.isfinite(upper).all()


@given(st.integers(0, 1000), st.integers(-6, 9), st.sampled_from([0, -3, 1e4]))
def test_follows_the_units(seed, exponent, shift):
    samples, points = np.random.default_rng(seed).beta(2, 3, 25), np.array([0.1, 0.5, 0.8])
    scale, options = 10.0**exponent, {"alpha": 0.001, "group_size": 6}
    plain = dro.ShapeRestrictedBand(samples, support=(0, 1), mode=1 / 3, **options)
    support, mode = (shift * scale, (1 + shift) * scale), (1 / 3 + shift) * scale
    moved = dro.ShapeRestrictedBand(
        (samples + shift) * scale, support=support, mode=mode, **options
    )
    actual = np.array(moved.bounds((points + shift) * scale)) * scale
    np.testing.assert_allclose(actual, plain.bounds(points), atol=1e-6)


def test_samples_a_rounding_error_apart():
    rng = np.random.default_rng(9)
    samples = np.round(rng.normal(50, 5, 300)) + 1e-9 * rng.random(300)
    lower, upper = dro.ShapeRestrictedBand(samples, support=(0, 100)).bounds([30, 50, 70])
    assert lower[1] > 0.02 and upper[[0, 2]].max() < 0.02
