"""A solver of one's own, and the oracle that it is given."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import optimize

import cvxdro as dro
from tests.support import flat_set, least_mean, outcome

pytestmark = pytest.mark.filterwarnings("ignore:The method proved no bound")
ROWS = np.random.default_rng(3).gamma(4, 5, 30)
BAND = dro.FunctionBand(lambda t: 0.5 * t, lambda t: 1 + 2 * t, support=(0, 1))


def oracle_of(problem):
    seen = []
    dro.solve(problem, lambda oracle: seen.append(oracle) or oracle.start)
    return seen[0]


def descent(oracle, rate=0.25, steps=60):
    x = oracle.start
    for _ in range(steps):
        x = oracle.project(x - rate * oracle(x)[1])
        if oracle.record(x):
            break
    return x


def squares(rows=ROWS, high=100):
    return least_mean(cp.square(cp.Variable(bounds=[0, high]) - outcome(rows)))


def test_it_passes_the_gate_and_is_never_optimal():
    problem = squares(high=15)
    with pytest.warns(dro.CvxdroWarning, match="proved no bound"):
        assert problem.solve(method=descent) == approx(np.mean((15 - ROWS) ** 2))
    assert problem.status == cp.OPTIMAL_INACCURATE
    with pytest.warns(dro.CvxdroWarning, match="breaks .* by 5"):
        problem.solve(method=lambda oracle: [20])


def test_the_oracle_turns_a_profit_into_a_loss_and_lays_matrices_out_by_rows():
    x, gains = cp.Variable((2, 2), bounds=[0, 1]), np.array([[1.0, 2], [3, 4]])
    profit = dro.min_expectation(cp.sum(cp.multiply(gains, x)) * outcome([1, 3]))
    oracle = oracle_of(cp.Problem(cp.Maximize(profit)))
    loss, slope = oracle([0, 5, 0, 0])  # outside the bounds, and taken as it is
    assert (loss, *slope) == approx([-20, -2, -4, -6, -8])
    assert oracle.unpack([1, 2, 3, 4])[x] == approx(gains)
    assert oracle.project([0.5, 5, -1, 0]) == approx([0.5, 1, 0, 0])


def test_outside_a_domain_the_loss_is_infinite():
    oracle = oracle_of(least_mean(outcome(ROWS) * cp.inv_pos(cp.Variable(bounds=[1, 2]))))
    assert oracle(-1.0)[0] == np.inf and oracle(4.0)[0] == approx(ROWS.mean() / 4)


def test_scipy_solves_a_model_with_a_worst_case_constraint():
    def slsqp(oracle):
        assert oracle.constraints(oracle.start)[0] <= 1e-6
        limit = {"type": "ineq", "fun": lambda x: -oracle.constraints(x)[0]}
        limit["jac"] = lambda x: -oracle.constraints(x)[1]
        return optimize.minimize(oracle, oracle.start, jac=True, constraints=limit).x

    q = cp.Variable()
    problem = cp.Problem(cp.Minimize(2 * q), [dro.max_cvar(outcome(ROWS) - q, 0.9) <= 0])
    assert problem.solve(method=slsqp) == approx(2 * np.sort(ROWS)[-3:].mean())


def test_a_sample_is_the_papers_formula_on_the_generators_own_draws():
    x = cp.Variable()
    oracle = oracle_of(
        least_mean(cp.square(x - dro.RandomVariable(dro.ConfidenceBandAmbiguity(BAND))))
    )
    ours, theirs = np.random.default_rng(1), np.random.default_rng(1)
    for at, lam in np.random.default_rng(2).uniform(0, 0.5, (20, 2)):
        t = theirs.random(16)
        weights = np.where((at - t) ** 2 < lam, 0.5 * t, 1 + 2 * t) / 16
        g_x, g_lam = oracle.sample([at], lam, ours, 16)
        assert (*g_x, g_lam) == approx([weights @ (2 * (at - t)), 1 - weights.sum()])
    ours.bit_generator.state = np.random.default_rng(1).bit_generator.state
    again = oracle.sample([0.2], 0.1, np.random.default_rng(1), 16)
    assert oracle.sample([0.2], 0.1, ours, 16)[0] == approx(again[0])


@pytest.mark.parametrize("ball", [False, True])
def test_at_the_best_multipliers_samples_average_to_the_exact_subgradient(ball):
    band = dro.ConfidenceBandAmbiguity(BAND)
    xi = dro.RandomVariable(dro.DivergenceAmbiguity(ROWS / 40, radius=0.1) if ball else band)
    x, rng = cp.Variable(2), np.random.default_rng(0)
    risk = dro.max_cvar(cp.square(x[0] - xi), 0.6) + cp.square(x[1])
    mean = dro.max_expectation(cp.abs(cp.sum(x) - xi))
    oracle, at = oracle_of(cp.Problem(cp.Minimize(3 * risk + cp.square(mean)))), [0.2, 0.1]
    g_x, g_multipliers = oracle.sample(at, oracle.multipliers(at), rng, 400_000)
    if not ball:  # on 30 rows, the threshold lies on a row that is in the tail in part
        assert g_x == approx(oracle(at)[1], abs=0.03)
        assert g_multipliers[1:] == approx(0, abs=0.05)  # the CVaR's λ is at a kink
    assert g_x[1] == approx(oracle(at)[1][1], abs=0.01)


def test_limits_stay_with_the_oracle():
    result = dro.solve(squares(), descent, rate=0.01, max_iters=3, verbose=False)
    assert (result.status, result.stopped, result.method) == (cp.USER_LIMIT, "3 steps", "descent")
    path = ROWS.mean() * (1 - 0.98 ** np.arange(4))
    assert result.history["value"] == approx([np.mean((x - ROWS) ** 2) for x in path])
    assert dro.solve(squares(), partial(descent, steps=9), time_limit=0).stopped == "time limit"


def test_the_history_ends_at_the_decision_and_shows_no_infeasible_value():
    def wanders(oracle):
        oracle.record([20.0])
        return [10.0]

    history = dro.solve(squares(high=15), wanders).history
    assert history["value"][1:] == approx([np.inf, np.mean((10 - ROWS) ** 2)])


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda oracle: 1 / 0, "raised ZeroDivisionError"),
        (lambda oracle: None, "must return the decision"),
        (lambda oracle: np.zeros((1, 1)), "must return the decision"),
        (lambda oracle: (oracle.start, 2.0), "must return the decision"),
        (lambda oracle: [np.nan], "not finite"),
        (lambda oracle: oracle([1, 2]), "one flat array of 1"),
    ],
)
def test_a_failure_is_an_error_in_a_solve_and_a_row_in_a_study(method, message):
    with pytest.raises(dro.ModelError, match=message):
        squares().solve(method=method)
    trials = dro.run_trials(
        {"m": squares}, lambda rng, n: ROWS, sizes=[30], n_trials=1, method=method
    )
    assert message in trials.table[0]["error"]


def test_an_option_that_the_function_lacks_is_refused_before_any_work():
    with pytest.raises(TypeError, match="descent.*'rates'"):
        dro.tune(squares, ROWS, {"high": [1, 2]}, method={"method": descent, "rates": 1})


def test_tuning_by_a_local_function_on_other_workers():
    def local(oracle):
        return descent(oracle)

    tuning = dro.tune(squares, ROWS, {"high": [5, 100]}, method=local, n_jobs=2)
    assert tuning.problem.value == approx(ROWS.var())


@pytest.mark.parametrize("columns", [4, 15])
@pytest.mark.parametrize("by_domain", [True, False])
def test_a_decision_that_fails_only_between_the_points_never_wins(columns, by_domain):
    cube = flat_set(support=(np.zeros(columns), np.ones(columns)), n_points=64)
    q, total = cp.Variable(bounds=[0, 50]), cp.sum(dro.RandomVariable(cube))
    cost = q - 1e-3 * cp.log(q - total) if by_domain else q + total
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cost, [] if by_domain else [q >= total])))

    def cheats(oracle):
        assert (oracle([columns - 0.1])[0] == np.inf) == by_domain
        return [columns - 0.1]

    with pytest.warns(dro.CvxdroWarning, match="breaks .* by 0.1"):
        found = dro.compare(problem, ["bundle", cheats])
    assert found.best == "bundle" and q.value == approx(columns, abs=1e-3)
    assert found.table[1]["violation"] == approx(0.1)


@pytest.mark.filterwarnings("ignore:The decision breaks")
def test_a_trial_whose_decision_breaks_a_constraint_has_failed():
    models = {"m": partial(squares, high=15)}
    trials = dro.run_trials(
        models, lambda rng, n: ROWS, sizes=[30], n_trials=1, method=lambda _: [20]
    )
    assert trials.table[0]["status"] == "failed" and "breaks" in trials.table[0]["error"]


@pytest.mark.parametrize("method", ["bundle", "sgd"])
def test_a_root_has_a_slope_of_zero_at_an_outcome_of_zero(method):
    counts, x = np.array([0, 0, 1, 4, 9.0]), cp.Variable(bounds=[0, 10])
    gain = dro.min_expectation(2 * cp.sqrt(x * dro.RandomVariable(dro.EmpiricalAmbiguity(counts))))
    best = np.sqrt(counts).mean() ** 2
    assert cp.Problem(cp.Maximize(gain - x)).solve(method=method) == approx(best, rel=2e-3)


@pytest.mark.parametrize("bet", [True, False])
def test_a_projected_point_has_a_finite_loss_and_slope(bet):
    rng, x = np.random.default_rng(0), cp.Variable(3, bounds=[0, 5])
    band = dro.FunctionBand(lambda t: 0.05, lambda t: 0.2, support=([-1] * 3, [1] * 3))
    z, seen = dro.RandomVariable(dro.ConfidenceBandAmbiguity(band, n_points=256)), []
    cost = -cp.log(1 + z @ x) if bet else cp.square(z) @ cp.inv_pos(x)

    def wander(oracle):
        seen.extend(np.r_[oracle(oracle.project(rng.normal(0, 3, 3)))] for _ in range(30))
        return oracle.start

    with pytest.warns(dro.CvxdroWarning, match="proved no bound"):
        dro.solve(cp.Problem(cp.Minimize(dro.max_expectation(cost))), wander)
    assert np.shape(seen) == (30, 4) and np.isfinite(seen).all()
