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

MOST_STAKE = 0.999  # of the wealth: the most that the highest cost may take in one period
BETS = 2.0 ** np.arange(-14, 10.25, 0.25)  # as multiples of 1 / (h − g) in the first period
ON_THE_LARGEST = 0.25  # of the weight goes to the bet 1, the best where the highest cost is far off


def _weights(count: int, alpha: float) -> Array:
    """Return a weight for each bet. They depend on nothing that the periods will show.

    Costs of deviation σ are best met by the bet √(2 log(1 / α) / count) / σ, up to 1 / (h − g).
    So the weights are even from there, for a σ of four times h − g, and fall off on both sides.
    """
    least = min(np.sqrt(-2 * np.log(alpha) / count) / 4, 1.0)
    weights = np.minimum(BETS / least, 1.0) ** 2 * np.minimum(1 / BETS, 1.0) ** 2
    return (1 - ON_THE_LARGEST) * weights / weights.sum() + ON_THE_LARGEST * (BETS == 1)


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

    logs = np.log(_weights(count, alpha))
    for k, bet in enumerate(bets):
        # Where a bet would stake too much, its guess is raised. So no bet is ever ruled out.
        raised = np.maximum(guesses[first:], highest[first:] - MOST_STAKE / bet)
        logs[k] += np.log1p(np.maximum(bet * (raised - costs[first:]), -MOST_STAKE)).sum()
        logs[k] -= bet * (raised - costs[first:]).sum()

    # The unknown is Σ (μ_t − c_t). One bet alone would reach 1 / α at `most`.
    most = np.min((-np.log(alpha) - logs) / bets)
    share = optimize.brentq(
        lambda s: special.logsumexp(logs + bets * s * most) + np.log(alpha), 0, 2
    )
    total = highest[:first].sum() + costs[first:].sum() + share * most
    return float(min(total / count, highest.mean()))
