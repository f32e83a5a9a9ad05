"""Divergence balls under the default method, against SciPy and against their exact conic duals."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import cvxdro as dro
from examples.benchmarks import large_models, random_models
from tests.support import worst_term

SMOOTH = ["kl", "reverse-kl", "chi2", "hellinger"]
ROWS = np.random.default_rng(0).gamma(4, 10, (300, 2))


def demand_in(divergence, radius, rows=ROWS, **options):
    ball = dro.DivergenceAmbiguity(rows, divergence=divergence, radius=radius, **options)
    return dro.RandomVariable(ball)


@pytest.mark.parametrize("level", [None, 0.9])
@pytest.mark.parametrize("radius", [1e-6, 0.02, 1.5, 1000])
@pytest.mark.parametrize("divergence", SMOOTH)
def test_every_radius(divergence, radius, level):
    demand, order = demand_in(divergence, radius), cp.Variable(2)
    cost = cp.sum(cp.maximum(3 * (demand - order), order - demand))
    problem = cp.Problem(cp.Minimize(worst_term(cost, level)))
    lowest = dro.solve(problem, "bundle")
    value = problem.solve()
    costs = np.maximum(3 * (ROWS - order.value), order.value - ROWS).sum(axis=1)
    assert problem.status == "optimal" and value == approx(lowest.value, rel=1e-5)
    assert value == approx(large_models.worst_risk(costs, divergence, radius, level), rel=1e-5)


@pytest.mark.parametrize("divergence", SMOOTH)
def test_a_constraint_and_its_dual_value_with_samples_of_no_weight(divergence):
    demand = demand_in(divergence, 0.1, ROWS[:20], weights=np.arange(20) % 4)
    order = cp.Variable(2)
    row = dro.max_expectation(cp.sum(cp.pos(demand - order))) <= 3
    problem = cp.Problem(cp.Minimize(cp.sum(order)), [row])
    value, price = problem.solve(), row.dual_value
    exact = dro.reformulate(problem)
    assert value == approx(exact.solve(cp.CLARABEL), rel=1e-5)
    assert price == approx(exact.constraints[0].dual_value, rel=2e-3)


@pytest.mark.parametrize("divergence", SMOOTH)
def test_no_optimum(divergence):
    """The empirical model is unbounded at both radii, and feasible at the limit."""
    gains, stake = np.array([-1.0, 1, 2, 1.5]), cp.Variable(nonneg=True)
    for radius, value in ((0.01, -np.inf), (1.5, 0.0)):
        loss = dro.max_expectation(-stake * demand_in(divergence, radius, gains))
        assert cp.Problem(cp.Minimize(loss)).solve() == approx(value, abs=1e-6)
    limit = dro.max_expectation(cp.abs(stake - demand_in(divergence, 0.5, gains))) <= 0.9
    assert cp.Problem(cp.Minimize(stake), [limit]).solve() == np.inf


@pytest.mark.parametrize("seed", range(2))
def test_a_model_of_a_user_s_size(seed):
    verdict, detail = large_models.verdict(seed, "saa", random_models.TOLERANCES["saa"])
    assert verdict == "right", detail


def test_verbose_names_the_strategy(capfd):
    miss = cp.norm1(cp.Variable(2) - demand_in("kl", 0.01))
    cp.Problem(cp.Minimize(dro.max_expectation(miss))).solve(verbose=True)
    assert 'round 1 ended as optimal, by the strategy "quick"' in capfd.readouterr().out


@pytest.mark.parametrize("seed", range(4))
def test_rounds_end_when_the_model_stops_changing(seed):
    rows = np.random.default_rng(seed).gamma(4, 5, 60)
    ball, order = dro.DivergenceAmbiguity(rows, radius=0.1), cp.Variable(nonneg=True)
    short = cp.pos(dro.RandomVariable(ball) - order)
    problem = cp.Problem(
        cp.Minimize(order + dro.max_expectation(2 * short)), [dro.max_cvar(short, 0.8) <= 3]
    )
    by_cuts = problem.solve(method="bundle", tol=1e-6)
    assert problem.solve() == pytest.approx(by_cuts, rel=1e-5) and problem.status == "optimal"


def test_rounds_that_run_out_do_not_blame_a_limit(monkeypatch):
    monkeypatch.setattr("cvxdro.solvers.saa.rounds.MOST_ROUNDS", 1)
    demand = dro.RandomVariable(dro.DivergenceAmbiguity([1, 2, 3, 9], radius=0.3))
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.square(demand - cp.Variable()))))
    with pytest.warns(dro.CvxdroWarning, match='did not settle.*"bundle"'):
        problem.solve()
    problem.solve(method="bundle")
    assert problem.status == "optimal"
