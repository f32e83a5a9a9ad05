"""Where the mass of a band in several columns lies, if there are no samples to show that.

Even points may all miss a narrow peak. So many points look for a glimpse of one, a climb finds its
top, and a Gaussian is fitted to it. Points are then drawn from those Gaussians as well.

All of this is in normal scores z = Φ⁻¹(place in the box). There the uniform density is the standard
Gaussian, and no draw can leave the support.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from cvxdro.bands.cells import sobol_points
from cvxdro.inputs import Array
from cvxdro.tolerances import FLOAT_NOISE, LAST_BITS

SURVEY, FITTING, CLIMBING = 2**16, 2**12, 2**7  # points for each of the three jobs
MOST_PEAKS, CLIMBS, FITS = 6, 60, 5
NARROW = 0.05  # of the volume: even points serve a peak that fills more
NEGLIGIBLE = 1e-3  # a peak's probability
TOWARDS = 0.01  # a step so short that it stays on its hill
OFFSETS = np.geomspace(1e-9, 2, 64)  # from a top, at which its height is read
WIDER = (1.2, 2.5)  # times a peak's width: draws must reach beyond it, and into heavier tails

Heights = Callable[[Array], Array]  # of the band at places in the unit cube, times its volume


class Gaussian(NamedTuple):
    centre: Array
    root: Array  # the lower Cholesky factor of its covariance

    def log_density(self, scores: Array) -> Array:
        """Return that of the places with these scores. It is 0 for the standard Gaussian."""
        own = linalg.solve_triangular(self.root, (scores - self.centre).T, lower=True)
        squares = np.sum(scores**2, axis=1) - np.sum(own**2, axis=0)
        return squares / 2 - np.log(np.diag(self.root)).sum()

    def widened(self, factor: float) -> "Gaussian":
        """Return a wider one. In no direction need it be wider than the uniform density."""
        axes, widths, _ = np.linalg.svd(self.root)
        widths = np.clip(factor * widths, 0, np.maximum(widths, 1.0))
        upper = linalg.qr((axes * widths).T)[1]
        return Gaussian(self.centre, upper.T * np.sign(np.diag(upper)))


def draw(peaks: Sequence[Gaussian], unit: Array) -> tuple[Array, Array]:
    """Return places in the unit cube, half of them even, and their log density.

    `unit` holds uniform numbers, with one more column that picks the Gaussian.
    """
    columns = unit.shape[1] - 1
    parts = [Gaussian(np.zeros(columns), np.eye(columns))]
    parts += [peak.widened(factor) for peak in peaks for factor in WIDER]
    shares = np.r_[0.5, np.full(len(parts) - 1, 0.5 / (len(parts) - 1))]
    picked, scores = np.searchsorted(np.cumsum(shares)[:-1], unit[:, 0]), _scores(unit[:, 1:])
    for index, part in enumerate(parts):
        scores[picked == index] = part.centre + scores[picked == index] @ part.root.T
    logs = [np.log(share) + part.log_density(scores) for share, part in zip(shares, parts)]
    return special.ndtr(scores), special.logsumexp(logs, axis=0)


def find(heights: Heights, columns: int) -> list[Gaussian]:
    """Return a Gaussian for each peak that holds some probability in a small part of the box."""
    rng = np.random.default_rng(0)
    places = sobol_points(columns, rng, SURVEY)
    seen, scores = heights(places), _scores(places)
    floor = float(seen.min())

    def log_excess(scores: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(heights(special.ndtr(scores)) - floor, 0.0))

    is_open, found = seen > floor * (1 + FLOAT_NOISE), list[Gaussian]()
    scores, seen = scores[is_open], seen[is_open]
    for _ in range(MOST_PEAKS):
        if not len(seen):
            break
        top = _climbed(log_excess, scores[seen.argmax()], rng)
        peak, mass, volume = _fitted(log_excess, _around(log_excess, top), rng)
        if mass >= NEGLIGIBLE and volume < NARROW and not any(_holds(p, peak) for p in found):
            found.append(peak)
        # The next climb starts on another hill: where a step towards this top leads down.
        nearer = _in_scores(log_excess, scores + TOWARDS * (top - scores))
        is_open = (nearer < _in_scores(log_excess, scores)) & (seen < seen.max())
        if volume < NARROW:  # on a plateau or a bent ridge, that test alone would not do
            distances = linalg.solve_triangular(peak.root, (scores - peak.centre).T, lower=True)
            is_open &= np.sum(distances**2, axis=0) > 4 * columns + 16
        scores, seen = scores[is_open], seen[is_open]
    return found


def _scores(places: Array) -> Array:
    return special.ndtri(np.clip(places, LAST_BITS, 1 - LAST_BITS))


def _in_scores(log_heights: Heights, scores: Array) -> Array:
    """Return the log density of the scores themselves, but for a constant."""
    return log_heights(scores) - np.sum(scores**2, axis=1) / 2


def _climbed(log_heights: Heights, start: Array, rng: np.random.Generator) -> Array:
    """Return a top nearby. Each try has steps of many lengths, so no scale need be known."""
    top, reach = start, TOWARDS
    for _ in range(CLIMBS):
        lengths = reach * np.r_[0.0, np.geomspace(0.01, 2, CLIMBING - 1)]
        steps = rng.normal(size=(CLIMBING, len(top))) * rng.random((CLIMBING, len(top))) ** 4
        best = _in_scores(log_heights, top + lengths[:, None] * steps).argmax()
        top, reach = top + lengths[best] * steps[best], min(3 * lengths[best], 0.5) or reach / 4
    return top


def _around(log_heights: Heights, top: Array) -> Gaussian:
    """Return the Gaussian that falls as far along each axis as the peak does."""
    steps = np.multiply.outer(np.r_[OFFSETS, -OFFSETS], np.eye(len(top))).reshape(-1, len(top))
    falls = _in_scores(log_heights, top[None]) - _in_scores(log_heights, top + steps)
    is_high = np.cumprod(falls.reshape(2, len(OFFSETS), -1) <= 0.5, axis=1)
    return Gaussian(top, np.diag(OFFSETS[np.maximum(is_high.sum(axis=1).max(axis=0) - 1, 0)]))


def _fitted(
    log_heights: Heights, peak: Gaussian, rng: np.random.Generator
) -> tuple[Gaussian, float, float]:
    """Return the Gaussian with the peak's own moments, its mass, and its share of the volume."""
    standard = _scores(sobol_points(len(peak.centre), rng, FITTING))
    for _ in range(FITS):
        wide = peak.widened(WIDER[0])
        scores = wide.centre + standard @ wide.root.T
        log_drawn = wide.log_density(scores)
        # Where draws are rarer than even ones, the height belongs to something else.
        logs = log_heights(scores) - np.logaddexp(log_drawn, 0.0)
        mass = float(np.exp(np.minimum(logs, 100.0)).mean())
        if not mass > 0:
            return peak, 0.0, 1.0
        weights = special.softmax(logs)
        centred = scores - weights @ scores
        # A few heavy draws show no shape, so the old one keeps a say.
        trust = 1 / (1 + len(peak.centre) * (weights @ weights))
        covariance = trust * (centred.T * weights) @ centred + (1 - trust) * peak.root @ peak.root.T
        peak = Gaussian(weights @ scores, np.linalg.cholesky(covariance))
    return peak, mass, float(np.exp(-weights @ peak.log_density(scores)))


def _holds(known: Gaussian, other: Gaussian) -> bool:
    """Return whether two fits are of one peak."""
    apart = linalg.solve_triangular(known.root, other.centre - known.centre, lower=True)
    widths = np.log(np.diag(known.root) / np.diag(other.root))
    return bool(apart @ apart < 1 and np.abs(widths).max() < np.log(WIDER[-1]))
