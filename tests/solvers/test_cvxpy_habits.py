"""What users of plain CVXPY do as a matter of course."""

import copy

import cvxpy as cp
import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

import cvxdro as dro
from cvxdro.numerics.solving import memory
from tests.support import FOUR, flat_variable, least_mean, newsvendor, outcome, reference_band

needs_symbolic_bounds = pytest.mark.skipif(
    cp.__version__.startswith("1.7"), reason="this CVXPY takes no parameter in bounds"
)


def with_a_rule():
    stock = dro.Recourse(rule="affine", depends_on=(), nonneg=True)
    return cp.Problem(cp.Minimize(dro.max_expectation(stock, [stock >= outcome()]))), max(FOUR)


def with_integers_and_a_parameter():
    sold, rate = outcome(), cp.Parameter(value=2.0)
    cost = cp.abs(cp.Variable(integer=True) - sold) + cp.exp(-rate * sold)
    return least_mean(cost), 1.625 + np.mean(np.exp(-2 * np.array(FOUR)))


def with_an_unknown_mode():
    problem = newsvendor(dro.UnimodalAmbiguity(reference_band(mode=None)))[0]
    return problem, copy.deepcopy(problem).solve(method="bundle")


@pytest.mark.parametrize(
    "build", [with_a_rule, with_integers_and_a_parameter, with_an_unknown_mode]
)
def test_every_solve_and_every_copy_does_the_same(build):
    problem, value = build()
    found = [copy.deepcopy(problem).solve(), problem.solve(), problem.solve()]
    assert [*found, copy.deepcopy(problem).solve()] == approx([value] * 4, rel=1e-5)


@needs_symbolic_bounds
def test_a_parameter_in_the_bounds_of_the_outcome():
    top = cp.Parameter(value=3.0)
    load = dro.RandomVariable(dro.ExpectationAmbiguity(cp.Variable(bounds=[0, top])))
    problem = cp.Problem(cp.Minimize(dro.max_over_support(cp.abs(load - cp.Variable()))))
    assert [problem.solve() for top.value in (3.0, 40.0)] == approx([1.5, 20], rel=1e-5)


def test_a_set_follows_its_parameter_across_units():
    z, mean = cp.Variable(), cp.Parameter(value=1e9)
    known = dro.ExpectationAmbiguity(z, support=[z >= 0, z <= 2 * mean], means=[z == mean])
    problem = least_mean(cp.abs(cp.Variable() - dro.RandomVariable(known)))
    assert [problem.solve() for mean.value in (1e9, 1e-3)] == approx([1e9, 1e-3], rel=1e-4)


@pytest.mark.parametrize("spell", [lambda own: own, lambda own: {"highs_options": own}])
def test_an_absolute_gap_is_in_the_objective_s_units(spell):
    rng = np.random.default_rng(1)
    sizes, costs = rng.integers(1, 30, (5, 30)), 1e7 * rng.uniform(1, 2, (3, 30))
    take = cp.Variable(30, boolean=True)
    enough = sizes @ take >= sizes.sum(axis=1) // 2
    best = cp.Problem(cp.Minimize(costs.mean(0) @ take), [enough]).solve("HIGHS", mip_rel_gap=0)
    found = least_mean(outcome(costs) @ take, enough).solve("HIGHS", **spell({"mip_abs_gap": 1e3}))
    assert found == approx(best, abs=1e3)


@pytest.mark.parametrize("limit", [30, np.inf])
@pytest.mark.parametrize("solver", [cp.SCIPY, "highs", cp.SCS, cp.OSQP, cp.CLARABEL])
def test_a_time_limit_reaches_each_solver(solver, limit):
    problem = least_mean(cp.abs(cp.Variable() - outcome()))
    assert problem.solve(solver=solver, time_limit=limit) == approx(1.625, rel=1e-3)


def test_the_duals_of_subject_to_are_true_or_none():
    stock = cp.Variable()
    for demand, total in ((outcome(), 3), (flat_variable(n_points=5), None)):
        covered = stock >= demand
        cp.Problem(cp.Minimize(dro.max_expectation(3 * stock, [covered]))).solve()
        found = covered.dual_value
        assert found is None if total is None else found.sum() == approx(total, rel=1e-5)


def test_infinity_is_no_limit():
    assert (
        reference_band(max_density=np.inf).assumptions
        == reference_band(max_density=None).assumptions
    )
    z, more = cp.Variable(2), dro.Recourse(2)
    known = dro.ExpectationAmbiguity(
        z, support=[z >= 0, z <= np.array([4, np.inf])], means=[z == 1]
    )
    assert dro.max_expectation(cp.pos(dro.RandomVariable(known)[0] - 2)).value == approx(0.5, 1e-5)
    rows = [more >= outcome(), more <= np.array([9, np.inf]), more <= np.inf]
    assert dro.max_expectation(cp.sum(more), rows).value == approx(2 * np.mean(FOUR), rel=1e-6)


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_every_backend_of_joblib(backend):
    def scores(n_jobs):
        model = lambda rows, r: newsvendor(dro.WassersteinAmbiguity(rows, radius=r))[0]  # noqa: E731
        return dro.tune(model, np.arange(20.0), {"r": [0.1, 1, 2]}, n_jobs=n_jobs).table["score"]

    with joblib.parallel_config(backend=backend):
        assert scores(2) == approx(scores(1))


@pytest.mark.parametrize("integer", [False, True])
def test_explain_names_the_constraints_that_conflict(integer):
    order, spare = cp.Variable(name="order", integer=integer), cp.Variable(name="spare")
    more, demand = dro.Recourse(name="more"), outcome()
    guilty = [order <= 2, order + more >= demand, more <= 1]
    term = dro.max_expectation(order + more, [*guilty[1:], more >= -50])
    problem = cp.Problem(cp.Minimize(term + spare), [guilty[0], spare >= 0, order <= 90])
    assert problem.solve() == np.inf
    (section,) = [each for each in dro.explain(problem).sections if "infeasible" in each.heading]
    assert section.code == [str(row) for row in guilty]
    assert problem.status == "infeasible" and order.value is None


def test_the_size_of_a_program_is_measured(monkeypatch):
    """The two costs have as many entries, but running totals fill the matrix."""
    monkeypatch.setattr(memory, "free_bytes", lambda: 2**28)
    rows, x = np.random.default_rng(0).normal(size=(31, 500)), cp.Variable(500, value=np.ones(500))
    with pytest.raises(dro.ModelError, match="GiB"):
        least_mean(cp.norm1(cp.cumsum(x - outcome(rows)))).solve()
    assert x.value == approx(1)
    sparse = least_mean(cp.norm1(sp.eye_array(500, format="csr") @ x - outcome(rows)))
    assert sparse.solve() == approx(np.abs(rows - np.median(rows, 0)).mean(0).sum(), rel=1e-5)


def test_a_large_moment_set_goes_to_scs():
    """The highest mean of the largest of n uncorrelated outcomes is (n - 1) / sqrt(n)."""
    known = dro.MomentAmbiguity(mean=np.zeros(26), covariance=1e12 * np.eye(26))
    problem = least_mean(cp.max(dro.RandomVariable(known)) + cp.Variable(nonneg=True))
    assert problem.solve() == approx(25e6 / np.sqrt(26), rel=1e-5)
    assert problem.solver_stats.solver_name == cp.SCS
