"""How often the unimodal set holds the true distribution, and how often a service level is met.

alpha is 0.1 throughout, and an empty set counts as a miss.
"""

import sys
import warnings
from pathlib import Path

import cvxpy as cp
import joblib
import numpy as np
from scipy import stats

import cvxdro as dro

sys.path.insert(0, str(Path(__file__).parents[1]))
import studies

COLUMNS = {  # the law, its mode, its support, and whether days sell out
    "smooth": (stats.beta(3, 4, scale=250), 100, (0, 250), False),
    "flat": (stats.uniform(0, 250), 100, (0, 250), False),
    "counted": (stats.binom(30, 0.2), 6, (0, 30), False),
    "censored": (stats.beta(3, 4, scale=250), 100, (0, 250), True),
}
LEVEL = 0.8


def drawn(name, seed, n=100):
    law, mode, support, sells_out = COLUMNS[name]
    rng = np.random.default_rng([seed, 5])
    wanted, stock = law.rvs(n, random_state=rng), rng.uniform(120, 250, n)
    censored = sells_out & (wanted >= stock)
    rows = np.where(censored, stock, wanted)
    return dro.UnimodalAmbiguity(rows, support=support, mode=mode, censored=censored, n_points=1)


def holds(ambiguity, law):
    """Whether the true masses of the set's cells meet its bounds and its budget."""
    spans, bounds, _, budget = ambiguity.polytope.limits
    cdf = np.r_[0, law.cdf(ambiguity.cells.high)]
    inside = np.diff(np.interp(spans, np.arange(len(cdf)), cdf))
    return budget.spent(np.clip(inside, 0, 1), bounds)[0] <= 1


def trial(name, seed):
    """Whether the set held the truth, its level was met, and a held-out certificate was true."""
    law = COLUMNS[name][0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dro.CvxdroWarning)
        try:
            ambiguity = drawn(name, seed)
        except dro.EmptyAmbiguityError:
            return False, False, np.nan
        if seed % 4:  # a solve is slow, so only every fourth trial has one
            return holds(ambiguity, law), np.nan, np.nan
        stock = cp.Variable()
        covered = dro.min_probability(dro.RandomVariable(ambiguity) <= stock) >= LEVEL
        problem = cp.Problem(cp.Minimize(stock), [covered])
        truth = law.cdf(problem.solve())
        later = law.rvs(200, random_state=np.random.default_rng([seed, 6]))
        bound = dro.certify(problem, later).constraints[0]["bound"]
    return holds(ambiguity, law), truth >= LEVEL, bound <= truth


def main():
    arguments = studies.command_line(__doc__)
    trials = arguments.trials or (2000 if arguments.full else 4)
    print(f"{trials} trials; a rate of 0.9 has a standard error of {np.sqrt(0.09 / trials):.3f}")
    print(f"{'':10}{'set':>10}{'level':>10}{'held out':>10}")
    for name in COLUMNS:
        calls = (joblib.delayed(trial)(name, seed) for seed in range(trials))
        found = np.array(joblib.Parallel(arguments.jobs)(calls), dtype=float)
        shares = found[:, 0].mean(), *np.nanmean(found[::4, 1:], axis=0)
        print("{:10}{:10.3f}{:10.3f}{:10.3f}".format(name, *shares), flush=True)


if __name__ == "__main__":
    main()
