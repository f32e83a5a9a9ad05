"""The gate on its own: a made-up method proposes, and each check must do its part."""

import warnings
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import cvxdro as dro
from cvxdro.solvers import dispatch
from cvxdro.solvers.result import Outcome
from tests.support import least_mean, outcome

LEAST = 5 / 3  # the mean distance from 2 to the rows 1, 2 and 6


@pytest.fixture
def judged(monkeypatch):
    """Return the result and the warnings of a problem whose method proposes this outcome."""

    def run(problem, proposal):
        method = SimpleNamespace(check=lambda model: None, solve=lambda model, recorder: proposal)
        monkeypatch.setitem(dispatch.METHODS, "mine", method)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = dro.solve(problem, "mine")
        return result, " ".join(str(each.message) for each in caught)

    return run


def median(*limits, unit=1.0, shift=0.0, constant=0.0):
    x = cp.Variable()
    cost = cp.abs(outcome(shift + unit * np.array([1.0, 2, 6])) - x) + constant
    return least_mean(cost, *(limit(x) for limit in limits)), x


def proposal(x, value, why=cp.OPTIMAL, loss=LEAST, **more):
    return Outcome(why, loss, decision={x: np.array(value, dtype=float)}, **more)


@pytest.mark.parametrize("bound", [{"lower": LEAST}, {"gap": 0.0}], ids=str)
def test_a_feasible_decision_at_its_bound_is_optimal(judged, bound):
    problem, x = median()
    result, said = judged(problem, proposal(x, 2, **bound))
    assert (result.status, said) == (cp.OPTIMAL, "") and problem.value == approx(LEAST)


@pytest.mark.parametrize("bound", [{}, {"lower": -np.inf}, {"lower": np.nan}, {"gap": np.inf}])
def test_no_bound_means_no_optimal_even_for_the_best_decision(judged, bound):
    problem, x = median()
    result, said = judged(problem, proposal(x, 2, **bound))
    assert result.status == cp.OPTIMAL_INACCURATE and "no bound" in said


def test_the_loss_that_a_method_claims_is_not_believed(judged):
    problem, x = median()
    result, said = judged(problem, proposal(x, 100, gap=0.0))
    assert result.status == cp.OPTIMAL_INACCURATE and "differ by 95.3" in said
    assert (result.value, result.gap) == approx((97, 97 - LEAST))


@pytest.mark.parametrize("why", [cp.OPTIMAL, cp.USER_LIMIT])
def test_a_bound_that_its_own_decision_beats_is_void(judged, why):
    problem, x = median()
    result, said = judged(problem, proposal(x, 3, why, loss=2.5, gap=0.0))  # it costs 2
    assert result.status != cp.OPTIMAL and "beaten" in said and result.gap == np.inf


@pytest.mark.parametrize("way_round", [{"noise": np.inf}, {"error": np.inf}, {"judged": object()}])
def test_no_field_of_a_proposal_goes_round_the_gate(judged, way_round):
    problem, x = median()
    for value, lower in [(100, LEAST), (2, 50.0)]:
        result, _ = judged(problem, proposal(x, value, lower=lower, **way_round))
        assert result.status == cp.OPTIMAL_INACCURATE


@pytest.mark.parametrize("why", [cp.USER_LIMIT, cp.OPTIMAL_INACCURATE])
def test_a_method_that_did_not_converge_is_taken_at_its_word(judged, why):
    problem, x = median()
    assert judged(problem, proposal(x, 2, why, lower=LEAST))[0].status == why


def test_a_status_with_no_decision_is_no_solution(judged):
    result, said = judged(median()[0], Outcome(cp.OPTIMAL))
    assert result.status == cp.USER_LIMIT and not result.decision and "feasible decision" in said


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("shift, constant", [(0, 0), (1e8, 0), (0, 1e8)])
def test_neither_units_nor_a_shift_nor_a_constant_move_the_line(judged, unit, shift, constant):
    problem, x = median(unit=unit, shift=shift * unit, constant=constant * unit)
    lower = unit * (LEAST + constant)
    for off, status in [(1e-5, cp.OPTIMAL), (2e-2, cp.OPTIMAL_INACCURATE)]:
        result, _ = judged(problem, proposal(x, unit * (shift + 2 + off), lower=lower))
        assert result.status == status


@pytest.mark.parametrize("shift", [0, 1.7e9])
@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize("risk", [lambda late: late, lambda late: cp.maximum(late, -3)])
def test_an_objective_with_no_term_takes_its_scale_from_the_limits(judged, shift, linked, risk):
    x, y, xi = cp.Variable(), cp.Variable(), outcome(shift + np.array([-30.0, 0, 30]))
    rows = [dro.max_cvar(risk(x - xi), 2 / 3) <= 0, y <= x]
    problem, best = cp.Problem(cp.Maximize(y if linked else x), rows), shift - 30
    for off, status in [
        (1e-5, cp.OPTIMAL),
        (0.1, cp.OPTIMAL_INACCURATE),
        (99, "optimal_inaccurate"),
    ]:
        decision = dict.fromkeys([x, y], np.array(best - off))
        result, _ = judged(problem, Outcome(cp.OPTIMAL, -best, decision=decision, lower=-best))
        assert result.status == status


def test_another_method_s_decision_is_repaired_of_noise_and_of_no_more(judged):
    problem, x = median(lambda x: x <= 1.5)
    result, _ = judged(problem, proposal(x, 1.5 + 1e-8, lower=11 / 6))
    assert result.status == cp.OPTIMAL and x.value <= 1.5

    result, said = judged(problem, proposal(x, 1.51, lower=11 / 6))
    assert result.status == cp.OPTIMAL_INACCURATE and "breaks" in said and x.value == 1.51

    result, _ = judged(problem, proposal(x, 1.51, cp.USER_LIMIT))
    assert result.status == cp.USER_LIMIT and x.value is None


@pytest.mark.parametrize(
    "limit",
    [
        lambda x, xi: dro.max_expectation(x - xi) <= -1.5,
        lambda x, xi: dro.min_probability(x <= xi) >= 0.9,
        lambda x, xi: dro.max_expectation(x, [x <= xi]) <= 9,
        lambda x, xi: dro.max_expectation(cp.inv_pos(xi - x + 0.5)) <= 9,
        lambda x, xi: x <= dro.min_expectation(xi) / 2,
        lambda x, xi: cp.inv_pos(1.5 - x) <= 9,
        lambda x, xi: cp.FiniteSet(x, [1, 3]),
    ],
)
def test_every_kind_of_constraint_is_checked(judged, limit):
    problem, x = median(lambda x: limit(x, outcome([1.0, 2, 6])))
    result, said = judged(problem, proposal(x, 2, lower=LEAST))
    assert result.status == cp.OPTIMAL_INACCURATE and "breaks" in said


def test_a_claim_of_unbounded_falls_if_its_point_is_not_feasible(judged):
    problem, x = median(lambda x: x <= 1)
    assert judged(problem, proposal(x, 5, cp.UNBOUNDED, None))[0].status == "unbounded_inaccurate"


def test_a_closer_proposal_is_asked_for_only_when_it_is_needed(judged):
    (problem, x), asked = median(), []

    def closer(allowed):
        asked.append(allowed)
        return proposal(x, 2, lower=LEAST, closer=closer)

    assert judged(problem, proposal(x, 2.5, lower=LEAST, closer=closer))[0].status == cp.OPTIMAL
    assert len(asked) == 1 and 0 < asked[0] < 1e-3 and x.value == 2


def test_a_ratio_at_its_time_limit_is_not_optimal():
    weights = cp.Variable(3, nonneg=True)
    gain = outcome(np.random.default_rng(0).normal([0.5, 0.8, 1.1], [1, 1.5, 2], (40, 3))) @ weights
    ratio = cp.Maximize(dro.min_expectation(gain) / dro.max_cvar(-gain, 0.95))
    with pytest.warns(dro.CvxdroWarning, match="stopped"):
        result = dro.solve(cp.Problem(ratio, [cp.sum(weights) == 1]), qcp=True, time_limit=0)
    assert result.status == cp.USER_LIMIT


def test_a_false_bound_at_a_poor_decision_is_beaten_nearby(judged):
    problem, x = median()
    result, said = judged(problem, proposal(x, 100, loss=97.0, gap=0.0))
    assert result.status == cp.OPTIMAL_INACCURATE and "beaten" in said


@pytest.mark.parametrize("claim", [cp.INFEASIBLE, cp.UNBOUNDED])
def test_a_claim_of_no_solution_needs_a_second_opinion(judged, claim):
    result, said = judged(median()[0], Outcome(claim))
    assert result.status == f"{claim}_inaccurate" and 'end as "optimal"' in said
    impossible = median(lambda x: x <= 1, lambda x: x >= 2)[0]
    assert (judged(impossible, Outcome(claim))[0].status == claim) == (claim == cp.INFEASIBLE)


def test_a_proposal_that_makes_no_sense_is_refused_by_name(judged):
    problem, x = median()
    with pytest.raises(dro.ModelError, match="must return an Outcome"):
        judged(problem, None)
    with pytest.raises(dro.ModelError, match=r"shape \(\), and gave one of the shape \(2,\)"):
        judged(problem, proposal(x, [1, 2]))


def test_one_windfall_does_not_widen_the_gap_of_a_cvar(judged):
    x, gains = cp.Variable(bounds=[1, 2]), outcome(np.r_[1e9, np.linspace(-1, 1, 39)])
    problem = cp.Problem(cp.Minimize(dro.max_cvar(-gains * x, 0.975)))  # the worst row costs x
    result, said = judged(problem, proposal(x, 2, loss=2.0, lower=1.0))
    assert result.status == cp.OPTIMAL_INACCURATE and "differ by 1" in said


def test_the_steep_side_of_a_penalty_does_not_widen_the_gap(judged):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x + dro.max_expectation(1e12 * cp.pos(outcome() - x))))
    result, said = judged(problem, proposal(x, 6.1, loss=6.1, lower=6.0))
    assert result.status == cp.OPTIMAL_INACCURATE and "differ by 0.1" in said
