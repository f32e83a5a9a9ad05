import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cvxdro as dro
from tests.support import assert_bundle_agrees, flat_variable, portfolio, returns


@pytest.mark.parametrize("limit", [{"max_iters": 6}, {"time_limit": 0}])
def test_a_limit_returns_the_best_decision_and_its_gap(limit):
    problem, weights = portfolio(dro.EmpiricalAmbiguity(returns(300)))
    with pytest.warns(dro.CvxdroWarning, match="stopped after"):
        result = dro.solve(problem, "bundle", **limit)
    assert result.status == "user_limit" and weights.value.sum() == pytest.approx(1)
    assert result.value == pytest.approx(problem.objective.value) == result.history["value"].min()
    assert result.value - result.gap <= problem.solve() < result.value


@given(st.integers(0, 10**6), st.sampled_from([1e-4, 1.0, 1e5]))
def test_random_models_with_worst_cases_in_constraints(seed, unit):
    rng = np.random.default_rng(seed)
    xi, x = flat_variable(support=(np.zeros(3), np.full(3, unit)), n_points=60), cp.Variable(3)
    cost = cp.max(rng.normal(size=(4, 3)) @ (x - xi)) + cp.norm1(x - xi)
    loss, profit = dro.max_cvar(cp.norm(x - xi), 0.8), dro.min_expectation(cp.min(x + xi))
    x.value = unit * rng.uniform(-1, 2, 3)
    rows = [loss <= 1.02 * loss.value, profit >= profit.value - 0.02 * unit]
    problem = cp.Problem(
        cp.Minimize(dro.max_expectation(cost) / unit + rng.normal(size=3) @ x / unit), rows
    )
    assert_bundle_agrees(problem)
    problem.solve(method="bundle")
    assert all(row.violation() <= 1e-7 * unit for row in rows)


def test_a_constraint_with_no_interior():
    xi, x = flat_variable(n_points=50), cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [dro.max_expectation(cp.pos(xi - x)) <= 0])
    assert assert_bundle_agrees(problem) == pytest.approx(0.99)


def test_many_free_variables():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(300, 25))
    xi = dro.RandomVariable(
        dro.EmpiricalAmbiguity(np.c_[features, features.sum(axis=1) + rng.normal(size=300)])
    )
    slope = cp.Variable(25)
    assert_bundle_agrees(
        cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(xi[:25] @ slope - xi[25]))))
    )
