"""Each dual against a transport program on a grid, or against its closed form."""

from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize

import cvxdro as dro
from tests.support import least_mean, risk_of, value_by_dual, worst_by_primal, worst_term

SAMPLES, WEIGHTS = np.array([[1.0, 2], [2.5, 1], [3, 3.5]]), np.array([0.5, 0.3, 0.2])
GRID = np.array(list(product(np.linspace(0, 4, 33), repeat=2)))
CIRCLE = 0.75 * np.c_[np.cos(np.arange(120) * np.pi / 60), np.sin(np.arange(120) * np.pi / 60)]
GRID = np.vstack([GRID, *np.clip(SAMPLES[:, None] + CIRCLE, 0, 4)])
COSTS = {
    "joint": lambda z: cp.maximum(z[0] + 2 * z[1] - 6, 1 - z[0], 0.5 * z[1] - z[0]),
    "by column": lambda z: cp.abs(z[0] - 2) + 3 * cp.pos(z[1] - 2.5),
}


def by_transport(costs, radius, order, norm, level, fixed):
    moves = GRID[None] - SAMPLES[:, None]
    lengths = np.linalg.norm(moves, norm, axis=2)
    allowed = ~moves[:, :, fixed].any(axis=2) & ((order != "inf") | (lengths <= radius + 1e-12))
    owner, place = np.nonzero(allowed)

    def allows(p):
        budget = [] if order == "inf" else [lengths[allowed] ** order @ p <= radius**order]
        return [np.eye(3)[owner].T @ p == WEIGHTS, *budget]

    return worst_by_primal(costs[place], allows, level)


@pytest.mark.parametrize(("order", "norm"), list(product([1, 2, "inf"], [1, 2, np.inf])))
@pytest.mark.parametrize(
    ("name", "level", "fixed"),
    [("joint", None, []), ("by column", None, []), ("by column", 0.6, []), ("joint", 0.3, [1])],
)
def test_against_transport(order, norm, name, level, fixed):
    options = {"norm": norm, "order": order, "fixed": fixed, "weights": WEIGHTS}
    ball = dro.WassersteinAmbiguity(SAMPLES, radius=0.75, support=(0, 4), **options)
    cost = COSTS[name](dro.RandomVariable(ball))
    term = worst_term(cost, level)
    on_grid = by_transport(dro.evaluate(cost, GRID), 0.75, order, norm, level, fixed)
    assert on_grid - 1e-5 <= term.value <= on_grid + (1e-5 if order == norm == 1 else 0.06)
    assert value_by_dual(cost, level) == approx(term.value, rel=1e-5)

    worst = term.distribution
    reached = risk_of(dro.evaluate(cost, worst.points), worst.probabilities, level)
    assert reached == approx(term.value, rel=1e-3)
    lengths = np.linalg.norm(worst.points[None] - SAMPLES[:, None], norm, axis=2)
    prices = lengths > 0.751 if order == "inf" else lengths**order
    count = len(worst.points)
    margins = np.vstack([np.kron(np.eye(3), np.ones(count)), np.tile(np.eye(count), 3)])
    plan = optimize.linprog(prices.ravel(), -margins, 1e-6 - np.r_[WEIGHTS, worst.probabilities])
    assert plan.fun <= (0 if order == "inf" else 0.75**order) + 1e-4


def test_many_items_separate_by_column():
    rng = np.random.default_rng(3)
    samples, order = rng.uniform(10, 90, (20, 60)), cp.Variable(60)
    demand = dro.RandomVariable(dro.WassersteinAmbiguity(samples, radius=7))
    value = least_mean(cp.sum(cp.maximum(3 * (demand - order), order - demand))).solve()
    short = samples - np.sort(samples, axis=0)[14]
    assert value == approx(np.maximum(3 * short, -short).sum(axis=1).mean() + 3 * 7, rel=1e-6)


def patients():
    rng = np.random.default_rng(2)
    features = rng.normal(size=(30, 2))
    label = np.sign(features @ [1.5, -0.8] + rng.normal(0, 1.5, 30))
    return pd.DataFrame(np.c_[features, label], columns=["age", "dose", "label"])


LOSSES = {  # of a score and a label, with the steepest slope in the score
    "logistic": (lambda s, y: cp.logistic(-cp.multiply(y, s)), 1),
    "hinge": (lambda s, y: cp.pos(1 - cp.multiply(y, s)), 1),
    "huber": (lambda s, y: 2 * cp.huber(s - y, 0.3), 1.2),
    "absolute": (lambda s, y: cp.abs(s - y), 1),
    "quantile": (lambda s, y: cp.maximum(0.8 * (y - s), 0.2 * (s - y)), 0.8),
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize(("norm", "dual_norm"), [(1, np.inf), (2, 2), (np.inf, 1)])
def test_a_loss_of_a_score_is_regularised(name, norm, dual_norm):
    frame, w, b, (loss, slope) = patients(), cp.Variable(2), cp.Variable(), LOSSES[name]
    plain = loss(frame[["age", "dose"]].to_numpy() @ w + b, frame["label"].to_numpy())
    closed = cp.Problem(cp.Minimize(cp.mean(plain) + 0.1 * slope * cp.norm(w, dual_norm)))
    row = dro.RandomVariable(
        dro.WassersteinAmbiguity(frame, radius=0.1, norm=norm, fixed=["label"])
    )
    ours = least_mean(loss(row[["age", "dose"]] @ w + b, row["label"]))
    assert ours.solve() == approx(closed.solve(cp.CLARABEL), rel=1e-5)


def test_a_squared_loss_is_a_square_root_lasso():
    frame, w = patients(), cp.Variable(2)
    errors = frame[["age", "dose"]].to_numpy() @ w - frame["label"].to_numpy()
    root = cp.Problem(cp.Minimize(cp.norm(errors) / np.sqrt(30) + 0.2 * cp.norm1(w))).solve()
    ball = dro.WassersteinAmbiguity(frame, radius=0.2, norm=np.inf, order=2, fixed=["label"])
    row = dro.RandomVariable(ball)
    assert least_mean(cp.square(row[:2] @ w - row["label"])).solve() == approx(root**2, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "cost"),
    [
        ({}, lambda z, x: cp.square(z[0] - x)),
        ({"support": (0, 4)}, lambda z, x: cp.logistic(z[0] * x)),
        ({}, lambda z, x: cp.abs(z[0] * z[1] - x)),
        ({}, lambda z, x: cp.abs(x) + cp.minimum(z[0], 2)),
        ({"order": 2}, lambda z, x: cp.huber(z[0] - x)),
    ],
)
def test_a_cost_with_no_exact_form_is_refused(options, cost):
    outcome = dro.RandomVariable(dro.WassersteinAmbiguity(SAMPLES, radius=1, **options))
    with pytest.raises(dro.ModelError, match="WassersteinAmbiguity"):
        least_mean(cost(outcome, cp.Variable())).solve()


def test_a_worst_case_that_is_only_a_limit_has_no_distribution():
    term = dro.max_expectation(
        cp.pos(dro.RandomVariable(dro.WassersteinAmbiguity([0], radius=1)) - 5)
    )
    assert term.value == approx(1)
    with pytest.raises(dro.ModelError, match="No distribution attains"):
        _ = term.distribution
