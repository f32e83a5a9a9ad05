"""Days bought from a project's activities, each of which was timed on its own past jobs.

Nothing says how their delays move together, so the plan holds for any dependence. After
I. Meilijson and A. Nadas, "Convex majorization with an application to the length of critical
paths", Journal of Applied Probability, 1979.
"""

import cvxpy as cp
import numpy as np

import cvxdro as dro

rng = np.random.default_rng(0)
ACTIVITIES = {  # the shortest and the longest time in days, and the past jobs
    "design": (4, 20, 90),
    "parts": (5, 30, 150),
    "software": (8, 40, 60),
    "assembly": (3, 15, 200),
}
bought, days = cp.Variable(4, bounds=[0, 3]), {}
for (name, (low, high, jobs)), saved in zip(ACTIVITIES.items(), bought):
    past = low + (high - low) * rng.beta(2, 5, jobs)
    known = dro.UnimodalAmbiguity(past, support=(low, high), alpha=0.025)
    days[name] = dro.RandomVariable(known, name=name) - saved

finish = days["design"] + cp.maximum(days["parts"] + days["assembly"], days["software"])
late = dro.max_expectation(cp.pos(finish - 30), dependence="any")
problem = cp.Problem(cp.Minimize(np.array([5, 2, 3, 4]) @ bought + 10 * late))
problem.solve()

print("days bought", dict(zip(ACTIVITIES, bought.value.round(1).tolist())))
print(f"at worst {late.value:.1f} days late on average")
print(dro.certify(problem))
