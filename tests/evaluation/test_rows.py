"""A decision on new rows: the objective at each, and pools of several decisions' constraints."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import cvxdro as dro
from cvxdro.evaluation.decision import Decision
from cvxdro.evaluation.rows.pool import Pool, score_of
from cvxdro.evaluation.rows.tallies import Tallies
from cvxdro.modeling.model import Model
from tests.support import UNITS, outcome, risk_of

NEW = np.array([0.0, 1.5, 10])


def test_a_problem_a_result_and_any_sum_of_terms():
    demand, x = outcome(), cp.Variable()
    sold, tail = dro.min_expectation(cp.minimum(demand, x)), dro.max_cvar(cp.square(demand), 0.5)
    problem = cp.Problem(cp.Maximize(3 * sold - x))
    for unsolved in problem, sold - x:
        with pytest.raises(dro.ModelError, match="Solve"):
            dro.evaluate(unsolved, NEW)
    result, profit = dro.solve(problem), 3 * np.minimum(NEW, 3.5) - 3.5
    assert dro.evaluate(problem, NEW) == approx(profit)
    assert dro.evaluate(3 * sold + tail - x, NEW) == approx(profit + NEW**2)  # not concave
    x.value = 0.0
    assert dro.evaluate(result, NEW) == approx(profit)
    with pytest.raises(dro.ModelError, match="subject_to"):
        dro.evaluate(problem, NEW, subject_to=[])


def test_a_problem_s_rows_are_matched_by_name_even_if_only_a_constraint_reads_them():
    days = pd.DataFrame({"gas": [1.0, 2], "coal": [5.0, 3], "note": ["a", "b"]})
    gas, coal, x = outcome(days["gas"]), outcome(days["coal"]), cp.Variable(value=4.0)
    both = cp.Problem(cp.Minimize(x + dro.max_expectation(gas + 10 * coal)))
    limited = cp.Problem(cp.Minimize(x), [dro.max_cvar(gas - x, 0.5) <= 0])
    assert dro.evaluate(both, days[days.columns[::-1]]) == approx([55, 36])
    assert dro.evaluate(limited, days) == approx([4, 4])
    for problem in both, limited:
        with pytest.raises(dro.DataError, match="no column 'gas'"):
            dro.evaluate(problem, days[["coal"]])


@pytest.mark.parametrize("unit", UNITS)
def test_a_rule_has_no_price_where_it_breaks_its_constraints_or_its_sign(unit):
    demand, sold = outcome(unit * np.array([1.0, 2])), dro.Recourse(rule="affine", nonneg=True)
    mean = dro.min_expectation(sold, [sold <= 2 * demand - unit, sold <= 5 * unit])
    tail = dro.max_cvar(-sold, 0.5)
    problem = cp.Problem(cp.Maximize(mean - tail))
    problem.solve()
    rows, profit = unit * np.array([0.4, 0.6, 2.9, 3.1]), np.array([-np.inf, 0.2, 4.8, -np.inf])
    for cost, factor in (mean, 1), (tail, -1), (problem, 2), (2 * mean, 2), (3 * tail, -3):
        assert dro.evaluate(cost, rows) / unit == approx(factor * profit, rel=1e-4)
    assert list(np.isinf(dro.evaluate(sold, rows))) == [True, False, False, True]


@pytest.mark.parametrize("unit", UNITS)
def test_a_solver_s_noise_breaks_no_rule(unit):
    rng = np.random.default_rng(0)
    demand, stock = outcome(unit * rng.gamma(9, 3, 20)), cp.Variable()
    spare, rush = dro.Recourse(rule="affine"), dro.Recourse(rule="affine", nonneg=True)
    cost = cp.square(spare / unit) + 1000 * rush / unit  # so that no rush order is ever placed
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cost, [stock + spare + rush == demand])))
    problem.solve()
    assert np.isfinite(dro.evaluate(problem, unit * rng.uniform(-200, 200, 500))).all()


def test_terms_that_share_a_second_stage_share_its_choice():
    demand, more = outcome(), dro.Recourse(bounds=[0, 8])
    total = dro.max_expectation(2 * more, [more >= demand]) + dro.max_expectation(5 - more)
    assert dro.evaluate(total, NEW) == approx([5, 6.5, np.inf], abs=1e-5)


def test_a_shared_second_stage_follows_the_weights_of_its_terms():
    demand, more = outcome(), dro.Recourse(bounds=[0, 100])
    bought = dro.max_expectation(2 * more + demand, [more >= demand])
    total = bought + 3 * dro.max_expectation(5 - more)  # now each unit gains, so all are bought
    problem = cp.Problem(cp.Minimize(total))
    problem.solve()
    for scored in total, problem:
        assert dro.evaluate(scored, NEW) == approx(np.array(NEW) - 85, abs=1e-4)


def decisions_under_limits(a, b, stock):
    x = cp.Variable()
    mean, tail = dro.max_expectation(cp.abs(a - x), [x >= a]), dro.max_cvar(b - x, 0.75)
    limits = [cp.hstack([mean, tail]) <= [8, 0], cp.square(mean) + tail <= 40]
    limits += [dro.max_over_support(a + b) <= x, dro.min_probability(b <= x) >= 0.7]
    objective = cp.Minimize(mean + dro.max_expectation(-cp.log(x + 7 - b)))
    return [Decision.of(Model(cp.Problem(objective, [k])), {x: np.array(stock)}) for k in limits]


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.floats(3.1, 28))
def test_the_score_on_rows_is_that_of_sets_with_those_points(seed, stock):
    a, b, table = outcome(), outcome(), np.random.default_rng(seed).uniform(0, 10, (2, 20))
    on_points = decisions_under_limits(*map(outcome, table), stock)
    for decision, expected in zip(decisions_under_limits(a, b, stock), on_points):
        found, score = score_of(Tallies(decision, dict(zip([a, b], table)), 20)), expected.score()
        assert (found.loss, found.violation) == approx((score.loss, score.violation))


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_each_pooled_row_has_the_excess_of_its_own_decision(seed):
    rng, demand, x = np.random.default_rng(seed), outcome(), cp.Variable()
    rows, stocks = rng.uniform(0, 10, (3, 4)), rng.uniform(0, 10, 3)
    tail, mean = dro.max_cvar(demand, 0.6), dro.min_expectation(cp.minimum(demand, x))
    model = Model(cp.Problem(cp.Minimize(x), [cp.hstack([2 * tail - x, tail - mean]) <= [0, 1]]))
    decisions = [Decision.of(model, {x: np.array(stock)}) for stock in stocks]
    pool = Pool([Tallies(d, {demand: own}, 4).limits()[0].tally for d, own in zip(decisions, rows)])
    rows, stocks = rows.ravel(), stocks.repeat(4)
    table = np.vstack([np.full(12, 1 / 12), rng.dirichlet(np.ones(12), 2)])
    expected = [
        [risk_of(2 * rows - stocks, p, 0.6), risk_of(rows, p, 0.6) - p @ np.fmin(rows, stocks) - 1]
        for p in table
    ]
    assert pool.values == approx(expected[0])
    assert pool.values_under(table) == approx(np.array(expected))
