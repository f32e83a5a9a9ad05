import numpy as np
import pytest
from scipy import stats

import cvxdro as dro

BANDS = [dro.HistogramBand, dro.FrequencyPolygonBand]


def test_formulas():
    samples = np.repeat([0.5, 1.5, 2.5, 3.5], [100, 400, 300, 200]) + np.arange(1000) / 1e4
    options = {"support": (0, 4), "lipschitz": 0.05, "bins": 4}
    delta = 0.05 + np.sqrt(np.log(80) / 2000)
    lower, upper = dro.HistogramBand(samples, **options).bounds([0.2, 1.2, 4])
    np.testing.assert_allclose([lower + delta, upper - delta], [[0.1, 0.4, 0.2]] * 2)
    upper = dro.FrequencyPolygonBand(samples, **options).bounds([0.2, 1.0, 2.25, 4])[1]
    np.testing.assert_allclose(upper - delta, [0.1, 0.25, 0.325, 0.2])


@pytest.mark.parametrize("make", BANDS)
def test_coverage(make):
    truth, points, covered = stats.beta(2, 2), np.linspace(0, 1, 400), 0
    for seed in range(200):
        lower, upper = make(truth.rvs(3000, random_state=seed), support=(0, 1), lipschitz=6).bounds(
            points
        )
        covered += np.all((lower <= truth.pdf(points)) & (truth.pdf(points) <= upper))
        assert lower.max() > 0.3
    assert covered >= 180


@pytest.mark.parametrize("make", BANDS)
def test_warns_when_it_says_nothing(make):
    with pytest.warns(dro.CvxdroWarning, match="says nothing"):
        make([0.1, 0.4, 0.6], support=(0, 1), lipschitz=50)
