"""Rows of speed.py for one model that is solved many times. The first solve is not counted."""

import gc
from functools import partial

import cvxpy as cp
import numpy as np
import psutil
import studies
from benchmarks import workloads
from benchmarks.timing import race

import cvxdro as dro


def race_over(parameter, values, ours, by_hand, constraints):
    """Both objectives are minimised. CVXPY compiles the hand-written one once."""

    def sweep(problem):
        return [problem.solve(cp.CLARABEL) for parameter.value in values]

    problems = [cp.Problem(cp.Minimize(each), constraints) for each in (ours, by_hand)]
    parameter.value = values[0]
    for problem in problems:
        problem.solve(cp.CLARABEL)
    return race(*(partial(sweep, each) for each in problems), agree_to=1e-4)


def radii():
    returns = studies.asset_returns(np.random.default_rng(0), 50)
    radius, weights, beta = cp.Parameter(nonneg=True), cp.Variable(10, nonneg=True), cp.Variable()
    gain = dro.RandomVariable(dro.WassersteinAmbiguity(returns, radius=radius)) @ weights
    ours = dro.max_expectation(studies.portfolio_cost(gain, beta))
    by_hand = cp.mean(studies.portfolio_cost(returns @ weights, beta)) + 51 * radius * cp.max(
        weights
    )
    return race_over(radius, np.linspace(0.001, 0.1, 30), ours, by_hand, [cp.sum(weights) == 1])


def budgets(in_one_term=False):
    demands = np.random.default_rng(0).gamma(9, 3, (30, 100))
    budget, orders = cp.Parameter(), cp.Variable(100)

    def mean_cost(rows, order):
        demand = dro.RandomVariable(dro.EmpiricalAmbiguity(rows))
        return dro.max_expectation(cp.sum(studies.newsvendor_cost(order, demand)))

    ours = mean_cost(demands, orders) if in_one_term else sum(map(mean_cost, demands.T, orders))
    by_hand = cp.sum(studies.newsvendor_cost(orders[None], demands)) / 30
    return race_over(budget, np.linspace(2000, 3000, 10), ours, by_hand, [cp.sum(orders) <= budget])


def budgets_in_one_term():
    return budgets(in_one_term=True)


def prices():
    """The share that is not bought ahead is bought later, at prices with known moments."""
    rng = np.random.default_rng(0)
    later = dro.MomentAmbiguity(rng.gamma(9, 3, (200, 24)))
    price, ahead = cp.Parameter(24), cp.Variable(24, bounds=[0, 1])
    ours = dro.max_cvar(dro.RandomVariable(later) @ (1 - ahead), 0.9)
    deviation = cp.norm(np.linalg.cholesky(later.covariance).T @ (1 - ahead))
    objectives = (price @ ahead + each for each in (ours, later.mean @ (1 - ahead) + 3 * deviation))
    return race_over(price, rng.uniform(25, 40, (20, 24)), *objectives, [])


def memory():
    """Every tenth solve has new rows, and each has a new radius."""
    rng, radius, found = np.random.default_rng(0), cp.Parameter(nonneg=True), []
    ball = dro.WassersteinAmbiguity(studies.asset_returns(rng, 200), radius=radius)
    problem = studies.portfolio(ball)
    for count in range(1, 1001):
        if count % 10 == 0:
            ball.update(studies.asset_returns(rng, 200))
        radius.value = rng.uniform(0.001, 0.1)
        problem.solve()
        if count in (100, 1000):
            gc.collect()
            found.insert(0, psutil.Process().memory_info().rss / 2**20)
    return found


def by_blocks():
    """Any option for the solver sends a separable problem to it whole."""
    orders = cp.Variable(100, nonneg=True)
    sets = (dro.ConfidenceBandAmbiguity(workloads.band(seed, mode=100)) for seed in range(100))
    costs = map(studies.newsvendor_cost, orders, map(dro.RandomVariable, sets))
    total = cp.sum([*map(dro.max_expectation, costs)])
    problem = cp.Problem(cp.Minimize(total), [cp.sum(orders) <= 15_000])
    return race(problem.solve, partial(problem.solve, max_iter=200), agree_to=1e-5, repeats=2)
