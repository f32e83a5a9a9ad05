"""`band.program` as a student reads it."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import cvxdro as dro

LEVELS = (np.random.default_rng(0).permutation(200) + 0.5) / 200
SMOOTH = stats.gamma(4).ppf(LEVELS)
COLUMNS = {
    "classic": (SMOOTH, {"support": (0, 20), "group_size": 40, "max_density": 1}),
    "multiscale": (SMOOTH, {"support": (0, 20)}),
    "counts": (stats.poisson(3.5).ppf(LEVELS), {"support": (0, 20)}),
    "point masses": (stats.gamma(4).ppf(np.maximum(LEVELS - 0.2, 0) / 0.8), {"support": (0, 20)}),
    "light tails": (SMOOTH, {"support": (None, None), "tails": "light"}),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_program_prints_in_a_few_lines_and_gives_the_band(name):
    samples, options = COLUMNS[name]
    band = dro.ShapeRestrictedBand(samples, mode=3, **options)
    programs = [band.program(5, side) for side in ("lower", "upper")]
    lines = str(programs[1]).splitlines()
    assert len(lines) <= 9 and max(map(len, lines)) < 90
    assert "widths @ beta" in str(programs[1]) and "c_minus <= intervals @ beta" in str(programs[1])
    least, most = (each.solve(cp.HIGHS) for each in programs)
    assert [each.solve(cp.CLARABEL) for each in programs] == pytest.approx([least, most], abs=1e-6)
    # With point masses or tails, `bounds` reads a table that has other cells.
    tolerance = 0.1 if name in ("point masses", "light tails") else 1e-6
    assert np.ravel(band.bounds([5])) == pytest.approx([least, most], rel=tolerance)


def test_the_named_constants_hold_the_bands_numbers():
    band = dro.ShapeRestrictedBand(SMOOTH, support=(0, 20), mode=3, group_size=40)
    named = {each.name(): each.value for each in band.program(5, "upper").constants()}
    np.testing.assert_allclose(np.c_[named["c_minus"], named["c_plus"]], band.mass_bounds)
    np.testing.assert_allclose(named["intervals"].sum(axis=1), np.diff(band.intervals).ravel())
    assert named["widths"].sum() == pytest.approx(20)
