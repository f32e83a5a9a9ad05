"""Integers under conic sets, catalogues solved by item, and ratios."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import cvxdro as dro
from cvxdro.numerics.solving import conic

RETURNS = np.random.default_rng(6).normal([0.05, 0.08, 0.12, 0.06], [0.1, 0.1, 0.2, 0.1], (40, 4))


@pytest.mark.parametrize(
    "ambiguity",
    [
        dro.DivergenceAmbiguity(RETURNS),
        dro.WassersteinAmbiguity(RETURNS, radius=0.01, norm=2),
        dro.MomentAmbiguity(RETURNS),
    ],
    ids=repr,
)
def test_two_of_four_assets_against_every_pair(ambiguity):
    w, held = cp.Variable(4, nonneg=True), cp.Variable(4, boolean=True)
    risk = cp.Minimize(dro.max_cvar(-dro.RandomVariable(ambiguity) @ w, 0.8))
    whole = cp.sum(w) == 1
    best = min(cp.Problem(risk, [whole, w[[*k]] == 0]).solve() for k in combinations(range(4), 2))
    result = dro.solve(cp.Problem(risk, [whole, w <= held, cp.sum(held) <= 2]))
    assert result.value == approx(best, rel=1e-4) and result.gap <= 1e-4 * abs(best)
    assert whole.dual_value is None and set(held.value) == {0, 1}
    assert dro.solve(cp.Problem(risk, [whole, w <= held / 3, cp.sum(held) <= 2.9])).value == np.inf


@pytest.mark.parametrize(
    ("divergence", "count", "level"),
    [("kl", 400, 0.95), ("hellinger", 400, 0.0), ("reverse-kl", 60, 0.9), ("chi2", 60, 0.0)],
)
def test_tangents_find_the_best_pair_though_they_leave_days_out(divergence, count, level):
    rng = np.random.default_rng(0)
    rows, weights = rng.standard_t(4, (count, 6)), rng.random(count) * (rng.random(count) > 0.1)
    ball = dro.DivergenceAmbiguity(rows, divergence=divergence, radius=0.05, weights=weights)
    held = cp.Variable(6, boolean=True)
    risk = dro.max_cvar(dro.RandomVariable(ball) @ held, level)
    best = min(risk.value for held.value in map(sum, combinations(np.eye(6), 2)))
    result = dro.solve(cp.Problem(cp.Minimize(risk), [cp.sum(held) == 2]))
    assert (result.status, result.value) == (cp.OPTIMAL, approx(best, rel=1e-5))


@pytest.mark.parametrize(
    "loss", [cp.sum_squares, cp.norm, cp.log_sum_exp, lambda e: cp.pnorm(e, 3)]
)
def test_cuts_of_each_cone_against_a_list_of_choices(loss):
    x, target = cp.Variable(2, integer=True), np.array([1.4, -2.7])
    cost = loss(cp.hstack([x - target, 2 * cp.sum(target - x)]))
    best = min(cost.value for x.value in np.mgrid[-4:5, -4:5].reshape(2, -1).T)
    problem = cp.Problem(cp.Minimize(cost))
    conic.solve(problem)
    assert (problem.status, problem.value) == (cp.OPTIMAL, approx(best, rel=1e-5))


def test_a_time_limit_ends_the_search_with_a_warning():
    rows = np.random.default_rng(0).normal(0, 1, (200, 40))
    w, held = cp.Variable(40, nonneg=True), cp.Variable(40, boolean=True)
    risk = dro.max_cvar(dro.RandomVariable(dro.DivergenceAmbiguity(rows)) @ w, 0.9)
    problem = cp.Problem(cp.Minimize(risk), [cp.sum(w) == 1, w <= held, cp.sum(held) <= 8])
    with pytest.warns(dro.CvxdroWarning, match="limit"):
        result = dro.solve(problem, time_limit=1)
    assert result.status == cp.USER_LIMIT
    assert not result.decision or (result.gap > 0 and held.value.sum() <= 8.001)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_separable_problem_by_blocks_equals_its_whole_program(n_jobs):
    rng, order, terms = np.random.default_rng(0), cp.Variable(10), []
    for own in order:
        demand = dro.RandomVariable(
            dro.DivergenceAmbiguity(rng.uniform(0, 9, 500), radius=0.1, divergence="tv")
        )
        terms.append(dro.max_expectation(cp.maximum(3 * (demand - own), own - demand)))
    budget = cp.sum(order) <= 45.3
    problem = cp.Problem(cp.Minimize(cp.sum(terms) + cp.sum_squares(order) / 100), [budget])
    whole = dro.reformulate(problem).solve(cp.CLARABEL), budget.dual_value
    result = dro.solve(problem, n_jobs=n_jobs)
    assert len(result.history) > 1 and (result.value, budget.dual_value) == approx(whole, rel=1e-4)
    worst = terms[0].distribution
    assert worst.probabilities @ dro.evaluate(terms[0], worst.points) == approx(terms[0].value)
    assert cp.Problem(problem.objective, [budget, order >= 5]).solve() == np.inf
    assert cp.Problem(cp.Minimize(cp.sum(terms) - 2 * order[0])).solve() == -np.inf


def test_ratios_against_a_search_over_one_weight():
    w = cp.Variable(2, nonneg=True)
    gain = dro.RandomVariable(dro.DivergenceAmbiguity(RETURNS[:, 1:3])) @ w
    mean, risk = dro.min_expectation(gain), dro.max_cvar(-gain, 0.9)
    best = max((mean / risk).value for w.value in np.linspace([0, 1], [1, 0], 201))
    problem = cp.Problem(cp.Maximize(mean / risk), [cp.sum(w) == 1])
    assert best - 1e-6 <= problem.solve(qcp=True) == approx(best, rel=5e-3)
    assert (mean / risk).value == approx(problem.value)
    inverse = cp.Problem(cp.Minimize(risk / mean), [cp.sum(w) == 1])
    assert inverse.solve(qcp=True) == approx(1 / problem.value, rel=1e-4)
    with pytest.raises(cp.DCPError, match="qcp=True"):
        problem.solve()
    for top, bottom in (mean - 1, risk), (mean, risk - 1):
        with pytest.raises(dro.ModelError, match="not positive"):
            cp.Problem(cp.Maximize(top / bottom), [cp.sum(w) == 1]).solve(qcp=True)


def test_a_slack_tail_constraint_under_a_ball_needs_no_exact_model():
    w = cp.Variable(4, nonneg=True)
    gain = dro.RandomVariable(dro.DivergenceAmbiguity(RETURNS)) @ w
    objective, whole = cp.Maximize(dro.min_expectation(gain)), cp.sum(w) == 1
    slack = cp.Problem(objective, [whole, dro.max_cvar(-gain, 0.9) <= 10])
    assert slack.solve() == approx(cp.Problem(objective, [whole]).solve(), rel=1e-5)
