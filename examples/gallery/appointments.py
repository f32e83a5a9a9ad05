"""Appointment slots, when only each visit's mean, variance and range are known.

After D. Bertsimas, M. Sim and M. Zhang, "Adaptive distributionally robust optimization",
Management Science, 2019.
"""

import cvxpy as cp
import numpy as np

import cvxdro as dro

mean, deviation = np.array([15, 20, 20, 30, 25, 15]), np.array([3, 4, 6, 9, 5, 2])

z = cp.Variable(6)
known = dro.ExpectationAmbiguity(
    z, support=[z >= mean / 2, z <= 2 * mean], means=[z == mean, (z - mean) ** 2 <= deviation**2]
)
duration, slot = dro.RandomVariable(known), cp.Variable(6, nonneg=True)
wait = dro.Recourse(6, rule="affine", nonneg=True)
overrun = wait + duration - slot
cost = dro.max_expectation(
    cp.sum(wait) + 3 * cp.pos(overrun[-1]), subject_to=[wait[1:] >= overrun[:-1]]
)
problem = cp.Problem(cp.Minimize(cost), [cp.sum(slot) <= 160])

print(f"worst mean cost {problem.solve():.1f} with slots of {slot.value.round()} minutes")
