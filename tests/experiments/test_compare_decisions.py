import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize, stats

import cvxdro as dro
from cvxdro.experiments.paired.interval import mean_interval
from tests.support import newsvendor, newsvendor_cost, outcome, risk_of

NEW = np.random.default_rng(0).gamma(4, 5, 400)
ORDERS = {"low": 25.0, "high": 35.0}
LOW, HIGH = (newsvendor_cost(order, NEW) for order in ORDERS.values())


def plan(order, objective=dro.max_expectation, samples=(10.0, 30.0), sense=cp.Minimize):
    """A problem whose variable is set by hand."""
    demand, x = outcome(samples), cp.Variable(name="order", value=order)
    return cp.Problem(sense(objective(cp.maximum(19 * (demand - x), x - demand))))


def plans(*arguments, **options):
    return {label: plan(order, *arguments, **options) for label, order in ORDERS.items()}


def ends(row):
    return row["saving_low"], row["saving_high"]


def cvar(costs, level=0.9):
    return risk_of(costs, np.full(len(costs), 1 / len(costs)), level)


def excess_form(costs):
    """The values whose mean is the CVaR at 0.9 of 400 costs."""
    threshold = np.sort(costs)[359]
    return threshold + 10 * np.maximum(costs - threshold, 0)


def test_a_mean_and_its_paired_interval():
    base, other = table = dro.compare_decisions(plans(), NEW)
    assert table.columns == [
        *("label", "objective", "standard_error", "saving", "saving_low", "saving_high"),
        *("violation", "feasible"),
    ]
    assert (base["saving"], *ends(base), base["violation"], base["feasible"]) == (0, 0, 0, 0, True)
    assert table["objective"] == approx([LOW.mean(), HIGH.mean()])
    assert table["standard_error"] == approx([stats.sem(LOW), stats.sem(HIGH)])
    assert other["saving"] == approx(np.mean(LOW - HIGH))
    # The savings have a long upper tail, so the lower end is Student's and the upper one is Hall's.
    savings, skew = LOW - HIGH, stats.skew(LOW - HIGH) / 20
    t = optimize.brentq(
        lambda t: t + skew * t**2 / 3 + skew**2 * t**3 / 27 + skew / 6 - stats.t.ppf(0.05, 399),
        -9,
        9,
    )
    student = stats.ttest_rel(LOW, HIGH).confidence_interval(0.9)
    assert ends(other) == approx((student.low, savings.mean() - t * stats.sem(savings)))
    assert "90% confidence" in repr(table)


@pytest.mark.parametrize("count", [30, 100])
def test_the_interval_holds_on_skewed_values_where_student_s_does_not(count):
    draws, truth = np.random.default_rng(0).lognormal(size=(2000, count)), np.exp(0.5)
    low, high = np.transpose([mean_interval(values, 0.1) for values in draws])
    assert 0.88 < np.mean((low < truth) & (truth < high)) < 0.95
    assert np.mean(stats.ttest_1samp(draws, truth, axis=1).pvalue > 0.1) < 0.88


@settings(max_examples=10)
@given(st.floats(15, 24), st.floats(26, 45), st.sampled_from([1e-6, 1, 1e9]), st.floats(0, 0.5))
def test_the_order_the_units_and_the_sense_change_nothing_else(first, second, unit, level):
    def compared(orders, objective, **options):
        problems = {k: plan(order, objective, **options) for k, order in enumerate(orders)}
        row = dro.compare_decisions(problems, NEW)[1]
        return np.array([row["saving_low"], row["saving"], row["saving_high"]])

    forward = compared([first, second], lambda cost: dro.max_cvar(cost, level))
    backward = compared(
        [second, first], lambda cost: unit * (7 - dro.max_cvar(cost, level)), sense=cp.Maximize
    )
    assert forward[0] < forward[1] < forward[2]
    assert -backward[::-1] / unit == approx(forward, rel=1e-6, abs=1e-6)


def test_a_profit():
    table = dro.compare_decisions(plans(lambda c: dro.min_expectation(-c), sense=cp.Maximize), NEW)
    assert table["objective"] == approx([-LOW.mean(), -HIGH.mean()])
    assert ends(table[1]) == approx(mean_interval(LOW - HIGH, 0.1))


def test_a_sum_of_a_mean_and_a_cvar():
    both = plans(lambda cost: 3 + dro.max_expectation(cost) + dro.max_cvar(cost, 0.9) / 2)
    table = dro.compare_decisions(both, NEW, alpha=0.05)
    assert table["objective"] == approx([3 + c.mean() + cvar(c) / 2 for c in (LOW, HIGH)])
    low, high = (costs + excess_form(costs) / 2 for costs in (LOW, HIGH))
    assert table["standard_error"] == approx([stats.sem(low), stats.sem(high)])
    assert ends(table[1]) == approx(mean_interval(low - high, 0.05))


def test_a_curved_objective_by_the_delta_method():
    rows = np.random.default_rng(1).gamma(4, 5, 20_000)
    low, high = (newsvendor_cost(order, rows) for order in ORDERS.values())
    table = dro.compare_decisions(plans(lambda cost: cp.exp(dro.max_expectation(cost) / 50)), rows)
    before, after = np.exp(low.mean() / 50), np.exp(high.mean() / 50)
    assert table[1]["saving"] == approx(before - after)
    assert table[0]["standard_error"] == approx(before * stats.sem(low) / 50)
    half = 1.645 * stats.sem(before * low - after * high) / 50
    assert np.ptp(ends(table[1])) == approx(2 * half, rel=0.05)


def test_an_interval_reaches_across_a_kink():
    floor = LOW.mean() + stats.sem(LOW)  # on the rows both decisions sit at it, and save nothing
    near = {"low": plan(25.0, lambda cost: cp.maximum(dro.max_expectation(cost), floor))}
    near["high"] = plan(35.0, lambda cost: floor + 1e-3 * dro.max_expectation(cost))
    row = dro.compare_decisions(near, NEW)[1]
    assert row["saving"] < 0 and row["saving_high"] > 0.5 * stats.sem(LOW)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pl.LazyFrame])
def test_groups_count_alike_and_other_columns_are_ignored(frame):
    shop = np.sort(np.random.default_rng(2).integers(0, 60, 400))
    rows = frame({"note": [None, "a"] * 200, "shop": shop, "demand": NEW})
    named = pd.Series([10.0, 30.0], name="demand")
    row = dro.compare_decisions(plans(samples=named), rows, groups="shop")[1]
    savings = pd.Series(LOW - HIGH).groupby(shop).mean().to_numpy()
    assert (row["saving"], *ends(row)) == approx((savings.mean(), *mean_interval(savings, 0.1)))
    row = dro.compare_decisions(plans(lambda c: dro.max_cvar(c, 0.9), named), rows, groups=shop)[1]
    weights = 1 / (np.bincount(shop)[shop] * len(savings))
    assert row["saving"] == approx(risk_of(LOW, weights, 0.9) - risk_of(HIGH, weights, 0.9))
    assert row["saving_low"] < row["saving"] < row["saving_high"]


def test_several_random_variables_stay_paired():
    def two(x):
        a, b = (outcome(pd.Series([1.0, 2], name=name)) for name in "ab")
        problem = cp.Problem(cp.Minimize(dro.max_expectation(x * a) + dro.max_expectation(-x * b)))
        return problem, {a: rows["a"], b: rows["b"]}

    rows = pd.DataFrame({"b": NEW + np.random.default_rng(1).normal(size=400), "a": NEW})
    (one, given), (other, more) = two(cp.Variable(value=2.0)), two(cp.Variable(value=1.0))
    for new in (rows, given | more):
        row = dro.compare_decisions({"one": one, "other": other}, new)[1]
        assert ends(row) == approx(mean_interval((rows["a"] - rows["b"]).to_numpy(), 0.1))
    with pytest.raises(dro.DataError, match="as many"):
        dro.compare_decisions({"one": one}, {r: NEW[k:] for k, r in enumerate(given)})


def test_a_recourse_that_may_be_infeasible():
    def two_stage(stock, most):
        x, extra = cp.Variable(value=stock), dro.Recourse(nonneg=True)
        rows = [extra >= outcome([10.0, 20.0]) - x, extra <= most]
        return cp.Problem(cp.Minimize(x + dro.max_expectation(4 * extra, subject_to=rows)))

    new = NEW[:40]
    entries = {"a": two_stage(15, 99), "b": two_stage(25, 99), "capped": two_stage(15, 5)}
    table = dro.compare_decisions(entries, new)
    a, b = (stock + 4 * np.maximum(new - stock, 0) for stock in (15, 25))
    assert table["objective"] == approx([a.mean(), b.mean(), np.inf])
    assert ends(table[1]) == approx(mean_interval(a - b, 0.1), rel=1e-5)
    assert (table[2]["saving"], *ends(table[2])) == (-np.inf, None, None)
    assert "'capped': the objective is infinite" in repr(table)


def test_a_saving_that_comes_from_a_broken_constraint():
    def reserve(size):
        x = cp.Variable(value=size)
        return cp.Problem(cp.Minimize(x), [dro.max_cvar(outcome([1.0, 2]) - x, 0.9) <= 0])

    table = dro.compare_decisions({"safe": reserve(60.0), "thin": reserve(30.0)}, NEW)
    assert table["violation"] == approx([0, cvar(NEW) - 30])
    assert [row["feasible"] for row in table] == [True, False]
    assert ends(table[1]) == (30, 30) and "fails on these rows for 'thin'" in repr(table)


def test_results_and_regrets_keep_their_decisions():
    def model(rows, radius=0.2):
        return newsvendor(dro.DivergenceAmbiguity(rows, radius=radius))[0]

    problem, fitted = model([5.0, 12, 21, 33]), [5.0, 12, 21, 38]
    order = problem.var_dict["order"]
    result, regret = dro.solve(problem), dro.minimize_regret(problem)
    orders = [20.0, result.decision["order"], float(order.value)]
    with pytest.raises(dro.ModelError, match="'solved' shares the variable order with 'regret'"):
        dro.compare_decisions({"solved": problem, "regret": regret}, NEW)
    order.value = 20.0
    tuning = dro.tune(model, fitted, {"radius": [0.1]})
    orders.append(tuning.problem.var_dict["order"].value)
    table = dro.compare_decisions(dict(enumerate([problem, result, regret, tuning])), NEW)
    assert table["objective"] == approx([newsvendor_cost(each, NEW).mean() for each in orders])
    assert order.value == 20


def test_a_solve_that_overwrote_another_is_noticed():
    x = cp.Variable(name="x")
    a, b = (cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(x - outcome([v]))))) for v in (9, 21))
    kept = {"a": dro.solve(a), "b": dro.solve(b)}
    with pytest.raises(dro.ModelError, match="'a' shares the variable x with 'b'"):
        dro.compare_decisions({"a": a, "b": b}, NEW)
    expected = [np.abs(NEW - value).mean() for value in (9, 21)]
    assert dro.compare_decisions(kept, NEW)["objective"] == approx(expected, rel=1e-5)
    twice = dro.compare_decisions({"before": b, "after": b}, NEW)
    assert ends(twice[1]) == (0, 0) and "only its last solve" in repr(twice)


@pytest.mark.parametrize(
    "objective, rows, groups, reason",
    [
        (dro.max_over_support, NEW, None, "does not bound"),
        (dro.max_expectation, NEW[:9], None, "at least 10 rows"),
        (dro.max_expectation, NEW, np.arange(400) % 9, "at least 10 groups"),
        (lambda cost: dro.max_cvar(cost, 0.99), NEW, None, "at least 500 rows"),
        (lambda cost: dro.max_cvar(cost, 0.9), NEW, np.arange(400) % 49, "at least 50 groups"),
        (dro.max_expectation, NEW[NEW < 25], None, "the same on all"),
    ],
)
def test_no_interval_where_the_rows_give_none(objective, rows, groups, reason):
    table = dro.compare_decisions(plans(objective), rows, groups=groups)
    assert np.isfinite(table[1]["saving"]) and ends(table[1]) == (None, None)
    assert reason in repr(table) and "confidence" not in repr(table)


SLOW = np.repeat(NEW[:50], 8) + np.random.default_rng(3).random(400)


@pytest.mark.parametrize(
    "samples, rows, reason, groups",
    [
        (NEW[:50], NEW, "fitted on", None),
        ([1.0], np.random.default_rng(4).permutation(np.r_[NEW, NEW]), "duplicate", "itself"),
        ([1.0], SLOW, "serial correlation", np.arange(400) // 8),
    ],
)
def test_flawed_rows_warn_and_their_remedies_work(samples, rows, reason, groups):
    with pytest.warns(dro.CvxdroWarning, match=reason):
        table = dro.compare_decisions(plans(samples=samples), rows)
    assert ends(table[1]) == (None, None) and table[0]["standard_error"] is None
    groups = rows if isinstance(groups, str) else groups
    rows = rows[50:] if groups is None else rows
    assert None not in ends(dro.compare_decisions(plans(samples=samples), rows, groups=groups)[1])


def pair(*names):
    columns = outcome(pd.DataFrame([[1.0, 2]], columns=list(names)))
    return cp.Problem(cp.Minimize(dro.max_expectation(columns[0])))


def infeasible():
    problem, order, _ = newsvendor(dro.EmpiricalAmbiguity([1.0]))
    return dro.solve(cp.Problem(problem.objective, [order <= -1]))


@pytest.mark.parametrize(
    "problems, rows, message",
    [
        (lambda: [plan(1.0)], NEW, "must be a dict"),
        (dict, NEW, "must be a dict"),
        (lambda: {"a": 30}, NEW, "'a' cannot be compared. It is 30"),
        (lambda: {"a": plan(1.0), "b": plan(None)}, NEW, "'b' .* has not been solved"),
        (lambda: {"a": infeasible()}, NEW, "infeasible"),
        (lambda: {"a": cp.Problem(cp.Minimize(0))}, NEW, "no random variable"),
        (
            lambda: (
                plans() | {"p": plan(1.0, lambda c: -dro.max_expectation(c), sense=cp.Maximize)}
            ),
            NEW,
            "'p' is maximised",
        ),
        (plans, [], "empty"),
        (plans, [1.0, np.nan], "NaN"),
        (plans, {"demand": NEW}, "dict of columns"),
        (lambda: {"a": pair("x", "y")}, pd.DataFrame({"x": NEW, "z": NEW}), "no column 'y'"),
        (lambda: {"a": pair("x", "y"), "b": pair("y", "x")}, np.ones((20, 2)), "data frame"),
    ],
)
def test_refusals(problems, rows, message):
    with pytest.raises((dro.DataError, dro.ModelError), match=message):
        dro.compare_decisions(problems(), rows)


@pytest.mark.parametrize("option", [{"alpha": 1}, {"groups": [1, 2]}, {"groups": "shop"}])
def test_bad_options(option):
    with pytest.raises(dro.DataError, match=next(iter(option))):
        dro.compare_decisions(plans(), NEW, **option)


def test_a_result_prices_a_shared_recourse_as_its_problem_does():
    rng, x = np.random.default_rng(0), cp.Variable(nonneg=True)
    demand = dro.RandomVariable(dro.EmpiricalAmbiguity(rng.gamma(9, 3, 40)))
    cheap, dear = dro.Recourse(nonneg=True), dro.Recourse(nonneg=True)
    cost = x + dro.max_expectation(2 * cheap + 4 * dear, subject_to=[cheap + dear >= demand - x])
    problem = cp.Problem(cp.Minimize(cost), [dro.max_expectation(cp.square(cheap)) <= 4])
    entries = {"result": dro.solve(problem), "problem": problem}
    with pytest.warns(dro.CvxdroWarning, match="share a Recourse"):
        first, second = dro.compare_decisions(entries, rng.gamma(9, 3, 60))
    assert first["objective"] == approx(second["objective"])
    assert first["violation"] == approx(second["violation"])


def test_weighted_rows_give_a_ratio_estimate_and_its_error():
    weights = np.where(NEW > 20, 1.0, 4.0)
    rows = pd.DataFrame({"demand": NEW, "count": weights})
    plans = {k: plan(x, samples=pd.Series([10.0, 30.0], name="demand")) for k, x in ORDERS.items()}
    low, high = dro.compare_decisions(plans, rows, weights="count")
    assert low["objective"] == approx(mean := np.average(LOW, weights=weights))
    error = np.linalg.norm(weights * (LOW - mean)) / weights.sum()
    assert low["standard_error"] == approx(error, rel=0.01)
    assert high["saving_low"] < np.average(LOW - HIGH, weights=weights) < high["saving_high"]
    with pytest.raises(dro.DataError, match="positive"):
        dro.compare_decisions(plans, rows, weights=weights - 1)


def test_a_set_s_weights_are_not_dropped_in_silence():
    demand = dro.RandomVariable(dro.EmpiricalAmbiguity([10, 30], weights=[1, 3]))
    mine = cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(demand - cp.Variable(value=20)))))
    assert "pass weights=" in repr(dro.compare_decisions({"mine": mine}, NEW))


def test_a_sweep_of_a_price_is_told_from_a_sweep_of_a_radius():
    past, new = np.random.default_rng(0).gamma(4, 5, (2, 60))
    price, radius = (cp.Parameter(nonneg=True, value=2.0, name=name) for name in ("price", "r"))
    demand, x = dro.RandomVariable(dro.WassersteinAmbiguity(past, radius=radius)), cp.Variable()
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.pos(demand - x)) + price * x / 10))
    results = {"first": dro.solve(problem)}
    radius.value = 3.0
    results["wider"] = dro.solve(problem)
    assert "parameter" not in str(dro.compare_decisions(results, new))
    price.value = 5.0
    with pytest.warns(dro.CvxdroWarning, match="own value of the parameter price"):
        dro.compare_decisions(results | {"dearer": dro.solve(problem)}, new)
