"""Every route that scores a decision on rows gives the same number, and leaves it as it was."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import cvxdro as dro
from cvxdro.expressions import trees
from cvxdro.modeling.terms import WorstCase

PAST, LATER = np.array([2.0, 4, 5, 7, 9]), np.array([1.0, 3, 8, 8.5, 10, 6])


def plain(rows, unused=None):
    demand, order = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)), cp.Variable(name="order")
    return cp.Problem(cp.Minimize(order + 3 * dro.max_expectation(cp.pos(demand - order))))


def shared_recourse(rows, unused=None):
    demand, order = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)), cp.Variable(name="order")
    more = dro.Recourse(nonneg=True)
    covered = dro.max_expectation(more, [order + more >= demand])
    return cp.Problem(cp.Minimize(order + covered + dro.max_expectation(2 * more)))


@pytest.mark.parametrize("model", [plain, shared_recourse])
def test_all_routes_agree(model):
    expected = 7 + 3 * np.maximum(LATER - 7, 0).mean()  # the order is the 2/3 quantile
    rows, split = np.r_[PAST, LATER], [(np.arange(5), np.arange(5, 11))]
    problem = model(PAST)
    assert dro.compare(problem, ["saa"]).table[0]["value"] == approx(8.2, abs=1e-4)
    before = problem.var_dict["order"].value.copy()
    terms = trees.find(WorstCase, problem.objective)
    trials = dro.run_trials(
        {"m": model}, lambda rng, n: PAST if n == 5 else LATER, [5], 1, test_size=6
    )
    found = [
        dro.certify(problem, LATER, max_cost=[20] * len(terms)).estimate,
        dro.tune(model, rows, {"unused": [0]}, folds=split).table[0]["score"],
        trials.table[0]["test_cost"],
        -dro.Policy(model).fit(None, PAST).score(None, LATER),
        dro.backtest(model, rows, start=5, refit=6, support=(0, 12)).summary[0]["objective"],
    ]
    assert found == approx([expected] * 5, abs=1e-4)
    assert problem.var_dict["order"].value == before


@pytest.mark.parametrize(("shift", "constant"), [(0, 0), (1e6, 0), (0, 1e6)])
@pytest.mark.parametrize("whole", [False, True])
def test_a_catalogue_is_the_same_far_from_zero_and_in_any_order(shift, constant, whole):
    rows = np.random.default_rng(0).integers(0, 9, (10, 7))
    best = sum(np.abs(own - np.median(own)).mean() for own in rows)
    for items in rows, rows[::-1]:
        outcomes = (dro.RandomVariable(dro.EmpiricalAmbiguity(own + shift)) for own in items)
        terms = [dro.max_expectation(cp.abs(xi - cp.Variable(integer=whole))) for xi in outcomes]
        problem = cp.Problem(cp.Minimize(sum(terms) + constant))
        assert problem.solve() - constant == approx(best, abs=0.01)
        assert problem.status == cp.OPTIMAL


def test_a_model_with_no_random_variable_cannot_be_scored():
    def sure(rows):
        return cp.Problem(cp.Minimize(cp.abs(cp.Variable() - np.mean(rows))))

    with pytest.raises(dro.ModelError, match="no random variable"):
        dro.Policy(sure).fit(None, PAST).score(None, LATER)


def test_an_asymptotic_certificate_from_few_rows_warns():
    demand = dro.RandomVariable(dro.DivergenceAmbiguity(PAST))
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(demand - cp.Variable()))))
    problem.solve()
    with pytest.warns(dro.CvxdroWarning, match="fit_and_certify"):
        dro.certify(problem)
