"""Families of intervals between order statistics, and joint bounds on their masses.

Whatever the density, the masses of the N + 1 gaps between sorted samples are Dirichlet(1, ..., 1).
So nothing here looks at the samples: only at N and alpha.
"""

from bisect import bisect_left
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from cvxdro.errors import DataError
from cvxdro.inputs import Array, as_count, as_positive
from cvxdro.numerics.densities import Budget

MAX_GROUPS = 300
SIMULATIONS = 40_000
LEAST_TAIL = 1e-50  # SciPy's Beta quantiles are nan from about 1e-150 down


class Family(NamedTuple):
    """Pairs of ranks, 0 and N + 1 being the ends of the support, and bounds on their masses."""

    ranks: Array
    bounds: Array
    budget: Budget | None = None
    if_tied: Any = None  # another family, for ties that stand at their expected places


def classic_group_size(n: int, c: float = 1.0) -> int:
    """Return the published group size, ``min(ceil(c * (n**2 * log(n)) ** (1 / 3)), n - 1)``.

    Parameters
    ----------
    n : int
        The number of samples.
    c : float, default 1
        Smaller values give more groups.

    Returns
    -------
    int
        A `group_size` for the band.

    See Also
    --------
    ShapeRestrictedBand : Takes it as `group_size`.

    Examples
    --------
    >>> import cvxdro as dro
    >>> dro.classic_group_size(1000)
    191
    """
    n, c = as_count(n, "n", 2), as_positive(c, "c")
    return min(int(np.ceil(c * (float(n) ** 2 * np.log(n)) ** (1 / 3))), n - 1)


@lru_cache(maxsize=256)
def classic_family(n: int, size: int, alpha: float, seed: int) -> Family:
    """Return consecutive groups of `size` gaps, which share one pair of bounds."""
    if n // size > MAX_GROUPS:
        raise DataError(
            f"group_size={size} makes {n // size:,} groups and the limit is {MAX_GROUPS}. "
            f"Use group_size >= {-(-n // MAX_GROUPS)}, or leave it out."
        )
    ends = 1 + size * np.arange(n // size)
    if n % size:
        ends = np.append(ends, n)
    ranks = np.column_stack([ends[:-1], ends[1:]])
    masses = simulated_masses(ranks, n, seed)
    least, most = masses.min(axis=0), masses.max(axis=0)
    # A draw fails once either of its extremes is cut, and both sides cut equally many.
    depth = np.minimum(least.argsort().argsort(), (-most).argsort().argsort())
    failures = allowed_failures(alpha)
    if failures:
        cut = np.sort(depth)[failures - 1]
        pair = np.sort(least)[max(cut - 1, 0)], np.sort(most)[-max(cut, 1)]
    else:
        each = beta_bounds(ranks, n, np.full((len(ranks), 2), alpha / (2 * len(ranks))))
        pair = each[:, 0].min(), each[:, 1].max()
    return Family(ranks, np.tile(np.array(pair, dtype=float), (len(ranks), 1)))


@lru_cache(maxsize=256)
def multiscale_family(n: int, alpha: float, seed: int) -> Family:
    """Return intervals at many scales, finest in the tails."""
    return calibrate(*multiscale_intervals(n), n, alpha, seed)


def multiscale_ranks(n: int, growth: float, middle: int) -> Array:
    """Return ranks that grow by `growth` from both ends, until they are n / `middle` apart."""
    ranks, centre = [1.0], (n + 1) / 2
    while True:
        step = max(1.0, min((growth - 1) * ranks[-1], (n + 1) / middle))
        if ranks[-1] + 1.3 * step > centre:
            break
        ranks.append(ranks[-1] + step)
    low = np.round(ranks).astype(int)
    return np.unique(np.r_[0, low, (n + 1) // 2, n + 1 - low, n + 1])


def multiscale_intervals(
    n: int,
    *,
    growth: float = 2.0,
    middle: int = 10,
    spans: tuple[int, ...] = (2, 4, 8),
    local_share: float = 0.25,
    light_tail: float = 0.2,
) -> tuple[Array, Array]:
    """Return pairs of ranks, and each one's relative chances of falling below and above its bounds.

    Intervals from rank 0 bound the CDF, which decides most expectations, so they get most of
    alpha. A worst case wants heavy tails, so the bounds that only keep a tail from being too
    light get `light_tail` of the usual share. *Local* intervals cover `spans` stretches, overlap
    by half and share `local_share` of alpha by their mass; they pin the density and the mode.
    examples/benchmarks/families.py says how other choices fared.
    """
    knots = multiscale_ranks(n, growth, middle)
    ends = knots[1:-1]
    position = ends / (n + 1)
    sides = np.where(np.column_stack([position < 0.25, position > 0.75]), light_tail, 1.0)
    ranks, shares = [np.column_stack([0 * ends, ends])], [(1 - local_share) * sides / sides.sum()]
    pairs = [
        (knots[start], knots[start + span])
        for span in spans
        for start in range(max(1, span // 2), len(knots) - 1 - span, max(1, span // 2))
    ]
    if pairs:
        masses = np.repeat(np.diff(pairs), 2, axis=1)
        ranks, shares = [*ranks, np.array(pairs)], [*shares, local_share * masses / masses.sum()]
    return np.concatenate(ranks), np.concatenate(shares)


def calibrate(ranks: Array, shares: Array, n: int, alpha: float, seed: int) -> Family:
    """Return Beta bounds that hold together with probability 1 - alpha.

    `shares` has a row for each interval: the relative chances that its mass falls below and above
    its bounds. Their common factor is the largest that the simulation allows.
    """
    shares = shares / shares.sum()
    safe, unsafe = alpha, alpha / shares.max()  # the union bound, and one interval taking it all
    budget = allowed_failures(alpha) - 1
    masses = simulated_masses(ranks, n, seed)
    while budget >= 0 and unsafe > 1.002 * safe:
        factor = np.sqrt(safe * unsafe)
        bounds = beta_bounds(ranks, n, factor * shares).astype(np.float32)
        failed = np.any((masses < bounds[:, :1]) | (masses > bounds[:, 1:]), axis=0)
        # Draws whose fate is the same for every remaining factor need no second look.
        if failed.sum() <= budget:
            safe, budget, masses = factor, budget - failed.sum(), masses[:, ~failed]
        else:
            unsafe, masses = factor, masses[:, failed]
    return Family(ranks, beta_bounds(ranks, n, safe * shares))


def allowed_failures(alpha: float) -> int:
    """Return how many draws may fail, two standard errors on the safe side.

    0 if too few to tell.
    """
    # The 2.5% quantile of a binomial count, by bisection: SciPy's inverse is nan for a tiny alpha.
    count = bisect_left(
        range(SIMULATIONS), 0.025, key=lambda k: special.bdtr(k, SIMULATIONS, alpha)
    )
    return count if count >= 20 else 0


def simulated_masses(ranks: Array, n: int, seed: int) -> Array:
    """Return the intervals' masses, one column a draw, from one Gamma variate for each stretch."""
    knots = np.union1d(ranks.ravel(), [0, n + 1])
    rng = np.random.default_rng(seed)
    cumulative = np.zeros((len(knots), SIMULATIONS))
    for row, gaps in enumerate(np.diff(knots)):
        cumulative[row + 1] = cumulative[row] + rng.standard_gamma(gaps, SIMULATIONS)
    cumulative /= cumulative[-1]
    masses = np.empty((len(ranks), SIMULATIONS), dtype=np.float32)
    for row, (start, end) in enumerate(np.searchsorted(knots, ranks)):
        masses[row] = cumulative[end] - cumulative[start]
    return masses


def beta_bounds(ranks: Array, n: int, tails: Array) -> Array:
    """Return Beta quantiles for these tails. A tail too small to invert leaves its side free."""
    tails = np.where(tails < LEAST_TAIL, 0.0, tails)
    inside = ranks[:, 1] - ranks[:, 0]
    outside = n + 1 - inside
    low = special.betaincinv(inside, outside, tails[:, 0])
    return np.column_stack([low, special.betainccinv(inside, outside, tails[:, 1])])
