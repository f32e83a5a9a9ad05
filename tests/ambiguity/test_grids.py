"""Any cost and any event of one bounded column, under the sets that have no points."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize

import cvxdro as dro
from examples.benchmarks.random_events import by_grid, declared

FEW, MANY = np.array([1.0, 2.5, 4, 4.5, 8]), np.random.default_rng(0).uniform(1, 8, 200)
LINE = np.linspace(0, 10, 5001)
KINDS = ["moments", "deviation", "transport", "squared transport"]


def wave(t):
    return np.sin(t) + t / 5


def step(t):
    return 1.0 * (t > 6.3003)


def worst_under_a_ball(function, rows, radius, order):
    """By the dual: each sample goes where its cost, less the price of the move, is highest."""
    line = np.r_[LINE, rows, 6.3003 + 1e-9]
    if order == "inf":
        near = np.clip(rows[:, None] + np.linspace(-radius, radius, 2001), 0, 10)
        return function(near).max(axis=1).mean()
    moves, values = np.abs(line - rows[:, None]) ** order, function(line)

    def dual(log_price):
        price = np.exp(log_price)
        return price * radius**order + (values - price * moves).max(axis=1).mean()

    return optimize.minimize_scalar(dual, bounds=(-15, 8), options={"xatol": 1e-7}).fun


def under_a_ball(rows, radius, order):
    ball = dro.WassersteinAmbiguity(rows, radius=radius, order=order, support=(0, 10))
    return dro.RandomVariable(ball)


@pytest.mark.parametrize("order", [1, 2, "inf"])
@pytest.mark.parametrize("rows", [FEW, MANY], ids=["few", "many"])
@pytest.mark.parametrize("function", [wave, step])
def test_a_ball_takes_any_cost_to_the_usual_tolerance(function, rows, order):
    expected = worst_under_a_ball(function, rows, 0.7, order)
    cost = under_a_ball(rows, 0.7, order).apply(function)
    assert dro.max_expectation(cost).value == approx(expected, abs=1e-5)
    result = dro.solve(cp.Problem(cp.Minimize(dro.max_expectation(cost + cp.abs(cp.Variable())))))
    assert result.status == cp.OPTIMAL and result.value == approx(expected, abs=1e-5)


@pytest.mark.parametrize("order", [2, "inf"])
def test_the_decision_under_a_ball_is_the_best_one(order):
    def worst(x):
        return worst_under_a_ball(lambda t: np.abs(wave(t) - x) + 0.3 * wave(t), FEW, 0.7, order)

    height = under_a_ball(FEW, 0.7, order).apply(wave)
    cost = cp.abs(height - cp.Variable()) + 0.3 * height
    best = optimize.minimize_scalar(worst, bounds=(-1, 3), options={"xatol": 1e-6}).fun
    assert cp.Problem(cp.Minimize(dro.max_expectation(cost))).solve() == approx(best, abs=2e-5)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([1, 2]), st.floats(0.05, 8))
def test_a_ball_s_worst_case_is_that_of_its_dual(seed, order, radius):
    rng = np.random.default_rng(seed)
    rows, heights = rng.uniform(0, 10, rng.integers(1, 9)), rng.normal(size=11)

    def zigzag(t):
        return np.interp(t, np.arange(11), heights)

    found = dro.max_expectation(under_a_ball(rows, radius, order).apply(zigzag)).value
    assert found == approx(worst_under_a_ball(zigzag, rows, radius, order), abs=1e-4)


@pytest.mark.parametrize("order", [1, 2, "inf"])
def test_the_grid_follows_a_new_radius(order):
    xi = under_a_ball(FEW, 0.1, order)
    term = dro.max_expectation(xi.apply(wave))
    xi.ambiguity.radius = 0.7
    assert term.value == approx(worst_under_a_ball(wave, FEW, 0.7, order), abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_spike_between_the_points_is_found(kind):
    xi, place = dro.RandomVariable(declared(kind, FEW, 0.7, (0, 10))), 4.70123
    line = np.r_[LINE[::10], FEW, place]
    expected = by_grid(kind, FEW, 0.7, line, 1.0 * (line == place))
    spike = cp.pos(1 - 1e4 * cp.abs(xi - place))
    assert dro.max_expectation(spike).value == approx(expected, abs=2e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "curved",
    [
        lambda xi, low, high: [cp.exp(xi) >= np.exp(low), cp.exp(xi) <= np.exp(high)],
        lambda xi, low, high: [
            xi.apply(np.cbrt) >= np.cbrt(low),
            xi.apply(np.cbrt) <= np.cbrt(high),
        ],
        lambda xi, low, high: cp.multiply(xi - low, xi - high) <= 0,
    ],
)
@pytest.mark.parametrize("low, high", [(4.71234, 4.71236), (2.0, 6.0)])
def test_a_curved_event_has_the_probability_of_its_interval(kind, curved, low, high):
    xi = dro.RandomVariable(declared(kind, FEW, 0.7, (0, 10)))
    for extreme in (dro.max_probability, dro.min_probability):
        expected = extreme([xi >= low, xi <= high]).value
        assert extreme(curved(xi, low, high)).value == approx(expected, abs=1e-5)


def test_a_narrow_curved_event_gets_what_a_member_gives_it():
    xi = dro.RandomVariable(dro.MomentAmbiguity(mean=0.4, covariance=0.03, support=(0, 1)))
    event = [cp.exp(xi) >= np.exp(0.41234), cp.exp(xi) <= np.exp(0.41236)]
    assert dro.max_probability(event).value == approx(0.4 / 0.41234, abs=1e-4)  # the rest is at 0


def test_parameters_may_get_their_values_after_the_term_is_written():
    radius, weight = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    term = dro.max_expectation(weight * under_a_ball(FEW, radius, 1).apply(wave))
    problem, weight.value = cp.Problem(cp.Minimize(term + cp.abs(cp.Variable()))), 2
    for radius.value in (0.1, 0.7):
        expected = 2 * worst_under_a_ball(wave, FEW, radius.value, 1)
        assert problem.solve() == approx(expected, abs=1e-5)


MAY_DOUBT = pytest.mark.filterwarnings("ignore:The decision's exact value and the bound")


@pytest.mark.parametrize("end", [1e3, 3e5, pytest.param(1e7, marks=MAY_DOUBT)])
def test_a_smooth_cost_on_a_very_wide_support(end):
    """ξ² / (9 + ξ²) is at most ξ / 6, and equal to it at 0 and 3."""
    z, most = cp.Variable(), cp.Variable(nonneg=True)
    xi = dro.RandomVariable(dro.ExpectationAmbiguity(z, support=[z >= 0, z <= end], means=[z == 2]))
    limit = dro.max_expectation(most * cp.square(xi) / (9 + cp.square(xi))) <= 1
    assert cp.Problem(cp.Maximize(most), [limit]).solve() == approx(3, rel=1e-4)


def test_the_grid_follows_a_peak_that_a_parameter_moves():
    place, xi = cp.Parameter(), under_a_ball(FEW, 0.3, 1)
    term = dro.max_expectation(cp.exp(-5e6 * cp.square(xi - place)))
    for place.value in (6.2501, 0.5013):
        # The nearest samples move onto the peak, as far as the radius pays for.
        lengths = np.sort(np.abs(FEW - place.value))
        paid = np.diff(np.minimum(np.cumsum(np.r_[0, lengths / 5]), 0.3))
        assert term.value == approx(np.sum(paid / lengths), rel=2e-3)


@pytest.mark.parametrize("as_given", [float, lambda value: cp.Parameter(nonneg=True, value=value)])
@pytest.mark.parametrize(
    ("rows", "radius", "end", "cost", "right"),
    [
        ([1.0, 1.0], 0.05, 1000, lambda xi: -cp.square(xi - 1.1), -0.0025),
        ([0.0, 0.0], 1e-4, 100, cp.sqrt, 0.01),
        ([0.0, 0.0, 9.0], 1e-4, 100, lambda xi: cp.sqrt(xi) - 1, 2 / 3 * np.sqrt(1.5e-4)),
    ],
)
def test_a_radius_far_shorter_than_a_cell_still_moves_the_samples(
    rows, radius, end, cost, right, as_given
):
    xi = dro.RandomVariable(
        dro.WassersteinAmbiguity(rows, radius=as_given(radius), support=(0, end))
    )
    term, bound = dro.max_expectation(cost(xi)), cp.Variable()
    assert term.value == pytest.approx(right, rel=1e-3)
    assert cp.Problem(cp.Minimize(bound), [term <= bound]).solve() == pytest.approx(right, rel=1e-3)
