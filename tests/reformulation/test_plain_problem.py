import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import cvxdro as dro
from cvxdro.numerics.solving import memory
from tests.support import FOUR, flat_set, least_mean, newsvendor, outcome, reference_band


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCS, cp.HIGHS])
def test_any_solver_takes_it(solver):
    x = cp.Variable()
    plain = dro.reformulate(cp.Problem(cp.Maximize(dro.min_expectation(-cp.abs(x - outcome())))))
    assert plain.get_problem_data(solver)[0]
    assert plain.solve(solver) == approx(-1.625, abs=1e-3) and 1.99 <= x.value <= 3.51


def test_it_covers_every_mode():
    ambiguity = dro.UnimodalAmbiguity(reference_band(mode=None, group_size=None), n_points=20)
    demand, order, side = dro.RandomVariable(ambiguity), cp.Variable(), cp.Parameter()
    problem = least_mean(cp.abs(order - demand) + side * demand)
    plain = dro.reformulate(problem)
    for side.value in (3, -3):
        assert plain.solve(cp.HIGHS) == approx(problem.solve(), rel=1e-6)


COSTS = [
    lambda x, z, p: cp.abs(x - p * z),
    lambda x, z, p: cp.square(p * x - z) + cp.abs(x),
    lambda x, z, p: cp.abs(x - z) + cp.exp(p * z / 9) + p * x / 9,
    lambda x, z, p: cp.abs(x - z / p) + cp.pos(z - p),
    lambda x, z, p: cp.sum_largest(cp.hstack([x - z, p - x, z - p]), 2) + cp.square(x),
]


@pytest.mark.filterwarnings("ignore:.*(not DPP|slow|one point at a time)")
@pytest.mark.parametrize("cost", COSTS)
def test_it_stays_right_when_a_parameter_changes(cost):
    x, p = cp.Variable(), cp.Parameter()
    problem = least_mean(cost(x, outcome(), p))
    plain = dro.reformulate(problem)
    for p.value in (2.0, -1.0, 0.5):
        by_points = cp.Problem(cp.Minimize(sum(cost(x, z, p.value) for z in FOUR) / 4))
        expected = by_points.solve(cp.CLARABEL)
        assert (plain.solve(cp.CLARABEL), problem.solve()) == approx((expected,) * 2, abs=1e-5)


def test_a_term_without_variables_follows_its_parameter():
    x, p = cp.Variable(), cp.Parameter(value=1.0)
    plain = dro.reformulate(cp.Problem(cp.Minimize(x), [x >= dro.max_expectation(p * outcome())]))
    for p.value in (1.0, -2.0):
        assert plain.solve(cp.CLARABEL) == approx(p.value * np.mean(FOUR))


def test_a_program_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda: 2**30)
    problem = newsvendor(flat_set(n_points=1_000_000))[0]
    for attempt in (cp.Problem.solve, dro.reformulate):
        with pytest.raises(dro.ModelError, match=r'GiB.*method="bundle"'):
            attempt(problem)
    assert dro.solve(problem, "bundle", tol=1e-3).status == "optimal"


@pytest.mark.parametrize("amount", [lambda x: x[0], lambda x: cp.sum(x[[0, 1]]), cp.sum])
def test_a_long_variable_is_not_counted_at_every_point(monkeypatch, amount):
    monkeypatch.setattr(memory, "free_bytes", lambda: 2**28)
    demand = dro.RandomVariable(dro.EmpiricalAmbiguity(np.linspace(0, 1, 2001)))
    x = cp.Variable(3000, nonneg=True)
    problem = least_mean(cp.abs(amount(x) - demand), x <= 1)
    assert problem.solve() == approx(0.25, abs=1e-3)
