"""How often a certificate is true with a known mean, and with a set for each of two columns.

alpha is 0.1 in all, and an empty set counts as a miss. The true cost is a sum over a fine grid.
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

FIRST, SECOND, SUPPORT = stats.beta(3, 4, scale=250), stats.uniform(0, 250), (0, 250)
LEVELS = (np.arange(20_000) + 0.5) / 20_000


def column(law, rng, n, alpha):
    return dro.UnimodalAmbiguity(
        law.rvs(n, random_state=rng), support=SUPPORT, mode=100, alpha=alpha
    )


def no_fact(rng, n):
    return dro.RandomVariable(column(FIRST, rng, n, 0.1)), FIRST.ppf(LEVELS)


def known_mean(rng, n):
    z = cp.Variable()
    fact = dro.ExpectationAmbiguity(z, means=[z == FIRST.mean()])
    return dro.RandomVariable(column(FIRST, rng, n, 0.1) & fact), FIRST.ppf(LEVELS)


def rising_together(rng, n):
    """That is the worst dependence for a cost of the total. Each column has its own rows."""
    total = sum(dro.RandomVariable(column(law, rng, n, 0.05)) for law in (FIRST, SECOND))
    return total, FIRST.ppf(LEVELS) + SECOND.ppf(LEVELS)


def opposed(rng, n):
    return rising_together(rng, n)[0], FIRST.ppf(LEVELS) + SECOND.ppf(1 - LEVELS)


def trial(case, n, seed):
    """The certificate over the true cost of its decision, or 0 if there is none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dro.CvxdroWarning)
        try:
            demand, truth = case(np.random.default_rng([seed, n]), n)
            order = cp.Variable()
            cost = dro.max_expectation(
                cp.maximum(4 * (demand - order), order - demand), dependence="any"
            )
        except dro.EmptyAmbiguityError:
            return 0.0
        problem = cp.Problem(cp.Minimize(cost))
        problem.solve()
        bound = dro.certify(problem).value
    return bound / np.maximum(4 * (truth - order.value), order.value - truth).mean()


def main():
    arguments = studies.command_line(__doc__)
    trials = arguments.trials or (400 if arguments.full else 2)
    print(f"{trials} trials; a rate of 0.9 has a standard error of {np.sqrt(0.09 / trials):.3f}")
    print(f"{'':18}{'rows':>6}{'true':>8}{'empty':>8}{'median excess':>15}")
    for case in (no_fact, known_mean, rising_together, opposed):
        for n in (80, 1000):
            calls = (joblib.delayed(trial)(case, n, seed) for seed in range(trials))
            ratios = np.array(joblib.Parallel(arguments.jobs)(calls))
            figures = f"{np.mean(ratios >= 1):8.1%}{np.mean(ratios == 0):8.1%}"
            print(f"{case.__name__:18}{n:6}{figures}{np.median(ratios) - 1:15.1%}", flush=True)


if __name__ == "__main__":
    main()
