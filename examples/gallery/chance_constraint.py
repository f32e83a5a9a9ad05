"""The cheapest blend that is strong enough nine times in ten, for all laws with given moments.

After S. Zymler, D. Kuhn and B. Rustem, "Distributionally robust joint chance constraints with
second-order moment information", Mathematical Programming, 2013.
"""

import cvxpy as cp
import numpy as np

import cvxdro as dro

price, mean, deviation = np.array([25, 27, 39, 41]), [12, 12, 42, 52], np.array([1, 0.5, 5, 2])

strength = dro.RandomVariable(dro.MomentAmbiguity(mean=mean, covariance=np.diag(deviation**2)))
share = cp.Variable(4, nonneg=True)
strong_enough = dro.max_cvar(21 - strength @ share, 0.9) <= 0
problem = cp.Problem(cp.Minimize(price @ share), [cp.sum(share) == 1, strong_enough])

print(f"price {problem.solve():.2f} with shares {share.value.round(2)}")
