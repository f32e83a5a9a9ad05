"""Order now, and top up at a higher price once demand is known, with a cap on worst-case CVaR."""

import cvxpy as cp
import numpy as np

import cvxdro as dro

days = 250 * np.random.default_rng(1).beta(3, 4, 2200)
past, held_out = days[:200], days[200:]

band = dro.ShapeRestrictedBand(past, support=(0, 250), mode=(80, 120))
demand = dro.RandomVariable(dro.UnimodalAmbiguity(band), name="demand")
order = cp.Variable(nonneg=True, name="order")
top_up = dro.Recourse(nonneg=True, name="top_up")

cost = order + 3 * top_up
covered = [order + top_up >= demand]
mean = dro.max_expectation(cost, subject_to=covered)
risk = dro.max_cvar(cost, 0.9, subject_to=covered)
cap = cp.Parameter()
problem = cp.Problem(cp.Minimize(mean), [risk <= cap])

for cap.value in (500, 330, 270, 200):
    problem.solve()
    if problem.status != cp.OPTIMAL:
        print(f"cap {cap.value:.0f}: {problem.status}")
        continue
    costs = np.sort(dro.evaluate(mean, held_out))
    print(
        f"cap {cap.value:.0f}: order {order.value:.1f}; worst-case mean {mean.value:.1f} and CVaR "
        f"{risk.value:.1f}; held-out mean {costs.mean():.1f} and CVaR {costs[-200:].mean():.1f}"
    )
