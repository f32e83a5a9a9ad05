"""Rows of speed.py for models as people build them: many terms, sweeps and long tables."""

from functools import partial

import cvxpy as cp
import numpy as np
import studies
from benchmarks.timing import race

import cvxdro as dro


def band(seed=0, n=200, **options):
    samples = 250 * np.random.default_rng(seed).beta(3, 4, n)
    return dro.ShapeRestrictedBand(samples, support=studies.SUPPORT, **options)


def least(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve()


def sure_costs():
    demand, x = dro.RandomVariable(dro.ConfidenceBandAmbiguity(band(mode=100))), cp.Variable(300)
    sure = cp.norm1(x - np.linspace(0, 1, 300)) + cp.sum_squares(x)
    unsure = studies.newsvendor_cost(cp.sum(x), demand)
    return race(
        lambda: least(dro.max_expectation(sure + unsure)),
        lambda: least(sure + dro.max_expectation(unsure)),
        agree_to=1e-5,
    )


def sweep():
    ambiguity = dro.ConfidenceBandAmbiguity(band(mode=100))
    penalty, order, price = cp.Parameter(nonneg=True), cp.Variable(), cp.Variable()

    def cost(demand):
        return cp.maximum(penalty * (demand - order), order - demand)

    def values(objective):
        problem = cp.Problem(cp.Minimize(objective))
        return [problem.solve(cp.CLARABEL) for penalty.value in range(1, 31)]

    def by_hand():
        excess, low = cost(ambiguity.points) - price, ambiguity.lower_mass
        return values(price + low @ excess + (ambiguity.upper_mass - low) @ cp.pos(excess))

    return race(
        lambda: values(dro.max_expectation(cost(dro.RandomVariable(ambiguity)))),
        by_hand,
        agree_to=1e-5,
    )


def cost_per_item(count, declare=dro.UnimodalAmbiguity):
    """From samples to orders, for items with unknown modes that share a budget."""
    order = cp.Variable(count, nonneg=True)
    demands = [dro.RandomVariable(declare(band(seed))) for seed in range(count)]
    terms = map(dro.max_expectation, map(studies.newsvendor_cost, order, demands))
    return least(cp.sum(list(terms)), cp.sum(order) <= 150 * count) / count


def published_set():
    ours = partial(cost_per_item, 5, dro.ConfidenceBandAmbiguity)
    return race(ours, partial(cost_per_item, 5), agree_to=None, repeats=3)


def items():
    return race(partial(cost_per_item, 100), partial(cost_per_item, 10), agree_to=0.1, repeats=2)


def catalogue():
    return race(partial(cost_per_item, 1000), partial(cost_per_item, 100), agree_to=0.1, repeats=1)


def cells():
    wide = band(n=1000)

    def value(count):
        return studies.newsvendor(dro.UnimodalAmbiguity(wide, n_points=count)).solve()

    return race(lambda: value(2000), lambda: value(200), agree_to=0.002, repeats=3)


def million_counts():
    counts = np.random.default_rng(0).poisson(20, 1_000_000)

    def value(rows):
        ambiguity = dro.UnimodalAmbiguity(dro.ShapeRestrictedBand(rows, support=(0, 100)))
        return studies.newsvendor(ambiguity).solve()

    return race(lambda: value(counts), lambda: value(counts[:100_000]), agree_to=0.1, repeats=3)


def million_rows():
    rng = np.random.default_rng(0)
    problem = studies.portfolio(dro.EmpiricalAmbiguity(studies.asset_returns(rng, 500)))
    problem.solve()
    rows = studies.asset_returns(rng, 1_000_000)

    def value(count):
        return dro.certify(problem, rows[:count], support=(-2, None)).value

    return race(lambda: value(1_000_000), lambda: value(100_000), agree_to=0.02, repeats=3)


def shop(count):
    rng = np.random.default_rng(3)
    high, shortage = rng.uniform(40, 100, count), rng.uniform(2, 6, count)
    samples = high * rng.uniform(0.1, 0.9, (20, count))
    limits = {"radius": 5 * count, "capacity": 46 * count}
    return {"samples": samples, "high": high, "shortage": shortage} | limits


def stock_shop(samples, high, shortage, radius, capacity):
    ball = dro.WassersteinAmbiguity(samples, radius=radius, support=(0, high))
    order = cp.Variable(len(high), nonneg=True)
    short = dro.RandomVariable(ball) - order
    cost = cp.sum(cp.maximum(cp.multiply(shortage, short), -short))
    return least(dro.max_expectation(cost), cp.sum(order) <= capacity)


def wasserstein_items():
    def value(count):
        return stock_shop(**shop(count)) / count

    return race(lambda: value(1000), lambda: value(100), agree_to=0.1, repeats=3)
