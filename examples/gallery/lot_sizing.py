"""Stock five stores now, and ship between them or buy in a rush once demand is known.

After D. Bertsimas and F. de Ruiter, "Duality in two-stage adaptive linear optimization", INFORMS
Journal on Computing, 2016, with a Wasserstein ball for their budget set.
"""

import cvxpy as cp
import numpy as np

import cvxdro as dro

rng = np.random.default_rng(0)
places, past = rng.uniform(0, 3, (5, 2)), rng.uniform(2, 18, (12, 5))
freight = np.linalg.norm(places[:, None] - places, axis=2)

demand = dro.RandomVariable(dro.WassersteinAmbiguity(past, radius=2, support=(0, 20)))
stock = cp.Variable(5, bounds=[0, 18])
ship = dro.Recourse((5, 5), rule="affine", nonneg=True)
rush = dro.Recourse(5, rule="affine", nonneg=True)
met = stock + cp.sum(ship, axis=0) - cp.sum(ship, axis=1) + rush >= demand
later = dro.max_expectation(cp.sum(cp.multiply(freight, ship)) + 5 * cp.sum(rush), subject_to=[met])
problem = cp.Problem(cp.Minimize(2 * cp.sum(stock) + later))

print(f"worst cost {problem.solve():.1f} with stock {stock.value.round(1)}")
