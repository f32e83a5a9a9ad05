"""Logistic regression whose features, but not its labels, may have been moved.

After S. Shafieezadeh-Abadeh, P. Mohajerin Esfahani and D. Kuhn, "Distributionally robust logistic
regression", NeurIPS, 2015.
"""

import cvxpy as cp
import numpy as np

import cvxdro as dro

rng = np.random.default_rng(0)
features = rng.normal(size=(2060, 8))
labels = np.sign(features[:, 0] - features[:, 1] + rng.logistic(scale=0.5, size=2060))
past, later = np.split(np.c_[features, labels], [60])

radius = cp.Parameter(nonneg=True)
row = dro.RandomVariable(dro.WassersteinAmbiguity(past, radius=radius, norm=1, fixed=[8]))
loss = cp.logistic(-row[8] * (row[:8] @ cp.Variable(8) + cp.Variable()))
problem = cp.Problem(cp.Minimize(dro.max_expectation(loss)))

for radius.value in (0.001, 0.03, 0.1, 0.3):
    worst = problem.solve()
    print(f"radius {radius.value}: worst {worst:.3f}, later {dro.evaluate(loss, later).mean():.3f}")
