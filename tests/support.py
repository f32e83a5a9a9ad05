"""Data, models and independent references that several test modules share."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, stats

import cvxdro as dro
from examples.benchmarks.judging import risk_of  # noqa: F401 (the tests use it from here)

REFERENCE = [22, 41, 53, 60, 68, 75, 81, 88, 93, 97]
REFERENCE += [102, 108, 113, 121, 128, 136, 147, 159, 176, 208]
DEMANDS = {
    "normal": (stats.truncnorm(-2, 3, loc=100, scale=50), 100),
    "beta": (stats.beta(5, 2, scale=250), 200),
    "exponential": (stats.truncexpon(2.5, scale=100), 0),
}
METHODS = ("saa", "sgd", "bundle")
WIDE_KERNEL_BAND = pytest.mark.filterwarnings("ignore:This joint kernel band lets")
FOUR = [1.0, 2.0, 6.0, 3.5]  # the least mean distance to these is 1.625


def outcome(samples=FOUR):
    return dro.RandomVariable(dro.EmpiricalAmbiguity(samples))


def least_mean(cost, *constraints):
    return cp.Problem(cp.Minimize(dro.max_expectation(cost)), list(constraints))


def reference_band(samples=REFERENCE, **changes):
    options = {"support": (0, 250), "mode": 100, "max_density": 0.05, "alpha": 0.2, "group_size": 4}
    return dro.ShapeRestrictedBand(samples, **options | changes)


def flat_set(low=0.5, high=1.5, support=(0, 1), **options):
    volume = np.prod(np.subtract(support[1], support[0]))
    band = dro.FunctionBand(lambda t: low / volume, lambda t: high / volume, support=support)
    return dro.ConfidenceBandAmbiguity(band, **options)


def flat_variable(*args, **options):
    return dro.RandomVariable(flat_set(*args, **options))


def newsvendor(ambiguity):
    demand, order = (
        dro.RandomVariable(ambiguity, name="demand"),
        cp.Variable(nonneg=True, name="order"),
    )
    term = dro.max_expectation(cp.maximum(19 * (demand - order), order - demand))
    return cp.Problem(cp.Minimize(term)), order, term


def newsvendor_cost(order, demand):
    return np.maximum(19 * (demand - order), order - demand)


def returns(n, seed=0):
    rng, index = np.random.default_rng(seed), np.arange(1, 11)
    return rng.normal(0, 0.02, (n, 1)) + rng.normal(0.03 * index, 0.025 * index, (n, 10))


def portfolio(ambiguity):
    xi, threshold = dro.RandomVariable(ambiguity), cp.Variable()
    weights = cp.Variable(xi.size, nonneg=True)
    cost = cp.maximum(-xi @ weights + 10 * threshold, -51 * (xi @ weights) - 40 * threshold)
    return cp.Problem(cp.Minimize(dro.max_expectation(cost)), [cp.sum(weights) == 1]), weights


def portfolio_band(n):
    bandwidth = 0.06 * (np.log(n) / n) ** (1 / 12)
    return dro.KDEBand(returns(n), kernel="boxcar", bandwidth=bandwidth, delta=0.06)


def worst_mean_by_lp(costs, lower, upper):
    bounds = np.column_stack([lower, upper])
    return -optimize.linprog(-costs, A_eq=np.ones((1, len(costs))), b_eq=[1], bounds=bounds).fun


def step_density_lp(band, edges, split, objective, cap=None):
    """Minimise objective @ heights over the step densities that peak at edges[split]."""
    widths, centres = np.diff(edges), (edges[1:] + edges[:-1]) / 2
    inside = ((centres > band.intervals[:, :1]) & (centres < band.intervals[:, 1:])) * widths
    rises = np.diff(np.eye(len(widths)), axis=0)
    shape = np.vstack([-rises[: max(split - 1, 0)], rises[split:]])
    result = optimize.linprog(
        objective,
        A_ub=np.vstack([inside, -inside, shape]),
        b_ub=np.r_[band.mass_bounds[:, 1], -band.mass_bounds[:, 0], np.zeros(len(shape))],
        A_eq=[widths],
        b_eq=[1],
        bounds=(0, cap),
    )
    return result.fun if result.status == 0 else None


def assert_bundle_agrees(problem):
    """Solve by both exact methods, and leave the problem solved by "saa"."""
    bundle, saa = dro.solve(problem, "bundle"), dro.solve(problem, "saa")
    assert bundle.status == saa.status == "optimal"
    assert abs(bundle.value - saa.value) <= bundle.gap + 1e-6 * max(abs(saa.value), 1e-2)
    return saa.value


UNITS = (1e-6, 1.0, 1e9)
COLUMN_SETS = {
    "band": lambda *a, **k: dro.ConfidenceBandAmbiguity(dro.ShapeRestrictedBand(*a, **k)),
    "unimodal": lambda *a, **k: dro.UnimodalAmbiguity(dro.ShapeRestrictedBand(*a, **k)),
    "cdf": dro.CDFBandAmbiguity,
}


def typical(law, n):
    """Samples with no luck in them."""
    return np.random.default_rng(0).permutation(law.ppf((np.arange(n) + 0.5) / n))


def chance_range(ambiguity, event):
    happens = dro.RandomVariable(ambiguity).apply(event)
    return dro.min_expectation(happens).value, dro.max_expectation(happens).value


def worst_by_primal(costs, allows, level=None):
    """The highest mean or CVaR over the probabilities p that meet `allows(p)`."""
    p = cp.Variable(len(costs), nonneg=True)
    weights, rows = p, [cp.sum(p) == 1, *allows(p)]
    if level:
        weights = cp.Variable(len(costs), nonneg=True)
        rows += [cp.sum(weights) == 1, (1 - level) * weights <= p]
    return cp.Problem(cp.Maximize(costs @ weights), rows).solve(cp.CLARABEL)


def worst_term(cost, level=None):
    return dro.max_cvar(cost, level) if level else dro.max_expectation(cost)


def value_by_dual(cost, level=None):
    """Through the finite program: a cost with no variable would be evaluated directly."""
    shift = cp.Variable(nonneg=True)
    plain = dro.reformulate(cp.Problem(cp.Minimize(worst_term(cost + shift, level))))
    return plain.solve(cp.CLARABEL)
