"""A limit or a level that changes from period to period is judged on its own periods."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import cvxdro as dro
from tests.support import outcome


def service(rows, today):
    stock = cp.Variable(name="stock")
    return cp.Problem(
        cp.Minimize(stock), [dro.min_probability(outcome(rows) <= stock) >= today["level"]]
    )


def shortage(rows, today):
    stock = cp.Variable(name="stock")
    short = dro.max_expectation(cp.pos(outcome(rows) - stock))
    return cp.Problem(cp.Minimize(stock), [short <= 20 * (1 - today["level"])])


def with_a_fixed_stock(model, levels):
    demand = np.random.default_rng(0).gamma(4, 10, len(levels))
    policy = dro.Policy(model, rule=lambda rows: {"stock": 50})
    result = dro.backtest(policy, demand, features=pd.DataFrame({"level": levels}), start=10)
    return result, demand[10:], levels[10:]


def test_a_lax_limit_does_not_make_up_for_a_strict_one():
    week = np.where(np.arange(150) % 7 >= 5, 0.99, 0.5)
    result, demand, levels = with_a_fixed_stock(service, week)
    assert np.mean(demand <= 50) > levels.mean()
    assert result.constraints["excess"] == approx(
        [level - np.mean(demand[levels == level] <= 50) for level in (0.99, 0.5)]
    )
    assert result.summary[0]["feasible"] is False

    result, demand, levels = with_a_fixed_stock(shortage, week)
    excess = np.maximum(demand[levels == 0.99] - 50, 0).mean() - 0.2
    assert result.summary[0]["violation"] == approx(excess)


def test_a_drift_in_the_levels_does_not_hide_the_strict_ones():
    levels = np.where(np.arange(150) % 7 >= 5, 0.98, 0.5) + np.linspace(0, 0.005, 150)
    result, demand, levels = with_a_fixed_stock(service, levels)
    strictest = np.argsort(levels)[-35:]  # a quarter of the periods
    assert np.mean(demand <= 50) > levels.mean()
    assert result.summary[0]["violation"] == approx(np.mean((levels - (demand <= 50))[strictest]))


def test_a_cvar_whose_level_is_new_in_every_period_is_not_that_of_one_row():
    def model(rows, today):
        stock = cp.Variable(name="stock")
        risk = dro.max_cvar(outcome(rows) - stock, today["level"])
        return cp.Problem(cp.Minimize(risk), [risk <= 20])

    result, demand, levels = with_a_fixed_stock(model, np.linspace(0.5, 0.7, 50))
    loss = demand - 50
    cvar = min(beta + np.mean(np.maximum(loss - beta, 0) / (1 - levels)) for beta in loss)
    assert cvar < 20 < loss.max() and result.summary[0]["feasible"]
    assert result.constraints["excess"] == approx([cvar - 20])
    assert result.summary[0]["objective"] == approx(cvar)


def test_a_constant_stays_a_constant_when_a_term_s_weight_varies():
    def model(rows, today):
        demand, stock = outcome(rows), cp.Variable(name="stock")
        sales = dro.min_expectation(cp.minimum(demand, stock))
        waste = dro.max_cvar(cp.pos(stock - demand), 0.8)
        return cp.Problem(cp.Minimize(1000 + waste - today["level"] * sales))

    result, demand, prices = with_a_fixed_stock(model, np.linspace(1, 3, 30))
    waste = np.sort(np.maximum(50 - demand, 0))[-4:].mean()
    expected = 1000 + waste - np.mean(prices * np.minimum(demand, 50))
    assert result.summary[0]["objective"] == approx(expected)


def test_a_level_that_is_new_in_every_period_is_pooled():
    result, demand, levels = with_a_fixed_stock(service, np.linspace(0.4, 0.6, 50))
    (row,) = result.constraints
    assert row["excess"] == approx(levels.mean() - np.mean(demand <= 50)) and row["met"]
    assert "vary" in row["constraint"]


def test_a_strict_limit_on_a_few_days_is_judged_on_those_days():
    week = np.where(np.arange(80) % 7 == 6, 0.999, -4.0)
    policy = dro.Policy(shortage, rule=lambda rows: {"stock": 20})
    demand = np.random.default_rng(0).gamma(4, 10, 80)
    result = dro.backtest(policy, demand, features=pd.DataFrame({"level": week}), start=10)
    short = np.maximum(demand - 20, 0)[10:][week[10:] > 0]
    assert len(short) == 10 and result.summary[0]["violation"] == approx(short.mean() - 0.02)


def test_a_miss_that_may_be_chance_is_named():
    policy = dro.Policy(shortage, rule=lambda rows: {"stock": 20})
    levels = pd.DataFrame({"level": [-4, -4, 1, -4, 1, -4]})
    result = dro.backtest(policy, [20, 30, 26, 35, 10, 25], features=levels, start=1)
    assert result.summary[0]["feasible"]
    assert "On the 2 rows with" in str(result) and "missed that by 3." in str(result)


@pytest.mark.parametrize(
    "written",
    [
        lambda short, price, limit: price * dro.max_expectation(short) <= limit,
        lambda short, price, limit: dro.max_expectation(price * short) <= limit,
        lambda short, price, limit: dro.max_expectation(price * short - limit) <= 0,
    ],
)
@pytest.mark.parametrize("strict", [0.0, 0.5])
def test_a_limit_is_found_beside_a_daily_price_and_inside_a_term(written, strict):
    def model(rows, today):
        stock = cp.Variable(name="stock")
        limit = written(cp.pos(outcome(rows) - stock), today["price"], today["limit"])
        return cp.Problem(cp.Minimize(stock), [limit])

    rng, is_strict = np.random.default_rng(0), np.arange(80) % 7 >= 5
    demand, price = rng.gamma(4, 10, 80), rng.uniform(1, 2, 80)
    days = pd.DataFrame({"price": price, "limit": np.where(is_strict, strict, 60)})
    policy = dro.Policy(model, rule=lambda rows: {"stock": 25})
    result = dro.backtest(policy, demand, features=days, start=10)
    excess = (price * np.maximum(demand - 25, 0) - strict)[10:][is_strict[10:]].mean()
    assert result.summary[0]["violation"] == approx(excess)


@pytest.mark.parametrize(
    "cost, true",
    [
        (lambda xi, f: xi.apply(lambda rows: f * rows), lambda t, f: f * t),
        (lambda xi, f: cp.huber(xi, f) / 2, lambda t, f: f * t - f**2 / 2),
        (lambda xi, f: xi**f, lambda t, f: t**f),
    ],
)
def test_a_number_that_varies_may_be_inside_a_function(cost, true):
    def model(rows, today):
        stock = cp.Variable(name="stock")
        need = dro.max_expectation(cost(outcome(rows), today["level"]))
        return cp.Problem(cp.Minimize(stock), [need <= stock])

    result, demand, levels = with_a_fixed_stock(model, np.where(np.arange(80) % 7 >= 5, 3.0, 0.5))
    assert result.summary[0]["violation"] == approx(true(demand[levels == 3], 3).mean() - 50)


def test_many_short_limits_raise_few_false_alarms():
    """The true mean is 5% above each week's target, and the noise is 20%."""
    alarms = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        targets = np.repeat(rng.uniform(5, 10, 20), 7)

        def model(rows, today):
            stock = cp.Variable(name="stock")
            made = dro.min_expectation(stock * outcome(rows))
            return cp.Problem(cp.Minimize(stock), [made >= today["target"]])

        policy = dro.Policy(model, rule=lambda rows, today: {"stock": 1.05 * today["target"]})
        days = pd.DataFrame({"target": targets})
        result = dro.backtest(policy, rng.normal(1, 0.2, 140), features=days, start=7)
        alarms += not result.summary[0]["feasible"]
    assert alarms <= 1


def test_a_decision_that_two_cvars_share_draws_a_warning():
    def model(rows, today):
        losses, capital = outcome(rows), cp.Variable(name="capital")
        risk = dro.max_cvar(losses[0], 0.8) + dro.max_cvar(losses[1], 0.8)
        return cp.Problem(cp.Minimize(capital), [risk <= capital])

    means = np.random.default_rng(0).uniform(0, 100, (30, 2))
    policy = dro.Policy(model, rule=lambda rows, today: {"capital": today.sum() + 1})
    with pytest.warns(dro.CvxdroWarning, match="overstated"):
        dro.backtest(policy, means, features=means, start=5)


def test_a_day_with_no_limit_makes_up_for_no_other():
    levels = np.where(np.arange(40) % 7 >= 5, -np.inf, 0.9)
    policy = dro.Policy(shortage, rule=lambda rows: {"stock": 40})
    demand = np.random.default_rng(0).gamma(4, 10, 40)
    result = dro.backtest(policy, demand, features=pd.DataFrame({"level": levels}), start=10)
    short = np.maximum(demand - 40, 0)[10:][levels[10:] > 0]
    assert result.constraints["excess"] == approx([short.mean() - 2])


def test_a_constraint_in_several_lines_also_shows_its_overall_share():
    result, demand, _ = with_a_fixed_stock(service, np.where(np.arange(80) % 7 >= 5, 0.999, 0.5))
    assert len(result.constraints) == 2 and f"held in {np.mean(demand <= 50):.1%}" in str(result)


def test_a_saving_that_comes_from_a_known_price_in_a_cvar_is_pointed_out():
    def model(rows, today):
        bought = cp.Variable(name="bought")
        risk = dro.max_cvar(3 * cp.pos(outcome(rows) - bought), 0.8)
        return cp.Problem(cp.Minimize(today["price"] * bought + risk))

    # Buying nothing on the dear day lowers the dearest day's cost from 40 to 30.
    rules = {"all": lambda rows: {"bought": 10}, "less": lambda rows, today: {"bought": today["b"]}}
    days = pd.DataFrame({"price": [1, 1, 1, 1, 1, 4], "b": [10, 10, 10, 10, 10, 0]})
    policies = {name: dro.Policy(model, rule=rule) for name, rule in rules.items()}
    result = dro.backtest(policies, [10.0] * 6, features=days, start=1)
    assert "'less' saves -22, and not 10" in str(result)
