"""Probabilities and service levels, against closed forms and enumeration."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

import cvxdro as dro
from examples.benchmarks import random_models
from tests.support import COLUMN_SETS, METHODS, outcome, typical

DEMAND = typical(stats.beta(3, 4, scale=250), 150)


def least_stock(ambiguity, level=0.9):
    stock = cp.Variable(name="stock")
    enough = dro.min_probability(dro.RandomVariable(ambiguity) <= stock)
    return cp.Problem(cp.Minimize(stock), [enough >= level]), stock, enough


def test_the_classical_inequalities():
    z, xi = cp.Variable(), dro.RandomVariable(dro.MomentAmbiguity(mean=3, covariance=4))
    positive = dro.RandomVariable(dro.ExpectationAmbiguity(z, support=[z >= 0], means=[z == 3]))
    assert dro.max_probability(positive >= 12).value == approx(1 / 4, abs=1e-5)
    assert dro.max_probability(xi >= 9).value == approx(1 / 10, abs=1e-5)
    assert dro.min_probability(cp.abs(xi - 3) <= 6).value == approx(8 / 9, abs=1e-5)
    assert dro.max_expectation(cp.square(xi - 3)).value == approx(4, abs=1e-4)


@pytest.mark.parametrize("seed", range(24))
def test_random_events_and_costs_match_a_fine_grid(seed):
    verdict, detail = random_models.event_verdicts(seed)["events"]
    assert verdict == "right", detail


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize("name", COLUMN_SETS)
def test_a_service_level_is_met_and_no_less_stock_would_do(name, rounded):
    samples = 10 * np.round(DEMAND / 10) if rounded else DEMAND
    problem, stock, enough = least_stock(COLUMN_SETS[name](samples, support=(0, 250)))
    values = [problem.solve(method=method) for method in METHODS]
    assert values == approx([values[0]] * 3, rel=2e-3)
    assert dro.certify(problem).constraints[0]["holds"] and enough.value >= 0.9 - 1e-6
    stock.value = values[0] - 1.5
    assert enough.value < 0.9


def test_one_number_is_compared_with_every_entry_of_the_other_side():
    xi = outcome([[1, 2], [3, 1], [0, 0], [5, 5]])
    events = [xi <= 2, xi >= 2, xi[0] <= np.array([3, 1])]
    assert [dro.max_probability(event).value for event in events] == approx([0.5, 0.25, 0.5])


def test_an_affine_event_under_moments_is_a_cone():
    xi = dro.RandomVariable(dro.MomentAmbiguity(mean=[1, 2], covariance=[[2, 1], [1, 3]]))
    top = cp.Variable()
    problem = cp.Problem(cp.Minimize(top), [dro.min_probability(cp.sum(xi) <= top) >= 0.8])
    assert problem.solve() == approx(3 + 2 * np.sqrt(7), rel=1e-5)


@pytest.mark.parametrize(("radius", "failures"), [(0, 3), (0.11, 2)])
def test_booleans_find_the_best_rows_to_give_up(radius, failures):
    rows, bought = np.random.default_rng(0).uniform(0.5, 2, (10, 2)), cp.Variable(2, bounds=[0, 9])
    rate = dro.RandomVariable(dro.DivergenceAmbiguity(rows, divergence="tv", radius=radius / 1.1))
    problem = cp.Problem(
        cp.Minimize(cp.sum(bought)), [dro.min_probability(rate @ bought >= 1) >= 0.69]
    )
    kept = (rows[list(each)] for each in combinations(range(10), 10 - failures))
    best = min(optimize.linprog([1, 1], -own, -np.ones(len(own))).fun for own in kept)
    assert problem.solve() == approx(best, rel=1e-4)


def test_held_out_rows_give_clopper_and_pearson_s_bound():
    problem, stock, _ = least_stock(dro.EmpiricalAmbiguity([1, 2, 3, 4, 5]), 0.8)
    assert problem.solve() == approx(4)
    certificate = dro.certify(problem, [0.5] * 45 + [7] * 5)
    assert certificate.constraints[0]["bound"] == approx(stats.beta.ppf(0.1, 45, 6), rel=1e-4)
    assert "at least 82.2% of days" in str(certificate)


def test_refusals():
    x, xi = cp.Variable(), outcome()
    with pytest.raises(dro.DataError, match="between 0 and 1"):
        least_stock(xi.ambiguity, 95)[0].solve()
    for event in xi == 1, x <= 1:
        with pytest.raises(dro.ModelError):
            dro.min_probability(event)
    pair = dro.RandomVariable(dro.WassersteinAmbiguity(np.eye(2), radius=0.1))
    with pytest.raises(dro.ModelError, match="max_cvar"):
        cp.Problem(cp.Minimize(x), [dro.min_probability(pair <= x) >= 0.9]).solve()


@pytest.mark.parametrize(
    "event, inside, expected",
    [
        (lambda xi: xi >= 4, lambda t: t >= 4, 0.1),  # at the end of the support
        (lambda xi: [xi >= 2, xi <= 2], lambda t: t == 2, 0.5),
        (lambda xi: xi >= 0.5, lambda t: t >= 0.5, 1.0),
        (lambda xi: xi >= 9, lambda t: t >= 9, 0.0),
    ],
)
def test_a_member_attains_a_probability_of_0_or_1_or_on_an_edge(event, inside, expected):
    xi = dro.RandomVariable(dro.MomentAmbiguity(mean=1, covariance=1, support=(0, 4)))
    worst = dro.max_probability(event(xi)).distribution
    p, points = worst.probabilities, worst.points
    assert p @ inside(points) == pytest.approx(expected, abs=1e-4)
    assert p @ points == pytest.approx(1, abs=1e-4) and p @ (points - 1) ** 2 <= 1 + 1e-4
