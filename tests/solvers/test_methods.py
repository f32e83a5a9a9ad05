"""What all three methods must get right."""

import functools

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize

import cvxdro as dro
from tests.support import (
    DEMANDS,
    METHODS,
    assert_bundle_agrees,
    flat_set,
    flat_variable,
    newsvendor,
    newsvendor_cost,
    portfolio,
    portfolio_band,
    returns,
)


@functools.cache
def fine_reference(name):
    """The samples, and the worst case of an order by a plain sort on a fine grid."""
    distribution, mode = DEMANDS[name]
    samples = distribution.rvs(80, random_state=0)
    # u has a pole at the mode, so the cells shrink geometrically towards it.
    near = mode + np.outer([-1, 1], np.geomspace(1e-9, 1, 60)).ravel()
    edges = np.unique(np.clip(np.r_[np.linspace(0, 250, 701), near], 0, 250))
    grid, band = (
        (edges[1:] + edges[:-1]) / 2,
        dro.ShapeRestrictedBand(samples, support=(0, 250), mode=mode),
    )
    lower, upper = np.array(band.bounds(grid)) * np.diff(edges)

    def worst(order):
        costs = newsvendor_cost(order, grid)
        dearest = np.argsort(-costs)
        filled = np.minimum(np.cumsum((upper - lower)[dearest]), 1 - lower.sum())
        return lower @ costs + np.diff(filled, prepend=0) @ costs[dearest]

    return samples, worst, optimize.minimize_scalar(worst, bounds=(0, 250), method="bounded").fun


@pytest.mark.parametrize("name", DEMANDS)
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 0), (1e7, 0), (1, 1e6)])
def test_newsvendor_in_any_units(name, scale, shift):
    samples, worst, optimum = fine_reference(name)
    support, mode = (shift, 250 * scale + shift), DEMANDS[name][1] * scale + shift
    band = dro.ShapeRestrictedBand(samples * scale + shift, support=support, mode=mode)
    problem, order, _ = newsvendor(dro.ConfidenceBandAmbiguity(band))
    for method in (None, *METHODS):
        assert problem.solve(method=method) / scale == pytest.approx(optimum, rel=0.005)
        assert problem.status == "optimal"
        assert worst((order.value - shift) / scale) <= 1.005 * optimum


@pytest.mark.parametrize("n", [30, 240, 960])
def test_portfolio(n):
    problem, _ = portfolio(dro.ConfidenceBandAmbiguity(portfolio_band(n)))
    comparison = dro.compare(problem)
    assert set(comparison.table["status"]) == {"optimal"}
    assert comparison.table["regret"].max() < 0.01 * abs(problem.value)
    assert_bundle_agrees(problem)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_portfolio_in_any_units(method, scale):
    expected = portfolio(dro.EmpiricalAmbiguity(returns(200)))[0].solve()
    result = dro.solve(portfolio(dro.EmpiricalAmbiguity(scale * returns(200)))[0], method)
    assert result.status == "optimal"
    assert result.value / scale == pytest.approx(expected, rel=3e-3 if method == "sgd" else 1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("low", "width"), [(0, 1e-6), (0, 1e9), (1e6, 1)])
@pytest.mark.parametrize("loose_bound", [False, True])
def test_squared_error_in_any_units(method, low, width, loose_bound):
    xi, x = flat_variable(support=(low, low + width)), cp.Variable()
    problem = cp.Problem(
        cp.Minimize(dro.max_expectation(cp.square(x - xi))), [x <= 1e12] * loose_bound
    )
    # The density is 1.5 on the outer quarters and 0.5 between them.
    assert problem.solve(method=method) / width**2 == pytest.approx(11 / 96, rel=1.1e-3)
    assert problem.status == "optimal"


def models():
    """Name -> problem, for every way in which terms, variables and constraints combine."""
    xi, vector = flat_variable(), flat_variable(support=(np.zeros(3), np.arange(1.0, 4)))
    x, y, weights = cp.Variable(), cp.Variable(3), cp.Variable(3, nonneg=True)
    table, psd = cp.Variable((2, 3), bounds=[0, 2]), cp.Variable((2, 2), PSD=True)
    mean, distance = dro.max_expectation, cp.norm(y - vector)
    left, right = mean(cp.abs(x - xi)), mean(cp.abs(x - xi - 1))
    problems = {
        "free": (mean(distance), []),
        "ball": (mean(distance), [cp.norm(y) <= 1]),
        "polytope": (mean(cp.norm1(y - vector)), [y[0] - y[1] >= 0.5, cp.sum(y) == 2]),
        "budget": (mean(cp.sum(cp.pos(vector - weights))), [np.array([1, 2, 3]) @ weights <= 3]),
        "regularised": (mean(distance) + 0.3 * cp.norm1(y) + cp.sum_squares(y) / 9, []),
        "cvar": (dro.max_cvar(distance, 0.9) + 2 * left, [x >= y[0] + 0.3]),
        "matrix": (
            mean(
                cp.sum_squares(table @ vector - np.array([1, 9]) * xi.ambiguity.points[700])
                + table[0, 2]
            ),
            [],
        ),
        "semidefinite": (mean(cp.abs(psd[0, 1] - xi - 1) + 0.3 * cp.trace(psd)), []),
        "maximum of terms": (cp.maximum(left, 2 * right), []),
        "square of a term": (cp.square(left) + x / 4, []),
        "logarithm": (mean(-cp.log(weights @ vector + 0.1)), [cp.sum(weights) == 1]),
        "domain": (mean(x - cp.sqrt(x - 1) * xi + cp.inv_pos(x + xi)), []),
        "exponential": (mean(cp.exp(3 * (xi - x)) + x), []),
        "mixed units": (left + mean(cp.abs(1e-6 * y[0] - xi) + cp.abs(1e4 * y[1] - xi)), []),
        "no term": (cp.abs(x - 2) + 1, [x <= 1]),
    }
    return {
        name: cp.Problem(cp.Minimize(objective), rows)
        for name, (objective, rows) in problems.items()
    }


@pytest.mark.parametrize("name", models())
def test_methods_agree(name):
    problem = models()[name]
    expected = assert_bundle_agrees(problem)
    result = dro.solve(problem, "sgd")
    assert result.status == "optimal"
    assert result.value == pytest.approx(expected, rel=3e-3)
    assert result.value - result.gap - 1e-6 <= expected <= result.value + 1e-6
    assert all(np.max(constraint.violation()) < 1e-6 for constraint in problem.constraints)


@pytest.mark.parametrize("method", METHODS)
def test_infeasible(method):
    x = cp.Variable(value=1.0)
    problem = cp.Problem(
        cp.Maximize(dro.min_expectation(-cp.abs(x - flat_variable()))), [x >= 2, x <= 1]
    )
    assert problem.solve(method=method) == -np.inf
    assert problem.status == "infeasible" and x.value is None


@pytest.mark.parametrize("method", ["saa", "bundle"])
def test_unreachable_cap(method):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [dro.max_expectation(cp.abs(x - flat_variable())) <= 0.3])
    assert problem.solve(method=method) == np.inf and problem.status == "infeasible"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "cost",
    [
        lambda xi, x, y: xi * x,
        lambda xi, x, y: xi + 1e-3 * x + 1e3,
        lambda xi, x, y: cp.abs(y - xi) + x / 100,
        lambda xi, x, y: cp.abs(x - y - xi) + (x + y) / 10,
    ],
)
def test_unbounded(method, cost):
    problem = cp.Problem(
        cp.Minimize(dro.max_expectation(cost(flat_variable(), cp.Variable(), cp.Variable())))
    )
    assert problem.solve(method=method) == -np.inf and problem.status == "unbounded"


@pytest.mark.parametrize("method", METHODS)
def test_solves_again_after_an_interrupt(method, monkeypatch):
    problem, order, _ = newsvendor(flat_set())
    expected, before = problem.solve(method=method), float(order.value)

    def interrupt(*args):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("cvxdro.solvers.result.Recorder.record", interrupt)
        problem.solve(method=method)
    assert order.value == before
    assert problem.solve(method=method) == pytest.approx(expected)


def test_unknown_methods_and_options():
    problem = newsvendor(flat_set())[0]
    with pytest.raises(dro.ModelError, match="'saa', 'sgd', 'bundle'"):
        dro.solve(problem, "newton")
    with pytest.raises(TypeError, match="no option 'iterations'.*max_iters"):
        problem.solve(method="sgd", iterations=5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("inside", [True, False])
@pytest.mark.parametrize("unit", [1e-6, 1e7])
def test_a_square_of_the_decision_in_any_units(method, inside, unit):
    x = cp.Variable()
    error, penalty = cp.abs(x - flat_variable(support=(0, unit))), cp.square(x) / unit
    loss = dro.max_expectation(error + penalty) if inside else dro.max_expectation(error) + penalty
    problem = cp.Problem(cp.Minimize(loss))
    assert problem.solve(method=method) / unit == pytest.approx(0.4625, rel=1e-3)
    assert problem.status == "optimal"


@pytest.mark.parametrize("method", METHODS)
def test_a_cost_that_overflows_in_the_middle_of_its_box(method):
    x = cp.Variable(bounds=[0, 1e4])
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.exp(x - flat_variable(1, 1)) - 2 * x)))
    assert problem.solve(method=method) == pytest.approx(
        2 - 2 * np.log(2 / (1 - 1 / np.e)), rel=2e-3
    )


def test_an_optimum_on_the_edge_of_the_domain():
    xi, x = flat_variable(1, 1), cp.Variable()
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.power(x - xi, 1.5))))
    # x stops at the end of the support, half a cell beyond the last point.
    distances = (np.arange(1000) + 0.5) / 1000
    assert assert_bundle_agrees(problem) == pytest.approx(np.mean(distances**1.5))


@pytest.mark.parametrize("name", METHODS)
def test_a_method_returns_its_outcome_and_dispatch_stores_it(name, monkeypatch):
    problem, order, term = newsvendor(flat_set())
    stored = []
    monkeypatch.setattr(
        "cvxdro.solvers.storing.store", lambda model, found, warm: stored.append(found)
    )
    problem.solve(method=name)
    assert order.value is None and problem.status is None and term.value is None
    assert stored[0].decision[order] == pytest.approx(0.9655, abs=0.02)
