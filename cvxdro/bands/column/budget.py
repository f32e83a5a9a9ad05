"""One budget for the deviations of all ranks together, in place of bounds for each.

Whatever the density, U_j = F(ξ_(r_j)) has a Beta law. Let z_j be its normal score. Bounds of their
own let a worst case take every z_j to its limit at once, which real samples never do. So, as the
Anderson-Darling test does, we bound

    T = Σ_j w_j ρ_j(U_j),

where ρ_j is convex and piecewise linear, and equals |z_j| ** POWER at a few scores. The law of T
depends on N alone, and its quantile comes from a simulation of the very same T. Any weights would
be valid. These were chosen with examples/benchmarks/families.py --tuning.

Ties have no order, so their U_j are known only up to a random draw. One fixed draw would bias T,
and taking the kindest would lose much. So they stand at their expected places. T is convex, so that
lowers its CVaR (Jensen's inequality), and a quantile is at most the CVaR at its level. With ties
the budget is therefore the CVaR of T, which is about half as large again.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from cvxdro.bands import rank_intervals
from cvxdro.bands.rank_intervals import Family
from cvxdro.numerics.densities import Budget

SCORES = (0.0, 1.0, 1.75, 2.5, 4.0)  # where ρ has its kinks; without ties it ends at the last
POWER = 2.25
GROWTH, MIDDLE = 2.0, 10  # the ranks double from each end, up to a tenth of the samples apart
OUTER, LIGHT_TAIL = 0.25, 0.2
RARELY_BEYOND = 0.05  # of alpha: the most chance that any rank is beyond its last score


@lru_cache(maxsize=256)
def budget_family(n: int, alpha: float, seed: int) -> Family:
    """Return intervals from the lower end to some ranks, with one budget for them all.

    A rank's weight is the stretch of logit(u) that it stands for, at u = r / (N + 1). A worst case
    wants heavy tails, so within OUTER of an end, a deviation towards a lighter tail has only
    LIGHT_TAIL of that weight.
    """
    failures = rank_intervals.allowed_failures(alpha)
    if not failures:  # alpha is too small for the simulation to see
        return rank_intervals.multiscale_family(n, alpha, seed)
    ends = rank_intervals.multiscale_ranks(n, GROWTH, MIDDLE)[1:-1]
    ranks, u = np.column_stack([0 * ends, ends]), ends / (n + 1)
    spacing = np.gradient(special.logit(u)) if len(u) > 1 else np.ones(1)
    lighter = np.where(np.column_stack([u < OUTER, u > 1 - OUTER]), LIGHT_TAIL, 1.0)
    weights = spacing[:, None] * lighter

    last = -special.ndtri(RARELY_BEYOND * alpha / (2 * len(ends)))
    kinks = np.array([*SCORES[:-1], max(SCORES[-1], last)])
    tails = np.broadcast_to(special.ndtr(-kinks)[:, None, None], (len(kinks), len(ends), 2))
    limits = np.stack([rank_intervals.beta_bounds(ranks, n, each) for each in tails], axis=-1)
    lengths = np.abs(np.diff(limits))
    # The slopes must rise, or the program would use the cheap outer pieces first.
    slopes = np.maximum.accumulate(weights[..., None] * np.diff(kinks**POWER) / lengths, axis=-1)

    masses, bounds = rank_intervals.simulated_masses(ranks, n, seed), limits[..., -1]
    # A CVaR needs a finite T, so for ties the last pieces go on to 0 and 1.
    anything, longer = np.tile([0.0, 1.0], (len(ends), 1)), lengths.copy()
    longer[..., -1] += np.abs(anything - bounds)
    totals = Budget(longer, slopes * longer).spent(masses, anything)
    cvar = np.sort(totals)[-failures:].mean()
    # No piece can be used beyond the whole budget, and short pieces keep a program well scaled.
    unusable = np.maximum(longer[..., -1] - cvar / slopes[..., -1], 0.0)
    longer[..., -1] -= unusable
    if_tied = Family(ranks, anything + unusable * [1, -1], Budget(longer, slopes * longer / cvar))

    outside = np.any((masses < bounds[:, :1]) | (masses > bounds[:, 1:]), axis=0)
    quantile = np.sort(np.where(outside, np.inf, totals))[-failures]
    return Family(ranks, bounds, Budget(lengths, slopes * lengths / quantile), if_tied)
