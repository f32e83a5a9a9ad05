"""The true cost of the decision of least regret and of the empirical one, and the bound's coverage.

Costs are in percent above the true optimum. The second table compares levels for the set that
decides, on far supports. It chose the tutorial's recipe, and has none of the first table's demands.
The last lines give the time that many items take under `time_limit`, as a multiple of that limit.
"""

import sys
import time
import warnings
from itertools import product
from pathlib import Path

import cvxpy as cp
import joblib
import numpy as np
from scipy import stats

import cvxdro as dro

sys.path.insert(0, str(Path(__file__).parents[1]))
import studies

GAMMA = stats.gamma(4, scale=15), 45
FAR = {
    "Weibull": (stats.weibull_min(2, scale=70), 70 / 2**0.5),
    "lognormal": (stats.lognorm(0.4, scale=55), 55 * np.exp(-0.16)),
    "narrow beta": (stats.beta(3, 9, scale=250), 50),
}
LEVELS, RECIPE = (0.5, 0.7, 0.9), 0.9


def model(samples, mode, alpha):
    band = dro.ShapeRestrictedBand(samples, support=studies.SUPPORT, mode=mode, alpha=alpha)
    return studies.newsvendor(dro.UnimodalAmbiguity(band))


def trial(demand, mode, n, alphas, certified, seed):
    """The excess costs of the empirical order and of each level's, and whether the bound held."""
    samples = np.minimum(demand.rvs(n, random_state=np.random.default_rng([n, seed])), 249.0)
    orders = [np.quantile(samples, 0.95, method="averaged_inverted_cdf")]  # a tie is split
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dro.CvxdroWarning)  # a far end matters, as intended here
        for alpha in alphas:
            regret = dro.minimize_regret(model(samples, mode, alpha), tol=0.01)
            orders.append(regret.problem.variables()[0].value)
        if certified and alpha != 0.1:
            problem = model(samples, mode, 0.1)
            problem.variables()[0].value = orders[-1]
            regret = dro.max_regret(problem, tol=0.01)
    best = studies.newsvendor_optimum(demand)
    excess = np.array([studies.true_newsvendor_cost(order, demand) for order in orders]) - best
    return [*(100 * excess / best), excess[-1] <= regret.value]


def safely(*arguments):
    try:
        return trial(*arguments)
    except dro.EmptyAmbiguityError:
        return None


def table(rows, sizes, trials, jobs, certified):
    for name, (demand, mode), alphas in rows:
        for n in sizes:
            calls = (
                joblib.delayed(safely)(demand, mode, n, alphas, certified, k) for k in range(trials)
            )
            found = [each for each in joblib.Parallel(jobs)(calls) if each]
            empirical, *ours, held = np.mean(found, axis=0)
            costs = "  ".join(f"alpha {a}: {cost:5.1f}" for a, cost in zip(alphas, ours))
            notes = f"  bound held {held:.0%}" * certified + f"  empty sets {trials - len(found)}"
            print(f"{name:12} N={n:<4} empirical {empirical:5.1f}  {costs}{notes}", flush=True)


def time_over_limit(count, limit, budget):
    """The time taken over the time allowed, and the regret, for items with a band each."""
    rng, orders = np.random.default_rng(1), cp.Variable(count, nonneg=True)
    bands = [dro.CDFBandAmbiguity(rng.uniform(0, 9, 25), support=(0, 9)) for _ in range(count)]
    terms = [dro.max_expectation(cp.abs(dro.RandomVariable(b) - x)) for b, x in zip(bands, orders)]
    problem = cp.Problem(cp.Minimize(sum(terms)), [cp.sum(orders) <= 3 * count] if budget else [])
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dro.CvxdroWarning)  # it is meant to stop early
        regret = dro.minimize_regret(problem, time_limit=limit)
    return (time.perf_counter() - start) / limit, regret


def time_limits(runs):
    for (count, limit), budget in product(runs, (False, True)):
        ratio, regret = time_over_limit(count, limit, budget)
        print(
            f"{count:3} items{', one budget' * budget:12}  limit {limit:4} s  time / limit "
            f"{ratio:4.2f}  regret from {regret.lower:.4g} to {regret.value:.4g}",
            flush=True,
        )


def main():
    arguments = studies.command_line(__doc__)
    sizes, trials = ([10, 20, 40, 80, 300], 100) if arguments.full else ([20], 1)
    trials = arguments.trials or trials
    table(
        [(name, pair, LEVELS) for name, pair in FAR.items()],
        [20, 80][: len(sizes)],
        -(-trials // 4),
        arguments.jobs,
        False,
    )
    rows = [(name, pair, [0.1]) for name, pair in studies.DEMANDS.items()]
    table([*rows, ("gamma", GAMMA, [RECIPE])], sizes, trials, arguments.jobs, True)
    time_limits([(50, 0.2), (50, 2), (50, 8), (500, 15)] if arguments.full else [(20, 1)])


if __name__ == "__main__":
    main()
