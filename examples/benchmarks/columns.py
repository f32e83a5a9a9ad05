"""Kinds of column for coverage.py: how each is drawn, and what the user declares about it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

import cvxdro as dro


def unimodal(samples, **options):
    return dro.UnimodalAmbiguity(dro.ShapeRestrictedBand(samples, **options))


def band(samples, **options):
    return dro.ConfidenceBandAmbiguity(dro.ShapeRestrictedBand(samples, **options))


class Column(NamedTuple):
    quantile: Callable  # of the outcome as it is recorded
    n: int
    declare: Callable
    options: dict
    stock: tuple | None = None  # the range of the levels at which a day sells out

    def draw(self, rng):
        outcomes = self.quantile(rng.random(self.n))
        if self.stock is None:
            return self.declare(outcomes, **self.options)
        stock = rng.integers(*self.stock, self.n)
        return self.declare(np.minimum(outcomes, stock), censored=outcomes >= stock, **self.options)


def mixture(share, below, above):
    """Of two quantile functions. It is not monotone, but turns uniform draws into the mixture."""
    return lambda u: np.where(
        u < share, below(np.minimum(u / share, 1)), above(np.maximum(u - share, 0) / (1 - share))
    )


BELL, BOX = stats.truncnorm(-2, 3, loc=100, scale=50), {"support": (0, 250)}
OPEN = {"support": (0, None), "tails": "light"}
PEAKS = mixture(0.7, stats.beta(8, 8, scale=120).ppf, stats.beta(8, 8, 100, 120).ppf)
COLUMNS = {
    "bell": Column(BELL.ppf, 80, unimodal, BOX | {"mode": 100}),
    "monotone": Column(stats.truncexpon(2.5, scale=100).ppf, 80, unimodal, BOX | {"mode": 0}),
    "flat": Column(stats.uniform(0, 250).ppf, 80, unimodal, BOX | {"mode": 125}),
    "skewed, mode unknown": Column(stats.beta(2, 8, scale=250).ppf, 80, unimodal, BOX),
    "rounded to 10": Column(lambda u: BELL.ppf(u).round(-1), 80, unimodal, BOX),
    "sparse counts": Column(stats.poisson(0.3).ppf, 400, unimodal, {"support": (0, 10)}),
    "sparse counts, band": Column(stats.poisson(0.3).ppf, 400, band, {"support": (0, 10)}),
    "sparse counts, Kolmogorov-Smirnov": Column(
        stats.poisson(0.3).ppf, 400, dro.KolmogorovSmirnovAmbiguity, {"support": (0, 10)}
    ),
    "overdispersed counts": Column(stats.nbinom(1.5, 0.2).ppf, 200, unimodal, {"support": (0, 80)}),
    "zero-inflated counts": Column(
        mixture(0.3, np.zeros_like, lambda u: np.maximum(stats.poisson(12).ppf(u), 0)),
        200,
        unimodal,
        {"support": (0, 50), "point_masses": [0]},
    ),
    "rainfall": Column(
        mixture(0.6, np.zeros_like, stats.truncexpon(15, scale=8).ppf),
        200,
        unimodal,
        {"support": (0, 120), "mode": 0},
    ),
    "sold-out days": Column(stats.poisson(20).ppf, 200, unimodal, {"support": (0, 60)}, (18, 32)),
    "two peaks, CDF band": Column(PEAKS, 200, dro.CDFBandAmbiguity, BOX),
    "open end, exponential": Column(stats.expon(0, 100).ppf, 200, unimodal, OPEN | {"mode": 0}),
    "open end, counts, CDF band": Column(stats.geom(0.2, -1).ppf, 200, dro.CDFBandAmbiguity, OPEN),
    "lognormal, light tails false": Column(stats.lognorm(1).ppf, 200, dro.CDFBandAmbiguity, OPEN),
}
