"""Backtests with times, several series, a state and rules of thumb. Small cases are by hand."""

import io
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from sklearn.linear_model import Ridge

import cvxdro as dro
from tests.support import least_mean, outcome

DAYS = pd.date_range("2025-03-29", periods=4)


def stockroom(rows, state=0.0):
    demand, buy = (
        dro.RandomVariable(dro.EmpiricalAmbiguity(rows)),
        cp.Variable(nonneg=True, name="buy"),
    )
    miss = demand - state - buy
    return cp.Problem(cp.Minimize(dro.max_expectation(cp.maximum(2 * miss, -miss))))


def of_sales(rows, state=0.0):
    return stockroom(rows["sold"], state)


def leftovers(state, decision, outcome):
    sold = outcome if np.isscalar(outcome) else outcome["sold"]
    return max(state + float(decision["buy"]) - sold, 0.0)


LAST = {"p": dro.Policy(of_sales, window=1)}


def bought(*arguments, **options):
    return dro.backtest(*arguments, **options).decisions["p"]["buy"]


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS.tz_localize("Europe/Berlin"),
        DAYS.to_period(),
        DAYS.date,
        DAYS.strftime("%Y-%m-%d"),
        DAYS.strftime("%d/%m/%Y"),
        DAYS.strftime("%b %d, %Y"),
    ],
)
def test_times_of_any_type_put_the_rows_in_order(times):
    table = pd.DataFrame({"day": times, "sold": [1.0, 2, 3, 4]}).iloc[[2, 0, 3, 1]]
    result = dro.backtest(LAST, table, time="day", start="2025-03-30")
    assert result.decisions["p"]["buy"] == approx([1, 2, 3], abs=1e-4)
    assert list(result.periods) == list(DAYS[1:])
    with pytest.raises(dro.DataError, match="time='day'"):
        dro.backtest(LAST, table, start=1)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_series_may_start_late_and_end_early(frame):
    table = frame(
        {"week": [3, 1, 2, 2, 4, 3], "shop": list("aaabbb"), "sold": [3.0, 1, 2, 20, 40, 30]}
    )
    result = dro.backtest(LAST, table, time="week", by="shop", start=1)
    assert list(result.series) == list("ababb")
    assert result.decisions["p"]["buy"] == approx([1, np.nan, 2, 20, 30], abs=1e-4, nan_ok=True)
    assert [(row["series"], row["period"]) for row in result.failures] == [("b", 2)]
    policy = dro.Policy(of_sales, window=1).fit(None, table, time="week", by="shop")
    assert policy.decide(series="b").var_dict["buy"].value == approx(40, abs=1e-4)


@pytest.mark.parametrize("column", [np.array, pd.Series, pl.Series])
def test_a_gap_matters_only_where_it_is_read(column):
    sold, last = column([np.nan, 1, 2, 3]), {"p": dro.Policy(stockroom, window=1)}
    assert bought(last, sold, start=2) == approx([1, 2], abs=1e-4)
    with pytest.raises(dro.DataError, match="period 3.*NaN"):
        dro.backtest(last, column([1.0, 2, 3, np.nan]), start=2)


def test_the_hour_that_the_clocks_repeat_is_two_periods():
    hours = pd.date_range("2025-10-26 01:00", periods=4, freq="h", tz="Europe/Berlin")
    table = pd.DataFrame({"hour": hours, "sold": [1.0, 2, 3, 4]})
    zoned = pl.DataFrame({"hour": list(hours.to_pydatetime()), "sold": table["sold"].tolist()})
    for each in table[::-1], zoned[::-1]:
        assert bought(LAST, each, time="hour", start=1) == approx([1, 2, 3], abs=1e-4)


@pytest.mark.parametrize(
    ("last_rows", "message"),
    [
        ("01/02/2025,1\n02/01/2025,2\n03/01/2025,3", "day or the month"),
        ("2025-01-01,1\n2025-01-02,2\nTotal,3", "'Total'"),
        ("2025-01-01,1\n2025-01-02,2\n,3", "total"),
    ],
)
def test_what_is_no_clear_time_is_refused_by_its_column(last_rows, message):
    table = pd.read_csv(io.StringIO(f"day,sold\n{last_rows}"))
    with pytest.raises(dro.DataError, match=f"'day'.*{message}"):
        dro.backtest(LAST, table, time="day", start=1)
    with pytest.raises(dro.DataError, match="'day'"):
        dro.backtest(LAST, table, start=1)


@settings(max_examples=6)
@given(st.integers(8, 10), st.integers(1, 3), st.integers(0, 2), st.integers(0, 99))
def test_nothing_from_a_period_on_changes_a_decision_up_to_it(period, refit, gap, seed):
    rng, day = np.random.default_rng(seed), np.repeat(np.arange(11), 2)
    table = pd.DataFrame({"day": day, "shop": list("ab") * 11, "sold": rng.uniform(1, 9, 22)})
    known = rng.random((22, 1))
    policies = {
        "scaled": dro.Policy(of_sales, Ridge(), scenarios="scaled"),
        "rule": dro.Policy(of_sales, rule=lambda rows: {"buy": rows["sold"].mean()}),
    }
    options = {"time": "day", "by": "shop", "start": 8, "refit": refit, "gap": gap}
    run = partial(dro.backtest, policies, state=0.0, transition=leftovers, **options)
    before = run(table, features=known)
    changed = table.assign(sold=table["sold"] + 5 * (day >= period))
    after = run(changed, features=known + (day > period)[:, None])
    for label in policies:
        early = before.periods <= period
        assert after.decisions[label]["buy"][early] == approx(before.decisions[label]["buy"][early])
        assert after.costs[label][early] != approx(before.costs[label][early])


def test_leftovers_are_carried_over_and_the_model_is_solved_each_day():
    last = {"p": dro.Policy(stockroom, window=1)}
    result = dro.backtest(last, [8, 3, 5, 9], start=1, refit=3, state=1.0, transition=leftovers)
    assert result.states["p"] == approx([1, 5, 3], abs=1e-4)
    assert result.decisions["p"]["buy"] == approx([7, 3, 5], abs=1e-4)
    assert result.costs["p"] == approx([5, 3, 2], abs=1e-4)
    assert bought(last, [8, 3, 5, 9], start=2, gap=1) == approx([8, 3], abs=1e-4)


def test_workers_take_policies_and_series_and_give_the_same_numbers():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"day": np.arange(16) // 2, "shop": [0, 1] * 8, "sold": rng.random(16)})
    policies = {"rule": dro.Policy(of_sales, rule=lambda rows: {"buy": 0.5}), "model": of_sales}
    options = {"time": "day", "by": "shop", "state": 0.0, "transition": leftovers}
    for rows in table, table[table["shop"] == 0]:
        run = partial(dro.backtest, policies, rows, start=4, support=(0, 1), **options)
        alone, spread = run(), run(n_jobs=2)
        assert spread.states["model"] == approx(alone.states["model"])
        assert spread.summary[1]["least_saving"] == approx(alone.summary[1]["least_saving"])


def test_a_transition_that_fails_is_reported_and_earlier_periods_are_kept():
    def fragile(state, decision, outcome):
        return 1 / int(outcome - 5)

    with pytest.warns(dro.CvxdroWarning, match="period 2.*ZeroDivisionError"):
        result = dro.backtest(stockroom, [8, 3, 5, 9], start=1, state=0.0, transition=fragile)
    assert list(np.isnan(result.costs["stockroom"])) == [False, False, True]


def test_a_rule_is_checked_and_what_it_leaves_open_is_optimised():
    def with_a_helper(rows):
        problem, size = stockroom(rows), cp.Variable()
        buy = problem.var_dict["buy"]
        return cp.Problem(cp.Minimize(problem.objective.expr + size), [size >= 0.1 * buy])

    rule = dro.Policy(with_a_helper, rule=lambda rows: {"buy": 10})
    assert dro.backtest({"p": rule}, [8, 3], start=1).costs["p"] == approx([8], abs=1e-4)
    for values, message in [({"buy": -2}, "breaks"), ({"order": 2}, r"among \['buy'\]")]:
        with pytest.raises(dro.ModelError, match=message):
            dro.Policy(stockroom, rule=lambda rows, v=values: v).fit(None, [1, 2]).decide()


def test_a_cvar_is_reported_and_bounded():
    def tail(rows):
        loss = dro.RandomVariable(dro.EmpiricalAmbiguity(rows))
        return cp.Problem(cp.Minimize(dro.max_cvar(loss, 0.75) + cp.Variable(bounds=[1, 2])))

    losses = np.random.default_rng(0).random(2100)
    for ceiling in {"support": (0, 1)}, {"max_cost": 2}:
        (row,) = dro.backtest(tail, losses, start=100, refit=2000, **ceiling).summary
        assert row["objective"] == approx(1 + np.sort(losses[100:])[-500:].mean(), abs=1e-4)
        assert 1.875 < row["bound"] < 1.93


def test_a_service_level_gets_its_share_and_a_bound_without_a_support():
    def service(rows):
        demand, stock = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)), cp.Variable(name="stock")
        return cp.Problem(cp.Minimize(stock), [dro.min_probability(demand <= stock) >= 0.8])

    sold = np.random.default_rng(0).poisson(5, 1100)
    result = dro.backtest({"p": service}, sold, start=100, refit=1000)
    (row,), stock = result.constraints, result.decisions["p"]["stock"][0]
    assert row["share"] == approx(np.mean(sold[100:] <= round(stock)))
    assert row["share"] - 0.06 < row["bound"] < row["share"] and "at least" in str(result)


def test_a_limit_that_changes_daily_is_one_constraint():
    def model(rows, today):
        demand, order = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)), cp.Variable()
        rows = [dro.max_expectation(demand - order) <= today[0]]
        rows = [dro.max_cvar(demand - order, 0.5) <= 99, *rows] if today[0] % 2 else rows
        return cp.Problem(cp.Minimize(order), rows)

    table = dro.backtest(model, np.arange(8.0), features=np.arange(8)[:, None], start=2).constraints
    assert [(row["constraint"][:8], row["met"]) for row in table] == [
        ("max_expe", False),
        ("max_cvar", True),
    ]


ITEMS = pd.DataFrame(np.arange(12.0).reshape(4, 3) ** 2, columns=["steak", "fish", "lamb"])
PICKS = {
    "all": (lambda xi: xi, ["steak", "fish", "lamb"]),
    "turned": (lambda xi: xi[["fish", "lamb", "steak"]], ["fish", "lamb", "steak"]),
    "stacked": (lambda xi: cp.hstack([xi["lamb"], xi["steak"]]), ["lamb", "steak"]),
}


@pytest.mark.parametrize("given", [["steak", "fish", "lamb"], ["fish", "lamb", "steak"]])
@pytest.mark.parametrize("pick", PICKS)
def test_a_rule_s_series_follows_the_labels_that_its_variable_meets(pick, given):
    picked, order = PICKS[pick]

    def model(rows):
        return least_mean(cp.norm1(picked(outcome(rows)) - cp.Variable(len(order), name="q")))

    policy = dro.Policy(model, rule=lambda rows: {"q": rows[given].mean()})
    (q,) = policy.fit(None, ITEMS).decide().variables()
    assert q.value == approx(ITEMS[order].mean().to_numpy())


def test_a_rule_s_series_is_not_reordered_by_a_guess_in_silence():
    order = ["fish", "lamb", "steak"]

    def model(rows):
        xi, q = outcome(rows), cp.Variable(3, name="q")
        return least_mean(sum(cp.abs(q[k] - xi[item]) for k, item in enumerate(order)))

    policy = dro.Policy(model, rule=lambda rows: {"q": rows[order].mean()})
    with pytest.warns(dro.CvxdroWarning, match="to_numpy"):
        policy.fit(None, ITEMS).decide()
