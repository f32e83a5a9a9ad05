"""A newsvendor who knows only the mean and the variance of demand.

After H. Scarf, "A min-max solution of an inventory problem", 1958.
"""

import cvxpy as cp
import numpy as np

import cvxdro as dro

mean, deviation, short, left = 100, 30, 4, 1

demand = dro.RandomVariable(dro.MomentAmbiguity(mean=mean, covariance=deviation**2))
order = cp.Variable()
cost = dro.max_expectation(cp.maximum(short * (demand - order), left * (order - demand)))
cp.Problem(cp.Minimize(cost)).solve()

rule = mean + deviation / 2 * (np.sqrt(short / left) - np.sqrt(left / short))
print(f"order {order.value:.1f}, and by Scarf's rule {rule:.1f}")
worst = cost.distribution
print("worst demands", worst.points.round(1), "with chances", worst.probabilities.round(2))
