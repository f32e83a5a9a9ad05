"""How much to order, from 200 days of demand: a decision, and a bound on its expected cost."""

import cvxpy as cp
import numpy as np

import cvxdro as dro

days = 250 * np.random.default_rng(1).beta(3, 4, 2200)
past, held_out = days[:200], days[200:]


def order_under(ambiguity):
    demand = dro.RandomVariable(ambiguity, name="demand")
    order = cp.Variable(nonneg=True, name="order")
    cost = cp.maximum(19 * (demand - order), order - demand)
    return cp.Problem(cp.Minimize(dro.max_expectation(cost))), order, cost


def report(name, problem, order, cost):
    print(
        f"{name}: order {order.value:.1f}, certificate {dro.certify(problem).value:.1f}, "
        f"cost on {len(held_out)} held-out days {dro.evaluate(cost, held_out).mean():.1f}"
    )


band = dro.ShapeRestrictedBand(past, support=(0, 250), mode=100, alpha=0.1)
problem, order, cost = order_under(dro.ConfidenceBandAmbiguity(band, points="uniform"))
published = {"method": "sgd", "step": "published", "max_iters": 5000, "tol": 0}
print(dro.compare(problem, {"Clarabel": {}, "Algorithm 3": published}), end="\n\n")
report("Confidence band", problem, order, cost)

problem, order, cost = order_under(dro.UnimodalAmbiguity(past, support=(0, 250), mode=100))
problem.solve()
report("Unimodal set   ", problem, order, cost)
print("Each certificate bounds the true expected cost with probability at least 0.9.")
