"""Rows of speed.py for models as people build them: many terms, sweeps and long tables."""

import warnings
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


def kitchen(ambiguity):
    demand = dro.RandomVariable(ambiguity)
    short = demand - cp.Variable(demand.shape)
    return cp.Problem(cp.Minimize(dro.max_expectation(cp.sum(cp.maximum(3 * short, -short)))))


def divergence():
    rows = np.random.default_rng(0).gamma(4, 10, (5000, 7))
    sets = dro.DivergenceAmbiguity, dro.EmpiricalAmbiguity
    return race(*(lambda d=d: kitchen(d(rows)).solve() for d in sets), agree_to=0.05, repeats=3)


def kernel_rows():
    rows = np.random.default_rng(0).gamma(9, 3, (10_000, 2))

    def value(count):
        band = dro.KDEBand(rows[:count], support=(0, 120))
        with warnings.catch_warnings():  # such a band is wide, and says so
            warnings.simplefilter("ignore", dro.CvxdroWarning)
            return kitchen(dro.ConfidenceBandAmbiguity(band)).solve()

    return race(partial(value, 10_000), partial(value, 1000), agree_to=None, repeats=2)


def regret(**options):
    samples = band(n=80, **options)
    return race(
        lambda: dro.minimize_regret(kitchen(dro.UnimodalAmbiguity(samples))),
        lambda: kitchen(dro.UnimodalAmbiguity(samples)).solve(),
        agree_to=None,
        repeats=2,
    )


def regret_with_a_mode():
    return regret(mode=100)


def regret_items():
    def value(count):
        sets = (dro.CDFBandAmbiguity(band(k, 80).samples, support=(0, 250)) for k in range(count))
        total = sum(kitchen(each).objective.expr for each in sets)
        return dro.minimize_regret(cp.Problem(cp.Minimize(total))).value / count

    return race(lambda: value(20), lambda: value(2), agree_to=None, repeats=1)


def backtest():
    from sklearn.linear_model import Ridge

    def model(rows):
        return kitchen(dro.EmpiricalAmbiguity(rows))

    rng = np.random.default_rng(0)
    known, sold, policy = rng.random((500, 5)), rng.gamma(4, 10, 500), dro.Policy(model, Ridge())
    return race(
        lambda: dro.backtest(policy, sold, features=known, start=300, refit=20, support=(0, 400)),
        lambda: [model(sold[:day]).solve() for day in range(300, 500)],
        agree_to=None,
        repeats=2,
    )


def sgd_logistic():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(20_000, 20))
    rows *= np.sign(rows @ rng.normal(size=20) + 3 * rng.logistic(size=20_000))[:, None]

    def value(method):
        row = dro.RandomVariable(dro.DivergenceAmbiguity(rows, divergence="chi2"))
        loss = dro.max_expectation(cp.logistic(-row @ cp.Variable(20)))
        return cp.Problem(cp.Minimize(loss)).solve(method=method)

    return race(partial(value, "sgd"), partial(value, "saa"), agree_to=3e-3, repeats=1)


def few_assets():
    """The least CVaR with 20 of 100 assets. It needs PySCIPOpt."""
    rng = np.random.default_rng(0)
    market = rng.standard_t(5, (1000, 1)) * rng.uniform(0.5, 1.5, 100)
    rows = 0.05 + 0.8 * market + rng.standard_t(5, (1000, 100)) * rng.uniform(0.8, 2, 100)

    def value(**options):
        weights, held = cp.Variable(100, nonneg=True), cp.Variable(100, boolean=True)
        risk = dro.max_cvar(-dro.RandomVariable(dro.DivergenceAmbiguity(rows)) @ weights, 0.95)
        limits = [cp.sum(weights) == 1, weights <= held, cp.sum(held) <= 20]
        return cp.Problem(cp.Minimize(risk), limits).solve(time_limit=900, **options)

    return race(value, partial(value, solver="SCIP"), agree_to=1e-4, repeats=1)
