"""Constraints and costs on the whole support, and decision rules."""

from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize

import cvxdro as dro
from tests.support import UNITS, flat_variable, least_mean

CENTRE, SPREAD = np.array([20.0, 30, 40]), np.array([5.0, 8, 12])


def box_variable(unit=1.0):
    z = cp.Variable(3)
    box = [cp.abs(z - unit * CENTRE) <= unit * SPREAD]
    return dro.RandomVariable(dro.ExpectationAmbiguity(z, support=box))


def loads(columns):
    return flat_variable(support=(np.zeros(columns), np.ones(columns)), n_points=500)


@pytest.mark.parametrize("method", ["saa", "bundle"])
@pytest.mark.parametrize(("columns", "load", "most"), [(10, cp.sum, 10), (4, cp.norm, 2)])
def test_subject_to_holds_at_the_corners(method, columns, load, most):
    needed, capacity = load(loads(columns)), cp.Variable()
    term = dro.max_expectation(capacity - needed, subject_to=[needed <= capacity])
    cp.Problem(cp.Minimize(term)).solve(method=method)
    assert capacity.value == approx(most, rel=1e-5)


def test_a_constraint_that_cannot_be_seen_into_warns():
    wave, capacity = flat_variable().apply(lambda t: np.sin(9 * t)), cp.Variable()
    term = dro.max_expectation(capacity + wave, subject_to=[wave <= capacity])
    with pytest.warns(dro.CvxdroWarning, match="points"):
        cp.Problem(cp.Minimize(term)).solve()


@pytest.mark.parametrize("unit", UNITS)
def test_the_highest_cost_on_a_box(unit):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(dro.max_over_support(cp.norm1(x - box_variable(unit)))))
    assert problem.solve() == approx(unit * SPREAD.sum(), rel=1e-5)
    assert x.value == approx(unit * CENTRE, rel=1e-4)


def test_the_highest_cost_is_on_the_support_and_not_at_the_points():
    assert dro.max_over_support(3 * flat_variable(n_points=4)).value == approx(3)


def plan_by_vertices():
    """Period t makes a + b @ (the demands before t), and stock may never run out."""
    seen, rows, limits = np.tri(3, k=-1), [], []
    for demand in (CENTRE + SPREAD * signs for signs in product((-1, 1), repeat=3)):
        make = np.hstack([np.eye(3), np.kron(np.eye(3), demand) * seen.ravel()])
        cost = np.array([3, 2, 1]) @ make
        rows += [np.c_[-make, np.zeros(3)], np.c_[-make.cumsum(axis=0), np.zeros(3)], [[*cost, -1]]]
        limits += [np.zeros(3), -demand.cumsum(), [0]]
    return optimize.linprog(
        np.eye(13)[-1], np.vstack(rows), np.hstack(limits), bounds=(None, None)
    ).fun


@pytest.mark.parametrize("unit", UNITS)
def test_a_rule_sees_only_the_past(unit):
    demand = box_variable(unit)
    make = dro.Recourse(3, rule="affine", depends_on=np.tri(3, k=-1, dtype=bool), nonneg=True)
    enough = [cp.cumsum(make - demand) >= 0]
    problem = cp.Problem(cp.Minimize(dro.max_over_support(np.array([3, 2, 1]) @ make, enough)))
    assert problem.solve() == approx(unit * plan_by_vertices(), rel=1e-5)
    assert not np.triu(make.slopes).any() and "affine" in str(dro.explain(problem))


def test_an_equality_fixes_the_rule():
    demand, buy, stock = box_variable(), dro.Recourse(rule="affine"), cp.Variable(bounds=[0, 7])
    term = dro.max_over_support(buy, subject_to=[stock + buy == cp.sum(demand)])
    assert cp.Problem(cp.Minimize(term)).solve() == approx((CENTRE + SPREAD).sum() - 7)
    assert (buy.intercept, *buy.slopes) == approx((-7, 1, 1, 1), abs=1e-5)


def test_a_rule_is_read_back_and_applied_to_new_rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((60, 3)), columns=["age", "dose", "response"])
    past, new = frame[:30], frame[30:]
    row = dro.RandomVariable(dro.EmpiricalAmbiguity(past))
    guess = dro.Recourse(rule="affine", depends_on=["dose"])
    problem = least_mean(cp.square(guess - row["response"]))
    problem.solve()
    slope, intercept = np.polyfit(past["dose"], past["response"], 1)
    assert (guess.intercept, *guess.slopes) == approx((intercept, 0, slope, 0), abs=1e-5)
    errors = (intercept + slope * new["dose"] - new["response"]).to_numpy() ** 2
    assert dro.evaluate(problem.objective.expr, new[new.columns[::-1]]) == approx(errors, abs=1e-5)
    assert dro.certify(problem, new, support=(0, 1)).estimate == approx(errors.mean(), abs=1e-5)


def test_refusals_name_the_remedy():
    with pytest.raises(dro.ModelError, match='rule="affine"'):
        least_mean(cp.abs(dro.Recourse() - box_variable()[0])).solve()
    row = dro.RandomVariable(dro.EmpiricalAmbiguity(pd.DataFrame({"a": [1, 2], "b": [4, 3]})))
    with pytest.raises(ValueError, match="height"):
        least_mean(cp.abs(dro.Recourse(rule="affine", depends_on=["height"]) - row["a"])).solve()
    with pytest.raises(ValueError, match="height"):
        row["height"]


def test_a_budget_of_uncertainty_may_be_a_parameter():
    z, budget, x = cp.Variable(3), cp.Parameter(nonneg=True), cp.Variable(3, bounds=[1, 2])
    known = dro.ExpectationAmbiguity(z, support=[cp.abs(z) <= 1, cp.norm1(z) <= budget])
    problem = cp.Problem(
        cp.Minimize(dro.max_over_support(cp.multiply(SPREAD, dro.RandomVariable(known)) @ x))
    )
    for budget.value, highest in [(0, 0), (1.5, 12 + 4), (9, 25)]:
        assert problem.solve() == approx(highest, abs=1e-5)


@pytest.mark.parametrize("budget", [0, 0.5, 2])
@pytest.mark.parametrize("noise", [1e-13, 1e-10, 1e-7])
def test_a_decision_that_is_mostly_rounding(budget, noise):
    z, slopes = cp.Variable(50), np.r_[noise * np.linspace(1, 2, 49), 0.4]
    known = dro.ExpectationAmbiguity(z, support=[cp.abs(z) <= 1, cp.norm1(z) <= budget])
    for term in (dro.max_over_support, dro.max_expectation):
        assert term(slopes @ dro.RandomVariable(known)).value == approx(
            0.4 * min(budget, 1), abs=1e-6
        )
