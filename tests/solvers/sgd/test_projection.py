"""The nearest feasible point, against CVXPY, and long runs that rest on it."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cvxdro as dro
from cvxdro.solvers.cuts.feasible_set import FeasibleSet
from cvxdro.solvers.first_order.projection import Projection
from tests.support import flat_set

MIXING = np.random.default_rng(0).normal(size=(4, 4))
CLOSED = {
    "box": lambda x: [x >= -1, 2 * x[1:] <= 1, x[0] == 0.3],
    "simplex": lambda x: [x >= 0, cp.sum(x) == 1],
    "budget": lambda x: [x[:3] >= 0.1, np.array([1, 2, 3]) @ x[:3] <= 2],
    "ball": lambda x: [cp.norm(x) <= 1],
    "ball with signs": lambda x: [cp.sum_squares(x) <= 0.5, x[:2] >= 0, x[2] <= 0, x <= 0.8],
    "ellipse": lambda x: [cp.norm(cp.multiply([1, -30, 0.1], x[1:] - 0.2)) <= 1, x[0] >= 0],
    "ball as a cone": lambda x: [cp.SOC(cp.Constant(0.7), x[:2]), x[2:] >= 0, x[2] + x[3] == 1],
}
COMPILED = {
    "polytope": lambda x: [x >= 0, x <= 0.4, cp.sum(x) == 1],
    "cut ball": lambda x: [cp.norm(x) <= 1, x[0] >= x[1]],
    "ball in a box": lambda x: [cp.norm(x) <= 1, x <= 0.3],
    "ellipsoid": lambda x: [cp.quad_form(x, MIXING @ MIXING.T) <= 2],
    "cone": lambda x: [cp.norm(x[1:]) <= x[0], x[0] <= 1],
    "exponential": lambda x: [cp.log_sum_exp(x) <= 1.5],
    "PSD": lambda x: [cp.reshape(x, (2, 2), order="C") >> 0, x[1] == x[2], x[0] + x[3] <= 1],
}


def projection(x, rows):
    cp.Problem(cp.Minimize(cp.sum_squares(x)), rows).solve(cp.CLARABEL)
    return Projection([x], rows, x.value.copy())


@pytest.mark.parametrize("name", [*CLOSED, *COMPILED])
@given(seed=st.integers(0, 10**6))
def test_projection_in_a_diagonal_metric(name, seed):
    rng, x = np.random.default_rng(seed), cp.Variable(4)
    point, steps, rows = rng.normal(size=4), rng.uniform(0.1, 3, 4), (CLOSED | COMPILED)[name](x)
    project = projection(x, rows)
    problem = cp.Problem(cp.Minimize(cp.square(x - point) @ (1 / steps)), rows)
    least = problem.solve(cp.CLARABEL)
    x.value = project(point, steps)
    assert bool(project.closed_form) == (name in CLOSED)
    assert problem.objective.value == pytest.approx(least, rel=1e-6, abs=1e-6)
    assert all(np.max(row.violation()) < 1e-7 for row in rows)


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_steps_of_any_length_in_any_units(unit):
    x, point = cp.Variable(4), np.zeros(4)
    project = Projection([x], [cp.sum_squares(MIXING @ x) <= unit**2], point)
    for length in unit * np.geomspace(1e3, 1e-9, 60):
        point = project(point + length)
        assert np.linalg.norm(MIXING @ point) == pytest.approx(unit, abs=1e-6 * max(unit, length))
    # The steps end where the ellipsoid reaches furthest along (1, 1, 1, 1).
    furthest = unit * np.linalg.norm(np.linalg.solve(MIXING.T, np.ones(4)))
    assert point.sum() == pytest.approx(furthest, rel=1e-5)


@pytest.mark.parametrize("name", COMPILED)
def test_a_feasible_point_gets_no_solve(name, monkeypatch):
    x = cp.Variable(4)
    project = Projection([x], COMPILED[name](x), np.zeros(4))
    monkeypatch.delattr(FeasibleSet, "minimise")
    inside = {"polytope": [0.25] * 4, "cone": [0.9, 0, 0, 0]}.get(name, [0.1, 0, 0, 0.1])
    assert np.array_equal(project(np.array(inside, dtype=float)), inside)


STEPS = {
    "adaptive": "adaptive",
    "published": "published",
    "fixed": 0.02,
    "own": lambda k: 0.2 / k**0.5,
}


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("name", ["box", "simplex", "ball with signs", "polytope", "cone", "PSD"])
def test_every_step_rule_runs_for_long_on_every_kind_of_set(name, step):
    x = cp.Variable(4)
    miss = x - np.array([3, 1, 0.5, 2]) * dro.RandomVariable(flat_set(high=1))
    problem = cp.Problem(
        cp.Minimize(dro.max_expectation(cp.sum_squares(miss))), (CLOSED | COMPILED)[name](x)
    )
    least = problem.solve()
    result = dro.solve(problem, "sgd", step=STEPS[step], max_iters=2000, tol=0, batch_size=32)
    assert result.iterations == 2000
    assert result.value == pytest.approx(least, rel=0.02)
