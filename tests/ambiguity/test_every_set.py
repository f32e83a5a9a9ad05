"""What every set must do: units, constraints, parameters, integers, and the tools around it."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import cvxdro as dro
from tests.support import COLUMN_SETS, newsvendor, newsvendor_cost

PAST, NEW = np.split(100 * np.random.default_rng(0).beta(3, 4, 240), [40])


def by_means(rows, u):
    z, mean = cp.Variable(), np.mean(rows)
    means = [z == mean, cp.abs(z - mean) <= np.abs(rows - mean).mean()]
    return dro.ExpectationAmbiguity(z, support=[z >= 0, z <= 100 * u], means=means)


def ball(declare, radius, **options):
    return lambda rows, u: declare(rows, radius=radius(u), **options)


def boxed(declare, **options):
    return lambda rows, u: declare(rows, support=(0, 100 * u), **options)


def wasserstein(order):
    return lambda rows, u: dro.WassersteinAmbiguity(
        rows, radius=3 * u, order=order, support=(0, 100 * u)
    )


LINEAR = {
    "band": boxed(COLUMN_SETS["band"]),
    "unimodal": lambda rows, u: COLUMN_SETS["unimodal"](rows, support=(0, 100 * u), mode=40 * u),
    "cdf": boxed(dro.CDFBandAmbiguity),
    "ks": boxed(dro.KolmogorovSmirnovAmbiguity),
    "tv": ball(dro.DivergenceAmbiguity, lambda u: 0.1, divergence="tv"),
    "order 1": wasserstein(1),
    "order inf": wasserstein("inf"),
    "means": by_means,
}
SETS = LINEAR | {
    "order 2": wasserstein(2),
    "moments": boxed(dro.MomentAmbiguity),
    **{
        name: ball(dro.DivergenceAmbiguity, lambda u: None, divergence=name)
        for name in ("kl", "reverse-kl", "chi2", "hellinger")
    },
}
every_set = pytest.mark.parametrize("declare", SETS.values(), ids=SETS)


@every_set
def test_units(declare):
    values = [newsvendor(declare(u * PAST, u))[0].solve() / u for u in (1, 1e-6, 1e9)]
    assert values == approx([values[0]] * 3, rel=1e-4)


@every_set
def test_a_worst_case_constraint_binds(declare):
    problem, order, term = newsvendor(declare(PAST, 1))
    limit = 1.5 * problem.solve()
    cp.Problem(cp.Minimize(order), [term <= limit]).solve()
    assert term.value == approx(limit, rel=1e-4)


@every_set
def test_parameters_and_the_plain_problem(declare):
    demand, order = dro.RandomVariable(declare(PAST, 1)), cp.Variable()

    def model(penalty):
        cost = cp.maximum(penalty * (demand - order), order - demand)
        return cp.Problem(cp.Minimize(dro.max_expectation(cost)))

    penalty = cp.Parameter(nonneg=True)
    problem = model(penalty)
    plain = dro.reformulate(problem)
    assert plain.is_dpp()
    for penalty.value in (2, 9, 0.3):
        expected = model(float(penalty.value)).solve()
        assert problem.solve() == approx(expected, rel=1e-5)
        assert plain.solve(cp.CLARABEL) == approx(expected, rel=1e-4)


@pytest.mark.parametrize("declare", LINEAR.values(), ids=LINEAR)
def test_integers(declare):
    demand, crates = dro.RandomVariable(declare(PAST, 1)), cp.Variable(integer=True)
    term = dro.max_expectation(cp.abs(demand - 24 * crates))
    value = cp.Problem(cp.Minimize(term)).solve()
    assert value == approx(min(term.value for crates.value in np.arange(5.0)), rel=1e-5)


@every_set
def test_the_tools_around_a_solve(declare):
    tuning = dro.tune(lambda rows, u: newsvendor(declare(rows, u))[0], PAST, {"u": [1, 1.5]})
    problem = tuning.problem
    order = problem.variables()[0]
    costs = newsvendor_cost(order.value, NEW)
    assert dro.evaluate(problem.objective.expr, NEW) == approx(costs)
    certificate = dro.certify(problem, NEW, support=(0, 100))
    assert certificate.estimate == approx(costs.mean()) and certificate.value > costs.mean()
    assert "min" in str(dro.explain(problem))
    assert pickle.loads(pickle.dumps(problem)).solve() == approx(problem.value, rel=1e-5)


@pytest.mark.parametrize("declare", [dro.DivergenceAmbiguity, dro.WassersteinAmbiguity])
def test_a_radius_may_be_a_parameter(declare):
    radius = cp.Parameter(nonneg=True)
    problem = newsvendor(declare(PAST, radius=radius))[0]
    plain = dro.reformulate(problem)
    for radius.value in (0.2, 0.01, 0.0):
        expected = newsvendor(declare(PAST, radius=float(radius.value)))[0].solve()
        assert problem.solve() == approx(expected, rel=1e-5)
        assert not radius.value or plain.solve(cp.CLARABEL) == approx(expected, rel=1e-4)


@every_set
def test_the_multipliers_have_names_and_values(declare):
    problem, _, term = newsvendor(declare(PAST, 1))
    problem.solve()
    values = term.multipliers.values()
    assert values and all(np.isfinite(value).all() for value in values)


def test_a_ball_s_multiplier_is_the_cost_s_steepest_slope():
    problem, _, term = newsvendor(dro.WassersteinAmbiguity(PAST, radius=1))
    problem.solve()
    assert term.multipliers["lambda"] == approx(19, rel=1e-5)
