"""A newsvendor with 60 days of demand, who also knows its mean from a supply contract."""

import cvxpy as cp
import numpy as np

import cvxdro as dro

past = 250 * np.random.default_rng(1).beta(3, 5, 60)
band = dro.ConfidenceBandAmbiguity(dro.ShapeRestrictedBand(past, support=(0, 250)))
z = cp.Variable(name="demand")  # stands for the outcome
contract = dro.ExpectationAmbiguity(z, means=[z == 93.75])

for name, known in {"the band": band, "the band and the mean": band & contract}.items():
    demand, order = dro.RandomVariable(known), cp.Variable(nonneg=True)
    cost = dro.max_expectation(cp.maximum(4 * (demand - order), order - demand))
    problem = cp.Problem(cp.Minimize(cost))
    problem.solve()
    print(f"With {name}, order {order.value:.0f}. {dro.certify(problem)}\n")
