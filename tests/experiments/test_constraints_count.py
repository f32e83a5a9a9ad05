"""Every study reports the constraints on new rows, and a decision that breaks them never wins."""

from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from pytest import approx

import cvxdro as dro
from tests.support import least_mean, outcome, risk_of

ROWS = np.random.default_rng(0).uniform(0, 10, 40)
HALVES = [(np.arange(20), np.arange(20, 40))]


def cvar(values, level=0.75):
    return risk_of(values, np.full(len(values), 1 / len(values)), level)


def reserve(rows, margin=0.0):
    """The reserve is the rows' CVaR plus the margin."""
    demand, x = dro.RandomVariable(dro.WassersteinAmbiguity(rows, radius=margin / 4)), cp.Variable()
    return cp.Problem(cp.Maximize(-x), [dro.max_cvar(demand, 0.75) <= x])


def fixed(rows, order):
    x = cp.Variable()
    return least_mean(cp.square(x - outcome(rows)), x == order)


def test_tuning_pools_the_folds_and_takes_the_cheapest_that_is_reliable():
    margins, blocks = [0, 0.3, 2, 5], np.arange(40).reshape(2, 20)
    tuning = dro.tune(
        reserve, ROWS, {"margin": margins}, folds=[blocks, blocks[::-1]], reliability=0.95
    )
    excess = np.r_[ROWS[20:] - cvar(ROWS[:20]), ROWS[:20] - cvar(ROWS[20:])]
    assert tuning.table["violation"] == approx(np.maximum(cvar(excess) - margins, 0), abs=1e-6)
    draws = np.sort(np.random.default_rng(1).choice(excess, (4000, 40)))[:, -10:].mean(axis=1)
    assert tuning.table["reliability"] == approx([np.mean(draws <= m) for m in margins], abs=0.06)
    assert tuning.best_params == {"margin": 2} and "runner-up" not in str(tuning)
    crosses = {line.get_label(): line for line in tuning.plot().lines}[
        "breaks a constraint too often"
    ]
    assert list(crosses.get_xdata()) == [0, 0.3]
    pyplot.close("all")


def test_if_none_is_reliable_the_least_violation_wins_whatever_the_score():
    run = partial(
        dro.tune, grid={"margin": [0, 1]}, folds=HALVES, score=lambda problem, rows: -problem.value
    )
    with pytest.warns(dro.CvxdroWarning, match="least violation"):
        assert run(reserve, np.sort(ROWS)).best_params == {"margin": 1}
    with pytest.warns(dro.CvxdroWarning, match="not checked"):
        unchecked = run(lambda rows, margin: reserve(2 * rows, margin), ROWS)
    assert np.isnan(unchecked.table["violation"]).all()


def test_standard_errors_are_by_group_and_close_scores_are_called_close():
    rows, shops = ROWS.repeat(5), np.arange(40).repeat(5)
    grid = [{"order": [ROWS.mean() - 0.1, ROWS.mean() + 0.2]}, {"order": [9]}]
    tuning = dro.tune(fixed, rows, grid, folds=2, groups=shops)
    errors = [np.std((order - ROWS) ** 2) / np.sqrt(40) for order in tuning.table["order"]]
    assert tuning.table["standard_error"] == approx(errors, rel=0.1)
    assert "cannot be told from the runner-up" in str(tuning)
    # The costs vary far more than they differ, but they differ the same way on most rows.
    assert "runner-up" not in str(dro.tune(fixed, ROWS, {"order": [20, 20.1]}))


def test_held_out_rows_are_weighed_by_the_column_that_weighs_the_set():
    table = pd.DataFrame({"sold": ROWS, "count": np.arange(40) % 7})

    def model(rows, limit):
        sold = dro.RandomVariable(dro.EmpiricalAmbiguity(rows["sold"], weights=rows["count"]))
        return cp.Problem(
            cp.Minimize(dro.max_cvar(sold, 0.5)), [dro.max_expectation(sold) <= limit]
        )

    (row,) = dro.tune(model, table, {"limit": [9]}, folds=HALVES).table
    chances = table["count"][20:].to_numpy() / table["count"][20:].sum()
    assert row["score"] == approx(risk_of(ROWS[20:], chances, 0.5))


def test_a_model_whose_terms_change_with_its_rows_and_rows_that_only_the_user_can_read():
    def model(rows, k):
        return cp.Problem(cp.Minimize(sum(dro.max_expectation(outcome(rows)) for _ in rows)))

    (row,) = dro.tune(model, np.ones(5), {"k": [1]}, folds=2).table
    assert (row["score"], row["standard_error"]) == approx((2.5, 0.5))
    models, score = {"m": lambda rows: reserve(rows["sold"])}, lambda problem, rows: len(rows)
    with pytest.warns(dro.CvxdroWarning, match="not checked"):
        (row,) = dro.run_trials(models, lambda rng, n: {"sold": ROWS}, [40], 1, score=score).table
    assert (row["test_cost"], row["feasible"], row["held"]) == (1, None, None)


def test_a_parameter_keeps_its_name_and_an_infeasible_refit_does_not_win():
    def model(rows, violation=0, reliability=0):
        problem = fixed(rows, 5 + reliability)
        return cp.Problem(
            problem.objective, [*problem.constraints, cp.Constant(len(rows) * violation) <= 35]
        )

    table = dro.tune(model, ROWS, [{"violation": [1]}, {"reliability": [9]}]).table
    assert [(row["violation"], row["violation_"]) for row in table] == [(1, 0), (None, 0)]
    assert list(table["status"]) == ["infeasible", "optimal"] and "On all" in table[0]["error"]


def test_trials_over_a_grid_share_their_samples_and_report_the_constraints():
    def sampler(rng, n):
        return ROWS if n == 40 else rng.uniform(0, 10, n)

    trials = dro.run_trials(
        {"m": reserve}, sampler, [4, 8], 2, grid={"margin": [0, 9]}, test_size=40
    )
    table, reserves = trials.table, -trials.table["certificate"]
    assert reserves[4:] == approx(reserves[:4] + 9)
    assert table["violation"] == approx(np.maximum(cvar(ROWS) - reserves, 0), abs=1e-6)
    assert list(table["held"]) == list(table["feasible"]) == list(reserves >= cvar(ROWS))
    shares = np.reshape(reserves >= cvar(ROWS), (2, 2, 2)).mean(axis=2)
    assert shares.min() < 1 and trials.summary["feasible"] == approx(shares.ravel())
    lines = {line.get_label(): list(line.get_ydata()) for line in trials.plot(y="held").lines}
    assert lines == {"m, n=4": list(shares[:, 0]), "m, n=8": list(shares[:, 1])}
    with pytest.raises(dro.DataError, match="'margin'"):
        trials.plot(x="radius")
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore:The constraint SOC")
def test_subject_to_a_domain_and_a_second_stage_all_count():
    def model(rows, kind):
        demand, x, more = outcome(rows), cp.Variable(), dro.Recourse(bounds=[0, 1])
        cost, held = {
            "subject_to": (x, [x >= demand]),
            "cone": (x, [cp.SOC(x, cp.hstack([demand, 0]))]),
            "domain": (x + 1e-4 * cp.inv_pos(x - demand), []),
            "second stage": (x + more / 2, [x + more >= demand]),
        }[kind]
        return dro.solve(cp.Problem(cp.Minimize(dro.max_expectation(cost, held))))

    grid = {"kind": ["subject_to", "cone", "domain", "second stage"]}
    with pytest.warns(dro.CvxdroWarning, match="different objectives"):
        trials = dro.run_trials(
            {"m": model}, lambda _, n: np.arange(n), [3], 1, grid=grid, test_size=6
        )
    assert trials.table["violation"] == approx([3, 3, 3, np.inf], abs=0.01)
    assert not trials.summary["held"].any()


@pytest.mark.filterwarnings("ignore:The decision breaks", "ignore:Solution may be inaccurate")
def test_a_broken_decision_fails_whoever_made_it():
    def model(rows, how):
        x = cp.Variable(bounds=[0, 20])
        problem = cp.Problem(cp.Minimize(x), [dro.max_cvar(outcome(rows) - x, 0.5) <= 0, x >= 1])
        result = dro.solve(
            problem, (lambda oracle: [2.0]) if how in ("result", "problem") else "saa"
        )
        if how == "by hand":
            x.value = 0.0
        return result if how == "result" else problem

    grid = {"how": ["result", "problem", "by hand", "well"]}
    tuning = dro.tune(
        model, ROWS, grid, score=lambda problem, rows: problem.value, reliability=0.01
    )
    assert tuning.best_params == {"how": "well"}
    assert all("breaks" in error for error in tuning.table["error"][:3])


@pytest.mark.parametrize(
    "change",
    [{"reliability": 0}, {"reliability": 1}, {"reliability": "high"}, {"grid": []}]
    + [{"grid": grid} for grid in ({}, {"k": []}, [{"k": [1]}, {}], {"status": [1]}, [0.1, 1])],
)
def test_bad_arguments_are_refused_before_any_work(change):
    def never(*args, k=0):
        pytest.fail("work was done")

    with pytest.raises(dro.DataError, match=next(iter(change))):
        dro.tune(never, ROWS, **{"grid": {"k": [1]}} | change)
    with pytest.raises(dro.DataError, match="grid"):
        dro.run_trials({"m": never}, never, [5], 1, grid=change.get("grid", {"other": [1]}))


def covered(rows, limit):
    demand, x, extra = (
        outcome(rows),
        cp.Variable(name="x"),
        cp.Variable(name="extra", bounds=[0, 2]),
    )
    limits = {
        "chance": dro.min_probability(demand <= x + extra) >= 0.9,
        "cvar": dro.max_cvar(demand - x - extra, 0.75) <= 0,
        "settled": dro.min_probability(demand <= x) >= 0.9,
    }
    return cp.Problem(cp.Minimize(extra + dro.max_expectation(x, [x >= demand])), [limits[limit]])


@pytest.mark.parametrize("limit, extra", [("settled", 0), ("cvar", 2), ("chance", 1.5)])
def test_a_partial_rule_that_misses_a_limit_comes_as_near_as_it_can(limit, extra):
    policy = dro.Policy(partial(covered, limit=limit), rule=lambda rows: {"x": 2.5})
    result = dro.backtest({"p": policy}, [1, 2, 4, 9, 3], start=4)
    assert result.decisions["p"]["extra"] == approx([extra], abs=1e-3) and not result.failures
    assert [row["met"] for row in result.constraints] == [limit != "settled", False]
    assert result.summary[0]["violation"] == approx(0.9 if limit == "settled" else 0.5)


def test_a_backtest_takes_each_entry_of_a_constraint_at_its_own_level():
    def model(rows):
        demand, x = outcome(rows), cp.Variable(2, name="x")
        terms = cp.hstack([dro.max_expectation(demand), dro.max_cvar(demand, 0.75)])
        return cp.Problem(cp.Minimize(cp.sum(x)), [terms <= x])

    result = dro.backtest({"p": model}, np.sort(ROWS), start=20, refit=10)
    misses = np.sort(ROWS)[20:, None] - result.decisions["p"]["x"]
    expected = max(misses[:, 0].mean(), cvar(misses[:, 1]))
    assert result.constraints[0]["excess"] == result.summary[0]["violation"] == approx(expected)


def test_only_a_feasible_saving_that_is_proved_was_not_luck():
    def text(order):
        rules = {"usual": 30.0, "new": order}
        policies = {k: lambda rows, x=x: model(rows, x) for k, x in rules.items()}
        return str(dro.backtest(policies, np.r_[0, 0, ROWS], start=2, refit=40, support=(0, 10)))

    def model(rows, order):
        x = cp.Variable(bounds=[order, order])
        return cp.Problem(cp.Minimize(x), [dro.max_expectation(outcome(rows)) <= x])

    assert "The saving of 'new' was not luck" in text(20.0)
    assert "not luck" not in text(40.0)
    assert "not luck" not in text(1.0) and "'new' broke a constraint" in text(1.0)


def test_a_ruined_bet_is_a_result_and_no_failure():
    def bet(rows):
        stake = cp.Variable(bounds=[0, 5], name="stake")
        return cp.Problem(cp.Maximize(dro.min_expectation(cp.log(1 + outcome(rows) * stake))))

    gains = np.r_[np.linspace(0.01, 0.2, 12), -0.5, 0.1]  # a stake of 5 is ruined by the loss
    row = dro.run_trials({"bet": bet}, lambda _, n: gains[:n], [12], 1, test_size=14).summary[0]
    assert (row["failed"], row["test_cost"], row["held"]) == (0, -np.inf, 0)
    result = dro.backtest(dro.Policy(bet), gains, start=12)
    assert not result.failures and not result.summary[0]["feasible"]
    assert np.isinf(result.summary[0]["mean"])


def test_a_score_for_scikit_learn_says_that_it_leaves_the_limits_out():
    def model(rows):
        x = cp.Variable(name="x")
        return cp.Problem(cp.Minimize(x), [dro.max_cvar(outcome(rows) - x, 0.5) <= 0])

    with pytest.warns(dro.CvxdroWarning, match="objective alone"):
        assert dro.Policy(model).fit(None, [1.0, 3]).score(None, [9.0]) == approx(-3)


COUNTS = np.random.default_rng(3).poisson(30, 45).astype(float)


def test_a_constraint_keeps_its_row_when_a_number_in_it_is_zero():
    def model(rows):
        x, bonus = cp.Variable(name="x"), 5.0 * (len(rows) % 2)
        return cp.Problem(cp.Minimize(x), [dro.max_cvar(outcome(rows) - (x + bonus), 0.5) <= 0])

    (row,) = dro.backtest(dro.Policy(model), COUNTS, start=35).constraints
    levels = [dro.max_cvar(outcome(COUNTS[:t]), 0.5).value for t in range(35, 45)]
    assert row["excess"] == approx(np.sort(COUNTS[35:] - levels)[5:].mean(), abs=1e-4)


def test_a_solver_s_noise_does_not_turn_a_tie_into_a_miss():
    for seed in range(12):
        demand, x = outcome(np.random.default_rng(seed).poisson(4, 41)), cp.Variable()
        cost = dro.max_expectation(cp.maximum(4 * (demand - x), x - demand))
        cp.Problem(cp.Minimize(cost), [dro.min_probability(demand <= x) >= 0.5]).solve()
        assert 0 <= x.value - np.round(x.value) < 1e-5


@pytest.mark.parametrize("limit", ["level", "subject_to"])
def test_open_variables_come_as_near_to_a_limit_as_they_can(limit):
    def model(rows):
        demand, x, more = outcome(rows), cp.Variable(name="x"), cp.Variable(bounds=[0, 8])
        if limit == "level":
            return cp.Problem(
                cp.Minimize(x + more), [dro.min_probability(demand <= x + more) >= 0.9]
            )
        return cp.Problem(cp.Minimize(dro.max_expectation(x + more, [demand <= x + more])))

    past = np.r_[20.0, 35, 50, 31, 28, 60]  # the rule's 27 and all 8 more just cover the 35
    result = dro.backtest({"rule": dro.Policy(model, rule=lambda rows: {"x": 27})}, past, start=4)
    assert not result.failures and result.costs["rule"] == approx([35, 35], abs=0.01)


def test_trials_warn_of_a_model_that_leaves_rows_out():
    def model(rows):
        miss = outcome(rows[rows > 0.5]) - cp.Variable()
        return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(miss))))

    with pytest.warns(dro.CvxdroWarning, match="about all rows"):
        dro.run_trials({"some": model}, lambda rng, n: rng.random(n), [40], 1, test_size=50)


def test_a_cvar_is_scored_over_all_folds_together():
    def model(rows, order):
        return cp.Problem(cp.Minimize(dro.max_cvar(cp.abs(outcome(rows) - order), 0.8)))

    table = dro.tune(model, COUNTS[:15], {"order": [25, 35]}, folds=15).table
    assert table["score"] == approx(
        [np.sort(np.abs(COUNTS[:15] - k))[-3:].mean() for k in (25, 35)]
    )


def test_a_rule_that_drops_periods_proves_no_saving():
    def model(rows):
        x = cp.Variable(name="x", bounds=[0, 100])
        return cp.Problem(cp.Minimize(x + 0 * dro.max_expectation(outcome(rows))))

    policies = {
        "safe": dro.Policy(model, rule=lambda rows: {"x": 90}),
        "rule": dro.Policy(model, rule=lambda rows: {"x": 10 if len(rows) % 5 else 900}),
    }
    with pytest.warns(dro.CvxdroWarning, match="failed"):
        result = dro.backtest(policies, COUNTS, start=5, support=(0, 100))
    assert result.summary[1]["feasible"] is None and "not luck" not in repr(result)


def test_a_recourse_that_terms_share_is_not_scored_in_silence():
    def model(rule):
        demand, q, y = outcome(COUNTS), cp.Variable(), dro.Recourse(nonneg=True, rule=rule)
        limit = dro.max_expectation(cp.pos(demand - q - y)) <= 0.5
        return dro.solve(cp.Problem(cp.Minimize(q + dro.max_expectation(3 * y)), [limit]))

    with pytest.warns(dro.CvxdroWarning, match="share a Recourse"):
        dro.evaluate(model(None), COUNTS)
    assert dro.evaluate(ruled := model("affine"), COUNTS).mean() == approx(ruled.value, rel=1e-5)


def test_one_series_does_not_make_up_for_another():
    def model(rows):
        x = cp.Variable(name="x")
        return cp.Problem(cp.Minimize(x), [dro.min_probability(outcome(rows["use"]) <= x) >= 0.5])

    use = np.r_[np.zeros(12), np.ones(12), np.tile([1, 9, 9, 9], 3)]
    rows = pd.DataFrame({"day": [*range(12)] * 3, "item": np.repeat([*"abc"], 12), "use": use})
    policy = dro.Policy(model, rule=lambda rows: {"x": 5})
    result = dro.backtest(policy, rows, time="day", by="item", start=4)
    assert result.summary[0]["violation"] == approx(0.25) and not result.summary[0]["feasible"]
    (row,) = result.constraints
    assert (row["worst_series"], row["series_broken"], row["share"]) == ("c", 1, 0.75)


def test_a_curved_constraint_is_not_pooled_over_decisions_in_silence():
    def model(rows):
        x = cp.Variable(name="x")
        return cp.Problem(cp.Minimize(x), [cp.pos(dro.max_cvar(outcome(rows), 0.5) - x) <= 0])

    with pytest.warns(dro.CvxdroWarning, match="not linear in its terms"):
        dro.backtest(dro.Policy(model, window=2), ROWS[:12], start=4)
    fixed = dro.backtest(dro.Policy(model, rule=lambda rows: {"x": 1}), ROWS[:12], start=4)
    assert fixed.summary[0]["violation"] == approx(cvar(ROWS[4:12], 0.5) - 1)


def test_a_row_with_no_second_stage_costs_its_policy_the_bound_alone():
    def model(rows):
        x, more = cp.Variable(name="x"), dro.Recourse(bounds=[0, 1])
        cost = x + dro.max_expectation(2 * more, [x + more >= outcome(rows)])
        return cp.Problem(cp.Minimize(cost))

    rules = {k: dro.Policy(model, rule=lambda rows, k=k: {"x": k}) for k in (9, 3)}
    safe, ruined = dro.backtest(rules, [1, 2, 3, 8], start=2, max_cost=20).summary
    assert safe["bound"] <= 20 and (ruined["bound"], ruined["feasible"]) == (None, False)


@pytest.mark.parametrize("inside", [True, False])
def test_a_backtest_s_cvar_is_that_of_the_whole_cost(inside):
    def model(rows):
        x = cp.Variable(name="x")
        short = 3 * cp.pos(outcome(rows) - x)
        risk = dro.max_cvar(x + short, 0.75) if inside else x + dro.max_cvar(short, 0.75)
        return cp.Problem(cp.Minimize(risk))

    policy = dro.Policy(model, rule=lambda rows: {"x": rows[-1]})
    orders, came = ROWS[3:11], ROWS[4:12]
    found = dro.backtest(policy, ROWS[:12], start=4).summary[0]["objective"]
    assert found == approx(cvar(orders + 3 * np.maximum(came - orders, 0)))


def test_a_maximum_of_terms_has_no_cost_on_one_row():
    miss = outcome() - cp.Variable(value=1.0)
    larger = cp.maximum(dro.max_expectation(miss), dro.max_expectation(-miss))
    for scored in larger, cp.Problem(cp.Minimize(larger)):
        with pytest.raises(dro.ModelError, match="compare_decisions"):
            dro.evaluate(scored, ROWS)


def test_a_shortage_in_the_last_bits_does_not_scale_a_whole_second_stage():
    x, crates, left = (
        cp.Variable(value=33 + 4e-15),
        dro.Recourse(integer=True),
        dro.Recourse(nonneg=True),
    )
    balance = [x + 6 * crates - left == outcome(), crates >= 0]
    demands = np.arange(29.0, 36)
    bought = np.ceil(np.maximum(demands - 33, 0) / 6)
    costs = dro.evaluate(dro.max_expectation(10 * crates + 0.1 * left, balance), demands)
    assert costs == approx(10 * bought + 0.1 * (33 + 6 * bought - demands), abs=1e-6)


def seller(rows, floor=0):
    demand, x = dro.RandomVariable(dro.WassersteinAmbiguity(rows, radius=2)), cp.Variable()
    return cp.Problem(cp.Maximize(dro.min_expectation(5 * cp.minimum(demand, x) - x)), [x >= floor])


def profit(problem, rows):
    return dro.evaluate(problem, rows).mean()


@pytest.mark.parametrize(
    "score", [None, profit, lambda *given: -profit(*given), lambda *given: 0.1]
)
def test_held_is_about_the_objective_whatever_the_score(score):
    trials = dro.run_trials(
        {"m": seller}, lambda rng, n: rng.uniform(0, 10, n), [40], 3, score=score
    )
    assert trials.summary[0]["held"] == 1


def test_a_profit_as_a_score_is_not_minimised_in_silence():
    with pytest.warns(dro.CvxdroWarning, match="minus the profit"):
        dro.tune(seller, ROWS, {"floor": [0, 50]}, score=profit)
    tuning = dro.tune(seller, ROWS, {"floor": [0, 50]}, score=lambda *given: -profit(*given))
    assert tuning.best_params == {"floor": 0}


def test_a_high_reliability_needs_rows_in_the_tail():
    with pytest.warns(dro.CvxdroWarning, match="8 rows or groups were held out, and it takes 12"):
        dro.tune(reserve, ROWS, {"margin": [9]}, reliability=0.9, holdout=0.2)
    assert dro.tune(reserve, ROWS, {"margin": [9]}, reliability=0.9, folds=5).best_params


def test_a_blend_has_one_value_wherever_its_purchase_cost_is_written():
    prices = pd.DataFrame({"price": np.linspace(1, 2, 40)})

    def model(rows, today, inside):
        x = cp.Variable(name="x")
        short, bought = 4 * cp.pos(outcome(rows) - x), today["price"] * x
        cost, rest = (short + bought, 0) if inside else (short, bought)
        blend = 0.3 * dro.max_expectation(cost) + 0.7 * dro.max_cvar(cost, 0.75)
        return cp.Problem(cp.Minimize(blend + rest))

    policies = {
        inside: dro.Policy(partial(model, inside=inside), rule=lambda rows: {"x": 6})
        for inside in (True, False)
    }
    result = dro.backtest(policies, ROWS, features=prices, start=20)
    costs = 4 * np.maximum(ROWS[20:] - 6, 0) + 6 * prices["price"].to_numpy()[20:]
    assert result.summary["objective"] == approx([0.3 * costs.mean() + 0.7 * cvar(costs)] * 2)


@pytest.mark.parametrize("rule", [None, "affine"])
@pytest.mark.parametrize("dollars", [1, 1e6, 1e7])
def test_a_column_in_large_units_hides_no_shortage_of_another(rule, dollars):
    past, new = np.split(np.random.default_rng(0).gamma(4, 1, (130, 2)) * [dollars, 1], [15])
    need, held, used = outcome(past), cp.Variable(2), dro.Recourse(2, rule=rule)
    prices = np.array([1 / dollars, 1])
    later = dro.max_expectation(prices @ used, [used >= need, used <= held])
    problem = cp.Problem(cp.Minimize(prices @ held + later), [held[0] >= 30 * dollars])
    problem.solve()
    short = new[:, 1] > past[:, 1].max()
    assert short.any() and list(np.isinf(dro.evaluate(problem, new))) == list(short)
