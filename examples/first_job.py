"""The published method from start to end, in one picture. Needs: pip install ".[plot]"

The band comes from linear programs. Equation (31) is solved by Clarabel on fixed uniform points,
and by Algorithm 3 on fresh ones, and both decisions are scored on the same fine points.
"""

import cvxpy as cp
import numpy as np
import studies
from matplotlib import pyplot

import cvxdro as dro

arguments = studies.command_line(__doc__)
past = 250 * np.random.default_rng(1).beta(3, 4, 200)
band = dro.ShapeRestrictedBand(past, support=(0, 250), mode=100)
demand = dro.RandomVariable(dro.ConfidenceBandAmbiguity(band, points="uniform"))
order = cp.Variable(bounds=[0, 250], name="order")
worst = dro.max_expectation(cp.maximum(19 * (demand - order), order - demand))
problem = cp.Problem(cp.Minimize(worst))

steps = {"method": "sgd", "step": "published", "max_iters": 5000, "tol": 0}
comparison = dro.compare(problem, {"Clarabel": {}, "Algorithm 3": steps})
print(comparison)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
worst.distribution.plot(left).set_xlabel("demand")
comparison.plot(right, kind="convergence")
studies.save(figure, arguments, "first_job.png")
