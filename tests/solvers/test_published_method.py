"""The paper's band, its equation (31) and its Algorithm 3, each against a version by hand."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from matplotlib import pyplot
from pytest import approx

import cvxdro as dro
from cvxdro.solvers.sgd.probes import Probes
from tests.support import flat_set, newsvendor, newsvendor_cost, reference_band, step_density_lp


@pytest.mark.parametrize("point", [30.0, 90.0, 170.0])
def test_a_band_s_program_is_the_linear_program_of_the_paper(point):
    band = reference_band()
    edges = np.unique(np.r_[0, band.intervals.ravel(), 100, point, 250])
    (peak, at), cells = np.searchsorted(edges, [100, point]), np.eye(len(edges) - 1)
    outer, inner = (at - 1, at) if point < 100 else (at, at - 1)
    expected = [
        step_density_lp(band, edges, peak, cells[outer], 0.05),
        -step_density_lp(band, edges, peak, -cells[inner], 0.05),
    ]
    programs = [band.program(point, side) for side in ("lower", "upper")]
    assert [each.solve(cp.CLARABEL) for each in programs] == approx(expected, abs=1e-7)
    assert "beta" in programs[0].var_dict
    for each in band, reference_band(solver="CLARABEL"):
        assert np.ravel(each.bounds([point])) == approx(expected, abs=1e-7)


@pytest.mark.parametrize(("size", "tolerance"), [(500, 1e-6), (2000, 2e-3)])
def test_equation_31_on_uniform_points(size, tolerance):
    band = reference_band()
    ambiguity = dro.ConfidenceBandAmbiguity(band, points="uniform", n_points=size)
    problem, order, term = newsvendor(ambiguity)
    value, price = problem.solve(), term.multipliers["lambda"]
    lower, upper = band.bounds(ambiguity.points)
    excess = newsvendor_cost(order.value, ambiguity.points) - price
    by_hand = price + 250 * np.mean(np.where(excess < 0, lower, upper) * excess)
    assert value == approx(by_hand, rel=tolerance)
    dro.solve(problem, "sgd", step="published", max_iters=50, tol=0)
    assert problem.value == approx(problem.objective.value)


def test_algorithm_3_starts_where_it_is_told_and_averages_by_its_steps():
    # With l = u and a cost that is linear in x, every draw gives the slope 1.
    x, seen = cp.Variable(bounds=[0, 5]), []
    term = dro.max_expectation(x + dro.RandomVariable(flat_set(1, 1)))
    x.value = 1.0
    options = {"step": lambda k: 0.5 / k, "multiplier": 7.0, "warm_start": True, "tol": 0}
    cp.Problem(cp.Minimize(term)).solve(method="sgd", max_iters=5, callback=seen.append, **options)
    steps = 0.5 / np.arange(1, 6)
    path = np.maximum(1 - np.r_[0, np.cumsum(steps)], 0)
    assert [each.step for each in seen] == approx(steps)
    assert [each.decision[x] for each in seen] == approx(path[1:])
    assert seen[-1].multipliers == approx([7.0])
    assert x.value == approx(steps @ path[:-1] / steps.sum())


@pytest.mark.parametrize("method", ["sgd", "bundle"])
def test_a_callback_can_stop_a_run(method):
    problem = newsvendor(dro.ConfidenceBandAmbiguity(reference_band()))[0]
    result = dro.solve(problem, method, callback=lambda iterate: iterate.iteration == 2)
    assert (result.status, result.iterations) == (cp.USER_LIMIT, 2)


def test_a_comparison_does_not_depend_on_the_set_s_own_points():
    values = []
    for seed in range(2):
        uniform = dro.ConfidenceBandAmbiguity(reference_band(), points="uniform", seed=seed)
        problem, order, _ = newsvendor(uniform)
        fixed = cp.Problem(problem.objective, [order == 200])
        values.append(dro.compare(fixed, ["saa"]).table[0])
    assert values[0]["value"] == approx(values[1]["value"])
    assert values[0]["reported"] != approx(values[1]["reported"], rel=1e-3)


def test_a_benchmark_keeps_failures_as_rows_and_draws_three_pictures():
    def model(points, seed):
        return newsvendor(flat_set(points="uniform", n_points=points, seed=seed))[0]

    runs = {"Clarabel": {}, "sgd": {"method": "sgd"}, "broken": {"solver": "NONE"}}
    found = dro.benchmark(model, {"points": [20, 2000]}, runs, repeats=3)
    assert list(found.summary["failures"]) == [0, 0, 3] * 2
    assert found.summary[3]["excess"] < found.summary[0]["excess"]
    for kind in "scaling", "convergence", "profile":
        assert found.plot(kind=kind).lines
    pyplot.close("all")


@pytest.mark.parametrize("level", [None, 0.8])
def test_a_run_reports_its_constants_and_they_repeat_it_with_no_probe(level, monkeypatch):
    x, xi = cp.Variable(bounds=[0, 1]), dro.RandomVariable(flat_set(high=1))
    term = dro.max_cvar(cp.abs(x - xi), level) if level else dro.max_expectation(cp.abs(x - xi))
    run = partial(dro.solve, cp.Problem(cp.Minimize(term)), "sgd", step="published", tol=0)
    first = run(max_iters=200, callback=(seen := []).append)
    D, M = first.constants["distance"], first.constants["gradient_bound"]
    assert seen[3].step == approx(np.sqrt(2) * D / (M * np.sqrt(4)))
    monkeypatch.delattr(Probes, "_subgradients")
    assert run(max_iters=200, **first.constants).decision[x] == approx(first.decision[x], rel=1e-9)


def test_sgd_shows_its_value_on_the_points_of_its_gap():
    problem = newsvendor(dro.ConfidenceBandAmbiguity(reference_band(), points="uniform"))[0]
    least = dro.compare(problem, ["saa"]).table[0]["value"]
    result = dro.solve(problem, "sgd")
    assert result.value == approx(problem.objective.value)
    assert result.fine_value == approx(result.history[-1]["value"])
    assert result.fine_value - result.gap <= least
    assert "fine points" in repr(result) and dro.solve(problem, "bundle").fine_value is None


@pytest.mark.parametrize("options", [{"tails": "light"}, {"point_masses": [0]}])
def test_the_program_at_the_mode_reaches_the_cap(options):
    samples = np.random.default_rng(0).gamma(4, 3, 100)
    band = dro.ShapeRestrictedBand(samples, support=(0, 80), mode=9, max_density=5, **options)
    assert band.program(9, "upper").solve() == approx(5)


@pytest.mark.parametrize("level", [0, 0.9])
def test_the_published_step_allows_for_a_worst_case_constraint(level):
    x, demand = cp.Variable(nonneg=True), dro.RandomVariable(flat_set(support=(0, 250)))
    problem = cp.Problem(cp.Minimize(x), [dro.max_cvar(cp.pos(demand - x), level) <= 2])
    least = problem.solve()
    result = dro.solve(problem, "sgd", step="published", max_iters=2000, tol=0)
    assert result.value == approx(least, rel=0.02)
