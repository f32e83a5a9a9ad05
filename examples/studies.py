"""The data and the models of the paper's studies, which the other examples share."""

import argparse
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy import stats

import cvxdro as dro

SUPPORT = (0, 250)
DEMANDS = {  # each distribution with its mode
    "normal": (stats.truncnorm(-2, 3, loc=100, scale=50), 100),
    "beta": (stats.beta(5, 2, scale=250), 200),
    "exponential": (stats.truncexpon(2.5, scale=100), 0),
}
RISK_WEIGHT, TAIL = 10, 0.2


def quantiles(distribution, count=20_000):
    """Points whose plain mean is the distribution's, to about 1 / count."""
    return distribution.ppf((np.arange(count) + 0.5) / count)


def newsvendor_cost(order, demand):
    return cp.maximum(19 * (demand - order), order - demand)


def true_newsvendor_cost(order, demand):
    miss = quantiles(demand) - order
    return np.maximum(19 * miss, -miss).mean()


def newsvendor_optimum(demand):
    return true_newsvendor_cost(demand.ppf(0.95), demand)


def newsvendor(ambiguity):
    cost = newsvendor_cost(cp.Variable(nonneg=True), dro.RandomVariable(ambiguity))
    return cp.Problem(cp.Minimize(dro.max_expectation(cost)))


def asset_returns(rng, n):
    index = np.arange(1, 11)
    return rng.normal(0, 0.02, (n, 1)) + rng.normal(0.03 * index, 0.025 * index, (n, 10))


def portfolio_cost(gain, threshold):
    """Its least mean over the threshold is the mean loss plus RISK_WEIGHT times the CVaR."""
    slope = 1 + RISK_WEIGHT / TAIL
    return cp.maximum(
        -gain + RISK_WEIGHT * threshold, -slope * gain + RISK_WEIGHT * (1 - 1 / TAIL) * threshold
    )


def portfolio(ambiguity):
    returns = dro.RandomVariable(ambiguity)
    weights = cp.Variable(returns.size, nonneg=True, name="weights")
    cost = portfolio_cost(returns @ weights, cp.Variable(name="threshold"))
    return cp.Problem(cp.Minimize(dro.max_expectation(cost)), [cp.sum(weights) == 1])


def mean_cvar(weights, returns):
    """The portfolio's mean loss plus RISK_WEIGHT times its CVaR, on these returns."""
    losses = np.sort(-returns @ weights)
    return losses.mean() + RISK_WEIGHT * losses[-round(TAIL * len(losses)) :].mean()


def boxcar_band(samples, c=0.06, delta=0.06):
    bandwidth = c * (np.log(len(samples)) / len(samples)) ** (1 / 12)
    return dro.KDEBand(samples, kernel="boxcar", bandwidth=bandwidth, delta=delta)


def command_line(description, *flags):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--full", action="store_true", help="the full setting instead of the quick one"
    )
    parser.add_argument("--trials", type=int, help="override the number of trials")
    parser.add_argument("--jobs", type=int, default=1, help="joblib workers; -1 for all cores")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="where figures go")
    for flag in flags:
        parser.add_argument(flag, action="store_true")
    return parser.parse_args()


def save(figure, arguments, name):
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / name, dpi=100)
    print(f"Wrote {arguments.out / name}")
