"""The moment and expectation sets, against closed forms and primal programs on a grid."""

from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import cvxdro as dro
from tests.support import (
    UNITS,
    least_mean,
    newsvendor,
    risk_of,
    value_by_dual,
    worst_by_primal,
    worst_term,
)

GRID = np.array(list(product(np.linspace(0, 4, 41), repeat=2)))
MEAN, COVARIANCE = np.array([1.5, 2.0]), np.array([[1.0, 0.3], [0.3, 0.8]])
every_level = pytest.mark.parametrize("level", [None, 0.5])


def kinked(z):
    return cp.maximum(z[0] + 2 * z[1] - 6, 1 - z[0], 0.5 * z[1] - z[0])


def check_against_grid(ambiguity, allows, level, inside=slice(None), within=0.02):
    cost = kinked(dro.RandomVariable(ambiguity))
    term = worst_term(cost, level)
    on_grid = worst_by_primal(dro.evaluate(cost, GRID[inside]), allows, level)
    assert on_grid - 1e-5 <= term.value <= on_grid + within
    assert value_by_dual(cost, level) == approx(term.value, rel=1e-5)
    worst = term.distribution
    reached = risk_of(dro.evaluate(cost, worst.points), worst.probabilities, level)
    assert reached == approx(term.value, rel=1e-3)
    return worst


@given(st.floats(-50, 50), st.floats(0.1, 30), st.sampled_from(UNITS))
def test_scarf(mean, deviation, unit):
    moments = dro.MomentAmbiguity(mean=unit * (mean + 60), covariance=(unit * deviation) ** 2)
    problem, order, _ = newsvendor(moments)
    assert problem.solve() / unit == approx(deviation * np.sqrt(19), rel=1e-4)
    assert order.value / unit == approx(mean + 60 + deviation * 9 / np.sqrt(19), rel=1e-2)


@pytest.mark.parametrize("unit", UNITS)
def test_cvar_from_moments(unit):
    samples = np.random.default_rng(0).normal([1, 2, 3, 4, 5], [1, 2, 3, 4, 5], (40, 5))
    w, root = cp.Variable(5, nonneg=True), np.linalg.cholesky(np.cov(samples.T))
    closed = cp.Minimize(3 * cp.norm(root.T @ w) - samples.mean(axis=0) @ w)
    ours = cp.Minimize(
        dro.max_cvar(-dro.RandomVariable(dro.MomentAmbiguity(unit * samples)) @ w, 0.9)
    )
    values = [cp.Problem(objective, [cp.sum(w) == 1]).solve() for objective in (closed, ours)]
    assert values[1] == approx(unit * values[0], rel=1e-4)


@every_level
@pytest.mark.parametrize(("radius", "scale"), [(0, 1), (0.3, 1.5)])
def test_delage_and_ye(level, radius, scale):
    options = {"support": (0, 4), "mean_radius": radius, "covariance_scale": scale}
    white = (GRID - MEAN) @ np.linalg.inv(np.linalg.cholesky(COVARIANCE)).T
    squares = (white[:, :, None] * white[:, None]).reshape(-1, 4)

    def allows(p):
        second = cp.reshape(p @ squares, (2, 2), order="C")
        return [
            cp.norm(p @ white) <= radius if radius else p @ white == 0,
            second << scale * np.eye(2),
        ]

    ambiguity = dro.MomentAmbiguity(mean=MEAN, covariance=COVARIANCE, **options)
    worst = check_against_grid(ambiguity, allows, level)
    spread = (worst.points - MEAN).T * worst.probabilities @ (worst.points - MEAN)
    assert np.linalg.eigvalsh(scale * COVARIANCE - spread).min() >= -1e-3


def test_moments_are_matched_by_name():
    mean = pd.Series([2.0, 1.0], index=["b", "a"])
    covariance = pd.DataFrame(np.diag([4.0, 9.0]), index=["a", "b"], columns=["a", "b"])
    row = dro.RandomVariable(dro.MomentAmbiguity(mean=mean, covariance=covariance))
    assert dro.max_cvar(row["a"], 0.5).value == approx(1 + 2, rel=1e-5)


SUPPORTS = {
    "polyhedron": lambda z: [z >= 0, z <= 4, z[0] + z[1] <= 6],
    "ball": lambda z: [cp.norm(z - 2) <= 2],
    "exponential": lambda z: [z >= 0, cp.exp(z[0] / 2) + cp.exp(z[1] / 2) <= 8],
    "power": lambda z: [cp.sum(cp.power(cp.abs(z - 2), 3)) <= 8],
    "semidefinite": lambda z: [
        cp.lambda_max(cp.bmat([[z[0], z[1] - 2], [z[1] - 2, 4 - z[0]]])) <= 4
    ],
}


@every_level
@pytest.mark.parametrize("name", SUPPORTS)
def test_expectation_sets(name, level):
    z = cp.Variable(2)
    means = [z[0] == 1.5, cp.abs(z[1] - 2) <= 0.7, cp.sum_squares(z - MEAN) <= 2]
    support, inside = SUPPORTS[name](z), []
    for z.value in GRID:
        inside.append(all(np.max(row.violation()) <= 1e-9 for row in support))
    points = GRID[inside]

    def allows(p):
        spreads = np.c_[np.abs(points[:, 1] - 2), ((points - MEAN) ** 2).sum(axis=1)]
        return [p @ points[:, 0] == 1.5, p @ spreads <= np.array([0.7, 2])]

    ambiguity = dro.ExpectationAmbiguity(z, support=support, means=means)
    worst = check_against_grid(ambiguity, allows, level, inside, within=0.06)
    assert worst.probabilities @ worst.points[:, 0] == approx(1.5, abs=1e-4)


def test_the_constraints_may_hold_parameters():
    z, mean, top = cp.Variable(), cp.Parameter(), cp.Parameter()
    known = dro.ExpectationAmbiguity(z, support=[z >= 0, z <= top], means=[z == mean])
    problem = least_mean(cp.abs(dro.RandomVariable(known) - cp.Variable()))
    for mean.value, top.value in [(1, 4), (7, 10), (30, 50)]:
        assert problem.solve() == approx(min(mean.value, top.value - mean.value), rel=1e-5)
    mean.value = 60
    with pytest.raises(dro.EmptyAmbiguityError, match="means"):
        problem.solve()


def test_refusals():
    z = cp.Variable()
    with pytest.raises(dro.DataError, match="indefinite"):
        dro.MomentAmbiguity(mean=[0, 0], covariance=[[1, 2], [2, 1]])
    with pytest.raises(dro.EmptyAmbiguityError, match="mean"):
        dro.MomentAmbiguity(mean=5, covariance=1, support=(0, 4))
    with pytest.raises(dro.EmptyAmbiguityError, match="support"):
        dro.ExpectationAmbiguity(z, support=[z >= 1, z <= 0])
    outcome = dro.RandomVariable(dro.ExpectationAmbiguity(z, support=[cp.abs(z) <= 1]))
    with pytest.raises(dro.ModelError, match="RandomVariable"):
        least_mean(cp.abs(outcome - z)).solve()
    unbounded = dro.RandomVariable(dro.MomentAmbiguity(mean=0, covariance=1))
    with pytest.raises(dro.ModelError, match="DivergenceAmbiguity"):
        least_mean(cp.abs(unbounded.apply(np.sin) - cp.Variable())).solve()


def test_a_semidefinite_program_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr("cvxdro.numerics.solving.memory.free_bytes", lambda: 2**33)
    z = dro.RandomVariable(dro.MomentAmbiguity(mean=np.zeros(60), covariance=np.eye(60)))
    with pytest.raises(dro.ModelError, match="too large.*SCS"):
        least_mean(cp.max(z - cp.Variable(60))).solve()


def test_a_support_far_beyond_the_mass_gives_the_right_value_or_an_error():
    def variance(top):
        moments = dro.MomentAmbiguity(mean=100, covariance=400, support=(0, top))
        return dro.max_expectation(cp.square(dro.RandomVariable(moments) - cp.Variable(value=100)))

    assert variance(1e4).value == pytest.approx(400, rel=1e-4)
    try:
        assert variance(1e7).value == pytest.approx(400, rel=1e-3)
    except cp.SolverError as error:
        assert "narrower" in str(error)


def test_a_perfect_hedge_has_no_shortfall_and_no_warning():
    xi = dro.RandomVariable(
        dro.MomentAmbiguity(mean=[2, 3, 4], covariance=np.outer([1, -1, 1], [1, -1, 1]))
    )
    x = cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.pos(1 - xi @ x))), [cp.sum(x) == 1])
    assert problem.solve() == pytest.approx(0, abs=1e-9)
    assert problem.status == cp.OPTIMAL
