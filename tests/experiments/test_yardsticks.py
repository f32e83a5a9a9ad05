"""Scores compare only under one objective."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import cvxdro as dro
from tests.support import least_mean, outcome

DEMAND = np.random.default_rng(9).gamma(4, 10, 120)
PAST, NEW = np.split(DEMAND, 2)
HALVES = [np.split(np.arange(120), 2)]


def newsvendor(rows, level=0.0, penalty=0.0, radius=0.0):
    demand = dro.RandomVariable(dro.WassersteinAmbiguity(rows, radius=radius))
    order = cp.Variable(name="order")
    cost = 3 * order - 5 * cp.minimum(demand, order)
    risk = dro.max_cvar(cost, level) if level else dro.max_expectation(cost)
    return cp.Problem(cp.Minimize(risk + penalty * cp.abs(order)))


def by_tune(change):
    dro.tune(newsvendor, DEMAND, [{"radius": [0]}, {k: [v] for k, v in change.items()}])


def by_trials(change):
    models = {"plain": newsvendor, "other": partial(newsvendor, **change)}
    dro.run_trials(models, lambda rng, n: rng.gamma(4, 10, n), [20], 1, test_size=100)


def by_backtest(change):
    policies = {"plain": newsvendor, "other": partial(newsvendor, **change)}
    dro.backtest(policies, DEMAND, start=60, refit=60)


def by_comparison(change):
    problems = {"plain": newsvendor(PAST), "other": newsvendor(PAST, **change)}
    dro.compare_decisions({label: dro.solve(each) for label, each in problems.items()}, NEW)


@pytest.mark.parametrize("study", [by_tune, by_trials, by_backtest, by_comparison])
def test_every_study_says_when_objectives_differ(study):
    study({"radius": 2.0})  # a warning would be an error
    with pytest.warns(dro.CvxdroWarning, match="a mean and the other a CVaR at 0.8"):
        study({"level": 0.8})
    with pytest.warns(dro.CvxdroWarning, match="penalty's weight"):
        study({"penalty": 0.5})


@pytest.mark.parametrize(
    "losses",
    [
        [partial(cp.huber, M=0.05), partial(cp.huber, M=3)],
        [lambda miss: cp.abs(miss) ** 1.5, lambda miss: cp.abs(miss) ** 3],
        [cp.abs, cp.square],
        [cp.square, lambda miss: cp.square(miss) + cp.norm1(miss.variables()[0])],
    ],
)
def test_another_atom_is_another_objective(losses):
    def model(rows, loss):
        return least_mean(loss(outcome(rows) - cp.Variable()))

    with pytest.warns(dro.CvxdroWarning, match="only one has"):
        dro.tune(model, DEMAND / 40, {"loss": losses})


def test_other_features_under_one_loss_are_one_objective():
    def model(rows, count):
        row = outcome(rows)
        return least_mean(cp.huber(row[3] - row[:count] @ cp.Variable(count)))

    rows = np.random.default_rng(0).normal(size=(60, 4))
    rows[:, 3] = rows[:, 0] + rows[:, 1]
    assert dro.tune(model, rows, {"count": [1, 2]}).best_params == {"count": 2}


def test_the_remedies_give_one_objective():
    def mean_cost(order):
        return np.mean(3 * order - 5 * np.minimum(NEW, order))

    def cautious(rows):
        return dro.solve(newsvendor(rows, level=0.8)).decision

    orders = dro.solve(newsvendor(PAST)).decision["order"], cautious(PAST)["order"]
    policies = {
        "plain": newsvendor,
        "cautious": dro.Policy(newsvendor, rule=lambda _: cautious(PAST)),
    }
    result = dro.backtest(policies, DEMAND, start=60, refit=60)
    assert result.summary[1]["saving"] == approx(mean_cost(orders[0]) - mean_cost(orders[1]))

    def score(problem, rows):
        return mean_cost(problem.var_dict["order"].value)

    tuning = dro.tune(newsvendor, DEMAND, {"level": [0, 0.8]}, folds=HALVES, score=score)
    assert tuning.table["score"] == approx([*map(mean_cost, orders)])


def test_a_rule_that_is_fitted_on_other_rows_has_the_same_objective():
    def solved(rows):
        demand = dro.RandomVariable(dro.WassersteinAmbiguity(rows, radius=1, support=(0, 200)))
        order, extra = cp.Variable(nonneg=True), dro.Recourse(rule="affine", nonneg=True)
        later = dro.max_expectation(1.5 * extra, subject_to=[order + extra >= demand])
        return dro.solve(cp.Problem(cp.Minimize(order + later)))

    table = dro.compare_decisions({"few": solved(PAST[:15]), "all": solved(PAST)}, NEW)
    assert "different objectives" not in str(table)


def test_the_score_breaks_a_tie_in_the_least_violation():
    def reserve(rows, slack):
        stock = cp.Variable()
        return cp.Problem(cp.Minimize(stock), [dro.max_cvar(outcome(rows) - stock, 0.8) <= slack])

    with pytest.warns(dro.CvxdroWarning, match="least violation"):
        tuning = dro.tune(reserve, np.r_[PAST, PAST + 10], {"slack": range(0, 12, 2)}, folds=HALVES)
    assert tuning.table["violation"] == approx([10] * 6) and tuning.best_params == {"slack": 10}


def test_an_empty_list_in_a_grid_is_named():
    with pytest.raises(dro.DataError, match="empty list for 'radius'"):
        dro.tune(newsvendor, DEMAND, {"level": [0], "radius": []})
