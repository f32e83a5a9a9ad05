"""Backtests: no leak, the right costs, and a bound that holds on dependent rows."""

from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge

import cvxdro as dro
from cvxdro.costs.differences import Differences
from cvxdro.costs.numeric import costs_at
from cvxdro.evaluation.upper_bounds import every_column
from cvxdro.experiments.backtests.betting import upper_bound

RNG = np.random.default_rng(0)
KNOWN = RNG.random((60, 2))
SOLD = 20 + 60 * KNOWN[:, 0] + RNG.uniform(0, 10, 60)


def newsvendor(rows, declare=dro.EmpiricalAmbiguity, term=dro.max_expectation, **attributes):
    demand, order = dro.RandomVariable(declare(rows)), cp.Variable(name="order", **attributes)
    return cp.Problem(cp.Minimize(term(cp.maximum(3 * (demand - order), order - demand))))


def two_stage(rows):
    demand, order = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)), cp.Variable(name="order")
    short, left = dro.Recourse(nonneg=True), dro.Recourse(nonneg=True)
    cost = dro.max_expectation(3 * short + left, [order + short - left == demand])
    return cp.Problem(cp.Minimize(cost))


def test_each_row_is_decided_from_the_past_alone():
    last = dro.Policy(newsvendor, window=1)
    result = dro.backtest({"last": last}, [10, 20, 15, 15, 40], start=1, support=(0, 50))
    assert result.costs["last"] == approx([30, 5, 0, 75], abs=1e-4)
    assert result.decisions["last"]["order"] == approx([10, 20, 15, 15], abs=1e-4)
    assert "nothing about a future" in str(result)


@settings(max_examples=6)
@given(st.integers(54, 59), st.integers(1, 4), st.sampled_from(["residuals", "neighbors"]))
def test_a_change_of_the_future_changes_no_decision(row, refit, scenarios):
    policy = dro.Policy(newsvendor, RandomForestRegressor(3), scenarios=scenarios)
    run = partial(dro.backtest, {"p": policy}, start=54, refit=refit)
    sold, known = SOLD.copy(), KNOWN.copy()
    sold[row:], known[row + 1 :] = 1000, -5
    before, after = run(SOLD, features=KNOWN), run(sold, features=known)
    kept = slice(row - 54 + 1)
    assert after.decisions["p"]["order"][kept] == approx(before.decisions["p"]["order"][kept])


@pytest.mark.parametrize(
    "model",
    [
        two_stage,
        partial(newsvendor, integer=True),
        partial(newsvendor, declare=dro.DivergenceAmbiguity),
        partial(newsvendor, declare=partial(dro.WassersteinAmbiguity, radius=1)),
        partial(newsvendor, declare=dro.MomentAmbiguity),
        partial(newsvendor, declare=partial(dro.KolmogorovSmirnovAmbiguity, support=(0, 120))),
        lambda rows: dro.minimize_regret(newsvendor(rows, dro.DivergenceAmbiguity)),
    ],
)
@pytest.mark.filterwarnings("ignore:The end of the support")
def test_any_model_gets_its_costs_and_bounds(model):
    policies = {"plain": model, "ridge": dro.Policy(model, Ridge(0.01), support=(0, 120))}
    result = dro.backtest(policies, SOLD, features=KNOWN, start=56, refit=2, support=(0, 120))
    for row in result.summary:
        gap = SOLD[56:] - result.decisions[row["policy"]]["order"]
        assert result.costs[row["policy"]] == approx(np.maximum(3 * gap, -gap), abs=1e-4)
        assert row["mean"] < row["bound"] <= 360
    assert result.summary[1]["least_saving"] < result.summary[1]["saving"]


def test_a_real_saving_is_proved_and_drawn_on_the_dates():
    rng, dates = np.random.default_rng(1), pd.date_range("2024-01-01", periods=130)
    known = pd.DataFrame({"heat": rng.random(130)}, index=dates)
    sold = 20 + 60 * known.heat + rng.uniform(0, 10, 130)
    policies = {"plain": newsvendor, "ridge": dro.Policy(newsvendor, Ridge(0.01))}
    result = dro.backtest(policies, sold, features=known, start=30, refit=50, support=(0, 120))
    assert 0 < result.summary[1]["least_saving"] < result.summary[1]["saving"]
    line = result.plot().lines[0]
    assert line.get_xdata()[0] == dates[30]
    assert line.get_ydata()[-1] == approx(100 * result.summary[1]["saving"])


def test_where_no_bound_applies_the_text_says_why():
    run = partial(dro.backtest, outcomes=SOLD, start=57, refit=3)
    tail = partial(newsvendor, term=dro.max_over_support)
    for result, reason in [
        (run(newsvendor), "support"),
        (run(newsvendor, support=(0, None)), "max_cost"),
        (run(tail, support=(0, 120)), "max_over_support"),
    ]:
        assert result.summary[0]["bound"] is None and reason in str(result)
    assert run(newsvendor, max_cost=400).summary[0]["bound"] <= 400
    with pytest.raises(dro.DataError, match="above max_cost"):
        run(newsvendor, max_cost=0.1)
    with pytest.raises(dro.DataError, match="outside"):
        run(newsvendor, support=(0, 30))


def test_a_constraint_gets_a_row_and_a_profit_is_negated():
    def careful(rows):
        demand, order = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)), cp.Variable()
        return cp.Problem(cp.Maximize(-order), [dro.max_expectation(cp.pos(demand - order)) <= 1])

    result = dro.backtest(careful, [10, 10, 9, 15], start=2, refit=2, support=(0, 20))
    assert result.costs["careful"] == approx([9, 9], abs=1e-4)
    assert result.decisions["careful"]["var0"] == approx([9, 9], abs=1e-4)
    (row,) = result.constraints
    assert (row["excess"], row["over"], row["met"]) == (approx(2, abs=1e-4), 0.5, False)


def test_a_failed_period_is_recorded_and_ctrl_c_keeps_the_rest():
    def model(rows, today):
        if today[0] == 5:
            raise KeyboardInterrupt
        return newsvendor(rows) if today[0] != 3 else 1 / 0

    with pytest.warns(dro.CvxdroWarning) as caught:
        result = dro.backtest(model, SOLD[:8], features=np.arange(8)[:, None], start=2, refit=8)
    assert list(np.isnan(result.costs["model"])) == [False, True, False]
    assert result.failures[0]["period"] == 3 and "ZeroDivision" in result.failures[0]["reason"]
    assert "failed" in str(caught[0].message) and "3 of 6" in str(caught[1].message)


def test_one_solve_serves_until_the_next_fit():
    sizes = []
    dro.backtest(lambda rows: sizes.append(len(rows)) or newsvendor(rows), SOLD, start=30, refit=20)
    assert sizes == [30, 50]


def test_labels_that_disagree_and_dates_that_run_backwards_are_refused():
    sold = pd.Series(SOLD, index=pd.date_range("2024-01-01", periods=60))
    with pytest.raises(dro.DataError, match="index"):
        dro.backtest(newsvendor, sold, features=sold.to_frame()[::-1], start=58)
    as_text = sold.set_axis(sold.index.astype(str))
    for backwards in sold[::-1], as_text[::-1], sold[::-1].reset_index(), sold.to_period()[::-1]:
        with pytest.raises(dro.DataError, match="sort"):
            dro.backtest(newsvendor, backwards, start=58)


def process(kind, rng, count=200):
    """Return costs in [0, 1] and their true means given the past."""
    time, coins = np.arange(count), rng.random(count)
    if kind == "autoregressive":
        states = [rng.normal() / np.sqrt(1 - 0.81)]
        for shock in rng.normal(size=count):
            states.append(0.9 * states[-1] + shock)
        return 1.0 * (np.array(states[1:]) > 1), stats.norm.sf(1 - 0.9 * np.array(states[:-1]))
    if kind == "sticky":
        means = [0.5]
        for coin in coins[:-1]:
            means.append(0.97 if coin < means[-1] else 0.03)
    else:
        means = {
            "seasons": 0.5 + 0.45 * np.sin(time / 15),
            "drift": time / count,
            "disasters": np.full(count, 0.012),
        }[kind]
    return 1.0 * (coins < means), np.array(means)


@pytest.mark.parametrize("kind", ["sticky", "autoregressive", "seasons", "drift", "disasters"])
def test_the_bound_covers_the_true_conditional_means(kind):
    rng = np.random.default_rng(0)
    runs = [process(kind, rng) for _ in range(200)]
    gaps = np.array([upper_bound(c, np.ones(200), 0.0, 0.1) - means.mean() for c, means in runs])
    assert np.mean(gaps < 0) <= 0.1 and gaps.mean() < 0.15


def test_a_run_of_zeros_is_bounded_nearly_as_low_as_it_can_be():
    least = 1 - 0.1 ** (1 / 100)
    assert least < upper_bound(np.zeros(100), np.ones(100), 0.0, 0.1) < 1.5 * least


@given(st.integers(0, 10**6), st.integers(0, 6))
def test_the_range_of_a_difference_holds_every_outcome(seed, kind):
    rng, xi = np.random.default_rng(seed), every_column(3)

    def cost(x):
        return [
            cp.sum(cp.maximum(3 * (xi - x), x - xi)),
            cp.norm(xi - x) - cp.min(xi + x),
            cp.sum(cp.square(xi - x)),
            x @ cp.abs(xi - 1) + cp.max(cp.multiply(x, xi)),
            -cp.sum(cp.minimum(xi, x)) / 2,
            cp.pos(cp.exp(xi[0]) - x[0]) + cp.logistic(xi @ x),
            cp.norm1(cp.hstack([xi - x, cp.pos(xi)])[1:]),
        ][kind]

    first, second = cost(rng.normal(size=3)), cost(rng.normal(size=3))
    low, high = Differences(np.full(3, -2.0), np.full(3, 3.0))(first, second)
    seen = costs_at(first - second, np.clip(rng.uniform(-3, 4, (500, 3)), -2, 3))
    assert low.item() - 1e-9 <= seen.min() and seen.max() <= high.item() + 1e-9
