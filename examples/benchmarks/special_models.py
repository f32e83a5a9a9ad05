"""Models for random_models.py that one expression for each point cannot check.

Each function draws a model in the unit u, and returns it with its optimum in the unit 1. That comes
from a list of all choices, or from a program written by hand on corners or on a grid.
"""

from itertools import product

import cvxpy as cp
import numpy as np

import cvxdro as dro

try:
    from . import judging
except ImportError:  # run as a script
    import judging

REFUSAL = "a refusal"  # in place of the optimum, for a model that must raise a ModelError


def pick(rng, options):
    return options[rng.integers(len(options))]


def least(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def minimum(objective, *constraints):
    return judging.optimum_of(least(objective, *constraints))


def newsvendor(demand, order):
    return cp.maximum(3 * (demand - order), order - demand)


def integers(rng, u):
    rows, price = rng.normal(1, rng.uniform(0.3, 2, 4), (12, 4)), rng.uniform(1, 3, 4)
    declare = pick(
        rng,
        [
            lambda s, u: dro.DivergenceAmbiguity(s),
            lambda s, u: dro.DivergenceAmbiguity(s, divergence="hellinger", radius=0.2),
            lambda s, u: dro.DivergenceAmbiguity(s, divergence="reverse-kl", radius=0.1),
            lambda s, u: dro.WassersteinAmbiguity(s, radius=0.3 * u, norm=2),
            lambda s, u: dro.WassersteinAmbiguity(s, radius=0.3 * u, order=2),
            lambda s, u: dro.MomentAmbiguity(s),
        ],
    )
    level, limited = pick(rng, [0.0, 0.6]), rng.random() < 0.4

    def model(u, take):
        gain = dro.RandomVariable(declare(u * rows, u)) @ take
        risk, sure = dro.max_cvar(-gain, level), -u * price @ take / 2
        return (sure, [risk <= -0.3 * u]) if limited else (risk, [])

    take, values = cp.Variable(4), [np.inf]
    loss, limits = model(1.0, take)
    for take.value in (np.array(c) for c in product([0.0, 1.0], repeat=4) if price @ c <= 5):
        values += [loss.value] * all(row.expr.value <= 0 for row in limits)
    loss, limits = model(u, take := cp.Variable(4, boolean=True))
    return least(loss, price @ take <= 5, *limits), min(values)


def catalogue(rng, u):
    rows, budget = rng.gamma(4, 1, (12, 15)).clip(0, 14), rng.uniform(20, 70)
    level, order, terms = pick(rng, [0.0, 0.5]), cp.Variable(12), []
    for past, amount in zip(rows, order):
        ball = dro.DivergenceAmbiguity(u * past, divergence="tv", radius=0.1)
        terms.append(dro.max_cvar(newsvendor(dro.RandomVariable(ball), amount), level))
    return least(cp.sum(terms), cp.sum(order) <= u * budget), _by_hand(rows, level, budget)


def _by_hand(rows, level, budget):
    """The worst tail moves a tenth of the mass to the dearest sample, and fills up from there."""
    order, rest, total = cp.Variable(len(rows)), 0.9 - level, 0
    for past, amount in zip(rows, order):
        costs, threshold = newsvendor(past, amount), cp.Variable()
        total += 0.1 * cp.max(costs) + rest * threshold + cp.mean(cp.pos(costs - threshold))
    return minimum(total / (1 - level), cp.sum(order) <= budget)


def ratio(rng, u):
    """The reference scales the weights so that the gain is 1.

    If they can gain with no risk, or cannot gain at all, there is no best ratio to be found.
    """
    rows, w = rng.normal([0.5, 0.8, 1.1], [1, 1.5, 2], (40, 3)), cp.Variable(3, nonneg=True)
    radius, threshold = rng.uniform(0, 0.05), cp.Variable()
    ball = dro.WassersteinAmbiguity(u * rows, radius=u * radius)
    gain = dro.RandomVariable(ball) @ w
    objective = (u * dro.min_expectation(gain)) / dro.max_cvar(-gain, 0.95)
    tail = threshold + (cp.mean(cp.pos(-rows @ w - threshold)) + radius * cp.max(w)) / 0.05
    risk = minimum(tail, rows.mean(axis=0) @ w - radius * cp.max(w) >= 1)
    best = 1 / risk if 0 < risk < np.inf else REFUSAL
    return cp.Problem(cp.Maximize(objective), [cp.sum(w) == 1]), best


def price(rng, u):
    past, k, order = rng.uniform(1, 9, 6), rng.uniform(0.2, 4), pick(rng, [1, 2])
    grid, x = np.union1d(np.linspace(0, 10, 501), past), cp.Variable()
    tops = [cp.max(newsvendor(grid, x) - k * np.abs(grid - each) ** order) for each in past]
    ball = dro.WassersteinAmbiguity(
        u * past, price=k * u ** (1 - order), order=order, support=(0, 10 * u)
    )
    cost = dro.max_expectation(newsvendor(dro.RandomVariable(ball), cp.Variable()))
    return least(cost), minimum(cp.sum(tops) / 6)


def reach(rng, u):
    past, x, y = rng.uniform(1, 9, (5, 2)), cp.Variable(2), cp.Variable(2)
    corners = np.clip(
        [row + step for row in past for step in product([-1.5, 1.5], repeat=2)], 0, 10
    )
    ball = dro.WassersteinAmbiguity(
        u * past, radius=1.5 * u, order="inf", norm=np.inf, support=(0, 10 * u)
    )
    xi = dro.RandomVariable(ball)
    cost = dro.max_over_support(cp.norm1(xi - x), [cp.sum(xi) <= cp.sum(x) + 2 * u])
    by_hand = cp.max(cp.hstack([cp.norm1(corner - y) for corner in corners]))
    return least(cost), minimum(by_hand, corners.sum(axis=1) <= cp.sum(y) + 2)


def per_sample(rng, u):
    """With one column the worst moves end at a wall, where a rule for each sample is exact."""
    past, radius = rng.uniform(1, 9, 6), rng.uniform(0.1, 1)
    ball = dro.WassersteinAmbiguity(u * past, radius=u * radius, support=(0, 10 * u))
    demand, cost = dro.RandomVariable(ball), dro.Recourse(rule="per-sample")
    worst = dro.max_expectation(cost, [cost >= newsvendor(demand, cp.Variable())])

    order, toll, tops = cp.Variable(), cp.Variable(nonneg=True), []
    for each in past:
        ends = np.array([0, each, 10])
        tops.append(cp.max(newsvendor(ends, order) - toll * np.abs(ends - each)))
    return least(worst), minimum(toll * radius + cp.sum(tops) / 6)


def tree(rng, u):
    first, second = np.repeat(rng.uniform(1, 9, 3), 4), rng.uniform(1, 9, 12)
    weights, nodes = rng.dirichlet(np.ones(12)), np.repeat([0, 1, 2], 4)
    demand = dro.RandomVariable(dro.EmpiricalAmbiguity(u * np.c_[first, second], weights=weights))
    x, later, by_node = (
        cp.Variable(),
        dro.Recourse(depends_on=[0], nonneg=True),
        cp.Variable(3, nonneg=True),
    )
    cost = newsvendor(demand[0], x) + newsvendor(cp.sum(demand), x + later)
    by_hand = weights @ (newsvendor(first, x) + newsvendor(first + second, x + by_node[nodes]))
    return least(dro.max_expectation(cost)), minimum(by_hand)


def concave(rng, u):
    """With its mean fixed, a concave cost is dearest if the outcome sits on that mean."""
    z, x, mean = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True), rng.uniform(1, 5, 2)
    xi = dro.RandomVariable(dro.ExpectationAmbiguity(z, support=[z <= 9], means=[z == mean]))
    cost = dro.max_expectation(u * x @ cp.log(1 + xi) + u * cp.sum_squares(x - 2))
    slopes = np.log1p(mean)
    return least(cost), 2 * slopes.sum() - slopes @ slopes / 4


def weighted_losses(rng, u):
    z, x, targets = cp.Variable(6, nonneg=True), cp.Variable(), rng.uniform(1, 9, 6)
    weights = dro.RandomVariable(dro.ExpectationAmbiguity(z, support=[cp.sum(z) == 1, z <= 0.25]))
    cost = dro.max_over_support(weights @ cp.square(x - u * targets) / u)
    return least(cost), minimum(cp.sum_largest(cp.square(x - targets), 4) / 4)


KINDS = [integers, catalogue, ratio, price, reach, per_sample, tree, concave, weighted_losses]


def verdict(seed, units):
    rng, kind = np.random.default_rng([seed, 5]), KINDS[seed % len(KINDS)]
    unit = pick(rng, units)
    try:
        problem, expected = kind(rng, unit)
    except judging.Unsolved as error:
        return "unsolved", str(error)
    if expected is REFUSAL:  # no value is close to nan
        word, detail = judging.verdict(problem, "saa", np.nan, 0, unit, qcp=True)
        return "right" if word == "refused" else word, detail
    tolerance = judging.TOLERANCES["saa"]
    return judging.verdict(problem, "saa", expected, tolerance, unit, qcp=kind is ratio)
