"""Thirty items share a shelf, and their demands lie in a Wasserstein ball around twenty days.

After P. Mohajerin Esfahani and D. Kuhn, "Data-driven distributionally robust optimization using
the Wasserstein metric", Mathematical Programming, 2018, who treat sums of maxima.
"""

import cvxpy as cp
import numpy as np

import cvxdro as dro

rng = np.random.default_rng(0)
most, margin = rng.uniform(40, 100, 30), rng.uniform(2, 6, 30)
past, later = np.split(most * rng.beta(3, 4, (520, 30)), [20])

demand = dro.RandomVariable(dro.WassersteinAmbiguity(past, radius=30, support=(0, most)))
order = cp.Variable(30, nonneg=True)
cost = cp.sum(cp.maximum(cp.multiply(margin, demand - order), order - demand))
problem = cp.Problem(cp.Minimize(dro.max_expectation(cost)), [cp.sum(order) <= 1200])

print(f"worst case {problem.solve():.0f}")
print(dro.certify(problem, later))
