"""Certificates from held-out rows at alpha = 0.1: how tight they are, and how often they hold."""

import sys
import warnings
from functools import partial
from pathlib import Path

import cvxpy as cp
import joblib
import numpy as np
from scipy import integrate

import cvxdro as dro

sys.path.insert(0, str(Path(__file__).parents[1]))
import studies

BELL = studies.DEMANDS["normal"][0]


def order_of(certificate):
    return certificate.problem.variables()[0].value


def newsvendor(demand, n, rng, model=None):
    """Each case returns a certificate's value, and the true cost of its decision."""
    model = model or (lambda rows: studies.newsvendor(dro.EmpiricalAmbiguity(rows)))
    found = dro.fit_and_certify(model, demand.rvs(n, random_state=rng), support=studies.SUPPORT)
    return found.value, studies.true_newsvendor_cost(order_of(found), demand)


def tuned(rows):
    def model(past, radius):
        return studies.newsvendor(dro.WassersteinAmbiguity(past, radius=radius, support=(0, 250)))

    return dro.tune(model, rows, {"radius": [0.1, 1, 5]})


def unimodal(demand, mode, n, rng):
    samples = demand.rvs(n, random_state=rng)
    try:
        band = dro.ShapeRestrictedBand(samples, support=studies.SUPPORT, mode=mode)
    except dro.EmptyAmbiguityError:
        return np.nan, np.nan
    problem = studies.newsvendor(dro.UnimodalAmbiguity(band))
    problem.solve()
    found = dro.certify(problem)
    return found.value, studies.true_newsvendor_cost(order_of(found), demand)


def portfolio(n, rng):
    found = dro.fit_and_certify(
        lambda rows: studies.portfolio(dro.EmpiricalAmbiguity(rows)),
        np.maximum(studies.asset_returns(rng, n), -1),
        support=(-1, None),
    )
    test = studies.asset_returns(rng, 100_000)
    return found.value, dro.evaluate(found.problem.objective.expr, test).mean()


def mean_of(rows, top):
    loss = dro.RandomVariable(dro.EmpiricalAmbiguity([0.123, 0.456]))
    problem = cp.Problem(cp.Minimize(dro.max_expectation(loss)))
    return dro.certify(problem, rows, support=(0, top)).value


def two_points(chance, n, rng):
    return mean_of(1.0 * (rng.random(n) < chance), 1), chance


def rare_disaster(rng):
    """A third of the samples hold no disaster, though disasters are most of the cost."""
    return mean_of(np.where(rng.random(200) < 0.005, 1000, rng.random(200)), 1000), 5 + 0.995 / 2


def cvar(rng):
    def model(rows):
        loss = dro.RandomVariable(dro.EmpiricalAmbiguity(rows))
        return cp.Problem(cp.Minimize(dro.max_cvar(loss, 0.9)))

    found = dro.fit_and_certify(model, BELL.rvs(1000, random_state=rng), support=studies.SUPPORT)
    return found.value, integrate.quad(BELL.ppf, 0.9, 1)[0] / 0.1


HOW_OFTEN = {
    "two points, chance 0.3, N = 50": partial(two_points, 0.3, 50),
    "two points, chance 0.05, N = 45": partial(two_points, 0.05, 45),
    "a rare disaster, N = 200": rare_disaster,
    "CVaR at 0.9, N = 1,000": cvar,
    "newsvendor, N = 1,000": partial(newsvendor, BELL, 1000),
    "tuned radius, N = 300": partial(newsvendor, BELL, 300, model=tuned),
}


def trial(case, seed):
    with warnings.catch_warnings():  # independent rows now and then look correlated
        warnings.simplefilter("ignore", dro.CvxdroWarning)
        return case(np.random.default_rng(seed))


def main():
    arguments = studies.command_line(__doc__)

    def run(case, full):
        seeds = range(arguments.trials or (full if arguments.full else 1))
        calls = (joblib.delayed(trial)(case, seed) for seed in seeds)
        return np.transpose(joblib.Parallel(arguments.jobs)(calls))

    print("Mean excess over the true optimum: held-out rows, then the unimodal set")
    for name, (demand, mode) in studies.DEMANDS.items():
        for n in (80, 300, 1000, 10_000):
            cases = partial(newsvendor, demand, n), partial(unimodal, demand, mode, n)
            means = [np.nanmean(run(case, count)[0]) for case, count in zip(cases, (100, 30))]
            excess = np.array(means) / studies.newsvendor_optimum(demand) - 1
            print(f"{name:12} N = {n:<6} {excess[0]:6.1%} {excess[1]:6.1%}", flush=True)
    for n in (240, 960, 10_000):
        values = run(partial(portfolio, n), 400 if n < 1000 else 50)[0]
        print(f"portfolio    N = {n:<6} certifies {values.mean():.3f}")
    for name, case in HOW_OFTEN.items():
        values, truths = run(case, 1000)
        print(f"{name:32} held in {np.mean(values >= truths):.3f} of {len(values)}", flush=True)


if __name__ == "__main__":
    main()
