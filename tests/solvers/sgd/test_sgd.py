import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from tests.support import flat_set, flat_variable, newsvendor


def test_follows_its_seed():
    """A seed decides the points drawn, and so the path. Where it ends is the optimum for all."""
    problem, order, _ = newsvendor(flat_set())
    first, again, other = (
        dro.solve(
            problem, "sgd", seed=seed, tol=0, max_iters=20, batch_size=2, step="published"
        ).decision[order]
        for seed in (1, 1, 2)
    )
    assert first == pytest.approx(again, rel=1e-9) and first != pytest.approx(other, rel=1e-3)


def test_a_short_run_is_not_optimal():
    problem, _, term = newsvendor(flat_set(support=(1e3, 1e3 + 1)))
    with pytest.warns(dro.CvxdroWarning, match="stopped after 3 steps"):
        result = dro.solve(problem, "sgd", max_iters=3)
    assert result.status == problem.status == "user_limit"
    assert result.value == pytest.approx(term.value)
    assert result.value - result.gap <= problem.solve() + 1e-6 < result.value


def test_converges_without_the_cutting_planes(monkeypatch):
    monkeypatch.setattr("cvxdro.solvers.sgd.method.LevelMethod", None)
    problem = newsvendor(flat_set())[0]
    result = dro.solve(problem, "sgd", tol=0, max_iters=1000)
    assert result.status == "user_limit" and result.history["iteration"][-1] == 1000
    assert result.value == pytest.approx(problem.solve(), rel=1e-4)
    assert result.history["value"][0] > 1.01 * result.value


def test_is_not_tied_to_coarse_points():
    fine, fine_order, term = newsvendor(flat_set())
    exact = fine.solve()
    problem, order, _ = newsvendor(flat_set(points="uniform", n_points=8))
    assert problem.solve(method="sgd") == pytest.approx(problem.objective.value)
    fine_order.value = order.value
    assert term.value == pytest.approx(exact, rel=1e-3)
    assert problem.solve() != pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("level", [0, 0.8])
@pytest.mark.parametrize("mode", [30, None])
@pytest.mark.parametrize(
    "cost",
    [lambda x, xi: 2 * x - 5 * cp.minimum(x, xi), lambda x, xi: x + 4 * cp.pos(xi - x)],
    ids=["profit", "shortage"],
)
def test_costs_that_are_flat_in_the_outcome(cost, mode, level):
    samples = np.random.default_rng(3).gamma(4, 10, 150)
    band = dro.ShapeRestrictedBand(samples, support=(0, 250), mode=mode)
    loss = cost(cp.Variable(), dro.RandomVariable(dro.ConfidenceBandAmbiguity(band)))
    term = dro.max_cvar(loss, level) if level else dro.max_expectation(loss)
    problem = cp.Problem(cp.Minimize(term))
    result = dro.solve(problem, "sgd", tol=0, max_iters=2000)
    assert result.value == pytest.approx(problem.solve(), rel=0.005)


@pytest.mark.parametrize("level", [0, 0.5])
def test_a_large_constant_in_the_loss_does_not_stop_it_early(level):
    x, xi = cp.Variable(), dro.RandomVariable(dro.EmpiricalAmbiguity(1e6 + np.arange(10)))
    problem = cp.Problem(cp.Minimize(dro.max_cvar(2 * x - 5 * cp.minimum(x, xi), level)))
    # The best order is the 0.6 (1 - level) quantile.
    best = 2 * 5 - 5 * 3.5 if level == 0 else 2 * 2 - 5 * 1.4
    assert problem.solve(method="sgd") + 3e6 == pytest.approx(best, abs=0.1)


@pytest.mark.parametrize("constants", [{}, {"distance": 0.5, "gradient_bound": 10}])
def test_published_step(constants):
    problem = newsvendor(flat_set())[0]
    result = dro.solve(problem, "sgd", step="published", tol=0.02, **constants)
    assert result.status == "optimal" and result.value == pytest.approx(problem.solve(), rel=0.02)


def test_a_worst_case_in_a_constraint_is_met():
    x, worst = cp.Variable(), dro.max_expectation(flat_variable()).value
    problem = cp.Problem(cp.Minimize(x), [dro.max_expectation(flat_variable() - x) <= 0])
    assert problem.solve(method="sgd") == pytest.approx(worst, rel=2e-3)


def test_progress_bar(capsys):
    problem = newsvendor(flat_set())[0]
    problem.solve(method="sgd")
    assert capsys.readouterr().err == ""
    problem.solve(method="sgd", progress=True)
    assert "sgd" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::cvxdro.errors.CvxdroWarning")
def test_a_few_samples_are_not_evaluated_over_and_over():
    rng, x = np.random.default_rng(0), cp.Variable(6)
    miss = x - dro.RandomVariable(dro.EmpiricalAmbiguity(rng.normal(size=(4, 6))))
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.dotsort(cp.abs(miss), [3, 2, 1]))))
    result = dro.solve(problem, "sgd")
    assert 0 <= result.value - problem.solve() + 1e-6 <= result.gap + 2e-6
    assert result.iterations < 20_000
