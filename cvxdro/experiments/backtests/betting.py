"""An upper bound on a mean of conditional expectations, which holds under any dependence.

Period t costs c_t ≤ h_t, and μ_t is its expectation given the past. For a bet b and guesses g_t
that are made beforehand, with b (h_t − g_t) < 1,

    M_b = exp(b Σ (μ_t − g_t)) · Π (1 + b (g_t − c_t))

has expectation at most 1, because 1 + u ≤ eᵘ. So a weighted mean of M_b over bets is below 1 / α
with probability 1 − α, at every time at once. See Howard and others, arXiv:1810.08240.
"""

import numpy as np
from scipy import optimize, special

from cvxdro.inputs import Array

MOST_STAKE = 0.999  # of the wealth: what the dearest outcome may take in one period
# Bets as multiples of 1 / (h − g) in the first period, and their weights. Where the highest cost
# is far off, the best bet is the largest that is allowed.
BETS = 2.0 ** np.arange(-10, 10.25, 0.25)
WEIGHTS = np.where(BETS <= 1, np.sqrt(BETS), 0.5 / BETS) + 6.0 * (BETS == 1)


def upper_bound(
    costs: Array, highest: Array, first_guess: float, alpha: float, noise: float = 0.0
) -> float:
    """Return the bound on the mean of μ_t. A gap h − g below `noise` does not set the scale."""
    count = len(costs)
    guesses = np.cumsum(np.r_[first_guess, costs[:-1]]) / np.arange(1, count + 1)
    # Until there is a scale to bet on, a period counts at its highest cost.
    with_room = np.flatnonzero(highest - guesses > noise)
    if not with_room.size:
        return float(highest.mean())
    first = with_room[0]
    bets = MOST_STAKE * BETS / (highest[first] - guesses[first])

    logs = np.log(WEIGHTS / WEIGHTS.sum())
    for k, bet in enumerate(bets):
        # Where a bet would stake too much, its guess is raised. So no bet is ever ruled out.
        own = np.maximum(guesses[first:], highest[first:] - MOST_STAKE / bet)
        logs[k] += np.log1p(np.maximum(bet * (own - costs[first:]), -MOST_STAKE)).sum()
        logs[k] -= bet * (own - costs[first:]).sum()

    # The unknown is Σ (μ_t − c_t). One bet alone would reach 1 / α at `most`.
    most = np.min((-np.log(alpha) - logs) / bets)
    share = optimize.brentq(
        lambda s: special.logsumexp(logs + bets * s * most) + np.log(alpha), 0, 2
    )
    total = highest[:first].sum() + costs[first:].sum() + share * most
    return float(min(total / count, highest.mean()))
