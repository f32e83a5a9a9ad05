"""The highest cost is never below a dense search, and is exact where its shape is known."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import cvxdro as dro
from cvxdro.evaluation.highest import highest
from cvxdro.numerics.regions import Box

EXACT = [
    lambda s, t: cp.maximum(s, t, 0.3),
    lambda s, t: cp.abs(s) + cp.pos(t),
    lambda s, t: cp.square(s) + cp.exp(t),
    lambda s, t: cp.norm(cp.hstack([s, t])),
    lambda s, t: cp.minimum(s, t),
    lambda s, t: t - cp.square(s),
    lambda s, t: -cp.logistic(s) - cp.abs(t),
]
MIXED = [
    lambda s, t: cp.abs(s) - cp.square(t),
    lambda s, t: s * t,
    lambda s, t: cp.maximum(cp.minimum(s, t), -cp.abs(s - 1)),
    lambda s, t: cp.sqrt(cp.abs(s)) - 2 * cp.huber(t),
    lambda s, t: cp.exp(-cp.square(s)) * t + s / (1 + cp.abs(t)),
    lambda s, t: cp.log1p(cp.square(s)) - cp.max(cp.hstack([s, t])),
]


def outcome():
    return dro.RandomVariable(dro.EmpiricalAmbiguity([[0.1, 0.2], [0.3, 0.1]]))


@pytest.mark.parametrize("shape", EXACT + MIXED)
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6))
def test_against_a_dense_search(shape, seed):
    rng, z = np.random.default_rng(seed), outcome()
    low, high = -rng.uniform(0, 2, 2), rng.uniform(0.5, 2, 2)
    cost = shape(*(rng.normal(size=2) @ z + rng.normal() for _ in range(2)))
    searched = dro.evaluate(cost, list(product(*np.linspace(low, high, 81).T))).max()
    found = highest(cost, [], z, Box(low, high))
    assert searched - 1e-9 <= found < (searched + 0.1 if shape in EXACT else np.inf)


@pytest.mark.parametrize(
    ("cost", "expected"),
    [
        (lambda z: cp.maximum(3 - z[0], 1 - 2 * z[1]), 3),
        (lambda z: cp.minimum(z[0], 7) - z[1], 7),
        (lambda z: 4 - cp.square(z[0] - 100), 4),
        (lambda z: cp.exp(-z[0]), 1),
        (lambda z: cp.abs(z[0] - 1), np.inf),
        (lambda z: cp.log1p(z[0]), np.inf),
        (lambda z: z.apply(lambda rows: np.sin(rows[:, 0])), np.inf),
    ],
)
def test_open_ends(cost, expected):
    z = outcome()
    assert highest(cost(z), [], z, Box(np.zeros(2), np.full(2, np.inf))) == approx(expected, 1e-4)


def test_a_second_stage_is_dearest_at_a_corner():
    z, buy = outcome(), dro.Recourse(2, nonneg=True)
    rows = [cp.sum(buy) >= z[0] - z[1], buy[0] <= 1]
    found = highest(buy[0] + 5 * buy[1], rows, z, Box(np.array([0.0, -1]), np.array([3.0, 1])))
    assert found == approx(1 + 5 * 3, rel=1e-5)
