"""Rows of speed.py for the unimodal set's budget, service levels and backtests with a state."""

from functools import partial

import cvxpy as cp
import numpy as np
import studies
from benchmarks.timing import race

import cvxdro as dro


def demand(n):
    return 250 * np.random.default_rng(0).beta(3, 4, n)


def budget(mode=None):
    def decide(with_a_band):
        for n in (30, 200, 1000):
            options = {"support": studies.SUPPORT, "mode": mode}
            given = dro.ShapeRestrictedBand(demand(n), **options) if with_a_band else demand(n)
            studies.newsvendor(
                dro.UnimodalAmbiguity(given, **{} if with_a_band else options)
            ).solve()

    return race(partial(decide, False), partial(decide, True), agree_to=None)


def budget_with_a_mode():
    return budget(mode=100)


def least_stock(ambiguity, exact=True):
    wanted, stock = dro.RandomVariable(ambiguity), cp.Variable()
    covered = dro.min_probability(wanted <= stock) >= 0.95
    covered = covered if exact else dro.max_cvar(wanted - stock, 0.95) <= 0
    return cp.Problem(cp.Minimize(stock), [covered]).solve()


def service_level():
    def solve(exact):
        return least_stock(dro.UnimodalAmbiguity(demand(365), support=studies.SUPPORT), exact)

    return race(partial(solve, True), partial(solve, False), agree_to=None)


def service_level_rows():
    def solve(n):
        return least_stock(dro.DivergenceAmbiguity(demand(n)))

    return race(partial(solve, 100_000), partial(solve, 10_000), agree_to=0.02)


def booleans():
    yields = np.random.default_rng(0).uniform(0.5, 1.5, (200, 5))
    prices = np.linspace(1, 1.2, 5)

    def ours():
        bought, rate = cp.Variable(5, bounds=[0, 2]), dro.EmpiricalAmbiguity(yields)
        enough = dro.min_probability(dro.RandomVariable(rate) @ bought >= 1) >= 0.95
        return cp.Problem(cp.Minimize(prices @ bought), [enough]).solve()

    def by_hand():
        bought, fails = cp.Variable(5, bounds=[0, 2]), cp.Variable(200, boolean=True)
        rows = [yields @ bought >= 1 - fails, cp.sum(fails) <= 10]
        return cp.Problem(cp.Minimize(prices @ bought), rows).solve(solver=cp.HIGHS)

    return race(ours, by_hand, agree_to=1e-3, repeats=2)


def shelf(rows, state=0.0):
    wanted, buy = (
        dro.RandomVariable(dro.EmpiricalAmbiguity(rows)),
        cp.Variable(nonneg=True, name="buy"),
    )
    cost = studies.newsvendor_cost(state + buy, wanted)
    return cp.Problem(cp.Minimize(dro.max_expectation(cost)))


def backtest_with_state():
    def carried(state, decision, outcome):
        return max(state + decision["buy"] - outcome, 0.0)

    sold, options = demand(500), {"state": 0.0, "transition": carried, "support": studies.SUPPORT}
    return race(
        lambda: dro.backtest(shelf, sold, start=300, **options),
        lambda: [shelf(sold[:day], 10.0).solve() for day in range(300, 500)],
        agree_to=None,
        repeats=2,
    )


def backtest_series():
    def run(count):
        days, shops = np.divmod(np.arange(365 * count), count)
        options = {"time": days, "by": shops, "start": 28, "refit": 28, "support": studies.SUPPORT}
        return dro.backtest(dro.Policy(shelf, window=56), demand(len(days)), **options)

    return race(partial(run, 100), partial(run, 10), agree_to=None, repeats=1)


def scoring_with_a_limit(columns=10):
    """Score 100,000 rows with a CVaR limit, and with the objective alone."""
    rng, order = np.random.default_rng(0), cp.Variable(columns, value=np.full(columns, 30.0))
    new, past = rng.gamma(9, 3, (100_000, columns)), rng.gamma(9, 3, (50, columns))
    short = dro.RandomVariable(dro.EmpiricalAmbiguity(past)) - order
    cost = cp.Minimize(dro.max_expectation(cp.sum(cp.maximum(4 * short, -short))))

    def score(*limits):
        return dro.compare_decisions({"plan": cp.Problem(cost, list(limits))}, new)

    return race(partial(score, dro.max_cvar(cp.sum(short), 0.9) <= 0), score, agree_to=None)


def scoring_one_column():
    return scoring_with_a_limit(columns=1)
