"""Levels at which a simulation sees no failure, or nothing else."""

import numpy as np
import pytest
from scipy import stats

import cvxdro as dro
from cvxdro.bands.rank_intervals import SIMULATIONS, allowed_failures

SAMPLES = stats.beta(3, 4).ppf((np.random.default_rng(0).permutation(60) + 0.5) / 60)


def on_a_band(samples, **options):
    return dro.ConfidenceBandAmbiguity(dro.ShapeRestrictedBand(samples, **options), n_points=40)


@pytest.mark.parametrize("alpha", [0.001, 0.1, 0.9, 1 - 1e-12])
def test_allowed_failures_are_a_binomial_quantile(alpha):
    assert allowed_failures(alpha) == stats.binom.ppf(0.025, SIMULATIONS, alpha)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (on_a_band, {}),
        (on_a_band, {"group_size": 15}),
        (dro.UnimodalAmbiguity, {}),
        (dro.CDFBandAmbiguity, {}),
    ],
)
def test_a_set_grows_as_alpha_falls_to_any_level(make, options):
    levels = 1 - 1e-15, 1e-17, 1e-300
    sets = [make(SAMPLES, support=(0, 1), alpha=alpha, **options) for alpha in levels]
    first, second, third = (dro.max_expectation(dro.RandomVariable(each)).value for each in sets)
    assert first < second < third <= 1 + 1e-9
    with pytest.raises(dro.DataError, match="alpha >= 1e-300"):
        make(SAMPLES, support=(0, 1), alpha=5e-324, **options)
