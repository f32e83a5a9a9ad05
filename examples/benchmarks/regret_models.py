"""Random newsvendors under `minimize_regret`, against a linear program for each pair of orders.

The reference is in units of 1. cvxdro gets the model in other units, with a constant in the cost,
a shifted outcome, a slack bound or a sign that already holds.
"""

import cvxpy as cp
import numpy as np
from scipy import optimize

import cvxdro as dro

TOLERANCE = 0.01


def least_regret(points, radius, shortage):
    """The best rival is at a point, and a total-variation ball's worst case is a sort."""

    def costs(order):
        return np.maximum(shortage * (points - order), order - points)

    def worst(gains):
        ordered, share = np.sort(gains), 1 / len(points)
        moved = np.clip(radius - share * np.arange(len(points)), 0, share)
        return ordered.mean() + moved @ (ordered[-1] - ordered)

    def regret(order):
        return max(worst(costs(order) - costs(rival)) for rival in points)

    ends = points.min(), points.max()
    return optimize.minimize_scalar(regret, bounds=ends, options={"xatol": 1e-9}).fun, regret


def verdict(seed, units):
    rng = np.random.default_rng([seed, 17])
    points, radius = 1 + rng.gamma(3, 1, rng.integers(4, 12)), rng.uniform(0.05, 0.3)
    shortage, unit = rng.choice([1, 3, 19]), rng.choice(units)
    shift, constant, slack, sign = rng.integers(2, size=4) * [1e3, 1e5, 1e9, 1]
    expected, regret_of = least_regret(points, radius, shortage)

    ball = dro.DivergenceAmbiguity(unit * (points + shift), divergence="tv", radius=radius)
    demand, order = dro.RandomVariable(ball), cp.Variable(nonneg=bool(sign))
    cost = cp.maximum(shortage * (demand - order), order - demand) + unit * constant
    limits = [order <= unit * slack] if slack else []
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cost)), limits)
    found = dro.minimize_regret(problem, tol=TOLERANCE / 5, time_limit=5)
    value, true = found.value / unit, regret_of(order.value / unit - shift)
    detail = f"{value:.7g} for {expected:.7g}, truly {true:.7g}, in the unit {unit:g}"
    if value < true - TOLERANCE / 100 * max(true, 1):
        return "wrong", detail
    if found.value - found.lower > TOLERANCE * max(found.value, unit):
        return "warned", detail
    return ("right" if np.isclose(value, expected, TOLERANCE, TOLERANCE) else "wrong"), detail
