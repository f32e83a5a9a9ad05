import copy
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cvxdro as dro
from tests.support import (
    METHODS,
    assert_bundle_agrees,
    flat_set,
    flat_variable,
    newsvendor,
    newsvendor_cost,
    reference_band,
)


@pytest.mark.parametrize("method", METHODS)
def test_two_sets_on_one_cost(method):
    x = cp.Variable(bounds=[1, 2])
    narrow, wide = (dro.max_expectation(x * flat_variable(*band)) for band in ((0.5, 1.5), (0, 2)))
    assert cp.Problem(cp.Minimize(narrow + wide)).solve(method=method) == pytest.approx(11 / 8)
    assert (narrow.value, wide.value) == pytest.approx((5 / 8, 3 / 4))


@pytest.mark.parametrize("method", METHODS)
def test_terms_without_variables(method):
    term = dro.max_expectation(flat_variable()) + dro.min_expectation(flat_variable(0, 2))
    assert cp.Problem(cp.Maximize(term)).solve(method=method) == pytest.approx(5 / 8 + 1 / 4)


@pytest.mark.parametrize("method", METHODS)
def test_a_sum_in_two_variables_is_split(method):
    a, b, x = flat_variable(), flat_variable(0, 2), cp.Variable(bounds=[1, 2])
    term = dro.max_expectation(
        x * (a + b) + np.array([2.0, -2.0]) @ cp.hstack([a, b]) / 2 + 3 + a - b
    )
    assert cp.Problem(cp.Minimize(term)).solve(method=method) == pytest.approx(
        3 * 5 / 8 - 1 / 4 + 3
    )
    assert term.distribution_of(b).probabilities @ b.ambiguity.points == pytest.approx(1 / 4)
    np.testing.assert_allclose(dro.evaluate(term, {a: [0, 1], b: [1, 0]}), [2, 6], atol=1e-5)


def test_coupling_shows_the_vector_form():
    a, b, x = flat_variable(), flat_variable(), cp.Variable()
    for build in (
        lambda: dro.max_expectation(cp.abs(a + b - x)),
        lambda: dro.max_expectation(a * b),
        lambda: dro.max_cvar(a + b, 0.9),
    ):
        with pytest.raises(dro.ModelError, match=r"couples.*column_stack.*xi\[0\]"):
            build()


def test_profit_mirrors_cost():
    xi, x = flat_variable(), cp.Variable()
    profit = 3 * cp.minimum(x, xi) - x
    term = dro.min_expectation(profit)
    expected = cp.Problem(cp.Minimize(dro.max_expectation(-profit))).solve()
    problem = cp.Problem(cp.Maximize(term))
    assert assert_bundle_agrees(problem) == pytest.approx(-expected) == term.value
    assert problem.solve(method="sgd") == pytest.approx(-expected, rel=1e-3)


def test_cvar_as_a_safe_chance_constraint():
    xi, stock = flat_variable(), cp.Variable()
    risk = dro.max_cvar(xi - stock, 0.85)
    # The worst 15% is uniform on the top tenth, where the density is 1.5.
    assert assert_bundle_agrees(cp.Problem(cp.Minimize(stock), [risk <= 0])) == pytest.approx(0.95)
    assert dro.max_expectation(xi.apply(lambda t: t > stock.value)).value <= 0.15
    with pytest.raises(dro.DataError, match="level=0.95"):
        dro.max_cvar(xi, 95)


def test_slack_constraint_has_its_own_value_and_distribution():
    xi, x = flat_variable(), cp.Variable()
    mean, tail = dro.max_expectation(x * xi), dro.max_cvar(x * xi, 0.85)
    cp.Problem(cp.Minimize(cp.square(x - 2)), [mean <= 100, tail <= 100]).solve()
    assert (mean.value, tail.value) == pytest.approx((5 / 4, 1.9), rel=1e-6)
    assert mean.distribution.probabilities @ xi.ambiguity.points == pytest.approx(5 / 8)


@pytest.mark.parametrize("options", [{}, {"solver": cp.HIGHS}, {"method": "bundle", "tol": 1e-8}])
def test_distribution_is_the_saddle_point(options):
    ambiguity = flat_set(0, 3, n_points=10)
    problem, order, term = newsvendor(ambiguity)
    with pytest.raises(dro.ModelError, match="order has no value"):
        _ = term.distribution
    assert term.value is None
    problem.solve(**options)
    worst = term.distribution
    assert np.all(worst.probabilities <= ambiguity.upper_mass + 1e-7)
    replies = [worst.probabilities @ newsvendor_cost(x, worst.points) for x in worst.points]
    assert min(replies) == pytest.approx(problem.value, rel=1e-5)
    order.value = 0.0
    assert term.distribution.probabilities[-3:] == pytest.approx(0.3)


@pytest.mark.parametrize("method", METHODS)
def test_parameters_are_never_stale(method, monkeypatch):
    xi, x = dro.RandomVariable(dro.ConfidenceBandAmbiguity(reference_band())), cp.Variable()
    price, cap = cp.Parameter(nonneg=True), cp.Parameter()

    def build(price, cap):
        cost = cp.maximum(price * (xi - x), x - xi) + cp.exp(-price * xi / 100)
        return cp.Problem(cp.Minimize(dro.max_expectation(cost)), [x <= cap])

    problem = build(price, cap)
    with pytest.raises(cp.error.ParameterError):
        problem.solve(method=method)
    monkeypatch.setattr("cvxdro.bands.shape_restricted.envelope", None)
    for price.value, cap.value in ((19, 300), (2, 300), (19, 50)):
        assert problem.solve(method=method) == pytest.approx(
            build(price.value, cap.value).solve(), rel=1e-3
        )


@pytest.mark.parametrize("method", METHODS)
def test_parameters_in_bounds_and_inside_atoms(method):
    threshold, xi = cp.Parameter(nonneg=True), dro.RandomVariable(dro.EmpiricalAmbiguity([3, 5]))
    try:
        x = cp.Variable(bounds=[-5, threshold])
    except (TypeError, ValueError):
        pytest.skip("this CVXPY has no parametric bounds")
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.huber(x - xi, threshold))))
    for threshold.value in (1.0, 0.5):
        m = threshold.value
        assert problem.solve(method=method) == pytest.approx(2 * m * (4 - m) - m**2, rel=1e-3)


def test_vector_cost_and_frames():
    xi, x = flat_variable(), cp.Variable(5)
    with pytest.raises(dro.ModelError, match=r"shape \(5, 5\)"):
        dro.max_expectation(np.ones((5, 1)) + xi * x)
    frame = pd.DataFrame(np.eye(5))
    x.value = np.ones(5)
    assert dro.max_expectation(cp.sum(frame.to_numpy() @ x) * xi).value == pytest.approx(25 / 8)


def test_a_concave_part_is_named_briefly():
    xi, x = flat_variable(n_points=5000), cp.Variable(name="x")
    with pytest.raises(cp.DCPError, match=r"but log\(x \+ xi\d+\) is concave") as caught:
        dro.max_expectation(cp.abs(x) + 2 * cp.log(x + xi))
    assert len(str(caught.value)) < 300
    with pytest.raises(cp.DCPError, match="needs to be concave"):
        dro.min_expectation(cp.abs(x - xi))
    with pytest.raises(cp.DCPError, match="maximise min_expectation"):
        cp.Problem(cp.Maximize(dro.max_expectation(cp.abs(x - xi)))).solve()


def test_the_sign_of_a_factor_comes_from_the_points():
    xi, x = flat_variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(dro.max_expectation((1 - xi) * cp.square(x)) - x))
    assert assert_bundle_agrees(problem) == pytest.approx(-1 / (4 * 5 / 8))
    with pytest.raises(cp.DCPError):
        dro.max_expectation((0.5 - xi) * cp.square(x))


@pytest.mark.parametrize("method", [None, *METHODS])
def test_random_variable_outside_an_expectation(method):
    xi, x = flat_variable(), cp.Variable()
    with pytest.raises(dro.ModelError, match="outside any expectation"):
        cp.Problem(cp.Minimize(x), [x >= xi]).solve(method=method)


@pytest.mark.parametrize(
    "function",
    [
        lambda xi: cp.log(xi - 0.5),
        cp.inv_pos,
        lambda xi: 1 / (xi - 0.4321),
        lambda xi: cp.exp(1000 * xi),
    ],
)
def test_cost_must_be_finite_on_the_support(function):
    with pytest.raises(dro.ModelError, match="NaN or infinite"):
        dro.max_expectation(cp.Variable() + function(flat_variable()))


@pytest.mark.parametrize("method", METHODS)
def test_tiny_tail_masses_under_cvar(method):
    density = stats.norm().pdf
    band = dro.FunctionBand(
        lambda t: 0.8 * density(t), lambda t: 1.2 * density(t), support=(-7.5, 7.5)
    )
    xi, x = dro.RandomVariable(dro.ConfidenceBandAmbiguity(band)), cp.Variable()
    assert xi.ambiguity.upper_mass.min() < 1e-14
    problem, tail = cp.Problem(cp.Minimize(dro.max_cvar(cp.abs(x - xi - 3), 0.95))), 0.025 / 1.2
    assert problem.solve(method=method) == pytest.approx(
        density(stats.norm.isf(tail)) / tail, rel=1.1e-3
    )
    assert problem.status == "optimal"


def test_gradient_of_a_term():
    xi, x = flat_variable(), cp.Variable((2, 2), value=np.ones((2, 2)))
    gradient = dro.max_expectation(xi * x[0, 1]).grad[x]
    np.testing.assert_allclose(gradient.toarray().ravel(), [0, 0, 5 / 8, 0])


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))]
)
def test_problems_can_be_copied(clone):
    problem = newsvendor(dro.UnimodalAmbiguity(reference_band(), n_points=30))[0]
    assert clone(problem).solve() == pytest.approx(problem.solve(method="bundle"), rel=1e-5)
    assert clone(problem).solve() == pytest.approx(problem.value, rel=1e-5)


def test_a_solved_problem_in_a_free_variable_can_be_deep_copied():
    outcome = dro.RandomVariable(dro.EmpiricalAmbiguity([1, 2, 6]))
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(cp.Variable() - outcome))))
    assert problem.solve() == pytest.approx(5 / 3)
    assert copy.deepcopy(problem).solve() == pytest.approx(5 / 3)
