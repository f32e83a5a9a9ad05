"""A reserve against a claim of which the range, the mean and the mean deviation are known.

After A. Ben-Tal and E. Hochman, "More bounds on the expectation of a convex function of a random
variable", Journal of Applied Probability, 1972. Their worst case has three points.
"""

import cvxpy as cp

import cvxdro as dro

z = cp.Variable()
known = dro.ExpectationAmbiguity(
    z, support=[z >= 0, z <= 100], means=[z == 30, cp.abs(z - 30) <= 12]
)
claim, reserve = dro.RandomVariable(known), cp.Variable(nonneg=True)
cost = dro.max_expectation(cp.maximum(reserve - claim, 0, 5 * (claim - reserve - 10)))

print(
    f"worst cost {cp.Problem(cp.Minimize(cost)).solve():.1f} with a reserve of {reserve.value:.1f}"
)
