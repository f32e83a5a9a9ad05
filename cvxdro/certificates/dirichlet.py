"""Gaffke's bound on a mean: a quantile of the costs' mean under Dirichlet weights.

P(sum D_i c_i > t) is a contour integral of M(z) / z, where M(z) = prod 1 / (1 - z (c_i - t)).
It is taken along the path of steepest descent from the saddle point, where the integrand is real
and falls like exp(-u^2 / 2). So nothing cancels, however far off the highest cost is.
"""

from functools import partial

import numpy as np
from scipy import optimize, special

from cvxdro.inputs import Array

FINE = 1e-10  # logits: how closely the exact bound is found
COARSE = 1e-8  # logits: the same for the first bracket
SADDLE = 1e-13  # logits: the path of descent must start right on the saddle point
ON_PATH = 1e-6  # relative: the Newton step at which a point is on that path
STEPS = 0.25 * np.arange(1, 31)
EXACT_ENDS, GROUPS = 500, 500
REACH = 36.0  # as a logit of the way from the least cost to the highest


def upper_bound(costs: Array, highest: float, alpha: float) -> float:
    """Return a bound on the mean of independent costs, true with probability 1 - alpha.

    No cost may be above `highest`.
    """
    values, counts = np.unique(np.r_[costs, highest], return_counts=True)
    least, span = values[0], values[-1] - values[0]
    if len(values) < 3:
        return float(least + span * special.betainccinv(counts[-1], counts[0], alpha))
    shares, counts = _condensed((values - least) / span, counts)

    def place(chance: float, exact: bool, low: float = -REACH, high: float = REACH) -> float:
        over = partial(_log_ratio, shares, counts, exact, np.log(chance))
        if over(high) >= 0:
            return high if high == REACH else place(chance, exact, high, REACH)
        if over(low) <= 0:
            return low if low == -REACH else place(chance, exact, -REACH, low)
        return optimize.brentq(over, low, high, xtol=FINE if exact else COARSE)

    # The saddle point alone is usually within a tenth of the chance, and costs far less.
    found = place(alpha, True, place(1.25 * alpha, False), place(alpha / 1.25, False))
    return float(least + span * special.expit(found))


def _condensed(values: Array, counts: Array) -> tuple[Array, Array]:
    """Return fewer values and their counts, with nearly the same bound.

    Among thousands, a run of neighbours becomes two values with its mean and variance.
    """
    if len(values) <= 2 * (EXACT_ENDS + 2 * GROUPS):
        return values, counts.astype(float)
    inner, weights = values[EXACT_ENDS:-EXACT_ENDS], counts[EXACT_ENDS:-EXACT_ENDS]
    by_rank = np.arange(len(inner)) * (GROUPS // 2) // len(inner)
    by_size = ((inner - inner[0]) / np.ptp(inner) * (GROUPS // 2)).astype(int)
    group = np.unique(by_rank + by_size, return_inverse=True)[1]
    total = np.bincount(group, weights)
    mean = np.bincount(group, weights * inner) / total
    spread = np.sqrt(np.bincount(group, weights * (inner - mean[group]) ** 2) / total)
    ends = np.r_[:EXACT_ENDS, -EXACT_ENDS:0]
    pairs = np.clip(np.r_[mean - spread, mean + spread], 0.0, 1.0)
    return np.r_[pairs, values[ends]], np.r_[total / 2, total / 2, counts[ends]]


def _log_ratio(shares: Array, counts: Array, exact: bool, log_chance: float, logit: float) -> float:
    """Return the logarithm of P(mean > t) over a chance, for t at this logit.

    The last share is 1.
    """
    room = special.expit(-logit)
    gaps = (shares - special.expit(logit)) / room if logit < 0 else 1 - (1 - shares) / room

    def tilt(place: float) -> Array:
        """Return 1 - s gaps, with s = expit(place) kept exact near the first pole."""
        return special.expit(-place) + special.expit(place) * (1 - shares) / room

    place = optimize.brentq(
        lambda at: special.expit(at) * (counts @ (gaps / tilt(at))) - 1, -80.0, 80.0, xtol=SADDLE
    )
    saddle = special.expit(place)
    # With z = s (1 + w), the integrand is M(s) times the product of (1 - w rates)^-counts.
    rates, weights = np.r_[saddle * gaps / tilt(place), -1.0], np.r_[counts, 1.0]
    width = 1 / np.sqrt(weights @ rates**2)
    area = _descend(rates, weights, width) if exact else width / np.sqrt(2 * np.pi)
    return float(np.log(area) - counts @ np.log(tilt(place)) - log_chance)


def _descend(rates: Array, weights: Array, width: float) -> float:
    """Follow the path on which the integrand is exp(-u^2 / 2), and integrate by parts."""
    point, velocity, heights = 0j, 1j * width, []
    for step in STEPS:
        point += STEPS[0] * velocity
        for _ in range(50):
            factors = 1 - point * rates
            slope = weights @ (rates / factors)
            change = (step**2 / 2 - weights @ np.log(factors)) / slope
            while (point - change).imag <= 0:
                change /= 2
            point -= change
            if abs(change) < ON_PATH * abs(point):
                break
        velocity = -step / slope
        heights.append(point.imag)
    return float(STEPS[0] * (STEPS * np.exp(-(STEPS**2) / 2)) @ heights / np.pi)
