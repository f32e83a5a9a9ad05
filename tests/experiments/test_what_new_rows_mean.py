"""New rows are not scored in silence when they cannot mean what the sets' own rows did."""

from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import cvxdro as dro
from tests.support import least_mean, outcome


def days(rng, count):
    demand, is_big = rng.gamma(9, 10, count), rng.random(count) < 0.5
    return pd.DataFrame({"sales": np.minimum(demand, 100), "out": demand >= 100, "big": is_big})


DAYS = days(np.random.default_rng(0), 80)
HALVES = [np.split(np.arange(80), 2)]


def test_censored_rows_get_a_warning_and_no_bound():
    def model(rows, alpha=0.1):
        band = dro.CDFBandAmbiguity(rows.sales, support=(0, 250), censored=rows.out, alpha=alpha)
        demand, order = dro.RandomVariable(band), cp.Variable(name="order")
        served = dro.min_probability(demand <= order) >= 0.3
        return least_mean(cp.abs(demand - order), served)

    policies = {k: dro.Policy(model, rule=lambda rows, k=k: {"order": k}) for k in (200, 100)}
    with pytest.warns(dro.CvxdroWarning, match="censored"):
        result = dro.backtest(policies, DAYS, start=60, support={"sales": (0, 250)})
    assert not any(row.get("bound") for row in [*result.summary, *result.constraints])
    assert "not luck" not in str(result)
    with pytest.warns(dro.CvxdroWarning, match="censored"):
        dro.tune(model, DAYS, {"alpha": [0.1]})
    with pytest.warns(dro.CvxdroWarning, match="censored"):
        dro.run_trials({"model": model}, days, [50], 1, test_size=100)


def test_weights_that_do_not_carry_over_get_a_warning_unless_they_go_by_order():
    def weighed(rows, weights_of):
        weighted = dro.EmpiricalAmbiguity(rows.sales, weights=weights_of(rows))
        return least_mean(cp.square(dro.RandomVariable(weighted) - 90))

    def tuned(weights_of, table=DAYS):
        return dro.tune(weighed, table, {"weights_of": [weights_of]}, folds=HALVES).table[0][
            "score"
        ]

    with pytest.warns(dro.CvxdroWarning, match="make the weights a column"):
        tuned(lambda rows: 1 + 8 * rows.big)
    tuned(lambda rows: 1.01 ** np.arange(len(rows)))  # a warning would be an error

    table = DAYS.assign(weight=1 + 8 * DAYS.big)
    with pytest.warns(dro.CvxdroWarning, match="counts all tested rows alike"):
        dro.backtest(partial(weighed, weights_of=lambda rows: rows.weight), table, start=78)
    new = table[40:]
    misses = new.sales - 90
    assert tuned(lambda rows: rows.weight, table) == approx(
        np.average(misses**2, weights=new.weight)
    )


def test_one_column_does_not_serve_two_strata_in_silence():
    big, small = (outcome(DAYS.sales[rows]) for rows in (DAYS.big, ~DAYS.big))
    problem = cp.Problem(cp.Minimize(dro.max_expectation(big) + 2 * dro.max_expectation(small)))
    new = days(np.random.default_rng(1), 30)
    for study in (dro.evaluate, lambda problem, rows: dro.compare_decisions({"a": problem}, rows)):
        with pytest.warns(dro.CvxdroWarning, match="different rows of the column 'sales'"):
            study(problem, new)
    assert dro.evaluate(problem, {big: [1, 2], small: [10, 20]}) == approx([21, 42])


def test_a_tuned_set_remembers_that_it_has_the_columns_in_another_order():
    table = pd.DataFrame(np.random.default_rng(0).gamma(4, [1, 30], (40, 2)), columns=["a", "b"])

    def model(rows, unused):
        return least_mean(cp.norm1(outcome(np.asarray(rows)[:, ::-1]) - cp.Variable(2)))

    costs = dro.evaluate(dro.tune(model, table, {"unused": [0]}), table)
    assert costs.mean() == approx((table - table.median()).abs().sum(axis=1).mean())
    with pytest.warns(dro.CvxdroWarning, match=r"in the order \[1, 0\]"):
        dro.tune(model, table.to_numpy(), {"unused": [0]})


def returns(rng, count):
    return rng.normal(0.01, 0.05, (count, 3))


@pytest.mark.parametrize(
    "where", ["objective", "constraint", "term", "average", "slacks", "scenarios"]
)
def test_a_plug_in_mean_is_not_passed_off_as_tested(where):
    def portfolio(rows, plugged=True):
        gains, weights = outcome(rows), cp.Variable(3, nonneg=True)
        mean = rows.mean(axis=0) @ weights if plugged else dro.min_expectation(gains @ weights)
        risk, budget = dro.max_cvar(-gains @ weights, 0.5), np.ones(3) @ weights == 1
        if where == "average":
            by_hand = cp.mean(cp.abs(rows - weights[0])) if plugged else 0
            return cp.Problem(cp.Minimize(by_hand + risk), [budget])
        if where in ("slacks", "scenarios"):
            data, top = rows if plugged else np.ones((5, 3)), cp.Variable()
            slacks = cp.Variable(data.shape, nonneg=True)
            limit = slacks + top >= data if where == "slacks" else top >= data
            bounds = [weights <= 9 * np.ptp(rows, axis=0), slacks <= 1]
            return cp.Problem(cp.Minimize(risk + top), [budget, limit, *bounds])
        if where == "term":
            gain = (rows.mean(axis=0) if plugged else gains) @ weights
            spread = cp.square(gains @ weights)
            return cp.Problem(cp.Minimize(dro.max_expectation(spread - gain)), [budget])
        if where == "objective":
            return cp.Problem(cp.Minimize(risk - mean), [budget, weights <= 9 * np.ptp(rows)])
        return cp.Problem(cp.Minimize(risk), [budget, mean >= -1])

    rows = returns(np.random.default_rng(0), 40)
    for study in (
        lambda model: dro.tune(lambda rows, unused: model(rows), rows, {"unused": [0]}),
        lambda model: dro.run_trials({"model": model}, returns, [20], 2, test_size=50),
        lambda model: dro.backtest(model, rows, start=30, refit=5),
        lambda model: dro.compare_decisions({"model": dro.solve(model(rows[:20]))}, rows[20:]),
    ):
        with pytest.warns(dro.CvxdroWarning, match="keep their fitted values"):
            study(portfolio)
        study(lambda rows: portfolio(rows, plugged=False))  # a warning would be an error


def test_a_backtest_sees_any_coefficient_that_follows_the_rows():
    def portfolio(rows):
        weights = cp.Variable(3, bounds=[0, 1])
        return least_mean(cp.abs(outcome(rows) @ weights) - np.median(rows, axis=0) @ weights)

    with pytest.warns(dro.CvxdroWarning, match="keep their fitted values"):
        dro.backtest(portfolio, returns(np.random.default_rng(0), 40), start=30, refit=5)


def test_a_shortage_that_few_rows_have_is_a_tail():
    def stock(rows, margin):
        level = cp.Variable()
        short = dro.max_expectation(cp.pos(outcome(rows) - level))
        return cp.Problem(cp.Minimize(cp.abs(level - margin)), [short <= 1])

    rows = np.random.default_rng(0).gamma(4, 10, 200)
    with pytest.warns(dro.CvxdroWarning, match="it takes 60 to see the tail"):
        dro.tune(stock, rows[:40], {"margin": [200]}, reliability=0.95)
    assert dro.tune(stock, rows, {"margin": [200]}, reliability=0.95).table[0]["reliability"] == 1


def test_a_comparison_says_when_a_frame_is_read_by_position():
    past, new = (
        pd.DataFrame(returns(np.random.default_rng(k), 30), columns=[*"abc"]) for k in (0, 1)
    )
    for rows, is_said in ((past, False), (past.to_numpy(), True)):
        result = dro.solve(least_mean(cp.norm1(outcome(rows) - cp.Variable(3))))
        assert ("by position" in str(dro.compare_decisions({"a": result}, new))) is is_said


def test_trials_that_all_fail_say_why():
    assert "ZeroDivisionError" in str(
        dro.run_trials({"model": lambda rows: 1 / 0}, returns, [20], 2)
    )


def test_a_tree_that_terms_share_keeps_its_choices():
    day = outcome(DAYS[["big", "sales"]].astype(float))
    stock = dro.Recourse(nonneg=True, depends_on=["big"])
    limit = dro.max_expectation(cp.pos(day["sales"] - stock)) <= 1
    result = dro.solve(cp.Problem(cp.Minimize(dro.max_expectation(stock)), [limit]))
    costs = dro.evaluate(result, DAYS)  # a warning would be an error
    assert dro.evaluate(result, DAYS.assign(sales=500)) == approx(costs)
    assert costs.mean() == approx(result.value)


def test_a_rule_of_thumb_needs_the_terms_that_judge_it():
    def reserve(rows, judged):
        stock = cp.Variable()
        limit = [dro.max_expectation(outcome(rows)) <= stock] * judged
        return cp.Problem(cp.Minimize(stock), [stock == rows.mean() + 0.1, *limit])

    def trials(judged):
        models = {"rule": partial(reserve, judged=judged)}
        return dro.run_trials(models, lambda _, n: np.arange(n), [3], 1, test_size=9)

    with pytest.warns(dro.CvxdroWarning, match="no random variable"):
        trials(judged=False)
    assert trials(judged=True).table[0]["violation"] == approx(4 - 1.1)


def test_constraints_at_different_levels_are_pointed_out():
    def reserve(rows, level):
        demand, stock = dro.RandomVariable(dro.WassersteinAmbiguity(rows, radius=2)), cp.Variable()
        return cp.Problem(cp.Minimize(stock), [dro.max_cvar(demand, level) <= stock])

    rows = np.random.default_rng(0).uniform(0, 10, 100)
    with pytest.warns(dro.CvxdroWarning, match="different levels"):
        dro.tune(reserve, rows, {"level": [0.5, 0.9]})
    results = {level: dro.solve(reserve(rows[:50], level)) for level in (0.5, 0.9)}
    assert "different levels" in str(dro.compare_decisions(results, rows[50:]))
