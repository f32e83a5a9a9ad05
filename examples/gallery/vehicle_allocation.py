"""Send vehicles to five districts before their demand is known, with a rule for each sample.

After Z. Hao, L. He, Z. Hu and J. Jiang, "Robust vehicle pre-allocation with uncertain covariates",
Production and Operations Management, 2020, with a Wasserstein ball.
"""

import cvxpy as cp
import numpy as np

import cvxdro as dro

rng = np.random.default_rng(0)
past = rng.uniform(5, [30, 40, 25, 50, 35], (15, 5))
fares, moving = np.array([4.5, 4.0, 5.0, 3.5, 4.2]), np.array([2.0, 1.5, 3.0, 1.0, 2.5])

demand = dro.RandomVariable(dro.WassersteinAmbiguity(past, radius=3, support=(0, 50)))
sent, served = cp.Variable(5, nonneg=True), dro.Recourse(5, rule="per-sample")
takings = dro.min_expectation(fares @ served, subject_to=[served <= sent, served <= demand])
problem = cp.Problem(cp.Maximize(takings - moving @ sent), [cp.sum(sent) <= 90])

print(f"worst profit {problem.solve():.2f} from sending {sent.value.round(1)}")
