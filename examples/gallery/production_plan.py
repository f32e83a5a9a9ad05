"""Twelve months of production, each planned from the demands that came before it.

After A. Ben-Tal, A. Goryashko, E. Guslitzer and A. Nemirovski, "Adjustable robust solutions of
uncertain linear programs", Mathematical Programming, 2004.
"""

import cvxpy as cp
import numpy as np

import cvxdro as dro

season = 1 + np.sin(np.arange(12) * np.pi / 6) / 2
usual, price = 100 * season, 2 * season

z = cp.Variable(12)
demand = dro.RandomVariable(dro.ExpectationAmbiguity(z, support=[cp.abs(z - usual) <= usual / 5]))
make = dro.Recourse(12, rule="affine", depends_on=np.tri(12, k=-1, dtype=bool), nonneg=True)
stock = 60 + cp.cumsum(make - demand)
cost = dro.max_over_support(price @ make, subject_to=[make <= 170, stock >= 0, stock <= 200])

print(f"highest cost {cp.Problem(cp.Minimize(cost)).solve():.0f}")
print("plan at the usual demands", (make.intercept + make.slopes @ usual).round())
