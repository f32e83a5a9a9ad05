"""The best ratio of return to CVaR, and then the least CVaR with only three assets."""

import cvxpy as cp
import numpy as np

import cvxdro as dro

rng = np.random.default_rng(0)
risks = np.linspace(0.05, 0.2, 10)
past = rng.normal(0.02 + risks / 3, risks, (120, 10)) + rng.normal(0, 0.05, (120, 1))

returns = dro.RandomVariable(dro.DivergenceAmbiguity(past))
weights, held = cp.Variable(10, nonneg=True), cp.Variable(10, boolean=True)
gain, risk = dro.min_expectation(returns @ weights), dro.max_cvar(-returns @ weights, 0.9)
invested = [cp.sum(weights) == 1]

ratio = cp.Problem(cp.Maximize(gain / risk), invested).solve(qcp=True)
print(f"return over CVaR {ratio:.2f} with weights {weights.value.round(2)}")
least = cp.Problem(cp.Minimize(risk), [*invested, weights <= held, cp.sum(held) <= 3]).solve()
print(f"CVaR {least:.4f} with the assets {np.flatnonzero(held.value > 0.5)}")
