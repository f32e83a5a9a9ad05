"""Minimax regret, against closed forms and enumeration."""

import time
import warnings
from functools import cache
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

import cvxdro as dro
from cvxdro.decisions.regret import criteria, search
from cvxdro.decisions.regret.comparators import Comparators
from cvxdro.decisions.regret.outcomes import Outcomes

PAST = np.array([12.0, 31, 35, 44, 52, 60, 90])
LAW = stats.beta(3, 4, scale=250)


def shortfall(demand, order, penalty=4):
    return cp.maximum(penalty * (demand - order), order - demand)


def newsvendor(ambiguity, penalty=4):
    demand, order = dro.RandomVariable(ambiguity), cp.Variable(ambiguity.shape, nonneg=True)
    cost = cp.sum(shortfall(demand, order, penalty))
    return cp.Problem(cp.Minimize(dro.max_expectation(cost))), order


def anything_on(points):
    return dro.DivergenceAmbiguity(points, divergence="tv", radius=1.0)


def enumerated(ambiguity, order, rivals):
    def cost(x):
        gap = ambiguity.points - x
        return np.maximum(4 * gap, -gap).reshape(len(gap), -1).sum(axis=1)

    gains = (cost(order) - cost(np.array(rival)) for rival in rivals)
    return max(gain @ ambiguity.worst_case(gain) for gain in gains)


def test_knowing_only_the_ends():
    """Perakis and Roels (2008): order 4/5 of the way up, and regret 4/5 of the width."""
    problem, order = newsvendor(anything_on([10.0, 40, 110]))
    regret = dro.minimize_regret(problem)
    assert (order.value, regret.value, problem.value) == approx((90, 80, 80), rel=2e-3)
    assert "regret: best at 90" in regret.plot().get_legend().get_texts()[0].get_text()
    limited = dro.minimize_regret(cp.Problem(problem.objective, [order <= 60]))
    assert (order.value, limited.value) == approx((50, 40), rel=2e-3)


def test_a_profit_with_a_sure_cost_and_a_parameter():
    demand, order = dro.RandomVariable(anything_on([10.0, 110])), cp.Variable(nonneg=True)
    price = cp.Parameter(nonneg=True)
    profit = dro.min_expectation(price * cp.minimum(order, demand)) - order
    for price.value, expected in (5, (90, 80)), (2, (60, 50)):
        regret = dro.minimize_regret(cp.Problem(cp.Maximize(profit)))
        assert (order.value, regret.value) == approx(expected, rel=2e-3)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(1, 2), st.sampled_from([1e-4, 1.0, 1e6]))
def test_the_bound_matches_enumeration(seed, columns, unit):
    rng = np.random.default_rng(seed)
    ball = dro.DivergenceAmbiguity(unit * rng.gamma(4, 10, (8, columns)), radius=0.2)
    problem, order = newsvendor(ball)
    order.value = (unit * rng.uniform(20, 80, columns)).reshape(order.shape)
    regret = dro.max_regret(problem)
    true = enumerated(ball, order.value, product(*ball.points.reshape(8, -1).T))
    assert regret.lower <= true * (1 + 1e-6) and true * (1 - 1e-6) <= regret.value <= true * 1.002


def test_three_coupled_variables_close_the_gap_and_five_keep_a_true_bound():
    rows = np.random.default_rng(0).gamma(4, 10, (5, 5))
    ball = dro.DivergenceAmbiguity(rows[:, :3], radius=0.1)
    problem, order = newsvendor(ball)
    regret = dro.minimize_regret(problem, tol=0.01)
    assert regret.value == approx(enumerated(ball, order.value, product(*rows.T[:3])), rel=0.011)
    ball = dro.DivergenceAmbiguity(rows, radius=0.1)
    problem, order = newsvendor(ball)
    with pytest.warns(dro.CvxdroWarning, match="5 variables are coupled"):
        regret = dro.minimize_regret(problem, tol=0.01)
    true = enumerated(ball, order.value, product(*rows.T))
    assert regret.lower <= true * (1 + 1e-6) <= regret.value < np.inf


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1e-4, 1.0, 1e6]))
def test_three_items_under_a_budget_match_enumeration(seed, spend_all, unit):
    rng = np.random.default_rng(seed)
    balls = [dro.DivergenceAmbiguity(unit * rng.gamma(4, 10, 6), radius=0.3) for _ in range(3)]
    order, budget = cp.Variable(3, nonneg=True), unit * rng.uniform(80, 200)
    terms = [dro.max_expectation(shortfall(dro.RandomVariable(b), x)) for b, x in zip(balls, order)]
    limit = cp.sum(order) == budget if spend_all else cp.sum(order) <= budget
    order.value = budget * rng.dirichlet([5, 5, 5])
    regret = dro.max_regret(cp.Problem(cp.Minimize(sum(terms)), [limit]))

    # The best rival orders a sample or nothing of each item, but for one that takes what is left.
    rivals = []
    for kinks in map(np.array, product(*(np.r_[0, ball.points] for ball in balls))):
        rivals += [kinks] if kinks.sum() <= budget and not spend_all else []
        rivals += [y for y in kinks + (budget - kinks.sum()) * np.eye(3) if y.min() >= 0]
    saving = cache(lambda item, y: enumerated(balls[item], order.value[item], [y]))
    true = max(sum(map(saving, range(3), rival)) for rival in rivals)
    assert regret.lower <= true * (1 + 1e-6) and true * (1 - 1e-6) <= regret.value <= true * 1.002


def test_dismissing_modes_never_hides_a_rival():
    band = dro.ShapeRestrictedBand(LAW.rvs(40, random_state=0), support=(0, 250))
    unimodal = dro.UnimodalAmbiguity(band)
    problem, order = newsvendor(unimodal)
    order.value = np.array(150.0)
    regret = dro.max_regret(problem, tol=0.01)
    finer = dro.UnimodalAmbiguity(band, n_points=600)
    searched = enumerated(finer, 150.0, regret.rival[order] + np.arange(-60, 61, 10))
    assert searched <= regret.value <= 1.04 * searched


def test_a_rival_may_lie_where_the_cost_s_domain_ends():
    """The cost x − ξ log x depends on the mean alone, which is also the best x."""
    band = dro.CDFBandAmbiguity(LAW.rvs(30, random_state=0) / 25, support=(0, 10))
    count, rate = dro.RandomVariable(band), cp.Variable(nonneg=True)
    regret = dro.minimize_regret(
        cp.Problem(cp.Minimize(dro.max_expectation(rate - count * cp.log(rate))))
    )
    means = np.array([dro.min_expectation(count).value, dro.max_expectation(count).value])
    true = np.max(rate.value - means + means * np.log(means / rate.value))
    assert true <= regret.value <= 1.05 * true


def test_a_square_in_a_disc():
    """The rival knows the outcome, so from the origin it saves 4 - 1 by reaching the circle."""
    target = dro.RandomVariable(anything_on([[2.0, 0], [-2, 0], [0, 2], [0, -2]]))
    x = cp.Variable(2)
    cost = dro.max_expectation(cp.sum_squares(x - target))
    regret = dro.minimize_regret(cp.Problem(cp.Minimize(cost), [cp.norm(x) <= 1]), tol=0.01)
    assert regret.value == approx(3, rel=0.011) and x.value == approx([0, 0], abs=0.02)


def test_items_add_up_and_share_a_budget():
    order = cp.Variable(6, nonneg=True)
    demands = [dro.RandomVariable(anything_on([10.0 * k, 110 * k])) for k in range(1, 7)]
    costs = [dro.max_expectation(shortfall(demand, x)) for demand, x in zip(demands, order)]
    objective = cp.Minimize(sum(costs))
    assert dro.minimize_regret(cp.Problem(objective)).value == approx(80 * 21, rel=2e-3)
    with pytest.warns(dro.CvxdroWarning, match="coupled"):
        regret = dro.minimize_regret(cp.Problem(objective, [cp.sum(order) <= 1200]))
    assert order.value.sum() <= 1200.001 and regret.rival[order].sum() <= 1200.001
    # Each demand is low or high, and the rival fills the high ones as far as the budget goes.
    true = 0.0
    for ends in product(*([10.0 * k, 110 * k] for k in range(1, 7))):
        gap = np.array(ends) - order.value
        true = max(true, np.maximum(4 * gap, -gap).sum() - 4 * max(sum(ends) - 1200, 0))
    assert regret.lower <= true * (1 + 1e-6) <= regret.value * (1 + 2e-6) <= 1.2 * true


def test_the_rival_meets_a_worst_case_constraint_too():
    demand, order = dro.RandomVariable(anything_on([10.0, 110])), cp.Variable()
    limit = dro.max_expectation(cp.pos(order - demand)) <= 50
    cost = dro.max_expectation(shortfall(demand, order))
    regret = dro.minimize_regret(cp.Problem(cp.Minimize(cost), [limit]))
    assert (order.value, regret.value) == approx((50, 40), rel=2e-3)


SAMPLES = LAW.rvs(30, random_state=0)
BAND = dro.ShapeRestrictedBand


@pytest.mark.parametrize(
    "declare",
    [
        lambda: dro.UnimodalAmbiguity(BAND(SAMPLES, support=(0, 250), mode=100)),
        lambda: dro.ConfidenceBandAmbiguity(BAND(SAMPLES, support=(0, 250), mode=100)),
        lambda: dro.ConfidenceBandAmbiguity(BAND(SAMPLES, support=(0, 250))),
        lambda: dro.UnimodalAmbiguity(BAND(SAMPLES, support=(0, None), mode=100, tails="light")),
        lambda: dro.CDFBandAmbiguity(SAMPLES, support=(0, 250)),
        lambda: dro.KolmogorovSmirnovAmbiguity(SAMPLES, support=(0, 250)),
        lambda: dro.CDFBandAmbiguity(
            np.minimum(SAMPLES, 170), support=(0, 250), censored=SAMPLES > 170
        ),
        lambda: dro.UnimodalAmbiguity(BAND(SAMPLES.round(-1), support=(0, 250), resolution=10)),
    ],
)
def test_it_bounds_the_true_regret_under_a_finite_sample_set(declare):
    def true_cost(x):
        return LAW.expect(lambda t: max(4 * (t - x), x - t), points=[x])

    problem, order = newsvendor(declare())
    regret = dro.minimize_regret(problem, tol=0.01)
    assert (regret.guarantee, regret.alpha) == ("finite-sample", 0.1) and "90%" in str(regret)
    assert true_cost(order.value) - true_cost(LAW.ppf(0.8)) <= regret.value <= 1.01 * regret.lower


def test_a_stop_keeps_a_decision_and_a_true_bound(monkeypatch):
    ball = dro.DivergenceAmbiguity(PAST, radius=0.3)
    problem, order = newsvendor(ball)
    with pytest.warns(dro.CvxdroWarning, match="stopped early"):
        regret = dro.minimize_regret(problem, time_limit=1e-9)
    assert enumerated(ball, order.value, PAST) <= regret.value * (1 + 1e-9)

    def interrupted(self, x):
        if len(self.cuts) > 2:
            raise KeyboardInterrupt
        return improve(self, x)

    improve = Comparators.improve
    monkeypatch.setattr(Comparators, "improve", interrupted)
    with pytest.warns(dro.CvxdroWarning, match="stopped early"):
        regret = dro.minimize_regret(problem)
    assert regret.lower <= enumerated(ball, order.value, PAST) * (1 + 1e-9) <= regret.value


class Work:
    """A clock that counts the searches for a worst case. It presses Ctrl-C at `interrupt`."""

    def __init__(self, monkeypatch):
        self.done, self.interrupt = 0, None
        worst_cases = Outcomes.worst_cases

        def counted(*arguments):
            self.done += 1
            if self.done == self.interrupt:
                raise KeyboardInterrupt
            return worst_cases(*arguments)

        monkeypatch.setattr(Outcomes, "worst_cases", counted)
        monkeypatch.setattr(time, "perf_counter", lambda: float(self.done))

    def on(self, criterion, problem, interrupt=None, **options):
        """Return the regret and the warnings, with the clock started at zero."""
        self.done, self.interrupt = 0, interrupt
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return criterion(problem, **options), " ".join(str(each.message) for each in caught)


SETS = {
    "points": lambda rows: dro.DivergenceAmbiguity(rows, radius=0.2),
    "cells": lambda rows: dro.CDFBandAmbiguity(rows, support=(0, 250)),
    "modes": lambda rows: dro.UnimodalAmbiguity(rows, support=(0, 250), n_points=20),
}


def shop(kind, count, budget=None):
    sets = [SETS[kind](LAW.rvs(12, random_state=k)) for k in range(count)]
    order = cp.Variable(count, nonneg=True)
    terms = [dro.max_expectation(shortfall(dro.RandomVariable(s), x)) for s, x in zip(sets, order)]
    limits = [] if budget is None else [cp.sum(order) <= budget]
    return cp.Problem(cp.Minimize(sum(terms)), limits), order, sets


def saving(regret, order):
    """What the reported rival saves under the reported distributions."""
    found = zip(regret.distribution.values(), order.value, regret.rival[order])
    return sum(
        law.probabilities @ (shortfall(law.points, x) - shortfall(law.points, y)).value
        for law, x, y in found
    )


@pytest.mark.parametrize("criterion", [dro.minimize_regret, dro.max_regret])
@pytest.mark.parametrize("budget", [None, 800])
@pytest.mark.parametrize("kind", SETS)
def test_many_items_keep_to_the_time_limit(monkeypatch, kind, budget, criterion):
    work, (problem, order, _) = Work(monkeypatch), shop(kind, 8, budget)
    order.value = np.full(8, 60.0)
    for limit in 1e-9, 30, 100:
        regret, said = work.on(criterion, problem, time_limit=limit)
        # Each item has one step whatever the limit, and the step under way is finished.
        assert work.done <= max(limit + 6, 8) and "stopped early" in said
        assert order.value.min() > 10 and all(row.value(1e-6) for row in problem.constraints)
        assert regret.rival[order].sum() <= (budget or np.inf) + 1e-6
        assert 0 <= regret.lower == approx(saving(regret, order), abs=1e-6)


@pytest.mark.parametrize("kind", ["points", "cells"])
def test_a_stop_at_any_moment_leaves_true_bounds(monkeypatch, kind):
    work, (problem, order, sets) = Work(monkeypatch), shop(kind, 2)
    work.on(dro.minimize_regret, problem, tol=0.01)
    for moment in np.linspace(1, work.done - 1, 8).astype(int):
        for stop in {"interrupt": moment}, {"time_limit": moment}:
            regret, said = work.on(dro.minimize_regret, problem, tol=0.01, **stop)
            rivals = [np.r_[each.points[::8], each.points[-12:]] for each in sets]
            attained = sum(map(enumerated, sets, order.value, rivals))
            assert "stopped early" in said or regret.value <= 1.01 * regret.lower
            assert regret.lower == approx(saving(regret, order), abs=1e-6)
            assert (0.98 if kind == "cells" else 1 - 1e-9) * attained <= regret.value


def test_half_of_the_time_bounds_every_item(monkeypatch):
    work, (problem, order, _) = Work(monkeypatch), shop("points", 10)
    full, _ = work.on(dro.minimize_regret, problem, tol=1e-5)
    best = order.value
    half, said = work.on(dro.minimize_regret, problem, tol=1e-5, time_limit=work.done / 2)
    assert "stopped early" in said and problem.status == cp.USER_LIMIT
    assert full.lower <= half.value <= 2 * full.value and order.value == approx(best, rel=0.02)


def test_a_stop_keeps_an_equality_that_the_items_share():
    problem, order, _ = shop("points", 5)
    with pytest.warns(dro.CvxdroWarning, match="stopped early"):
        spent = cp.Problem(problem.objective, [cp.sum(order) == 500])
        regret = dro.minimize_regret(spent, time_limit=1e-9)
    assert (order.value.sum(), regret.rival[order].sum()) == approx((500, 500))


def test_the_first_step_stays_in_the_cost_s_domain():
    count, rate = dro.RandomVariable(anything_on([0.0, 4])), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(dro.max_expectation(rate - count * cp.log(rate))))
    with pytest.warns(dro.CvxdroWarning, match="stopped early"):
        dro.minimize_regret(problem, time_limit=1e-9)
    assert rate.value > 0 and np.isfinite(problem.value)


@pytest.mark.parametrize("budget", [None, 400])
def test_the_bar_fills_step_by_step(monkeypatch, budget):
    shown, progress_bar = [], search.progress_bar

    def watched(total, *arguments):
        bar = progress_bar(total, *arguments)
        bar.update = lambda steps: shown.append(steps / total)
        return bar

    monkeypatch.setattr(search, "progress_bar", watched)
    Work(monkeypatch).on(dro.minimize_regret, shop("points", 4, budget)[0], tol=0.01)
    assert sum(shown) == approx(1) and min(shown) >= 0 and max(shown) <= 1 / 8


@pytest.mark.parametrize("budget", [None, 400])
def test_a_search_claims_only_the_lower_bound_that_it_proved(monkeypatch, budget):
    searches, run = [], criteria.run
    monkeypatch.setattr(
        criteria, "run", lambda all_, *rest: (searches.extend(all_), run(all_, *rest))
    )
    regret, _ = Work(monkeypatch).on(dro.minimize_regret, shop("points", 4, budget)[0])
    lower = sum(each.lower for each in searches)
    assert lower == 0 if budget else 0.997 * regret.value <= lower <= regret.value


def test_a_model_may_return_a_regret():
    def model(rows, radius=0.1):
        return dro.minimize_regret(newsvendor(dro.DivergenceAmbiguity(rows, radius=radius))[0])

    certificate = dro.fit_and_certify(model, SAMPLES, support=(0, 250), fit=0.5)
    assert certificate.problem.solver_stats.solver_name == "regret"
    tuning = dro.tune(model, SAMPLES, {"radius": [0.01, 0.1]})
    assert tuning.problem.solver_stats.solver_name == "regret"


def test_what_it_cannot_do_is_refused_with_what_would_work():
    with pytest.raises(dro.ModelError, match="DivergenceAmbiguity"):
        dro.minimize_regret(newsvendor(dro.WassersteinAmbiguity(PAST, radius=1))[0])
    tail = dro.max_cvar(shortfall(dro.RandomVariable(anything_on(PAST)), cp.Variable()), 0.9)
    with pytest.raises(dro.ModelError, match="max_expectation"):
        dro.minimize_regret(cp.Problem(cp.Minimize(tail)))
    with pytest.raises(dro.ModelError, match="no value"):
        dro.max_regret(newsvendor(anything_on(PAST))[0])
