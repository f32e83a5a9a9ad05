"""A service level on one column of several, or on a fixed sum of them."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import cvxdro as dro

ROWS = np.array([[1.0, 5], [2, 3], [3, 9], [4, 1]])


def least_stock(ambiguity, event, level=0.75):
    demand, stock = dro.RandomVariable(ambiguity), cp.Variable(nonneg=True)
    limit = dro.min_probability(event(demand, stock)) >= level
    result = dro.solve(cp.Problem(cp.Minimize(stock), [limit]))
    assert result.status == cp.OPTIMAL
    return result.value


@pytest.mark.parametrize(
    "event, expected",
    [
        (lambda d, x: d[0] <= x, 4.4),  # the radius carries the top quarter of the mass 0.4 further
        (lambda d, x: cp.sum(d) <= x, 12.4),
        (lambda d, x: d[0] - x <= -d[1], 12.4),
        (lambda d, x: [d[0] + d[1] <= x, 2 * d[1] + 2 * d[0] <= x + 10], 14.8),
        (lambda d, x: x * d[0] >= 3, 3 / 0.6),
        (lambda d, x: np.array([2, -1]) @ d <= x, 7.8),
    ],
)
def test_a_ball_projects_onto_one_sum(event, expected):
    assert least_stock(dro.WassersteinAmbiguity(ROWS, radius=0.1), event) == approx(expected)


def cost_to_break(ball, rows, a, stock, risk, support, fixed):
    """The least transport that takes the mass `risk` to a @ outcome >= stock."""
    lengths = []
    for row in rows:
        move = cp.Variable(len(a))
        inside = [row + move >= support[0], row + move <= support[1], move[fixed] == 0]
        problem = cp.Problem(
            cp.Minimize(cp.norm(move, ball.norm)), [a @ (row + move) >= stock, *inside]
        )
        lengths.append(max(problem.solve(cp.CLARABEL), 0.0))
    masses = np.clip(risk - np.arange(len(rows)) / len(rows), 0, 1 / len(rows))
    return (masses[masses > 0] @ np.sort(lengths)[masses > 0] ** ball.order) ** (1 / ball.order)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([1, 2, np.inf]), st.sampled_from([1, 2]))
def test_walls_and_fixed_columns_count(seed, norm, order):
    rng = np.random.default_rng(seed)
    rows, a = rng.uniform(0, 4, (5, 4)), rng.uniform(-1, 2, 4)
    options = {"norm": norm, "order": order, "support": (-1, 5), "fixed": [3]}
    ball = dro.WassersteinAmbiguity(rows, radius=0.4, **options)
    stock = least_stock(ball, lambda d, x: a @ d + 50 <= x, level=0.7) - 50
    below, above = (cost_to_break(ball, rows, a, stock + e, 0.3, (-1, 5), 3) for e in (-1e-4, 1e-4))
    assert below < 0.4 < above


def test_moments_on_a_box_take_one_column_of_several():
    both = dro.MomentAmbiguity(mean=[10, 5], covariance=np.diag([4.0, 1]), support=(0, 100))
    assert least_stock(both, lambda d, x: d[0] <= x, 0.8) == approx(10 + 2 * 2, rel=1e-5)


def test_means_on_a_box_take_a_sum():
    z = cp.Variable(2)
    known = dro.ExpectationAmbiguity(z, support=[z >= 0, z <= 10], means=[z == [1, 2]])
    assert least_stock(known, lambda d, x: cp.sum(d) <= x, 0.8) == approx(3 / 0.2, rel=1e-5)


def test_two_different_sums_are_refused():
    with pytest.raises(dro.ModelError, match="no exact convex form"):
        least_stock(dro.WassersteinAmbiguity(ROWS, radius=0.1), lambda d, x: d <= x)


def test_the_weights_of_the_sum_may_be_parameters():
    weights, stock = cp.Parameter(2), cp.Variable()
    demand = dro.RandomVariable(dro.WassersteinAmbiguity(ROWS, radius=0.1))
    problem = cp.Problem(
        cp.Minimize(stock), [dro.min_probability(weights @ demand <= stock) >= 0.75]
    )
    assert [problem.solve() for weights.value in ([1, 0], [1, 1])] == approx([4.4, 12.4])


def test_a_divisor_that_a_box_of_constraints_keeps_positive():
    """Half of the mass can be at 1 and half at 3."""
    z, x = cp.Variable(), cp.Variable(nonneg=True)
    speed = dro.RandomVariable(
        dro.ExpectationAmbiguity(z, support=[z >= 1, z <= 3], means=[z == 2])
    )
    problem = cp.Problem(cp.Maximize(x), [dro.min_probability(x / speed <= 10) >= 0.9])
    assert problem.solve() == approx(10, rel=1e-5)


@pytest.mark.parametrize("radius, order, expected", [(0, 1, 0.75), (1, "inf", 0.5)])
def test_a_ball_forgives_the_last_bits_of_a_tie(radius, order, expected):
    xi = dro.RandomVariable(dro.WassersteinAmbiguity([1, 2, 3, 4], radius=radius, order=order))
    assert dro.min_probability(0.1 * xi <= 0.3).value == approx(expected)


@pytest.mark.parametrize("centre, expected", [(10, 70**2), (130, 90**2)])
def test_a_square_is_monotone_where_the_support_keeps_its_sign(centre, expected):
    """By Cantelli's inequality, the worst quantiles at 80% are 60 ± 2 × 10."""
    speed = dro.MomentAmbiguity(mean=60, covariance=100, support=(20, 110))
    assert least_stock(speed, lambda v, x: cp.square(v - centre) <= x, 0.8) == approx(
        expected, rel=1e-5
    )
