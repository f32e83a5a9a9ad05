"""CVXPY's constraints, attributes and gradients: each is read rightly, or refused."""

import inspect
import pickle
import subprocess
import sys
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import cvxdro as dro
from cvxdro.costs.numeric import NumericCost
from tests.support import FOUR, METHODS, least_mean, outcome

pytestmark = pytest.mark.filterwarnings("ignore")
ONE, THIRDS = cp.Constant(1.0), np.array([0.2, 0.3, 0.5])
TILT = np.array([[1.0, 0.9], [-0.3, 1.0]])


def square(v):
    return cp.reshape(cp.hstack([v[0], v[1], v[1], v[2]]), (2, 2), order="C")


# Each takes a vector of three entries, and cuts off the point (-1, 2, 3).
CONSTRAINTS = {
    "Equality": lambda v: v[0] == v[1],
    "Zero": lambda v: cp.Zero(v[0] - v[1]),
    "Inequality": lambda v: cp.norm1(v) <= 2,
    "NonNeg": lambda v: cp.NonNeg(v - 0.5),
    "NonPos": lambda v: cp.NonPos(v - 0.5),
    "SOC": lambda v: cp.SOC(v[0], v[1:]),
    "RSOC": lambda v: cp.RSOC(v[0], v[1], v[2:]),
    "PSD": lambda v: square(v) >> 0,
    "ExpCone": lambda v: cp.constraints.ExpCone(v[2], v[1], v[0]),
    "PowCone3D": lambda v: cp.PowCone3D(v[0], v[1], v[2], 0.3),
    "PowCone3DApprox": lambda v: cp.constraints.PowCone3DApprox(v[0], v[1], v[2], 0.25),
    "PowConeND": lambda v: cp.PowConeND(v, ONE, THIRDS),
    "RelEntrConeQuad": lambda v: cp.constraints.RelEntrConeQuad(v[:1], v[1:2], -v[2:], 3, 3),
    "OpRelEntrConeQuad": lambda v: cp.constraints.OpRelEntrConeQuad(
        square(v), cp.Constant(np.eye(2)), cp.Constant(np.eye(2)), 2, 2
    ),
    "FiniteSet": lambda v: cp.FiniteSet(v, [-4, 0.5, 9]),
}
ROWS = np.array([[-1.0, 2, 3], [-1.2, 2.1, 2.5], [-0.7, 1.6, 3.2]])


def in_plain_cvxpy(cost, rows):
    problem = cp.Problem(cp.Minimize(cost), rows)
    whole = problem.is_mixed_integer() or any(type(row) is cp.FiniteSet for row in rows)
    try:
        return problem.solve(cp.HIGHS if whole else cp.CLARABEL)
    except cp.SolverError as error:
        pytest.skip(f"CVXPY {cp.__version__}: {error}")


def assert_right_or_refused(problem, method, expected):
    try:
        value = problem.solve(method=method, **({"max_iters": 400} if method == "sgd" else {}))
    except dro.ModelError as error:
        assert method != "saa" and '"saa"' in str(error)
    else:
        assert value == approx(expected, rel=1e-4 if method != "sgd" else 0.05)


def test_every_kind_of_constraint_is_walked():
    kinds = {name for name, item in vars(cp.constraints).items() if inspect.isclass(item)}
    assert kinds - set(CONSTRAINTS) <= {"Cone", "Constraint", "SvecPSD"}  # not for users


@pytest.mark.parametrize("name", [name for name in CONSTRAINTS if hasattr(cp.constraints, name)])
@pytest.mark.parametrize("place", ["problem", "subject_to", "recourse"])
def test_constraints(name, place):
    make, x, xi = CONSTRAINTS[name], cp.Variable(3), outcome(ROWS)
    if place == "recourse":
        y, copies = dro.Recourse(3), [cp.Variable(3) for _ in ROWS]
        cost = sum(cp.norm1(copy - row) for copy, row in zip(copies, ROWS)) / 3
        problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.norm1(y - xi), [make(y)])))
        assert_right_or_refused(problem, "saa", in_plain_cvxpy(cost, [*map(make, copies)]))
        return
    expected = in_plain_cvxpy(sum(cp.norm1(x - row) for row in ROWS) / 3, [make(x)])
    inside, outside = ([make(x)], []) if place == "subject_to" else ([], [make(x)])
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.norm1(x - xi), inside)), outside)
    for method in METHODS:
        assert_right_or_refused(problem, method, expected)


@pytest.mark.skipif(not hasattr(cp, "RSOC"), reason="CVXPY 1.10 added it")
@pytest.mark.parametrize("axis", [0, 1])
def test_the_gate_sees_each_rotated_cone(axis):
    t, table = cp.Variable(3), np.array([[1.0, 2, 3], [1, 0, 1]])
    cones = cp.RSOC(t, np.ones(3), table.T if axis else table, axis=axis)
    problem = least_mean(cp.sum(t) + outcome(), cones)
    problem.solve()
    assert t.value == approx([1, 2, 5], rel=1e-5)
    with pytest.warns(dro.CvxdroWarning, match="breaks"):
        problem.solve(method=lambda oracle: [1, 1.9, 5])


ATTRIBUTES = {"bounds": [-0.2, 0.4], "sparsity": ([0, 1], [1, 1])}
COMPLEX = ("complex", "imag", "hermitian")


@pytest.mark.parametrize("name", cp.Variable().attributes)
@pytest.mark.parametrize("method", METHODS)
def test_attributes(name, method):
    x = cp.Variable((2, 2), **{name: ATTRIBUTES.get(name, True)})

    def cost(z):
        return cp.sum(cp.abs(x - z * np.array([[0.3, -0.5], [0.2, 0.25]])))

    if name in COMPLEX:
        with pytest.raises(dro.ModelError, match="complex variable"):
            least_mean(cost(outcome()))
    else:
        expected = in_plain_cvxpy(sum(map(cost, FOUR)) / 4, [])
        assert_right_or_refused(least_mean(cost(outcome())), method, expected)


def test_a_complex_variable_beside_a_term():
    x, z = cp.Variable(), cp.Variable(complex=True)
    result = dro.solve(least_mean(cp.abs(x - outcome()), cp.abs(z - 3j) <= 1, cp.real(z) == x))
    assert result.value == approx(2.125, rel=1e-5) and result.decision[z] == approx(1 + 3j, 1e-3)


@pytest.mark.parametrize("method", ["saa", "bundle"])
def test_support_functions(method):
    z, x = cp.Variable(2), cp.Variable(2, nonneg=True)
    disc, box = (cp.suppfunc(z, [cp.norm(z, p) <= 1]) for p in (2, "inf"))
    miss = x - outcome([[0, 0], [6, 8]])
    assert least_mean(disc(miss) + box(miss)).solve(method=method) == approx(12, rel=1e-4)


MATRICES = {  # whether the argument must be square, and the atom
    "log_det": (True, lambda a: -cp.log_det(a)),
    "matrix_frac": (True, lambda a: cp.matrix_frac(np.array([1.0, -2]), (a + a.T) / 2)),
    "lambda_max": (True, lambda a: cp.lambda_max(a + a.T)),
    "lambda_sum_largest": (True, lambda a: cp.lambda_sum_largest(a + a.T, 1)),
    "tr_inv": (True, lambda a: cp.tr_inv(a + a.T)),
    "von_neumann_entr": (True, lambda a: -cp.von_neumann_entr(cp.symmetric_wrap(a + a.T))),
    "dotsort": (False, lambda a: cp.dotsort(a, np.array([3.0, -1.0, 0.5]))),
    "sigma_max": (False, cp.sigma_max),
    "normNuc": (False, cp.normNuc),
    "cummax": (False, lambda a: cp.sum(cp.multiply(np.arange(6).reshape(2, 3), cp.cummax(a, 1)))),
    "sum_largest": (False, lambda a: cp.sum_largest(a, 2)),
    "pnorm": (False, lambda a: cp.pnorm(a, 3)),
    "quad_over_lin": (False, lambda a: cp.quad_over_lin(a, a[0, 0])),
    "matrix_frac of a matrix": (False, lambda a: cp.MatrixFrac(a, cp.Constant(TILT @ TILT.T))),
    "geo_mean": (False, lambda a: -cp.geo_mean(cp.vec(a + 9, order="C"))),
}


@pytest.mark.parametrize("name", MATRICES)
def test_slopes_on_lopsided_matrices(name):
    is_square, atom = MATRICES[name]
    here = TILT if is_square else np.c_[TILT * [1, 1.3], [0.2, -0.6]]
    x = cp.Variable(here.shape)
    numeric = NumericCost(atom(outcome() * x), [x], np.array(FOUR))
    slope = numeric.gradient(here.ravel(), np.ones(4))
    for entry, step in enumerate(1e-6 * np.eye(here.size)):
        rise = numeric.costs(here.ravel() + step) - numeric.costs(here.ravel() - step)
        assert slope[entry] == approx(rise.sum() / 2e-6, rel=2e-3, abs=2e-3)


def test_a_wrong_gradient_is_caught(monkeypatch):
    monkeypatch.setattr(type(cp.sigma_max(TILT)), "_grad", lambda self, values: [np.ones((4, 1))])
    x = cp.Variable((2, 2))
    problem = least_mean(cp.sigma_max(x - outcome() * TILT))
    expected = 1.625 * np.linalg.norm(TILT, 2)
    assert problem.solve(method="bundle", tol=1e-4) == approx(expected, rel=1e-3)


@pytest.mark.parametrize("method", ["saa", "bundle"])
@pytest.mark.parametrize("n", [3, 6])
def test_a_power_cone_of_many_entries(method, n):
    x, prices = cp.Variable(n), np.random.default_rng(n).uniform(1, 3, (4, n))
    problem = least_mean(outcome(prices) @ x, cp.PowConeND(x, ONE, np.full(n, 1 / n)))
    expected = n * np.prod(prices.mean(axis=0)) ** (1 / n)
    assert problem.solve(method=method) == approx(expected, rel=1e-4)


def test_parameters_in_the_bounds_of_a_recourse():
    least = cp.Parameter(value=7.0)
    try:
        y = dro.Recourse(bounds=[least, None])
    except (TypeError, ValueError):
        pytest.skip("this CVXPY has no parametric bounds")
    term = dro.max_expectation(y, subject_to=[y >= outcome()])
    assert cp.Problem(cp.Minimize(term)).solve() == approx(7)
    least.value = 3.0
    assert term.value == approx(3.875)


@pytest.mark.parametrize("cross", [lambda a, b: a - b, lambda a, b: b - a, cp.maximum, cp.multiply])
def test_a_column_against_a_vector_warns(cross):
    with pytest.warns(dro.CvxdroWarning, match=r"\(3, 1\) and \(3,\) broadcast"):
        dro.max_expectation(cp.sum(cross(cp.Variable((3, 1)), outcome(ROWS))))


def test_problem_solve_is_still_cvxpy_s_own():
    assert pickle.loads(pickle.dumps(cp.Problem.solve)) is cp.Problem.solve
    problem = cp.Problem(cp.Minimize(1))
    with mock.patch.object(cp.Problem, "solve", autospec=True) as solve:
        problem.solve(cp.SCS)
    solve.assert_called_once_with(problem, cp.SCS)


def in_a_new_process(code, folder):
    start = "import pickle, cvxpy as cp, cvxdro as dro\n"
    run = subprocess.run([sys.executable, "-c", start + code], cwd=folder, capture_output=True)
    return (run.stdout + run.stderr).decode()


def test_pickles_cross_processes(tmp_path):
    save = """x = cp.Variable(); xi = dro.RandomVariable(dro.EmpiricalAmbiguity([1, 2, 6, 3.5]))
problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.maximum(xi - x, x - xi))), [x <= 1])
pickle.dump(problem, open("saved", "wb"))"""
    assert in_a_new_process(save, tmp_path) == ""
    load = 'problem = pickle.load(open("saved", "rb"))\n'
    assert float(in_a_new_process(load + "print(problem.solve())", tmp_path)) == approx(2.125)
    mixed = f"y = cp.Variable()\n{load}cp.Problem(problem.objective, [y >= 9]).solve()"
    assert "made in different processes" in in_a_new_process(mixed, tmp_path)


def test_workers_with_a_variable_made_outside_the_model(tmp_path):
    code = """x = cp.Variable()
def model(rows, cap):
    miss = x - dro.RandomVariable(dro.EmpiricalAmbiguity(rows))
    return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(miss + cp.Variable(bounds=[0, 0])))), [x <= cap])
print(*dro.tune(model, range(10, 20), {"cap": [1, 2]}, folds=2, n_jobs=2).table["score"])"""  # noqa: E501
    assert [*map(float, in_a_new_process(code, tmp_path).split())] == approx([13.5, 12.5])
