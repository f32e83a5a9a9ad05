"""The best worst return, when only a few of many assets fall to their lowest at once.

After D. Bertsimas and M. Sim, "The price of robustness", Operations Research, 2004.
"""

import cvxpy as cp
import numpy as np

import cvxdro as dro

mean, reach = np.linspace(0.05, 0.15, 50), np.linspace(0.02, 0.4, 50)

z, budget = cp.Variable(50), cp.Parameter(nonneg=True)
shock = dro.RandomVariable(
    dro.ExpectationAmbiguity(z, support=[cp.abs(z) <= 1, cp.norm1(z) <= budget])
)
weights = cp.Variable(50, nonneg=True)
loss = dro.max_over_support(-(mean + cp.multiply(reach, shock)) @ weights)
problem = cp.Problem(cp.Minimize(loss), [cp.sum(weights) == 1])

for budget.value in (0, 2, 5, 20):
    print(f"budget {budget.value:2}: worst {-problem.solve():.3f}, mean {mean @ weights.value:.3f}")
