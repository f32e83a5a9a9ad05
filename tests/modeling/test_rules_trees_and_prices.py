"""Rules for each sample, scenario trees, prices on transport, and lifted costs."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import cvxdro as dro

RNG = np.random.default_rng(0)
PLACES, PAST = RNG.uniform(0, 3, (4, 2)), RNG.uniform(2, 18, (10, 4))
WEEKS = np.array([(first, first + change) for first in (10.0, 20, 45) for change in (-8, 0, 15)])


def lot_sizing(**ball):
    demand = dro.RandomVariable(dro.WassersteinAmbiguity(PAST, support=(0, 20), **ball))
    stock = cp.Variable(4, bounds=[0, 20])
    ship, rush = (dro.Recourse(shape, rule="per-sample", nonneg=True) for shape in [(4, 4), 4])
    met = stock + cp.sum(ship, axis=0) - cp.sum(ship, axis=1) + rush >= demand
    freight = np.linalg.norm(PLACES[:, None] - PLACES, axis=2)
    later = dro.max_expectation(cp.sum(cp.multiply(freight, ship)) + 5 * cp.sum(rush), [met])
    return 2 * cp.sum(stock) + later, later, rush


@pytest.mark.parametrize(
    "ball, value",
    [({}, 116.45554), ({"norm": np.inf}, 139.22285), ({"order": "inf"}, 111.65059)],
)
def test_a_rule_for_each_sample_agrees_with_rsome(ball, value):
    """The values are those of RSOME 1.3.1."""
    cost, later, rush = lot_sizing(radius=2, **ball)
    problem = cp.Problem(cp.Minimize(cost))
    assert problem.solve() == approx(value, rel=1e-5) == cost.value
    assert rush.slopes.shape == (10, 4, 5) and "own rule" in str(dro.explain(problem))
    assert dro.evaluate(later, PAST).mean() <= later.value
    certificate = dro.certify(problem, np.random.default_rng(1).uniform(2, 18, (50, 4)))
    assert certificate.estimate < certificate.value < 2 * value


def test_satisficing_agrees_with_rsome():
    price = cp.Variable(nonneg=True)
    cost = lot_sizing(price=price)[0]
    problem = cp.Problem(cp.Minimize(price), [cost <= 135])
    assert problem.solve() == approx(2.1932136, rel=1e-5) and cost.value == approx(135, rel=1e-5)
    assert "price" in str(dro.explain(problem))


def test_a_price_below_the_slope_is_infinite_and_the_least_one_is_the_slope():
    price = cp.Variable()
    term = dro.max_expectation(
        3 * cp.abs(dro.RandomVariable(dro.WassersteinAmbiguity([1, 3], price=price)))
    )
    assert cp.Problem(cp.Minimize(price), [term <= 7]).solve() == approx(3)
    assert term.value == approx(6) and list(term.distribution.points) == [1, 3]
    price.value = 2.9
    assert term.value == np.inf
    for wrong in {}, {"price": 1, "radius": 1}, {"price": 1, "order": "inf"}:
        with pytest.raises(dro.DataError, match="price"):
            dro.WassersteinAmbiguity([1, 3], **wrong)


def test_a_tree_is_evaluated_with_its_own_choices_and_never_with_hindsight():
    demand = dro.RandomVariable(dro.EmpiricalAmbiguity(WEEKS))
    first, second = cp.Variable(nonneg=True), dro.Recourse(depends_on=[0], nonneg=True)
    stock = cp.hstack([first - demand[0], first + second - cp.sum(demand)])
    term = dro.max_expectation(first + 1.5 * second + cp.sum(cp.maximum(0.3 * stock, -4 * stock)))
    problem = cp.Problem(cp.Minimize(term))
    assert problem.solve() == approx(87.74444, rel=1e-5)
    assert np.mean([dro.evaluate(term, [row]) for row in WEEKS]) == approx(87.74444, rel=1e-5)
    assert dro.certify(problem, WEEKS + [0, 1], support=(0, 70), max_cost=400).value > 80
    with pytest.raises(dro.ModelError, match="no node"):
        dro.evaluate(term, [[11, 12]])
    with pytest.warns(dro.CvxdroWarning, match="No two outcomes agree"):
        unique = dro.RandomVariable(dro.EmpiricalAmbiguity(PAST))
        dro.max_expectation(cp.abs(dro.Recourse(depends_on=[0]) - unique[1]))
    with pytest.raises(dro.ModelError, match="affine"):
        ball = dro.RandomVariable(dro.WassersteinAmbiguity(WEEKS, radius=1))
        dro.max_expectation(cp.abs(dro.Recourse(depends_on=[0]) - ball[1]))


def test_a_concave_cost_has_its_worst_outcome_inside_the_support():
    z, x = cp.Variable(), cp.Variable(nonneg=True)
    rate = dro.RandomVariable(dro.ExpectationAmbiguity(z, support=[z >= 0, z <= 9]))
    term = dro.max_over_support(x * cp.sqrt(rate) - rate)  # x² / 4, at the rate x² / 4
    problem = cp.Problem(cp.Minimize(term - 2 * x))
    assert (problem.solve(), x.value) == approx((-4, 4), rel=1e-3)
    assert term.distribution.points == approx([4], rel=1e-2) and "g(ξ)" in str(dro.explain(problem))
    assert dro.evaluate(term, [1, 4]) == approx([3, 4], rel=1e-3)
    with pytest.raises(dro.ModelError, match="piecewise"):
        dro.max_expectation(
            x * cp.sqrt(dro.RandomVariable(dro.MomentAmbiguity([1, 2], support=(0, None))))
        )


def test_order_infinity_covers_what_it_reaches_and_promises_no_more():
    ball = dro.WassersteinAmbiguity([2, 5], radius=1, order="inf", support=(0, 20))
    load, cap = dro.RandomVariable(ball), cp.Variable()
    problem = cp.Problem(cp.Minimize(dro.max_over_support(cp.abs(load - cap))))
    assert problem.solve() == approx(2.5)
    with pytest.raises(dro.ModelError, match="held_out"):
        dro.certify(problem)
    with pytest.warns(dro.CvxdroWarning, match="more than the ball reaches"):
        cp.Problem(cp.Minimize(dro.max_expectation(cap + 0 * load, [load**2 <= cap]))).solve()
