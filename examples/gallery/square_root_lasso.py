"""Least squares in a Wasserstein ball of order 2 is the square-root lasso, and so is sparse.

After J. Blanchet, Y. Kang and K. Murthy, "Robust Wasserstein profile inference and applications to
machine learning", Journal of Applied Probability, 2019.
"""

import cvxpy as cp
import numpy as np

import cvxdro as dro

rng = np.random.default_rng(0)
features = rng.normal(size=(50, 10))
past = np.c_[features, 3 * features[:, 0] - 2 * features[:, 3] + rng.normal(size=50)]

ball = dro.WassersteinAmbiguity(past, radius=0.3, order=2, norm=np.inf, fixed=[10])
row, slopes = dro.RandomVariable(ball), cp.Variable(10)
cp.Problem(cp.Minimize(dro.max_expectation(cp.square(row[:10] @ slopes - row[10])))).solve()

print("slopes", slopes.value.round(2) + 0.0)
