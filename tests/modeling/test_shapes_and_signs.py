"""Recursions, signs that only the support shows, matrices and samples of any shape."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

import cvxdro as dro
from tests.support import least_mean, outcome

MATRICES = np.array([[[2.0, 1], [1, 2]], [[4, -1], [-1, 1]], [[3, 0], [0, 3]]])
HAS_STACKS = pytest.mark.skipif(
    cp.__version__.startswith("1.7."), reason="CVXPY has no such product"
)
SLOW_BACKEND = pytest.mark.filterwarnings("ignore:.*(backend|dimension greater than 2)")


def least(objective, *constraints, **options):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(**options)


def waiting(service, slots, positive):
    wait = total = 0
    for k in range(slots.shape[0]):
        wait = positive(wait + service[k] - slots[k])
        total = total + wait
    return total


@pytest.mark.parametrize("count", [6, 8])
def test_a_recursion_of_maxima_has_one_piece_for_each_way_through_it(count):
    """In the 1-norm, the radius times the steepest slope is added to the mean."""
    rows = np.random.default_rng(0).uniform(0.5, 1.5, (8, count))
    service, slots = (
        dro.RandomVariable(dro.WassersteinAmbiguity(rows, radius=0.1)),
        cp.Variable(count),
    )
    day = [slots >= 0, cp.sum(slots) == count]
    by_rows = least(cp.sum(waiting(rows.T, slots, cp.pos)) / len(rows), *day)
    found = least(dro.max_expectation(waiting(service, slots, cp.pos)), *day)
    assert found == approx(by_rows + 0.1 * count, rel=1e-5)


def test_a_recursion_is_highest_at_a_corner_of_the_support():
    z = cp.Variable(6)
    service = dro.RandomVariable(
        dro.ExpectationAmbiguity(z, support=[z >= 0, z <= 2, cp.sum(z) <= 6])
    )
    longest_first = waiting([2, 2, 2, 0, 0, 0], np.ones(6), lambda t: max(t, 0))
    assert dro.max_over_support(waiting(service, np.ones(6), cp.pos)).value == approx(longest_first)


def on_a_box(low, high):
    z = cp.Variable(np.shape(low))
    return dro.ExpectationAmbiguity(z, support=[z >= low, z <= high])


@pytest.mark.parametrize(
    "ambiguity, factor",
    [
        (on_a_box(1, 2), lambda xi: xi),
        (on_a_box(0, 2), lambda xi: xi),
        (on_a_box(-2, -1), lambda xi: -xi),
        (on_a_box([1, -5], [2, 5]), lambda xi: xi[0]),
        (dro.WassersteinAmbiguity([1.0, 2], radius=9, support=(1, 3)), lambda xi: 3 - xi),
        (dro.WassersteinAmbiguity([[1.0, -4]], radius=9, support=([1, -9], 2)), lambda xi: xi[0]),
    ],
)
def test_a_factor_that_the_support_keeps_positive_may_multiply_a_convex_cost(ambiguity, factor):
    """The factor is 2 at worst, and 2 x² − x is least at x = 1 / 4."""
    x, price = cp.Variable(), factor(dro.RandomVariable(ambiguity))
    for term in (dro.max_expectation, dro.max_over_support):
        assert least(term(price * cp.square(x)) - x) == approx(-1 / 8, rel=1e-4)
    assert least(dro.max_expectation(-x, [price * cp.square(x) <= 8])) == approx(-2, rel=1e-4)


def test_a_factor_of_both_signs_is_still_refused():
    with pytest.raises(cp.DCPError):
        dro.max_expectation(dro.RandomVariable(on_a_box(-1, 2)) * cp.square(cp.Variable()))


@pytest.mark.parametrize(
    "support",
    [
        lambda z: [z >= 0, z <= 2],
        lambda z: [cp.abs(z - 1) <= 1],
        lambda z: [cp.norm_inf(z - 1) <= 1, cp.sum(z) <= 9],
    ],
)
def test_a_box_may_be_written_as_constraints(support):
    """The point nearest to all of a square is its centre."""
    z, site, reach = cp.Variable(2), cp.Variable(2), cp.Variable()
    place = dro.RandomVariable(dro.ExpectationAmbiguity(z, support=support(z)))
    assert least(dro.max_over_support(cp.norm(site - place))) == approx(np.sqrt(2), rel=1e-5)
    covered = dro.max_expectation(reach, [cp.norm(site - place) <= reach])
    assert least(covered) == approx(np.sqrt(2), rel=1e-5)


def test_a_triangle_is_not_taken_for_its_box():
    z = cp.Variable(2)
    place = dro.RandomVariable(dro.ExpectationAmbiguity(z, support=[z >= 0, cp.sum(z) <= 2]))
    with pytest.raises(dro.ModelError, match="piecewise affine"):
        dro.max_over_support(cp.norm(cp.Variable(2) - place))


@pytest.mark.parametrize("method", ["saa", "bundle"])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_samples_of_covariance_matrices_in_a_quadratic_form(method, unit):
    """The mean matrix is diag(3, 2), so the least variance is 1 / (1/3 + 1/2)."""
    x = cp.Variable(2)
    risk = dro.max_expectation(cp.quad_form(x, outcome(unit * MATRICES)))
    assert least(risk, cp.sum(x) == 1, method=method) == approx(1.2 * unit, rel=1e-4)
    assert dro.evaluate(risk, MATRICES) == approx(x.value @ MATRICES @ x.value)
    gain = dro.min_expectation(cp.quad_form(x, outcome(-unit * MATRICES)))
    assert least(-gain, cp.sum(x) == 1, method=method) == approx(1.2 * unit, rel=1e-4)


def test_an_indefinite_sample_is_not_convex():
    with pytest.raises(cp.DCPError):
        dro.max_expectation(cp.quad_form(cp.Variable(2), outcome(MATRICES - 2.5 * np.eye(2))))


def test_the_plain_problem_follows_a_matrix_parameter():
    weights, x = cp.Parameter((2, 2), PSD=True, value=np.eye(2)), cp.Variable(2)
    plain = dro.reformulate(least_mean(cp.quad_form(x - outcome([[0.0, 0], [2, 4]]), weights)))
    # The rows are at ±(1, 2) from their mean.
    for weights.value in (np.eye(2), np.diag([3.0, 2]), np.array([[2.0, 1], [1, 2]])):
        assert plain.solve(cp.CLARABEL) == approx([1, 2] @ weights.value @ [1, 2], rel=1e-5)


@SLOW_BACKEND
@pytest.mark.parametrize(
    "kind", [dro.EmpiricalAmbiguity, lambda rows: dro.WassersteinAmbiguity(rows, radius=0)]
)
def test_samples_with_three_axes(kind):
    rows = np.random.default_rng(0).uniform(size=(7, 2, 3, 2))
    problem = least_mean(cp.sum(cp.abs(dro.RandomVariable(kind(rows)) - cp.Variable((2, 3, 2)))))
    misses = np.abs(rows - np.median(rows, axis=0)).sum(axis=(1, 2, 3))
    assert problem.solve() == approx(misses.mean(), rel=1e-5)
    assert dro.evaluate(problem, rows) == approx(misses, rel=1e-4)


@pytest.mark.parametrize("kind", [sp.csr_array, sp.coo_matrix])
def test_a_sparse_matrix_is_read_as_its_array(kind):
    def model(rows, radius):
        xi = dro.RandomVariable(dro.WassersteinAmbiguity(rows, radius=radius))
        return least_mean(cp.sum(cp.abs(xi - cp.Variable(3))))

    def figures(rows):
        problem = model(rows, 0.1)
        tuning, result = dro.tune(model, rows, {"radius": [0]}), dro.solve(problem)
        return [result.value, *dro.evaluate(problem, rows), *tuning.table["score"]]

    rows = np.random.default_rng(0).poisson(0.7, (15, 3)) * 1.5
    assert figures(kind(rows)) == approx(figures(rows))


def test_a_sparse_matrix_that_would_fill_the_memory_is_refused():
    with pytest.raises(dro.DataError, match="sparse"):
        dro.EmpiricalAmbiguity(sp.eye_array(100_000))


@HAS_STACKS
@SLOW_BACKEND
@pytest.mark.parametrize("radius", [None, 0])
@pytest.mark.parametrize(
    "product",
    [
        lambda stack, xi: stack @ xi,
        lambda stack, xi: (2 * xi + 1) @ stack,
        lambda stack, xi: stack @ xi[:, None],
    ],
)
def test_a_stack_of_matrices_times_the_outcome(product, radius):
    """With two rows, each entry costs half the distance between its two values."""
    stack, rows = np.arange(12.0).reshape(3, 2, 2) ** 2, np.array([[1.0, 2], [3, 0]])
    xi = (
        outcome(rows)
        if radius is None
        else dro.RandomVariable(dro.WassersteinAmbiguity(rows, radius=0))
    )
    found, first, second = (product(stack, each) for each in (xi, *rows))
    cost = cp.sum(cp.abs(found - cp.Variable(found.shape)))
    assert least_mean(cost).solve() == approx(np.abs(first - second).sum() / 2, rel=1e-5)
