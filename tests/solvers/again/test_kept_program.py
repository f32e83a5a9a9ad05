"""What a problem keeps between solves, and what makes it let go."""

import gc
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import cvxdro as dro
from cvxdro.reformulation import finite_program
from tests.support import least_mean, outcome, value_by_dual, worst_term

ROWS = np.random.default_rng(0).normal(0.05, 0.1, (20, 3))


@pytest.fixture
def builds(monkeypatch):
    found, apply = [], finite_program.apply
    monkeypatch.setattr(finite_program, "apply", lambda *a, **k: found.append(1) or apply(*a, **k))
    return found


def portfolio(radius):
    ball, weights = dro.WassersteinAmbiguity(ROWS, radius=radius), cp.Variable(3, nonneg=True)
    return least_mean(-dro.RandomVariable(ball) @ weights, cp.sum(weights) == 1), ball


def test_a_sweep_builds_one_program_and_a_comparison_one_for_each_run(builds):
    radius = cp.Parameter(nonneg=True)
    problem, ball = portfolio(radius)
    for radius.value in (1.0, 2.0, 3.0):
        assert problem.solve() == approx(radius.value / 3 - ROWS.mean(), rel=1e-6)
    assert len(builds) == 1
    dro.compare(problem, {"first": {}, "second": {}})
    assert len(builds) == 3
    ball.update(ROWS + 1)
    for radius.value in (1.0, 2.0, 3.0, 4.0):
        assert problem.solve() == approx(radius.value / 3 - ROWS.mean() - 1, abs=1e-6)
    assert len(builds) == 5


def test_a_function_from_apply_is_called_again():
    factor, price, x = [1.0], cp.Parameter(value=0.0), cp.Variable()
    problem = least_mean(cp.abs(outcome([1.0, 2, 6]).apply(lambda t: t * factor[0]) - x) + price)
    for factor[0] in (1.0, 1.0, 2.0):
        problem.solve()
        assert x.value == approx(2 * factor[0], abs=1e-4)


def test_memory_stays_flat():
    radius = cp.Parameter(nonneg=True, value=0.1)
    problem, ball = portfolio(radius)

    def held_after(count):
        for k in range(count):
            radius.value = 0.1 + k / 100
            ball.update(ROWS + k) if k % 5 == 0 else None
            problem.solve()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        first, second = held_after(10), held_after(20)
    finally:
        tracemalloc.stop()
    assert second - first < 100_000


@pytest.mark.parametrize("options", [{}, {"covariance_scale": 2.5}, {"mean_radius": 0.4}])
@pytest.mark.parametrize(("hinge", "level"), [(False, None), (False, 0.9), (True, None)])
def test_one_score_under_moments_equals_the_semidefinite_dual(options, hinge, level):
    """A piece that is there twice changes no cost, and rules out the closed form."""
    xi = dro.RandomVariable(dro.MomentAmbiguity(ROWS, **options))
    pieces = [xi @ np.array([1, -2, 0.5]), *[xi[0] - 0.1] * hinge]
    cost = cp.maximum(*pieces) if hinge else pieces[0]
    expected = worst_term(cp.maximum(*pieces, pieces[0] - 1, pieces[0] - 2), level).value
    assert [worst_term(cost, level).value, value_by_dual(cost, level)] == approx(
        [expected] * 2, rel=1e-5
    )


def test_a_cvar_under_moments_needs_no_semidefinite_cone():
    weights = cp.Variable(3)
    risk = dro.max_cvar(dro.RandomVariable(dro.MomentAmbiguity(ROWS)) @ weights, 0.9)
    plain = dro.reformulate(cp.Problem(cp.Minimize(risk), [cp.sum(weights) == 1]))
    assert not plain.get_problem_data(cp.CLARABEL)[0]["dims"].psd
