"""Atoms whose cones hold the constant 1 are solved in any units, and no proof leaves its cone."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import cvxdro as dro
from tests.support import flat_set, outcome

SHARES = np.array([0.2, 0.3, 0.5])
PRICES = np.array([1.0, 3.0, 8.0])
MIXING = np.array([[2.0, 1, 0], [0, 1, 1], [1, 0, 1]])
INVERSE_ROWS = np.sum(np.linalg.inv(MIXING) ** 2, axis=1)


def mixed(x):
    return MIXING @ cp.diag(x) @ MIXING.T


# Each loss, with its least value under PRICES @ x <= b by Lagrange's rule.
LOSSES = {
    "log": (lambda x: -SHARES @ cp.log(x), lambda b: -SHARES @ np.log(SHARES * b / PRICES)),
    "inverse": (
        lambda x: SHARES @ cp.inv_pos(x),
        lambda b: np.sqrt(SHARES * PRICES).sum() ** 2 / b,
    ),
    "inverse square": (
        lambda x: SHARES @ cp.power(x, -2),
        lambda b: np.cbrt(SHARES * PRICES**2).sum() ** 3 / b**2,
    ),
    "log_det": (
        lambda x: -cp.log_det(mixed(x)),
        lambda b: -np.log(np.linalg.det(MIXING) ** 2 * np.prod(b / 3 / PRICES)),
    ),
    "tr_inv": (
        lambda x: cp.tr_inv(mixed(x)),
        lambda b: np.sqrt(INVERSE_ROWS * PRICES).sum() ** 2 / b,
    ),
    "inv_prod": (cp.inv_prod, lambda b: 1 / np.prod(b / 3 / PRICES)),
}


def under_a_budget(name, budget, method="saa"):
    x, prices = cp.Variable(3, nonneg=True), outcome(np.outer([0.5, 1.5], PRICES))
    loss, least = LOSSES[name]
    problem = cp.Problem(cp.Minimize(loss(x)), [dro.max_expectation(prices @ x) <= budget])
    assert problem.solve(method=method) == approx(least(budget), rel=1e-4, abs=0)
    assert problem.status == cp.OPTIMAL


@pytest.mark.filterwarnings("ignore:.*being approximated")
@pytest.mark.parametrize("budget", [1e-5, 1e7, 1e10])
@pytest.mark.parametrize("name", LOSSES)
def test_a_budget_in_any_units(name, budget):
    under_a_budget(name, budget)


@pytest.mark.filterwarnings("ignore:.*being approximated")
@pytest.mark.parametrize("name", ["log_det", "tr_inv"])
def test_the_planes_start_inside_a_matrix_atom_s_domain(name):
    under_a_budget(name, 10.0, "bundle")


@pytest.mark.parametrize("method", ["saa", "bundle"])
@pytest.mark.parametrize("wealth", [30, 60])
def test_an_exponential_utility_that_is_tiny_everywhere(wealth, method):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.exp(-wealth - outcome([-1, 3]) * x))))
    least = np.exp(-wealth) * (3**0.25 + 3**-0.75) / 2
    assert problem.solve(method=method) == approx(least, rel=1e-4, abs=0)
    assert problem.status == cp.OPTIMAL


def test_a_slight_curvature_is_not_taken_for_a_ray():
    x, xi = cp.Variable(), outcome([0.5, 1, 1.5])
    problem = cp.Problem(cp.Maximize(dro.min_expectation(xi * x - 1e-7 * cp.square(x - xi))))
    assert problem.solve() == approx(2.5e6, rel=1e-4)


UTILITIES = {
    "log": lambda gain: cp.log(1 + gain),
    "root": lambda gain: cp.sqrt(1 + gain) - 1,
    "exponential": lambda gain: 1 - cp.exp(-2 * gain),
}


@pytest.mark.parametrize("utility", UTILITIES)
@pytest.mark.parametrize("kind", ["band", "ball"])
def test_with_no_edge_nothing_is_staked(kind, utility):
    ambiguity = (
        flat_set(support=(-0.3, 0.31), n_points=100)
        if kind == "band"
        else dro.DivergenceAmbiguity(np.linspace(-0.3, 0.31, 60))
    )
    stake = cp.Variable(nonneg=True)
    gain = UTILITIES[utility](dro.RandomVariable(ambiguity) * stake)
    problem = cp.Problem(cp.Maximize(dro.min_expectation(gain)), [stake <= 1])
    assert problem.solve() == approx(0, abs=1e-8)
    assert problem.status == cp.OPTIMAL


@pytest.mark.filterwarnings("ignore::cvxdro.CvxdroWarning")
def test_a_stake_that_is_tiny_beside_the_wealth_gets_no_wider_gap():
    stake, wealth = cp.Variable(bounds=[0, 1]), 1e10
    gain = wealth * cp.log1p(outcome([-0.1, 0.3]) * stake / wealth)
    problem = cp.Problem(cp.Maximize(dro.min_expectation(gain)))
    assert problem.solve() == approx(0.1, rel=1e-3) or problem.status != cp.OPTIMAL


@pytest.mark.parametrize("level", [0.0, 0.7])
def test_a_riskless_optimum_in_a_divergence_ball_ends_its_rounds(level):
    gains = np.random.default_rng(0).normal(0.0, 0.1, (40, 2))
    xi, x = dro.RandomVariable(dro.DivergenceAmbiguity(gains)), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(dro.max_cvar(cp.sum(x) - xi @ x, level) + 1))
    assert (problem.solve(), problem.status) == (approx(1), cp.OPTIMAL)


def test_an_entry_of_a_diagonal_matrix_under_a_ball():
    xi = dro.RandomVariable(dro.DivergenceAmbiguity([1.0, 2, 6], radius=0.1))
    values = [
        cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(xi - entry)))).solve()
        for entry in (cp.Variable((2, 2), diag=True)[1, 1], cp.Variable())
    ]
    assert values[0] == approx(values[1], rel=1e-5)


@pytest.mark.parametrize("power", [-1, -2, -0.5])
def test_a_cost_is_infinite_just_past_its_pole(power):
    x = cp.Variable(value=np.nextafter(0.3, 0))
    cost = cp.power(x - outcome([0.1, 0.2, 0.3]), power)
    assert dro.max_expectation(cost).value == dro.max_cvar(cost, 0.2).value == np.inf


def test_a_close_fit_in_billions_is_not_called_unbounded():
    rows, x = np.random.default_rng(0).normal(0, [0.005, 0.01, 0.02], (60, 3)), cp.Variable(3)
    returns = outcome(rows)
    tracking = dro.max_expectation(cp.square(returns @ x - 1e9 * returns[1]))
    cp.Problem(cp.Minimize(tracking), [cp.sum(x) == 1e9]).solve()
    assert x.value == approx([0, 1e9, 0], abs=1.0)


@pytest.mark.parametrize("kind", ["saa", "bundle", "HIGHS", "integers"])
@pytest.mark.parametrize("tiny", [1e-11, 1e-22])
def test_a_negligible_coefficient_does_not_set_its_variable_s_scale(tiny, kind):
    x = cp.Variable(3, nonneg=True, integer=kind == "integers")
    pollution = outcome(np.outer(np.linspace(0.5, 1.5, 40), [0.8, 0.5, tiny]))
    limits = [cp.sum(x) >= 20, dro.max_expectation(pollution @ x) <= 4 + 1e-6]
    options = {"HIGHS": {"solver": cp.HIGHS}, "bundle": {"method": "bundle"}}.get(kind, {})
    # Five units of the cheapest plant use up the limit, and the dearest one makes the rest.
    assert cp.Problem(cp.Minimize([1, 2, 3] @ x), limits).solve(**options) == approx(50, rel=1e-5)


@pytest.mark.parametrize("method", ["saa", "bundle"])
def test_markowitz_with_a_cash_column(method):
    rows = np.c_[np.full(100, 0.02), np.random.default_rng(2).normal(0.04, 0.02, (100, 3))]
    means, w = rows.mean(axis=0), cp.Variable(4)
    variance = dro.max_expectation(cp.square((outcome(rows) - means) @ w))
    problem = cp.Problem(cp.Maximize(means @ w), [cp.sum(w) == 1, variance <= 0.005**2])
    excess = means[1:] - 0.02
    sharpe = np.sqrt(excess @ np.linalg.solve(np.cov(rows[:, 1:].T, ddof=0), excess))
    assert problem.solve(method=method) == approx(0.02 + 0.005 * sharpe, rel=1e-4)
