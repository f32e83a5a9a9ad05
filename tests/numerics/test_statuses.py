"""A status is true, whatever the units and the bounds that do not bind."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import cvxdro as dro
from tests.support import FOUR, METHODS, flat_variable, least_mean, outcome

LOOSE = [
    lambda x, top: [x >= 0, x <= top],
    lambda x, top: [cp.abs(x) <= top],
    lambda x, top: [cp.norm(cp.hstack([x, 1])) <= top],
    lambda x, top: [x >= 1, 3 * x <= top],
]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("top", [1e9, 1e12])
@pytest.mark.parametrize("rows", LOOSE)
def test_a_bound_that_does_not_bind(method, top, rows):
    x = cp.Variable()
    result = dro.solve(least_mean(cp.abs(outcome() - x), *rows(x, top)), method)
    assert result.status == "optimal" and result.value == approx(1.625, rel=2e-3)


@pytest.mark.parametrize("method", ["saa", "bundle"])
@pytest.mark.parametrize(("slope", "top"), [(1e-9, 1e12), (1.0, 1e15)])
def test_a_far_bound_that_binds(method, slope, top):
    x, y = cp.Variable(), cp.Variable(bounds=[0, top])
    loss = dro.max_expectation(cp.abs(outcome() - x)) - slope * y
    assert cp.Problem(cp.Minimize(loss)).solve(method=method) == approx(1.625 - slope * top, 1e-5)


@pytest.mark.parametrize("method", ["saa", "bundle"])
@pytest.mark.parametrize("budget", [1e-6, 1, 1e5, 1e7, 1e9])
def test_mean_variance_in_currency(method, budget):
    gains = np.random.default_rng(5).normal([0.03, 0.07], [0.1, 0.3], (50, 2))
    shares = np.linspace(0, 1, 20_001)
    mixed = gains @ np.array([shares, 1 - shares])
    held = cp.Variable(2, nonneg=True)
    gain = outcome(gains) @ held
    result = dro.solve(least_mean(cp.square(gain) / budget - gain, cp.sum(held) == budget), method)
    assert result.status == "optimal"
    assert result.value / budget == approx((mixed**2 - mixed).mean(axis=0).min(), rel=1e-4)


@pytest.mark.parametrize("method", ["saa", "bundle"])
def test_an_optimum_of_zero(method):
    x = cp.Variable(bounds=[-1, 1])
    term = dro.max_expectation(x * (flat_variable(0, 2) - 0.4))
    result = dro.solve(cp.Problem(cp.Minimize(term)), method)
    assert result.status == "optimal" and result.value == approx(0, abs=1e-7)
    assert term.distribution.probabilities @ term.distribution.points == approx(0.4, rel=1e-3)


def test_integers_without_an_optimum():
    x = cp.Variable(integer=True)
    falling = least_mean(x * outcome())
    assert falling.solve() == -np.inf and falling.status == "unbounded"
    y = cp.Variable()
    between = least_mean(y * outcome(), x >= 0.2, x <= 0.8)
    assert between.solve() == np.inf and between.status == "infeasible"


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_integers_in_any_units(unit):
    packs = cp.Variable(integer=True)
    problem = least_mean(cp.abs(outcome(unit * np.array(FOUR)) - 4 * unit * packs))
    assert problem.solve() / unit == approx(1.875)


def test_a_limit_before_any_feasible_point_gives_no_decision():
    rng = np.random.default_rng(1)
    picks, weights = cp.Variable(50, boolean=True), rng.integers(1, 100, (5, 50))
    rows = weights @ picks == weights[:, ::2].sum(axis=1)
    problem = least_mean(outcome(rng.normal(size=(9, 50))) @ picks, rows)
    with pytest.warns(dro.CvxdroWarning, match="before it found a feasible decision"):
        result = dro.solve(problem, time_limit=0)
    assert (result.status, result.decision, picks.value) == ("user_limit", {}, None)


def test_all_attempts_share_one_time_limit(monkeypatch):
    """On a clock that each attempt moves by a second, and with every attempt failing."""
    from cvxdro.numerics.solving import attempts

    now, limits, run = [0.0], [], attempts.run_clarabel

    def failing(*args):
        limits.append(args[-1].time_limit)
        now[0] += 1
        args[-1].max_iter = 1
        return run(*args)

    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    monkeypatch.setattr(attempts, "run_clarabel", failing)
    with pytest.warns(dro.CvxdroWarning):
        problem = least_mean(cp.exp(cp.Variable() - outcome()))
        problem.solve(time_limit=2.5)
    assert limits == approx([2.5, 1.5, 0.5]) and problem.status == "user_limit"


def test_a_panic_in_clarabel_is_a_solver_error(monkeypatch):
    def panic(*args):
        raise type("PanicException", (BaseException,), {})

    monkeypatch.setattr("clarabel.DefaultSolver", panic)
    with pytest.raises(cp.SolverError, match="Clarabel ended"):
        least_mean(cp.abs(cp.Variable() - outcome())).solve()


@pytest.mark.parametrize(
    ("method", "option"),
    list(itertools.product(METHODS, ["verbose", "solver_verbose", "warm_start"])),
)
def test_the_usual_options(method, option, capfd):
    problem = least_mean(cp.abs(cp.Variable() - outcome()))
    assert problem.solve(method=method, **{option: True}) == approx(1.625, rel=2e-3)
    assert problem.solver_stats.solve_time > 0 and problem.solver_stats.num_iters > 0
    assert bool(capfd.readouterr().out) == (option != "warm_start")


@pytest.mark.parametrize("method", ["bundle", "sgd"])
def test_a_warm_start_begins_at_the_present_values(method):
    problem = least_mean(cp.abs(cp.Variable(value=7.0) - outcome()))
    assert dro.solve(problem, method, warm_start=True).history["value"][0] == approx(3.875)
    assert dro.solve(problem, method).history["value"][0] == approx(3.125)
