import sys

import numpy as np
import pytest
from matplotlib import pyplot

import cvxdro as dro
from tests.support import DEMANDS, REFERENCE, newsvendor, reference_band, returns


def worst_case(ambiguity):
    problem, _, term = newsvendor(ambiguity)
    problem.solve()
    return term.distribution


def ball(samples, radius=1):
    return newsvendor(dro.WassersteinAmbiguity(samples, radius=radius))[0]


PLOTTED = {
    "band": reference_band,
    "heat map": lambda: dro.KDEBand(returns(99)[:, :2]),
    "slice": lambda: dro.KDEBand(returns(99)[:, :3]),
    "density": lambda: worst_case(dro.UnimodalAmbiguity(reference_band())),
    "masses": lambda: worst_case(dro.EmpiricalAmbiguity(REFERENCE)),
    "cloud": lambda: (
        dro.max_expectation(dro.RandomVariable(dro.EmpiricalAmbiguity(returns(9)))[0]).distribution
    ),
    "comparison": lambda: dro.compare(newsvendor(dro.ConfidenceBandAmbiguity(reference_band()))[0]),
    "tuning": lambda: dro.tune(ball, REFERENCE, {"radius": [0, 1]}),
    "trials": lambda: dro.run_trials(
        {r"_$\nonsense$": ball}, lambda rng, n: rng.random(n), [5, 9], 2, test_size=9
    ),
}


@pytest.mark.parametrize("name", PLOTTED)
def test_draws_on_the_given_axes_with_labels(name):
    figure, ax = pyplot.subplots()
    assert PLOTTED[name]().plot(ax=ax) is ax
    figure.canvas.draw()
    assert ax.get_xlabel() and ax.get_ylabel() and ax.get_legend().get_texts()
    pyplot.close(figure)


def test_the_spike_does_not_flatten_the_band():
    distribution, mode = DEMANDS["normal"]
    band = dro.ShapeRestrictedBand(
        distribution.rvs(200, random_state=0), support=(0, 250), mode=mode
    )
    ax = band.plot(density=distribution.pdf)
    assert 1 < ax.get_ylim()[1] / np.max(distribution.pdf(100)) < 5
    pyplot.close(ax.figure)


def test_names_the_extra_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"cvxdro\[plot\]"):
        reference_band().plot()
