"""cvxdro against hand-written code, side by side in one run.

Each row checks that its two answers agree. Times are the best of a few repeats. Every row runs in
a process of its own, whose peak memory is printed.
"""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy import optimize

import cvxdro as dro

sys.path.insert(0, str(Path(__file__).parents[1]))
import studies
from benchmarks import operations, solving_again, workloads
from benchmarks.timing import race

DEMAND, MODE = studies.DEMANDS["normal"]
SAMPLES = DEMAND.rvs(1000, random_state=0)


def demand_band(samples=SAMPLES, **options):
    return dro.ShapeRestrictedBand(samples, **{"support": studies.SUPPORT, "mode": MODE} | options)


def returns_set(n_points):
    band = studies.boxcar_band(studies.asset_returns(np.random.default_rng(0), 240))
    return dro.ConfidenceBandAmbiguity(band, n_points=n_points)


def band_by_linprog(band, point):
    edges = np.unique(np.r_[band.support, band.intervals.ravel(), MODE, point])
    (split, at), cells = np.searchsorted(edges, [MODE, point]), np.eye(len(edges) - 1)
    inside = (
        (edges[:-1] >= band.intervals[:, :1]) & (edges[1:] <= band.intervals[:, 1:])
    ) * np.diff(edges)
    rises = np.diff(cells, axis=0)
    rows = np.vstack([inside, -inside, -rises[: split - 1], rises[split:]])
    limits = np.r_[band.mass_bounds[:, 1], -band.mass_bounds[:, 0], np.zeros(len(cells) - 2)]
    outer, inner = (at - 1, at) if point < MODE else (at, at - 1)
    low, high = (
        optimize.linprog(c, rows, limits, [np.diff(edges)], [1]).fun
        for c in (cells[outer], -cells[inner])
    )
    return low, -high


def dual_by_hand(costs, ambiguity, constraints):
    price, low, high = cp.Variable(), ambiguity.lower_mass, ambiguity.upper_mass
    objective = price + low @ (costs - price) + (high - low) @ cp.pos(costs - price)
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver=cp.CLARABEL)


def portfolio_by_hand(ambiguity):
    weights = cp.Variable(10, nonneg=True)
    costs = studies.portfolio_cost(ambiguity.points @ weights, cp.Variable())
    return dual_by_hand(costs, ambiguity, [cp.sum(weights) == 1])


def newsvendor_point_by_point(ambiguity):
    order, price = cp.Variable(nonneg=True), cp.Variable()
    objective = price
    for point, low, high in zip(ambiguity.points, ambiguity.lower_mass, ambiguity.upper_mass):
        excess = studies.newsvendor_cost(order, point) - price
        objective = objective + low * excess + (high - low) * cp.pos(excess)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Objective contains too many")  # which is the point
        return cp.Problem(cp.Minimize(objective)).solve(solver=cp.CLARABEL)


def sgd_by_hand(ambiguity, costs_and_slope, project, z, radius, steps):
    """AdaGrad on z = (x, lambda), on our minibatches, drawn 64 at a time as ours are."""
    rng, squares, total = np.random.default_rng(0), np.full(len(z), 1e-12), np.zeros(len(z))
    for k in range(steps):
        if k % 64 == 0:
            drawn = [
                a.reshape(64, 128, *a.shape[1:]) for a in ambiguity.minibatches(rng, 64, 128, True)
            ]
        points, low, high = (a[k % 64] for a in drawn)
        costs, slope = costs_and_slope(z, points)
        masses = np.where(costs < z[-1], low, high)
        gradient = np.append(slope(masses), 1 - masses.sum())
        squares += gradient**2
        sizes = radius / np.sqrt(squares)
        z = project(z - sizes * gradient, sizes)
        total += (k + 1) * z
    return total / (steps * (steps + 1) / 2)


def race_steps(problem, ambiguity, *by_hand, steps=10_000):
    def theirs():
        average, start = sgd_by_hand(ambiguity, *by_hand, steps), 0
        for variable in problem.variables():
            variable.value = average[start : start + variable.size].reshape(variable.shape)
            start += variable.size
        return problem.objective.value

    seconds = race(
        lambda: problem.solve(method="sgd", tol=0, max_iters=steps),
        theirs,
        agree_to=0.01,
        repeats=3,
    )
    return [total / steps for total in seconds]


def classic_band():
    points, size = (np.arange(256) + 0.5) * 250 / 256, dro.classic_group_size(1000)
    calibrated = demand_band(group_size=size)
    return race(
        lambda: np.transpose(demand_band(group_size=size).bounds(points)),
        lambda: [band_by_linprog(calibrated, point) for point in points],
        agree_to=1e-6,
    )


def saa_portfolio():
    ambiguity = returns_set(20_000)
    return race(
        lambda: studies.portfolio(ambiguity).solve(),
        lambda: portfolio_by_hand(ambiguity),
        agree_to=1e-5,
        repeats=3,
    )


def saa_newsvendor():
    ambiguity = dro.ConfidenceBandAmbiguity(demand_band(), n_points=1000)
    return race(
        lambda: studies.newsvendor(ambiguity).solve(),
        lambda: newsvendor_point_by_point(ambiguity),
        agree_to=1e-5,
        repeats=3,
    )


def bundle(ambiguity):
    problem = studies.portfolio(ambiguity)
    result = dro.solve(problem, "bundle", tol=5e-6)
    assert result.status == cp.OPTIMAL and result.gap <= 1e-5
    return result.value


def bundle_portfolio():
    ambiguity = returns_set(20_000)
    return race(
        lambda: bundle(ambiguity), lambda: portfolio_by_hand(ambiguity), agree_to=1e-5, repeats=3
    )


def bundle_million():
    large, small = returns_set(1_000_000), returns_set(100_000)
    return race(lambda: bundle(large), lambda: bundle(small), agree_to=2e-3, repeats=3)


def step_newsvendor():
    def costs_and_slope(z, demand):
        short = demand > z[0]
        return np.where(
            short, 19 * (demand - z[0]), z[0] - demand
        ), lambda masses: masses @ np.where(short, -19.0, 1.0)

    def project(z, sizes):
        z[0] = max(z[0], 0.0)
        return z

    ambiguity = dro.ConfidenceBandAmbiguity(demand_band())
    return race_steps(
        studies.newsvendor(ambiguity),
        ambiguity,
        costs_and_slope,
        project,
        np.array([100.0, 0.0]),
        50.0,
    )


def step_portfolio():
    def costs_and_slope(z, returns):
        gain = returns @ z[:10]
        mild, harsh = 10 * z[10] - gain, -51 * gain - 40 * z[10]
        tail = harsh > mild
        return np.maximum(mild, harsh), lambda masses: np.append(
            (masses * np.where(tail, -51.0, -1.0)) @ returns, masses @ np.where(tail, -40.0, 10.0)
        )

    def project(z, sizes):
        order = np.argsort(-z[:10] / sizes[:10])
        fall = np.max((z[order].cumsum() - 1) / sizes[order].cumsum())
        z[:10] = np.maximum(z[:10] - fall * sizes[:10], 0.0)
        return z

    ambiguity, start = returns_set(None), np.r_[np.full(10, 0.1), 0.0, 0.0]
    return race_steps(studies.portfolio(ambiguity), ambiguity, costs_and_slope, project, start, 0.1)


def sgd_newsvendor():
    band = demand_band()
    even, drawn = (
        dro.ConfidenceBandAmbiguity(band),
        dro.ConfidenceBandAmbiguity(band, points="uniform", n_points=10_000),
    )
    assert studies.newsvendor(even).solve(method="sgd") <= 1.001 * studies.newsvendor(even).solve()
    # The uniform points have a sampling error of their own, near 0.5%.
    return race(
        lambda: studies.newsvendor(even).solve(method="sgd"),
        lambda: studies.newsvendor(drawn).solve(),
        agree_to=0.02,
    )


def unimodal(samples=SAMPLES, **options):
    return studies.newsvendor(dro.UnimodalAmbiguity(demand_band(samples, **options))).solve()


def unknown_mode():
    return race(lambda: unimodal(mode=None), unimodal, agree_to=0.02)


def million_samples():
    large = DEMAND.rvs(1_000_000, random_state=0)
    return race(
        lambda: unimodal(large, mode=None),
        lambda: unimodal(large[:100_000], mode=None),
        agree_to=0.02,
    )


def kernel_memory():
    rng = np.random.default_rng(0)
    samples, points = studies.asset_returns(rng, 10_000), studies.asset_returns(rng, 100_000)
    seconds = []
    for kernel in ("gaussian", "epanechnikov"):
        start = time.perf_counter()
        dro.KDEBand(samples, kernel=kernel, delta=0.06).bounds(points)
        seconds.append(time.perf_counter() - start)
    return seconds


def stated_set():
    """The CDF is within 0.05 of the samples', and the mean is known."""
    points, mean = np.linspace(*studies.SUPPORT, 1000), SAMPLES.mean()
    cdf = (points[:, None] >= SAMPLES).mean(axis=1)

    def rows(p):
        return [cp.cumsum(p) <= cdf + 0.05, cp.cumsum(p) >= cdf - 0.05, points @ p == mean]

    def by_hand():
        price, slope, (above, below) = (
            cp.Variable(),
            cp.Variable(),
            cp.Variable((2, 1000), nonneg=True),
        )
        later = cp.cumsum((above - below)[::-1])[::-1]
        costs = studies.newsvendor_cost(cp.Variable(nonneg=True), points)
        value = price + mean * slope + (cdf + 0.05) @ above - (cdf - 0.05) @ below
        dual = cp.Problem(cp.Minimize(value), [price + slope * points + later >= costs])
        return dual.solve(solver=cp.CLARABEL)

    return race(
        lambda: studies.newsvendor(dro.DiscreteAmbiguity(points, rows)).solve(),
        by_hand,
        agree_to=1e-5,
    )


def any_dependence():
    """At worst the columns rise together, so pooling them saves nothing and the values agree."""
    columns = DEMAND.rvs((10, 300), random_state=0)
    sets = [dro.UnimodalAmbiguity(each, support=studies.SUPPORT, alpha=0.01) for each in columns]

    def pooled():
        total, stock = sum(map(dro.RandomVariable, sets)), cp.Variable()
        short = dro.max_expectation(cp.pos(total - stock), dependence="any")
        return cp.Problem(cp.Minimize(stock + 4 * short)).solve()

    def apart():
        stocks = cp.Variable(10)
        short = [
            dro.max_expectation(cp.pos(dro.RandomVariable(each) - stock))
            for each, stock in zip(sets, stocks)
        ]
        return cp.Problem(cp.Minimize(cp.sum(stocks) + 4 * sum(short))).solve()

    return race(pooled, apart, agree_to=1e-4, repeats=3)


ROWS = [  # the work, what it is measured against, and the largest ratio of times that is wanted
    (classic_band, "classic band at 256 points / linprog at each", 1 / 5),
    (saa_portfolio, "saa, portfolio, 20,000 points / hand-vectorised", 1.2),
    (saa_newsvendor, "saa, newsvendor, 1,000 points / one expression each", 1 / 40),
    (bundle_portfolio, "bundle, portfolio, 20,000 points / hand-vectorised", 1 / 10),
    (bundle_million, "bundle, a million points / 100,000", 13),
    (step_newsvendor, "one sgd step, newsvendor / NumPy", 3),
    (step_portfolio, "one sgd step, portfolio / NumPy", 3),
    (sgd_newsvendor, "sgd to 0.1% / saa on 10,000 uniform points", 1),
    (unknown_mode, "unimodal set, unknown mode / known mode", 3),
    (million_samples, "unimodal set, a million samples / 100,000", 12),
    (workloads.million_counts, "unimodal set, a million counts / 100,000", 12),
    (workloads.million_rows, "certify, a million rows / 100,000", 12),
    (workloads.sure_costs, "a sure cost inside the term / outside it", 1.5),
    (workloads.sweep, "30 values of a parameter / hand-written DPP", 1.1),
    (solving_again.radii, "again: a portfolio in a ball, 30 radii / DPP", 6),
    (solving_again.budgets, "again: 100 terms, 10 budgets / DPP", 4),
    (solving_again.budgets_in_one_term, "the same as one vector term / DPP", 4),
    (solving_again.prices, "again: a CVaR under moments, 20 prices / DPP", 6),
    (solving_again.memory, "memory after 1,000 solves / after 100, in MiB", 1.1),
    (solving_again.by_blocks, "100 bands of 1,000 points, by blocks / whole", 0.5),
    (workloads.kernel_rows, "a kernel band in two columns, 10,000 rows / 1,000", 15),
    (workloads.published_set, "unknown mode, the band / the unimodal set", 1.5),
    (workloads.cells, "unimodal set, 2,000 cells / 200", 12),
    (workloads.items, "100 items, each with a unimodal set / 10", 11),
    (workloads.catalogue, "1,000 such items / 100", 11),
    (workloads.wasserstein_items, "Wasserstein newsvendor, 1,000 items / 100", 12),
    (workloads.divergence, "divergence ball, 7 items, 5,000 days / empirical", 4),
    (workloads.sgd_logistic, "sgd, logistic loss, 20,000 rows in a ball / saa", 1 / 5),
    (workloads.few_assets, "20 of 100 assets, 1,000 days, HiGHS / SCIP", 1),
    (workloads.regret, "least regret, unknown mode / worst case", 15),
    (workloads.regret_with_a_mode, "least regret, known mode / worst case", 15),
    (workloads.regret_items, "least regret, 20 items / 2", 11),
    (workloads.backtest, "backtest of 200 periods / their solves", 1.5),
    (operations.backtest_with_state, "the same with a state / their solves", 1.5),
    (operations.backtest_series, "backtest of 100 series of 365 periods / 10", 12),
    (operations.budget, "unimodal set, no mode, a budget / a band", 1.5),
    (operations.budget_with_a_mode, "the same with a mode", 1.5),
    (operations.service_level, "a service level / its CVaR form", 2),
    (operations.service_level_rows, "a service level, 100,000 rows / 10,000", 12),
    (operations.booleans, "a service level by 200 booleans / hand-written", 1.5),
    (operations.scoring_with_a_limit, "100,000 rows of 10 columns, a limit / none", 2),
    (operations.scoring_one_column, "the same in one column", 2),
    (stated_set, "a set from linear constraints, 1,000 points / its dual", 3),
    (any_dependence, "any dependence of ten columns / ten separate terms", 3),
    (kernel_memory, "10,000 kernels at 100,000 points, Gaussian / compact", None),
]


def measured(function):
    seconds, peak = function(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return *seconds, peak / (2**20 if sys.platform == "darwin" else 2**10)


def main():
    print(f"{'':54}{'first, s':>10}{'second, s':>11}{'ratio':>8}{'target':>8}{'peak MiB':>10}")
    for function, title, target in ROWS:
        if sys.argv[1:] and function.__name__ not in sys.argv[1:]:
            continue
        if function is workloads.few_assets and "SCIP" not in cp.installed_solvers():
            print(f"{title:54}needs PySCIPOpt")
            continue
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            first, second, peak = pool.submit(measured, function).result()
        missed = peak > 1024 or (target and first / second > target)
        print(
            f"{title:54}{first:10.3g}{second:11.3g}{first / second:8.3g}"
            f"{target or '':>8}{peak:10.0f}" + ("  MISSED" if missed else ""),
            flush=True,
        )


if __name__ == "__main__":
    main()
