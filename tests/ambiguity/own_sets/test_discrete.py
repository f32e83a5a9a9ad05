"""A set from constraints on probabilities, against the primal program."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize

import cvxdro as dro
from tests.support import newsvendor, newsvendor_cost, value_by_dual, worst_by_primal, worst_term

POINTS = np.linspace(0, 60, 13)


def with_a_plan(p):
    plan, start = cp.Variable((2, len(POINTS)), nonneg=True), np.array([[20.0], [35.0]])
    moved = cp.sum(cp.multiply(np.square(start - POINTS), plan))
    return [cp.sum(plan, axis=1) == 0.5, cp.sum(plan, axis=0) == p, moved <= 30]


def second_moments(p):
    powers = np.column_stack([POINTS / 30, (POINTS / 30) ** 2])
    return [powers.T @ cp.diag(p) @ powers << np.array([[1.2, 1.4], [1.4, 2.1]])]


CONES = {
    "linear": lambda p: [POINTS @ p == 27, p <= 0.2],
    "second-order": lambda p: [cp.norm(p - 1 / 13) <= 0.1],
    "exponential": lambda p: [cp.sum(cp.entr(p)) >= 2.3],
    "power": lambda p: [cp.PowCone3D(p, np.full(13, 1 / 13), np.full(13, 0.05), 0.3)],
    "semidefinite": second_moments,
    "other variables": with_a_plan,
}


@pytest.mark.parametrize("level", [None, 0.8])
@pytest.mark.parametrize("rows", CONES.values(), ids=CONES)
def test_the_derived_dual_and_the_value_match_the_primal(rows, level):
    demand = dro.RandomVariable(dro.DiscreteAmbiguity(POINTS, rows))
    cost = cp.maximum(19 * (demand - 40), 40 - demand)
    expected = worst_by_primal(newsvendor_cost(40, POINTS), rows, level)
    assert worst_term(cost, level).value == approx(expected, rel=1e-5)
    assert value_by_dual(cost, level) == approx(expected, rel=1e-5)


@given(st.integers(0, 10_000))
def test_random_linear_constraints_match_scipy(seed):
    rng = np.random.default_rng(seed)
    slopes, costs = rng.normal(size=(3, 6)), rng.normal(size=6)
    limits = slopes @ rng.dirichlet(np.ones(6)) + rng.uniform(0, 0.2, 3)
    xi = dro.RandomVariable(dro.DiscreteAmbiguity(costs, lambda p: [slopes @ p <= limits]))
    expected = -optimize.linprog(-costs, slopes, limits, np.ones((1, 6)), [1]).fun
    assert value_by_dual(xi) == approx(expected, abs=1e-6)


def test_a_parameter_counts_in_a_solve_and_in_the_plain_problem():
    cap = cp.Parameter(nonneg=True, value=0.5)
    problem = newsvendor(dro.DiscreteAmbiguity(POINTS, lambda p: [p <= cap, cap * p[0] <= 0.01]))[0]
    plain = dro.reformulate(problem)
    for cap.value in (0.5, 0.08):
        rows = lambda p: [p <= cap.value, cap.value * p[0] <= 0.01]  # noqa: E731
        expected = newsvendor(dro.DiscreteAmbiguity(POINTS, rows))[0].solve()
        assert [problem.solve(), plain.solve(cp.CLARABEL)] == approx([expected] * 2, rel=1e-5)
    cap.value = 0.01
    with pytest.raises(dro.EmptyAmbiguityError):
        problem.solve()


def test_explain_puts_each_multiplier_beside_its_constraint():
    """The cap binds at 6 alone, and a unit more of it would move mass there from 2."""
    xi = dro.RandomVariable(dro.DiscreteAmbiguity([1, 2, 6], lambda p: [p <= 0.5, p[0] == 0.2]))
    term = dro.max_expectation(xi + cp.Variable(nonneg=True))
    problem = cp.Problem(cp.Minimize(term))
    assert problem.solve() == approx(3.8)
    found = term.multipliers
    assert np.r_[found["lambda"], found["y1"], found["y2"]] == approx([2, 0, 0, 4, -1], abs=1e-5)
    text = " ".join(str(dro.explain(problem)).split())
    assert "p <= 0.5 y1 = [0 0 4]" in text and "dual: min λ + b1ᵀy1 + b2ᵀy2" in text


@pytest.mark.parametrize(
    ("rows", "error", "words"),
    [
        (lambda p: [POINTS @ p >= 61], dro.EmptyAmbiguityError, "No probabilities"),
        (lambda p: [cp.norm(p) >= 0.5], (cp.DCPError, dro.ModelError), "convex"),
        (lambda p: [p <= cp.Variable(13, boolean=True)], dro.ModelError, "integer"),
        ([], dro.ModelError, "function of the probabilities"),
    ],
)
def test_what_makes_no_convex_set_is_refused(rows, error, words):
    with pytest.raises(error, match=words):
        dro.DiscreteAmbiguity(POINTS, rows)


def test_columns_go_by_name():
    xi = dro.RandomVariable(
        dro.DiscreteAmbiguity(pd.DataFrame({"a": [1, 2], "b": [9, 5]}), lambda p: [])
    )
    assert dro.max_expectation(xi @ pd.Series({"b": 1.0, "a": 0.0})).value == approx(9)


def test_a_point_that_can_have_no_probability():
    xi = dro.RandomVariable(dro.DiscreteAmbiguity([0, 2, 4, 5, 90], lambda p: [p[4] == 0]))
    order = cp.Variable()
    assert cp.Problem(
        cp.Minimize(dro.max_expectation(order + 2 * cp.pos(xi - order)))
    ).solve() == approx(5)
    with pytest.warns(dro.CvxdroWarning, match="no probability to 1 of its points, such as 90"):
        assert dro.max_over_support(xi).value == 90


def test_regret_under_a_cap_on_each_probability():
    rows = np.random.default_rng(0).gamma(9, 3, 30)
    problem, order, _ = newsvendor(dro.DiscreteAmbiguity(rows, lambda p: [p <= 2 / 30]))
    found = dro.minimize_regret(problem).value
    savings = newsvendor_cost(order.value, rows) - newsvendor_cost(rows[:, None], rows)
    assert found == approx(np.sort(savings)[:, 15:].mean(axis=1).max(), rel=5e-3)


def test_labels_in_the_constraints_are_in_the_points_order_or_refused():
    sizes = pd.Series({"low": 10.0, "mid": 30, "high": 80})
    caps = pd.Series({"high": 0.1, "low": 0.6, "mid": 0.7})
    with pytest.raises(dro.DataError, match=r"\.loc"):
        dro.DiscreteAmbiguity(sizes, lambda p: [p <= caps])
    known = dro.DiscreteAmbiguity(sizes, lambda p: [caps.loc[sizes.index] >= p, sizes @ p >= 0])
    worst = dro.max_expectation(dro.RandomVariable(known)).distribution.to_frame()
    assert worst["probability"].to_dict() == approx({"low": 0.2, "mid": 0.7, "high": 0.1})
    prices = pd.DataFrame({"gas": [0.0, 10], "oil": [10.0, 0]})
    with pytest.raises(dro.DataError, match="'oil', 'gas'"):
        dro.DiscreteAmbiguity(prices, lambda p: [p @ prices == pd.Series({"oil": 8.0, "gas": 2})])


@pytest.mark.parametrize("method", ["saa", "bundle"])
def test_a_histogram_with_empty_bins(method):
    """The highest count is 10, and a worst tenth can lie there."""
    shares = np.bincount(np.random.default_rng(1).poisson(6, 40), minlength=21) / 40
    near = dro.DiscreteAmbiguity(np.arange(21), lambda p: [cp.sum(cp.rel_entr(p, shares)) <= 0.1])
    x = cp.Variable()
    risk = dro.max_cvar(x + 3 * cp.pos(dro.RandomVariable(near) - x), 0.9)
    assert cp.Problem(cp.Minimize(risk)).solve(method=method) == approx(10, rel=1e-4)


def test_shares_from_value_counts_must_be_in_the_points_order():
    shares = pd.Series([30, 30, 30, 10, 10, 20]).value_counts(normalize=True)
    with pytest.raises(dro.DataError, match=r"\.loc"):
        dro.DiscreteAmbiguity([10, 20, 30], lambda p: [p == shares])
