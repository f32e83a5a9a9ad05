"""One newsvendor under five divergences from the frequencies of past demands.

After A. Ben-Tal, D. den Hertog, A. De Waegenaere, B. Melenberg and G. Rennen, "Robust solutions of
optimization problems affected by uncertain probabilities", Management Science, 2013.
"""

import cvxpy as cp

import cvxdro as dro

levels, days = [0, 10, 20, 30, 40, 50], [3, 14, 22, 12, 6, 3]

for name in ("kl", "reverse-kl", "chi2", "hellinger", "tv"):
    ball = dro.DivergenceAmbiguity(levels, weights=days, divergence=name, radius=0.05)
    demand, order = dro.RandomVariable(ball), cp.Variable(nonneg=True)
    profit = dro.min_expectation(5 * cp.minimum(demand, order) - 2 * order)
    cp.Problem(cp.Maximize(profit)).solve()
    print(f"{name:11} order {order.value:4.1f}, worst profit {profit.value:.1f}")
