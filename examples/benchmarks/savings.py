"""How often the 90% interval of `compare_decisions` holds the true saving, on skewed costs."""

import sys
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import joblib
import numpy as np
from scipy import stats

import cvxdro as dro

sys.path.insert(0, str(Path(__file__).parents[1]))
import studies

GROUP = 10  # rows
OBJECTIVES = {  # each as terms, and from an array of costs
    "mean": (dro.max_expectation, np.mean),
    "CVaR": (partial(dro.max_cvar, level=0.9), lambda c: np.sort(c)[-len(c) // 10 :].mean()),
}


def newsvendor(demand, order, maximum):
    """The saving is the same on most days, and large on the few with a shortage."""
    return maximum(19 * (demand[0] - order), order - demand[0])


def portfolio(losses, share, maximum):
    """The saving has a long tail, and no upper limit."""
    return share * losses[0] + (1 - share) * losses[1]


class Model(NamedTuple):
    cost: object
    plans: tuple
    sigmas: tuple  # of the logarithm of each column


MODELS = {
    "newsvendor": Model(newsvendor, (2.0, 2.8), (0.5, 0.5)),
    "portfolio": Model(portfolio, (1.0, 0.5), (1.0, 0.5)),
}


def draw(model, rng, units, size):
    """Lognormal rows. Half of the variance of their logarithms is shared within a group."""
    normal = (rng.normal(size=(units, 1, 2)) + rng.normal(size=(units, size, 2))) / np.sqrt(2)
    return np.exp(normal.reshape(-1, 2) * model.sigmas)


def objective_of(name, model, many):
    """Return an objective as terms, and its true value under each plan."""
    costs = [model.cost(many.T, plan, np.maximum) for plan in model.plans]
    if name in OBJECTIVES:
        term, exact = OBJECTIVES[name]
        return term, [exact(each) for each in costs]
    # The larger of a mean and a share of a CVaR, which tie for the baseline.
    (mean, means), (cvar, cvars) = (objective_of(each, model, many) for each in OBJECTIVES)
    share = means[0] / cvars[0]
    truths = np.maximum(means, share * np.array(cvars))
    return lambda cost: cp.maximum(mean(cost), share * cvar(cost)), truths


def coverage(model_name, objective, units, size, trials):
    """Return the shares of intervals that were withheld, too high and too low, and Student's."""
    model, rng = MODELS[model_name], np.random.default_rng(0)
    term, truths = objective_of(objective, model, draw(model, rng, 4_000_000, 1))
    truth, plans = truths[0] - truths[1], {}
    for plan in model.plans:
        outcome, x = dro.RandomVariable(dro.EmpiricalAmbiguity([[1.0, 1.0]])), cp.Variable()
        problem = cp.Problem(cp.Minimize(term(model.cost(outcome, x, cp.maximum))), [x == plan])
        plans[plan] = dro.solve(problem)
    groups, ends, students = np.arange(units).repeat(size) if size > 1 else None, [], []
    for _ in range(trials):
        rows = draw(model, rng, units, size)
        with warnings.catch_warnings():  # independent rows now and then look correlated
            warnings.simplefilter("ignore", dro.CvxdroWarning)
            row = dro.compare_decisions(plans, rows, groups=groups)[1]
        if row["saving_low"] is not None:
            ends.append((row["saving_low"], row["saving_high"]))
            before, after = (model.cost(rows.T, plan, np.maximum) for plan in model.plans)
            savings = (before - after).reshape(units, size).mean(axis=1)
            students.append(stats.ttest_1samp(savings, truth).pvalue > 0.1)
    low, high = np.transpose(ends)
    return 1 - len(ends) / trials, np.mean(low > truth), np.mean(high < truth), np.mean(students)


CASES = [
    ("mean", 1, (10, 30, 100, 1000)),
    ("CVaR", 1, (50, 100, 1000)),
    ("kink", 1, (50, 100, 1000)),
    ("mean", GROUP, (10, 30, 100)),
    ("CVaR", GROUP, (50, 100)),
]


def main():
    arguments = studies.command_line(__doc__)
    trials = arguments.trials or (4000 if arguments.full else 20)
    cases = [
        (model, objective, units, size)
        for objective, size, counts in (CASES if arguments.full else CASES[:1])
        for units in counts
        for model in MODELS
    ]
    run = joblib.Parallel(arguments.jobs, return_as="generator")
    found = run(joblib.delayed(coverage)(*case, trials) for case in cases)
    for (model, objective, units, size), (withheld, above, below, student) in zip(cases, found):
        print(
            f"{model:10} {objective:4} {units:5} {'groups' if size > 1 else 'rows':6}  "
            f"held {1 - above - below:6.1%}  too high {above:5.1%}  too low {below:5.1%}  "
            f"withheld {withheld:5.1%}" + f"  Student's held {student:.1%}" * (objective == "mean"),
            flush=True,
        )


if __name__ == "__main__":
    main()
