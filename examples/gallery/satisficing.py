"""Meet a cost target as robustly as possible: the least price on transport at which it holds.

After D. Z. Long, M. Sim and M. Zhou, "Robust satisficing", Operations Research, 2023.
"""

import cvxpy as cp
import numpy as np

import cvxdro as dro

rng = np.random.default_rng(0)
places, past = rng.uniform(0, 3, (4, 2)), rng.uniform(2, 18, (10, 4))
freight = np.linalg.norm(places[:, None] - places, axis=2)

fragility = cp.Variable(nonneg=True)
demand = dro.RandomVariable(dro.WassersteinAmbiguity(past, price=fragility, support=(0, 20)))
stock = cp.Variable(4, bounds=[0, 20])
ship = dro.Recourse((4, 4), rule="per-sample", nonneg=True)
rush = dro.Recourse(4, rule="per-sample", nonneg=True)
met = stock + cp.sum(ship, axis=0) - cp.sum(ship, axis=1) + rush >= demand
later = dro.max_expectation(cp.sum(cp.multiply(freight, ship)) + 5 * cp.sum(rush), [met])
problem = cp.Problem(cp.Minimize(fragility), [2 * cp.sum(stock) + later <= 135])

problem.solve()
print(f"stock {stock.value.round(1)} costs at most 135, plus {fragility.value:.2f} for each unit")
print("by which the true demand lies from the past ones")
