import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from tests.support import flat_set, flat_variable, newsvendor, outcome, reference_band, worst_term


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.HIGHS, cp.SCS, cp.SCIPY])
def test_other_solvers(solver):
    problem = newsvendor(flat_set(n_points=50))[0]
    assert problem.solve(solver=solver) == pytest.approx(problem.solve(solver), rel=1e-9)
    assert problem.solver_stats.solver_name == solver
    assert problem.value == pytest.approx(problem.solve(method="bundle"), rel=1e-3)


def test_integer_variables():
    xi, crates = (
        dro.RandomVariable(dro.ConfidenceBandAmbiguity(reference_band(), n_points=100)),
        cp.Variable(integer=True),
    )
    term = dro.max_expectation(cp.maximum(19 * (xi - 30 * crates), 30 * crates - xi))
    values = [term.numeric([float(count)]) for count in range(10)]
    problem = cp.Problem(cp.Minimize(term))
    assert problem.solve(method="saa") == pytest.approx(min(values))
    assert (
        crates.value == pytest.approx(np.argmin(values))
        and problem.solver_stats.solver_name == cp.HIGHS
    )
    for method in ("sgd", "bundle"):
        with pytest.raises(dro.ModelError, match='integer.*"saa"'):
            problem.solve(method=method)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e9])
def test_dual_values(scale):
    xi, x, y = flat_variable(support=(0, scale)), cp.Variable(), cp.Variable()
    rows = [dro.max_expectation(xi * x) <= scale, y <= 2]
    problem = cp.Problem(cp.Maximize(x + 3 * y), rows)
    assert problem.solve() == pytest.approx(8 / 5 + 6)
    assert (rows[0].dual_value * scale, rows[1].dual_value) == pytest.approx((8 / 5, 3), rel=1e-5)
    problem.solve(method="bundle")
    assert rows[1].dual_value is None


def test_an_inaccurate_solver_is_not_called_optimal():
    problem = newsvendor(flat_set(support=(0, 1e-6), n_points=200))[0]
    with pytest.warns(dro.CvxdroWarning, match="differ by"):
        problem.solve(solver=cp.SCS)
    assert problem.status == "optimal_inaccurate"


def test_ordinary_problems_are_left_to_cvxpy(monkeypatch):
    monkeypatch.setattr("cvxdro.solvers.dispatch.Model", None)
    x = cp.Variable(pos=True)
    assert cp.Problem(cp.Minimize(x + 4 / x)).solve(gp=True) == pytest.approx(4, rel=1e-4)


def test_cvxpy_reductions_get_a_clear_error():
    with pytest.raises(dro.ModelError, match="problem.solve"):
        newsvendor(flat_set())[0].get_problem_data(cp.CLARABEL)


@pytest.mark.parametrize("level", [None, 0.7])
def test_long_sums_that_all_points_share(level):
    rng, x = np.random.default_rng(0), cp.Variable(12, nonneg=True)
    demands, target = rng.uniform(2, 9, 24), rng.random(12)

    def cost(demand):
        short = cp.square(cp.pos(demand - cp.sum(cp.sqrt(x))))
        return cp.maximum(short, cp.norm1(x - target), cp.sum(x) - demand) + cp.sum_squares(x)

    each = cp.hstack([cost(demand) for demand in demands])
    by_points = cp.Problem(cp.Minimize(cp.cvar(each, level) if level else cp.mean(each)))
    ours = cp.Problem(cp.Minimize(worst_term(cost(outcome(demands)), level)))
    assert ours.solve() == pytest.approx(by_points.solve(cp.CLARABEL), rel=1e-5)
