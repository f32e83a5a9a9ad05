"""The models of random_models.py at a user's size: thousands of rows, and up to tens of columns.

One expression for each point is too slow here. The reference is SciPy's: the worst case at the
decision from the ball's own dual, and a search near the decision for a better one.
"""

import cvxpy as cp
import numpy as np
from scipy import optimize, special

import cvxdro as dro

CONJUGATES = {  # the most that u s - phi(u) can be, and the highest s at which that is finite
    "reverse-kl": (lambda s: -np.log1p(-s), 1.0),
    "chi2": (lambda s: np.maximum(s + 2, 0) ** 2 / 4 - 1, None),
    "hellinger": (lambda s: s / (1 - s), 1.0),
}
DIVERGENCES = ["kl", "kl", "tv", *CONJUGATES]


def least(function, low, high):
    options = {"xatol": 1e-10 * (high - low)}
    return optimize.minimize_scalar(function, bounds=(low, high), options=options).fun


def worst_mean(costs, divergence, radius):
    """The worst mean of equally likely costs, by a search over the dual's two prices."""
    top, span = costs.max(), np.ptp(costs)
    if not span:
        return top
    below = (costs - top) / span
    if divergence == "tv":
        kept = np.clip(np.arange(1, len(costs) + 1) - radius * len(costs), 0, 1)
        return top + span * kept @ np.sort(below) / len(costs)

    def at_price(log_price):
        price = np.exp(log_price)
        if divergence == "kl":
            return price * (radius + special.logsumexp(below / price) - np.log(len(costs)))
        conjugate, limit = CONJUGATES[divergence]
        lowest = -1.0 if limit is None else max(-price * (1 - 1e-12), -1.0)
        dual = lambda level: level + price * np.mean(conjugate((below - level) / price))  # noqa: E731
        return price * radius + least(dual, lowest, 0.0)

    return top + span * min(least(at_price, -16, 10), 0.0)


def worst_risk(costs, divergence, radius, level):
    if level is None:
        return worst_mean(costs, divergence, radius)

    def at_threshold(threshold):
        excess = np.maximum(costs - threshold, 0)
        return threshold + worst_mean(excess, divergence, radius) / (1 - level)

    return min(least(at_threshold, costs.min(), costs.max()), costs.max())


def catalogue(rng, n, m, unit, declare, recourse=False):
    """The cost in CVXPY, its constraints, and the same cost in NumPy."""
    rows = unit * rng.poisson(rng.uniform(5, 60, m) * rng.gamma(20, 1 / 20, (n, 1)))
    demand, order = dro.RandomVariable(declare(rows)), cp.Variable(m, nonneg=True)
    cost, held = cp.sum(cp.maximum(3 * (demand - order), order - demand)), []
    if recourse:
        short = dro.Recourse(m, nonneg=True)
        cost, held = cp.sum(order - demand + 4 * short), [order + short >= demand]
    return (
        cost,
        held,
        order,
        rows.mean(0).sum(),
        lambda x: np.maximum(3 * (rows - x), x - rows).sum(1),
    )


def two_stage(*arguments):
    return catalogue(*arguments, recourse=True)


def portfolio(rng, n, m, unit, declare):
    rows = 4e-4 + 0.01 * (rng.standard_t(4, (n, 1)) + rng.standard_t(4, (n, m)))
    held = cp.Variable(m, nonneg=True)
    return -dro.RandomVariable(declare(rows)) @ held, [], held, unit, lambda x: -rows @ x


def tracking(rng, n, m, unit, declare):
    rows, x = unit * rng.lognormal(0, 0.5, (n, m)), cp.Variable(m, nonneg=True)
    cost = cp.norm(x - dro.RandomVariable(declare(rows)))
    return cost, [], x, m * unit, lambda x: np.linalg.norm(x - rows, axis=1)


def build(seed):
    """The problem, its variable, and SciPy's value of any decision."""
    rng = np.random.default_rng([seed, 13])
    n, m = [(500, 30), (1000, 10), (2500, 7), (5000, 3)][rng.integers(4)]
    name, radius = rng.choice(DIVERGENCES), 10 ** rng.uniform(-6, 1)
    level, unit = [None, None, 0.9][rng.integers(3)], 10.0 ** rng.choice([-6, 0, 0, 3, 9])
    model = [catalogue, two_stage, portfolio, tracking][rng.integers(4)]

    def declare(rows):
        return dro.DivergenceAmbiguity(rows, divergence=str(name), radius=radius)

    cost, held, x, budget, costs = model(rng, n, m, unit, declare)
    term = dro.max_cvar(cost, level, subject_to=held) if level else dro.max_expectation(cost, held)
    problem = cp.Problem(cp.Minimize(term), [cp.sum(x) == budget])
    return problem, x, lambda at: worst_risk(costs(at), name, radius, level)


def verdict(seed, method, tolerance):
    problem, x, value_of = build(seed)
    try:
        result = dro.solve(problem, method, time_limit=60)
    except dro.ModelError as error:
        return "refused", str(error)
    except cp.SolverError as error:
        return "failed", str(error)
    if result.status != cp.OPTIMAL:
        return "warned", result.status
    here, rng = value_of(x.value), np.random.default_rng(seed)
    # By convexity, no blend with another feasible decision may be better.
    others = x.value.sum() * rng.dirichlet(np.ones(x.size), 3)
    best = min(value_of(x.value + step * (y - x.value)) for y in others for step in (0.003, 0.05))
    right = np.isclose(result.value, here, 1e-4, 0) and here - best <= tolerance * abs(here)
    return "right" if right else "wrong", f"{result.value:.7g} for {here:.7g}, beside {best:.7g}"
