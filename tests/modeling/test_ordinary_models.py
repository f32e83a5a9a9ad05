"""Models that users of other tools write, each against a value that is worked out by hand."""

from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import cvxdro as dro
from tests.support import flat_variable, least_mean, outcome

BOTH_SIGNS = np.r_[-np.arange(1.0, 11), np.arange(1.0, 91)]
HAS_BOUNDS = pytest.mark.skipif(
    cp.__version__.startswith("1.7."), reason="this CVXPY takes only numbers as bounds"
)


def most(variable, *constraints):
    return cp.Problem(cp.Maximize(variable), list(constraints)).solve()


@pytest.mark.parametrize(
    "share, expected",
    [
        (lambda x, xi: x / xi, 11),  # only the rows 1 to 10 may fail
        (lambda x, xi: x * xi**-1, 11),
        (lambda x, xi: x / xi**3, 11**3),
        (lambda x, xi: x / (xi + 20), 21),  # the ten rows below zero may fail
        (lambda x, xi: -x / (xi - 100), 20),
    ],
)
def test_a_quotient_is_monotone_only_on_one_side_of_zero(share, expected):
    x = cp.Variable(bounds=[0, 1e4], nonneg=True)
    assert most(x, dro.min_probability(share(x, outcome(BOTH_SIGNS)) <= 1) >= 0.9) == approx(
        expected
    )


def test_a_pole_inside_the_support_is_refused_under_a_set_with_no_points():
    xi = dro.RandomVariable(dro.MomentAmbiguity(mean=0.5, covariance=0.1, support=(-1, 2)))
    x = cp.Variable(nonneg=True)
    for build in (
        lambda: dro.max_expectation(1 / xi),
        lambda: dro.max_expectation(xi**-2),
        lambda: dro.max_over_support(1 / xi),
        lambda: most(x, dro.min_probability(x / xi <= 1) >= 0.9),
    ):
        with pytest.raises(dro.ModelError):
            build()
    assert dro.max_over_support(1 / (xi + 2)).value == approx(1)
    assert dro.max_expectation(cp.minimum(cp.abs(1 / xi), 1)).value == approx(1, abs=1e-5)


def test_a_day_of_no_demand_is_refused_by_name_and_the_remedy_works():
    demand, stock = outcome([0.0, 1, 2, 6]), cp.Variable()
    with pytest.raises(dro.ModelError, match="divides by zero at 1 outcome"):
        dro.min_expectation(cp.minimum(demand, stock) / demand)
    with pytest.raises(dro.ModelError, match="divides by zero"):
        dro.max_expectation(stock, [stock / demand >= 1])
    served = dro.min_expectation(cp.minimum(demand, stock) / cp.maximum(demand, 1))
    assert most(-stock, served >= 0.6) == approx(-2.4)  # (0 + 1 + 1 + 2.4 / 6) / 4


def test_a_new_day_of_no_demand_is_refused_too():
    demand, stock = outcome([1.0, 2, 6]), cp.Variable()
    problem = least_mean(stock / 4 - cp.minimum(demand, stock) / demand)
    problem.solve()
    with pytest.raises(dro.ModelError, match="divides by zero"):
        dro.evaluate(problem, [0, 1, 4])


@HAS_BOUNDS
@pytest.mark.parametrize("rule", [None, "affine"])
def test_a_bound_in_one_random_variable_is_not_read_as_another(rule):
    load, fee = outcome([1.0, 2, 6]), outcome([0.0, 1])
    problem = least_mean(dro.Recourse(bounds=[load, None], rule=rule) + fee)
    assert problem.solve() == approx(3 + 0.5)
    for priced in (problem, problem.objective.expr):
        assert dro.evaluate(priced, {load: [5, 7], fee: [1, 0]}) == approx([6, 7])


@HAS_BOUNDS
def test_a_recourse_may_meet_the_outcome_only_in_its_bounds():
    order, sales = cp.Variable(nonneg=True), dro.Recourse(bounds=[0, outcome([1.0, 2, 6])])
    cost = order - 2 * sales
    term = dro.max_expectation(cost, [sales <= order])
    assert cp.Problem(cp.Minimize(term)).solve() == approx(2 - 10 / 3)  # order 2, and sell 5 / 3
    for priced in (term, cost):
        assert dro.evaluate(priced, [1, 7]) == approx([0, -2], abs=1e-6)


@HAS_BOUNDS
def test_bounds_that_couple_two_random_variables_are_refused():
    load, fee = outcome([1.0, 2, 6]), outcome([0.0, 1])
    with pytest.raises(dro.ModelError, match="couples"):
        dro.max_expectation(dro.Recourse(bounds=[load, None]) * fee)
    with pytest.raises(dro.ModelError, match="couples"):
        dro.max_expectation(dro.Recourse(bounds=[load, fee + 10]))


WEIGHTED_SETS = [
    dro.EmpiricalAmbiguity,
    partial(dro.DivergenceAmbiguity, divergence="kl", radius=0.1),
    partial(dro.DivergenceAmbiguity, divergence="chi2", radius=0.1),
]


def with_a_rush(demand, order):
    rush = dro.Recourse(bounds=[0, 1])
    return dro.max_expectation(order + 2 * rush, [order + rush >= demand])


@pytest.mark.parametrize("kind", WEIGHTED_SETS)
@pytest.mark.parametrize(
    "term",
    [
        with_a_rush,
        lambda demand, order: dro.max_expectation(order, [order >= cp.abs(demand)]),
        lambda demand, order: dro.max_over_support(cp.abs(order - demand)),
        lambda demand, order: dro.max_cvar(order - cp.log(demand * order), 0.5),
        lambda demand, order: dro.max_expectation(demand * cp.square(order - 1) + order),
    ],
)
def test_a_row_of_weight_zero_is_no_outcome(kind, term):
    def least(rows, weights):
        demand = dro.RandomVariable(kind(rows, weights=weights))
        return cp.Problem(cp.Minimize(term(demand, cp.Variable(nonneg=True)))).solve()

    without = least([1.0, 2, 3], [1, 2, 1])
    assert least([100.0, 1, 2, -50, 3], [0, 1, 2, 0, 1]) == approx(without, rel=1e-5)


def test_a_row_of_weight_zero_keeps_its_place():
    demand = dro.RandomVariable(dro.EmpiricalAmbiguity([1.0, 2, 3, 100], weights=[1, 1, 1, 0]))
    term = with_a_rush(demand, cp.Variable(nonneg=True))
    assert cp.Problem(cp.Minimize(term)).solve() == approx(2 + 2 / 3)  # order 2, and rush 1 / 3
    worst = term.distribution
    assert list(worst.points) == [1, 2, 3, 100] and worst.probabilities[3] == 0
    assert list(worst.to_frame()["cost"]) == approx([2, 2, 4])


def test_a_row_that_a_divergence_can_reach_is_an_outcome():
    ball = dro.DivergenceAmbiguity([1.0, 9], weights=[1, 0], divergence="tv", radius=0.25)
    assert dro.max_expectation(dro.RandomVariable(ball)).value == approx(3)


def test_a_held_out_row_of_weight_zero_breaks_no_constraint():
    def model(rows, unused):
        demand = dro.RandomVariable(dro.EmpiricalAmbiguity(rows["demand"], weights=rows["weight"]))
        return cp.Problem(cp.Minimize(with_a_rush(demand, cp.Variable())))

    table = pd.DataFrame({"demand": [1.0, 2, 3, 1, 3, 100], "weight": [1.0, 2, 1, 1, 1, 0]})
    tuning = dro.tune(model, table, {"unused": [0]}, folds=[([0, 1, 2], [3, 4, 5])])
    assert tuning.table[0]["violation"] == 0 and tuning.table[0]["score"] == approx(3)


def test_an_event_that_is_undefined_on_a_row_is_refused():
    served, calls = outcome([[9.0, 10], [0, 0], [5, 10]])
    with pytest.raises(dro.ModelError, match="NaN at 1 outcome"):
        dro.min_probability(served / calls >= 0.8)
    assert dro.min_probability(served / cp.maximum(calls, 1) >= 0.8).value == approx(1 / 3)


def test_a_pole_at_the_end_of_a_density_s_support_draws_a_warning():
    rows, stock = np.random.default_rng(0).gamma(4, 5, 80), cp.Variable(value=20.0)
    demand = dro.RandomVariable(dro.UnimodalAmbiguity(rows, support=(0, 90)))
    with pytest.warns(dro.CvxdroWarning, match="divides by zero at 0"):
        assert dro.max_expectation(cp.pos(demand - stock) + 0.001 * stock / demand).value
    assert 0.5 < dro.min_expectation(cp.minimum(demand, stock) / demand).value < 1  # it is bounded


def test_closed_days_of_weight_zero_show_no_serial_correlation():
    is_open, sales = np.arange(364) % 7 < 5, np.random.default_rng(0).gamma(9, 10, 364)
    assert not dro.DivergenceAmbiguity(sales * is_open, weights=is_open).dependence


@pytest.mark.parametrize("divergence", ["tv", "hellinger", "reverse-kl"])
def test_a_row_of_weight_0_that_a_ball_of_radius_0_cannot_reach_is_named(divergence):
    radius = cp.Parameter(nonneg=True, value=0.1)
    ball = dro.DivergenceAmbiguity(
        [1, 3, 99], weights=[1, 1, 0], divergence=divergence, radius=radius
    )
    room = cp.Variable()
    problem = cp.Problem(
        cp.Minimize(room), [dro.max_over_support(dro.RandomVariable(ball) - room) <= 0]
    )
    assert problem.solve() == approx(99)
    radius.value = 0
    with pytest.warns(dro.CvxdroWarning, match="rows of weight 0"):
        problem.solve()


@pytest.mark.parametrize(
    ("event", "right"),
    [
        (lambda x: 60 / x <= 10, 2 / 3),  # Markov's inequality, for x >= 6
        (lambda x: (x - 3) / x >= 0.5, 2 / 3),
        (lambda x: 36 * x / x**3 <= 1, 2 / 3),
        (lambda x: 1 / (12 - x) <= 0.1, 0.8),  # x <= 2, and the rest at 12
        (lambda x: 1 / (x - 12) >= -0.1, 0.8),
    ],
)
def test_a_pole_at_an_end_of_the_support_is_no_part_of_an_event(event, right):
    z = cp.Variable()
    x = dro.RandomVariable(dro.ExpectationAmbiguity(z, support=[z >= 0, z <= 12], means=[z == 4]))
    assert dro.max_probability(event(x)).value == approx(right, rel=1e-5)


def test_a_service_level_whose_quantile_is_a_pole_is_refused_by_name():
    x = dro.RandomVariable(dro.KolmogorovSmirnovAmbiguity(np.arange(1, 11.0), support=(0, 12)))
    with pytest.raises(dro.ModelError, match="quantile 0, where it is not finite"):
        most(-(q := cp.Variable()), dro.min_probability(60 / x <= q) >= 0.8)


NEAR_ZERO = np.random.default_rng(0).beta(1, 3, 80) * 10


@pytest.mark.parametrize("kind", [dro.CDFBandAmbiguity, dro.KolmogorovSmirnovAmbiguity])
@pytest.mark.parametrize("miss", [lambda t: cp.log(t / 4.0123), lambda t: 4.0123 / t - 1])
def test_a_pole_at_an_end_hides_no_narrow_event_elsewhere(kind, miss):
    t = dro.RandomVariable(kind(NEAR_ZERO, support=(0, 10)))
    between = dro.max_probability([t >= 4.0083, t <= 4.0163]).value
    assert between > 0.1
    assert dro.max_probability(cp.abs(miss(t)) <= 1e-3).value == approx(between, abs=1e-6)


@pytest.mark.parametrize("threshold", [3.33, 5, 6, 7])
def test_the_worst_case_of_an_event_has_its_mass_inside_the_event(threshold):
    rows = np.random.default_rng(1).beta(2, 3, 80) * 10
    t = dro.RandomVariable(dro.CDFBandAmbiguity(rows, support=(0, 10)))
    chance = dro.max_probability(t >= threshold)
    worst = chance.distribution
    assert worst.probabilities @ (worst.points >= threshold) == approx(chance.value, abs=1e-6)


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        (lambda x, t: cp.inv_pos(x * t), "divides by zero at 0"),
        (lambda x, t: cp.inv_pos(x * t + 1e-3), "has a spike"),
        (lambda x, t: cp.inv_pos(x + 9.001 - (10 - t)), "has a spike"),
        (lambda x, t: x / cp.sqrt(t), "has a spike"),
    ],
)
def test_a_convex_cost_with_a_spike_at_an_end_warns(cost, words):
    """The peak may sit at 0, and hold 7% of the mass there."""
    x, t = (
        cp.Variable(nonneg=True),
        dro.RandomVariable(dro.UnimodalAmbiguity(NEAR_ZERO, support=(0, 10))),
    )
    with pytest.warns(dro.CvxdroWarning, match=words):
        cp.Problem(cp.Minimize(dro.max_expectation(cost(x, t))), [x == 1]).solve()


@pytest.mark.parametrize("atom", [cp.inv_pos, lambda inner: -cp.log(inner)])
def test_a_day_of_no_demand_times_the_decision_is_refused_by_name(atom):
    x, demand = cp.Variable(bounds=[1, 2]), dro.RandomVariable(dro.EmpiricalAmbiguity([0, 2, 4]))
    with pytest.raises(dro.ModelError, match=r"infinite under every decision .* first being 0"):
        dro.max_expectation(atom(x * demand))
    floored = cp.Problem(cp.Minimize(dro.max_expectation(atom(x * cp.maximum(demand, 1)))))
    assert floored.solve() == approx(np.mean(atom(np.array([2.0, 4, 8])).value), rel=1e-5)


@pytest.mark.parametrize(
    ("event", "share"),
    [
        (lambda d: cp.minimum(d, 60) >= d, 0.6),
        (lambda d: cp.minimum(d + 1, 61) / (d + 1) >= 1, 0.6),
        (lambda d: cp.minimum(d, 57) >= 0.95 * d, 0.6),
        (lambda d: 10 * d >= 9 * d + 40, 0.6),
        (lambda d: 100 * d - d**2 >= 2499, 0.02),
        (lambda d: 100 * d - d**2 >= 2505, 0.0),
    ],
)
def test_an_event_may_have_the_outcome_twice(event, share):
    demand = flat_variable(1, 1, support=(0, 100))
    found = [each(event(demand)).value for each in (dro.min_probability, dro.max_probability)]
    assert found == approx([share] * 2, abs=1e-4)
