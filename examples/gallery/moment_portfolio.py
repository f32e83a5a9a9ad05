"""A portfolio with a piecewise linear utility, whose estimated moments may both be wrong.

After E. Delage and Y. Ye, "Distributionally robust optimization under moment uncertainty with
application to data-driven problems", Operations Research, 2010.
"""

import cvxpy as cp
import numpy as np

import cvxdro as dro

past = np.random.default_rng(0).normal([0.03, 0.06, 0.09, 0.12], [0.02, 0.07, 0.13, 0.2], (120, 4))

returns = dro.RandomVariable(dro.MomentAmbiguity(past, mean_radius=0.2, covariance_scale=1.3))
weights = cp.Variable(4, nonneg=True)
gain = returns @ weights
utility = dro.min_expectation(cp.minimum(3 * gain, gain, 0.5 * gain + 0.05))
problem = cp.Problem(cp.Maximize(utility), [cp.sum(weights) == 1])

print(f"worst utility {problem.solve():.4f} with weights {weights.value.round(2)}")
