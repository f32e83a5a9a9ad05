"""Lower bounds on the hazard rate in a tail, where it is assumed never to fall.

The cumulative hazard turns sorted samples into sorted exponentials. So the total excess of the m
largest samples over the next one, each cut off at the (k + 1)-th largest, times the hazard there,
is at least a Gamma(m - k) variate. Everything here is for the upper tail.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from cvxdro.inputs import Array

FEWEST, FEWEST_SEEN = 4, 8
SIMULATED_UP_TO = 500  # excesses
# How often each test takes an exponential tail for a heavy one: to warn, and to widen the set.
REJECTED, DOUBTFUL = 0.01, 0.1
SLOWER = 1.5  # divides the rates of a doubtful tail. A lower bound stays true when it is lowered.


class Hazard(NamedTuple):
    """From each of `starts` on, the hazard rate is at least the matching one of `rates`."""

    starts: Array
    rates: Array

    def at(self, positions: Array) -> Array:
        return np.r_[0.0, self.rates][np.searchsorted(self.starts, positions, side="right")]


def _pairs(n: int) -> list[tuple[int, int]]:
    """Return the pairs of ranks (m, k) to use: counts that halve from half of the samples."""
    counts = [n // 2]
    while counts[-1] // 2 >= FEWEST:
        counts.append(counts[-1] // 2)
    pairs = [(m, 0) for m in counts[-7:]]
    return pairs + [(m, k) for at, m in enumerate(counts) for k in counts[at + 1 : at + 4]]


def hazard_bounds(least: Array, most: Array, step: float, above: float, alpha: float) -> Hazard:
    """Return bounds that hold together with probability 1 - alpha. There may be none.

    Each order statistic lies between `least` and `most`. Only samples beyond the median and beyond
    `above` are used. On a lattice, an excess may be up to one `step` longer than it looks.
    """
    n, pairs, found = len(least), _pairs(len(least)), []
    above = max(above, least[n - n // 2 - 2] if n > 2 else -np.inf)
    for m, k in pairs:
        base, top = least[n - m - 1], most[n - k - 1]
        if base > above and np.isfinite(top):
            total = np.sum(np.minimum(most[n - m :], top) - base) + m * step
            if total > 0:
                rate = special.gammaincinv(m - k, alpha / len(pairs)) / total
                found.append((top - step / 2, rate))
    starts, rates = np.array(sorted(found)).reshape(-1, 2).T
    return Hazard(starts, np.minimum(np.maximum.accumulate(rates), _seen(least, step, starts)))


def _seen(ordered: Array, step: float, starts: Array) -> Array:
    """Return, for each start, the lowest hazard rate that the samples beyond it show.

    A lower bound stays true when it is lowered to this. Where the tail is in fact heavy, that keeps
    a rate from the bulk of the samples from being forced on the largest ones.
    """
    seen, m = np.full(len(starts), np.inf), FEWEST_SEEN
    while m <= len(ordered) // 2:
        base = ordered[-m - 1]
        if (total := np.sum(ordered[-m:] - base) + m * step) > 0:
            beyond = (starts <= base) | (m == FEWEST_SEEN)
            seen[beyond] = np.minimum(seen[beyond], m / total)
        m *= 2
    return seen


def looks_heavy(excesses: Array, level: float = REJECTED) -> bool:
    """Return whether sorted excesses over a threshold reject a hazard rate that never falls.

    The total time on test sees a slow drift in the rate, and the mean square (Greenwood's
    statistic) a few far samples. For both, the exponential is the least favourable case.
    """
    m = len(excesses)
    totals = np.cumsum(np.diff(excesses, prepend=0.0) * np.arange(m, 0, -1))
    if m < FEWEST_SEEN or not totals[-1] > 0:
        return False
    drift = (0.5 - np.mean(totals[:-1] / totals[-1])) * np.sqrt(12 * (m - 1))
    drifts = drift > special.ndtri(1 - level)
    return bool(drifts or _mean_square(excesses) > _highest_mean_square(m, level))


def _mean_square(excesses: Array) -> Array:
    return np.mean(excesses**2, axis=-1) / np.mean(excesses, axis=-1) ** 2


@cache
def _highest_mean_square(m: int, level: float) -> float:
    """Return what m exponential samples exceed with the probability `level`."""
    if m > SIMULATED_UP_TO:  # its distance from 2 shrinks as the root of m, or a little faster
        return 2 + (_highest_mean_square(SIMULATED_UP_TO, level) - 2) * np.sqrt(SIMULATED_UP_TO / m)
    draws = np.random.default_rng(0).exponential(size=(4000, m))
    return float(np.quantile(_mean_square(draws), 1 - level))
