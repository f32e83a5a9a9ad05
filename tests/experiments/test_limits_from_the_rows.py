"""A number that a model takes from its rows is pointed out wherever it has a say."""

from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxdro as dro
from tests.support import least_mean, outcome

PLUG_IN = "keep their fitted values"


def rates(rng, count):
    return rng.gamma(9, 1, count)


ROWS = rates(np.random.default_rng(0), 40)
STUDIES = {
    "tune": lambda model: dro.tune(lambda rows, unused: model(rows), ROWS, {"unused": [0]}),
    "trials": lambda model: dro.run_trials({"model": model}, rates, [20], 2, test_size=50),
    "backtest": lambda model: dro.backtest(model, ROWS, start=30, refit=5),
    "features": lambda model: dro.backtest(
        lambda rows, today: model(rows), ROWS, features=pd.DataFrame({"day": range(40)}), start=39
    ),
}


def staffing(rows, limit, **attributes):
    staff = cp.Variable(name="staff", **attributes)
    cost = dro.max_expectation(cp.abs(staff - outcome(rows)))
    return cp.Problem(cp.Minimize(cost), [limit(staff, rows)])


def by_bounds(rows):
    return least_mean(cp.abs(cp.Variable(bounds=[200 / rows.mean(), None]) - outcome(rows)))


def fill_rate(rows):
    stock = cp.Variable()
    short = dro.max_expectation(cp.pos(outcome(rows) - stock))
    return cp.Problem(cp.Minimize(stock), [short / np.median(rows) <= 0.05])


def with_a_fixed_charge(rows):
    order, is_open = cp.Variable(nonneg=True), cp.Variable(boolean=True)
    cost = 0.1 * is_open + dro.max_expectation(cp.abs(order - outcome(rows)))
    return cp.Problem(cp.Minimize(cost), [order <= rows.max() * is_open])


@pytest.mark.filterwarnings("ignore:No candidate's constraints held")
@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.parametrize(
    "model",
    [
        partial(staffing, limit=lambda x, rows: x >= 200 / rows.mean()),
        partial(staffing, limit=lambda x, rows: x >= np.quantile(rows, 0.9), integer=True),
        partial(staffing, limit=lambda x, rows: dro.max_expectation(outcome(rows)) <= rows.max()),
        by_bounds,
        fill_rate,
    ],
)
def test_a_limit_from_the_rows_is_not_passed_off_as_tested(model, study):
    with pytest.warns(dro.CvxdroWarning, match=PLUG_IN):
        STUDIES[study](model)


@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.parametrize(
    "model",
    [
        partial(staffing, limit=lambda x, rows: x <= rows.max()),
        partial(staffing, limit=lambda x, rows: x <= 2 * rows.max(), integer=True),
        partial(staffing, limit=lambda x, rows: x == rows.mean()),
        partial(staffing, limit=lambda x, rows: dro.min_expectation(outcome(rows) * x) >= 50),
        with_a_fixed_charge,
    ],
)
def test_a_number_that_claims_nothing_draws_no_warning(model, study):
    assert STUDIES[study](model) is not None  # a warning would be an error


@pytest.mark.parametrize(
    "fitted, message",
    [
        (lambda x, past: cp.pos(np.median(past["demand"]) - x), "of the decision alone"),
        (lambda x, past: cp.pos(past["demand"].mean() - x), PLUG_IN),
    ],
)
def test_a_plan_for_the_mean_is_not_scored_at_the_mean(fitted, message):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"demand": rates(rng, 80), "price": rng.uniform(1, 3, 80)})
    past, row, order = table[:40], outcome(table[:40]), cp.Variable(nonneg=True)
    paid = dro.max_expectation(row["price"] * order)
    shortages = fitted(order, past), dro.max_expectation(cp.pos(row["demand"] - order))
    plans = [dro.solve(cp.Problem(cp.Minimize(paid + 9 * each))) for each in shortages]
    with pytest.warns(dro.CvxdroWarning) as caught:
        dro.compare_decisions(dict(enumerate(plans)), table[40:])
    assert any(message in str(each.message) for each in caught)


def test_a_price_that_is_a_column_in_only_one_objective():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"demand": rates(rng, 80), "price": rng.uniform(1, 3, 80)})
    row, order = outcome(table[:40]), cp.Variable(nonneg=True)
    plans = {
        label: dro.solve(least_mean(price * order + 9 * cp.pos(row["demand"] - order)))
        for label, price in {"fixed": 1.5, "random": row["price"]}.items()
    }
    with pytest.warns(dro.CvxdroWarning, match="'random' reads a column"):
        dro.compare_decisions(plans, table[40:])


@pytest.mark.parametrize(
    "risk",
    [
        lambda w, past: cp.quad_form(w, np.cov(past.T)),
        lambda w, past: cp.sum_squares(np.linalg.cholesky(np.cov(past.T)).T @ w),
        lambda w, past: cp.norm1((past - past.mean(axis=0)) @ w) / 1000,
    ],
)
def test_a_covariance_from_the_rows_is_pointed_out(risk):
    past, new = np.random.default_rng(0).normal(0.01, 0.05, (2, 40, 3))
    weights = cp.Variable(3, nonneg=True)
    limit = risk(weights, past) <= 0.0016
    plan = dro.solve(least_mean(-outcome(past) @ weights, limit))
    with pytest.warns(dro.CvxdroWarning, match=PLUG_IN):
        dro.compare_decisions({"plan": plan}, new)


def test_round_prices_that_equal_the_least_counts_are_no_estimates():
    past, new = np.array([[2.0, 9], [7, 3], [4, 5]]), np.array([[3.0, 4], [6, 8], [5, 1]])
    order = cp.Variable(2)
    plan = dro.solve(
        least_mean(np.array([2, 3]) @ order + 9 * cp.sum(cp.pos(outcome(past) - order)))
    )
    assert dro.compare_decisions({"plan": plan}, new)[0]["feasible"]  # a warning would be an error


def test_a_tuning_prints_its_doubt():
    def model(rows, unused):
        return least_mean(cp.abs(outcome(rows[rows > 8]) - cp.Variable()))

    with pytest.warns(dro.CvxdroWarning, match="only some of the rows"):
        assert "only some of the rows" in str(dro.tune(model, ROWS, {"unused": [0]}))
