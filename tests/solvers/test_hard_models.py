"""Ordinary models on which a solver's own tolerances mislead, against closed forms and lists."""

import itertools
import os
import signal
import threading
import warnings

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import optimize

import cvxdro as dro
from cvxdro.numerics.solving.by_highs import driver
from tests.support import METHODS, flat_variable, least_mean, outcome

DEMAND = np.random.default_rng(0).gamma(9, 3, 100)


def least(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


@pytest.mark.parametrize("most", [1e3, 1e8, 1e10])
@pytest.mark.parametrize("charge", [60, 600])
def test_a_fixed_charge_is_paid_or_nothing_is_ordered(most, charge):
    xi, x, z = outcome(DEMAND), cp.Variable(nonneg=True), cp.Variable(boolean=True)
    cost = charge * z + dro.max_expectation(cp.maximum(4 * (xi - x), x - xi))
    ordering = charge + min(np.maximum(4 * (DEMAND - q), q - DEMAND).mean() for q in DEMAND)
    assert least(cost, x <= most * z).solve() == approx(min(ordering, 4 * DEMAND.mean()))
    assert z.value in (0, 1) and x.value <= most * z.value


def test_a_fixed_charge_in_the_second_stage_is_paid():
    xi, x, rows = outcome(DEMAND[:8]), cp.Variable(nonneg=True), DEMAND[:8]
    y, z = dro.Recourse(nonneg=True), dro.Recourse(boolean=True)
    term = dro.max_expectation(20 * z + y, [x + y >= xi, y <= 1e8 * z])
    costs = {q: 0.9 * q + np.mean((rows > q) * (20 + rows - q)) for q in [0, *rows]}
    assert least(0.9 * x + term).solve() == approx(min(costs.values()), rel=1e-6)
    assert dro.evaluate(term, [x.value + 5]) == approx([25])


def test_a_budget_on_booleans_is_not_missed_by_one_in_ten_million():
    z, prices = cp.Variable(2, boolean=True), np.array([5_000_001.0, 5_000_000.0])
    gain = dro.min_expectation(outcome([[3.0, 1], [5, 2]]) @ z)
    assert cp.Problem(cp.Maximize(gain), [prices @ z <= 1e7]).solve() == approx(4)


@pytest.mark.parametrize("bound", [1, 1e6])
@pytest.mark.parametrize("seed", [0, 2])
def test_a_value_at_risk_with_wide_bounds(seed, bound):
    returns = np.random.default_rng(seed).normal([0.01, 0.02, 0.03], [0.02, 0.05, 0.09], (10, 3))

    def worst_kept(out):
        rows, ends = np.c_[-np.delete(returns, out, 0), -np.ones(8)], [(0, 1)] * 3 + [(None, None)]
        return optimize.linprog([0, 0, 0, 1], rows, np.zeros(8), [[1, 1, 1, 0]], [1], ends).fun

    w, risk = cp.Variable(3, nonneg=True), cp.Variable(bounds=[-bound, bound])
    problem = least(risk, cp.sum(w) == 1, dro.min_probability(-outcome(returns) @ w <= risk) >= 0.8)
    best = min(map(worst_kept, itertools.combinations(range(10), 2)))
    assert problem.solve() == approx(best, abs=1e-6)


@pytest.mark.parametrize("unit, shift, outlier", [(1e5, 0, 0), (1, 1e6, 0), (1, 0, 1e7)])
def test_a_joint_service_level_drops_the_right_rows(unit, shift, outlier):
    rows = np.random.default_rng(1).gamma(9, 3, (15, 2)) * [unit, 1] + shift
    rows[0, 0] += outlier
    prices, x = (
        np.array([1 / unit, 2]),
        cp.Variable(2, bounds=[shift, shift + 100 * np.r_[unit, 1]]),
    )
    kept = (np.delete(rows, out, 0) for out in itertools.combinations(range(15), 3))
    best = min(prices @ (each.max(axis=0) - shift) for each in kept)
    problem = least(prices @ (x - shift), dro.min_probability(outcome(rows) <= x) >= 0.8)
    assert problem.solve() == approx(best, rel=1e-5)
    assert np.all(rows <= x.value, axis=1).sum() >= 12


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shift", [1e6, 1.7e9])
def test_a_limit_on_times_far_from_zero(method, shift):
    x = cp.Variable()
    late = dro.max_cvar(x - outcome(shift + DEMAND), 0.9)
    cp.Problem(cp.Maximize(x), [late <= 0]).solve(method=method)
    assert x.value - shift == approx(np.sort(DEMAND)[:10].mean(), abs=0.02) and late.value < 0.004


STEEP = {  # of an outcome with the mean 1/2: the cost, the least x, and the least mean
    "order quantity": (lambda d, x: 200 * d * cp.inv_pos(x) + x, 1e-8, 20),
    "inverse square": (lambda d, x: 8 * d * cp.power(x, -2) + x, 1e-6, 3),
    "design": (lambda d, x: 8 * d * cp.tr_inv(cp.diag(cp.hstack([x, x]))) + 2 * x, 0, 8),
    "exponential": (lambda d, x: 2 * d * cp.exp(120 - x) + x, 0, 121),
}


@pytest.mark.parametrize("method", ["bundle", "sgd"])
@pytest.mark.parametrize("name", STEEP)
@pytest.mark.filterwarnings("ignore:.*has no vectorised rule")
def test_a_cost_that_is_huge_at_the_start_has_true_bounds(name, method):
    (cost, floor, best), x = STEEP[name], cp.Variable()
    result = dro.solve(least_mean(cost(flat_variable(1, 1, n_points=20), x), x >= floor), method)
    assert result.status == cp.OPTIMAL and result.value == approx(best, rel=2e-3)
    assert result.history["bound"].max() <= best * (1 + 1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rows", [[2443.5, 929.5], [1322.5, 1041.5], [3.0]])
def test_a_right_answer_whose_cost_is_the_same_on_every_row(rows, method):
    problem = least_mean(cp.square(outcome(rows) - cp.Variable()))
    assert problem.solve(method=method) == approx(np.var(rows), rel=2e-3, abs=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("overhead", [0, 100])
def test_doing_nothing_may_be_optimal(method, overhead):
    x = cp.Variable(2, nonneg=True)
    problem = least(overhead + dro.max_cvar(outcome([[1.0, -1], [-0.5, 2]]) @ x, 0.5))
    assert problem.solve(method=method) == approx(overhead, abs=1e-9)


def test_noise_at_the_edge_of_a_domain_is_no_violation():
    x, xi = cp.Variable(2), outcome(DEMAND)
    limit = cp.sum(cp.power(x, 1.5)) <= 64
    problem = least_mean(cp.abs(x[0] + xi) + cp.abs(x[1] - 9 * xi), limit)
    assert problem.solve() == approx(10 * DEMAND.mean() - 16) and limit.violation() < 1e-9


def test_a_first_stage_from_scs_leaves_a_feasible_second_stage():
    x, y, xi = cp.Variable(), dro.Recourse(nonneg=True), outcome(DEMAND)
    problem = least(3 * x + dro.max_expectation(y, [y >= xi, y <= x]))
    assert problem.solve(solver=cp.SCS) == approx(3 * DEMAND.max() + DEMAND.mean(), rel=1e-3)


def test_ctrl_c_stops_a_search_over_integers_and_keeps_its_best_decision(monkeypatch):
    rows, x = np.random.default_rng(0).gamma(9, 3, (400, 3)), cp.Variable(3, bounds=[0, 200])
    problem = least(cp.sum(x), dro.min_probability(outcome(rows) <= x) >= 0.8)
    search, pressed = driver._search, threading.Event()

    def press(event):
        if not pressed.is_set():
            pressed.set()
            os.kill(os.getpid(), signal.SIGINT)

    def interrupted_at_its_first_point(highs):
        highs.cbMipImprovingSolution.subscribe(press)
        search(highs)

    monkeypatch.setattr(driver, "_search", interrupted_at_its_first_point)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            problem.solve()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert problem.status == cp.USER_LIMIT and problem.value == approx(x.value.sum())
    assert np.all(rows <= x.value, axis=1).mean() >= 0.8


def regression(features, target):
    """Return least squares with an intercept, and its optimum by NumPy on centred columns."""
    z, slopes = outcome(np.c_[features, target]), cp.Variable(2)
    centred = (features - features.mean(axis=0)) / features.std(axis=0)
    fitted = centred @ np.linalg.lstsq(centred, target - target.mean(), rcond=None)[0]
    return least_mean(cp.square(z[2] - z[:2] @ slopes - cp.Variable())), np.var(target - fitted)


FEATURES, NOISE = np.split(np.random.default_rng(0).normal(size=(200, 3)), [2], axis=1)
TARGET = FEATURES @ [2, -1] + NOISE[:, 0]


@pytest.mark.parametrize("method", ["bundle", "sgd"])
@pytest.mark.parametrize("units, shift", [([1e8, 0.01], 0), ([1, 1], 1e8)])
def test_one_large_column_or_entry_does_not_loosen_the_rest(method, units, shift):
    problem, best = regression(FEATURES * units, TARGET + shift)
    assert problem.solve(method=method) == approx(best, rel=4e-3)


@pytest.mark.parametrize("method", ["saa", "bundle"])
@pytest.mark.parametrize("shift", [1e7, 1e8, 1.7e9])
def test_a_regression_on_time_stamps_is_right_or_flagged(method, shift):
    problem, best = regression(FEATURES + [shift, 0], TARGET)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = dro.solve(problem, method, time_limit=5)
    if result.status == cp.OPTIMAL:
        assert result.value == approx(best, rel=1e-4)
    assert (result.status == cp.OPTIMAL) != bool(caught)
    assert result.history["bound"].max() <= best * (1 + 1e-4)


@pytest.mark.parametrize("shift", [0, 3e5, 1e7])
def test_a_whole_order_far_from_zero_under_a_square(shift):
    order = cp.Variable(integer=True)
    least_mean(cp.square(outcome(DEMAND + shift) - order)).solve()
    assert order.value == round(DEMAND.mean() + shift)


def test_a_whole_order_with_no_bounds_under_a_steep_cost():
    short = outcome(DEMAND) / 10 - cp.Variable(integer=True)
    best = min(np.mean(np.exp(DEMAND / 10 - k) - DEMAND + 10 * k) for k in range(9))
    assert least_mean(cp.exp(short) - 10 * short).solve() == approx(best, rel=1e-5)


@pytest.mark.parametrize("wide", [False, True])
def test_a_joint_service_level_on_time_stamps(wide):
    rows, shift = np.random.default_rng(0).gamma(5, 10, (40, 2)), 1.7e9
    best = min(
        a + 2 * b for a in rows[:, 0] for b in rows[:, 1] if np.all(rows <= [a, b], 1).sum() >= 36
    )
    x = cp.Variable(2, bounds=[0, 2 * shift] if wide else [shift, shift + 300])
    problem = least(x[0] + 2 * x[1], dro.min_probability(outcome(rows + shift) <= x) >= 0.9)
    assert problem.solve() - 3 * shift == approx(best, abs=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_a_service_level_on_time_stamps(method):
    x = cp.Variable()
    least(x, dro.min_probability(outcome(1.7e9 + DEMAND) <= x) >= 0.9).solve(method=method)
    assert x.value - 1.7e9 == approx(np.sort(DEMAND)[89], abs=0.01)


def test_a_named_solver_s_claim_of_no_solution_is_checked():
    rows = 1e4 + np.random.default_rng(0).normal(size=200)
    problem = least_mean(cp.square(outcome(rows) - cp.Variable()))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = problem.solve(solver=cp.SCS)
    assert caught or value == approx(rows.var(), rel=1e-3)
    assert problem.status not in (cp.UNBOUNDED, cp.INFEASIBLE)


def fit(columns, target):
    """Return a least-squares problem with an intercept, and its least value by NumPy."""
    xi, count = outcome(np.c_[columns, target]), columns.shape[1]
    problem = least_mean(cp.square(xi[:count] @ cp.Variable(count) + cp.Variable() - xi[count]))
    basis = np.linalg.qr(np.c_[np.ones(len(target)), columns - columns.mean(axis=0)])[0]
    return problem, np.mean((target - basis @ (basis.T @ target)) ** 2)


@pytest.mark.parametrize("kind", ["huge column", "twins", "close fit", "years"])
@pytest.mark.parametrize("method", ["saa", "bundle"])
def test_a_regression_is_right_or_flagged_whatever_its_columns(kind, method):
    (a, b, noise), t = np.random.default_rng(0).normal(size=(3, 80)), np.linspace(-1, 1, 80)
    problem, best = {
        "huge column": lambda: fit(np.c_[1e12 * np.exp(a), b], np.exp(a) + 3 * b + noise),
        "twins": lambda: fit(np.c_[100 + a, 100 + a + 1e-6 * b], a + b + noise),
        "close fit": lambda: fit(np.c_[500 * t], 1000 * t + 1e-2 * noise),
        "years": lambda: fit(np.vander(2020 + 5 * t, 4)[:, :3], 12 * t**3 + noise),
    }[kind]()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        value = problem.solve(method=method, **({"max_iters": 150} if method == "bundle" else {}))
    if kind in ("twins", "years") and method == "bundle" and problem.status != cp.OPTIMAL:
        assert "all but repeat" in str(said[0].message)
    else:
        assert (problem.status, value) == (cp.OPTIMAL, approx(best, rel=1e-3))


@pytest.mark.parametrize("unit", [1e6, 1e8])
def test_integers_in_the_billions(unit):
    rows, q = np.random.default_rng(1).gamma(4, 25, (100, 3)) * unit, cp.Variable(3, integer=True)
    covered = least(q[0], dro.max_cvar(outcome(rows[:, 0]) - q[0], 0.9) <= 0)
    assert covered.solve() == approx(np.ceil(np.sort(rows[:, 0])[-10:].mean()), abs=0.5)
    values = []
    for x in (q, cp.Variable(3)):
        miss = outcome(rows) - x
        problem = least_mean(cp.sum(cp.maximum(4 * miss, -miss)), cp.sum(x) <= 330 * unit)
        values.append(problem.solve(time_limit=20))
        assert problem.status == cp.OPTIMAL
    assert values[0] == approx(values[1], rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_an_optimum_at_the_tip_of_a_cone(method):
    returns, w = outcome(np.random.default_rng(0).normal(0.01, 0.05, (60, 3))), cp.Variable(3)
    risk = dro.max_cvar(-returns @ w, 0.9)
    for problem in least(risk), least(-cp.sum(w), w >= 0, cp.sum(w) <= 1, risk <= 0):
        assert problem.solve(method=method) == approx(0, abs=1e-9)
        assert problem.status == cp.OPTIMAL


def test_a_poisson_regression_on_a_squared_income():
    rng = np.random.default_rng(0)
    income = rng.lognormal(10.8, 0.5, 300)
    counts, columns = rng.poisson(3 * np.sqrt(income / 5e4)), np.vander(income, 3)
    scaled, fitted = columns / columns.max(axis=0), np.array([0, 0, 1.0])
    for _ in range(30):  # Newton's method
        rates = np.exp(scaled @ fitted)
        fitted -= np.linalg.solve(scaled.T @ (rates[:, None] * scaled), scaled.T @ (rates - counts))
    row, w = outcome(np.c_[columns, counts]), cp.Variable(3)
    cost = cp.exp(row[:3] @ w) - row[3] * (row[:3] @ w)
    best = np.mean(rates - counts * np.log(rates))
    assert least_mean(cost).solve(method="bundle") == approx(best, rel=1e-4)
    w.value = np.array([-1e-9, 0, 1.1])  # beside its column, that is no noise
    with pytest.raises(dro.ModelError, match="breaks its own constraint"):
        dro.certify(least_mean(cost, w[0] >= 0), np.c_[columns, counts + 1], max_cost=500)


@pytest.mark.parametrize("unit", [1, 1e5, 1e7])
def test_the_logarithm_of_a_large_wealth(unit):
    x, demand = cp.Variable(nonneg=True), outcome(unit * DEMAND)
    problem = least_mean(-cp.log(300 * unit - 3 * x + 8 * cp.minimum(x, demand)))
    best = optimize.minimize_scalar(
        lambda q: -np.log(300 - 3 * q + 8 * np.minimum(q, DEMAND)).mean(),
        bounds=(0, 60),
        options={"xatol": 1e-9},
    )
    assert problem.solve() + np.log(unit) == approx(best.fun, abs=1e-6)


@pytest.mark.parametrize("unit", [1e3, 1e6])
def test_large_whole_orders_in_a_few_whole_containers(unit):
    q, containers = cp.Variable(integer=True), cp.Variable(integer=True)
    cost = q + 10 * unit * containers + 6 * cp.pos(outcome(unit * DEMAND) - q)
    orders = np.r_[DEMAND, 12 * np.arange(6)]
    best = min(x + 10 * np.ceil(x / 12) + 6 * np.maximum(DEMAND - x, 0).mean() for x in orders)
    problem = least_mean(cost, q >= 0, q <= 12 * unit * containers)
    assert problem.solve() == approx(unit * best, rel=1e-5)


PRICES = np.random.default_rng(1).uniform(0.5, 1.5, (40, 3)) * [1, 2, 5]
CURVED = {  # of the shares of a budget: the loss, and its least value for the mean prices m
    "inverse": (lambda x: cp.sum(cp.inv_pos(x)), lambda m: np.sqrt(m).sum() ** 2 / 10),
    "log": (lambda x: -cp.sum(cp.log(x)), lambda m: -np.log(10 / 3 / m).sum()),
}


@pytest.mark.parametrize("name", CURVED)
@pytest.mark.parametrize(("unit", "floor"), [(1, 0), (1, 1e-6), (1e8, 0)])
@pytest.mark.parametrize("method", ["bundle", "sgd"])
def test_a_curved_objective_under_a_worst_case_budget(name, unit, floor, method):
    (loss, best), x = CURVED[name], cp.Variable(3)
    budget = dro.max_expectation(outcome(unit * PRICES) @ x) <= 10 * unit
    result = dro.solve(least(loss(x), budget, x >= floor), method)
    assert result.status == cp.OPTIMAL
    assert result.value == approx(best(PRICES.mean(axis=0)), rel=2e-3 if method == "sgd" else 1e-5)
    assert result.history["bound"].max() <= best(PRICES.mean(axis=0)) + 1e-6


@pytest.mark.parametrize("unit", [1e-3, 1e8])
def test_a_square_under_moments_in_any_units(unit):
    demand = dro.RandomVariable(dro.MomentAmbiguity(mean=4 * unit, covariance=3 * unit**2))
    assert least_mean(cp.square(demand - cp.Variable())).solve() == approx(3 * unit**2, rel=1e-5)


def test_whole_billions_meet_their_budget_or_have_no_solution():
    rows, x = (
        1e9 * np.random.default_rng(2).uniform(0.1, 0.4, (15, 4)),
        cp.Variable(4, integer=True),
    )
    cost = cp.sum_squares(outcome(rows) - x)
    best = rows.var(axis=0).sum() + (1e9 - rows.mean(axis=0).sum()) ** 2 / 4
    assert least_mean(cost, cp.sum(x) == 1e9).solve() == approx(best, rel=1e-5)
    assert x.value.sum() == 1e9
    assert least_mean(cost, x[0] >= 1e8 + 0.2, x[0] <= 1e8 + 0.8).solve() == np.inf


@pytest.mark.parametrize("power", [3, 4])
@pytest.mark.parametrize("method", ["bundle", "sgd"])
def test_a_loss_that_is_flat_at_a_start_outside_its_limit(power, method):
    x = cp.Variable(bounds=[0, 500])
    problem = least(cp.power(x, power), dro.max_cvar(outcome(DEMAND) - x, 0.9) <= 0)
    best = np.sort(DEMAND)[-10:].mean() ** power
    assert problem.solve(method=method) == approx(best, rel=2e-3 if method == "sgd" else 1e-5)


@pytest.mark.parametrize("price", [1, 50])
def test_a_second_stage_that_is_never_needed(price):
    x, extra = cp.Variable(bounds=[0, 1000]), dro.Recourse(nonneg=True)
    for demand in outcome(DEMAND), flat_variable(support=(0, 100), n_points=200):
        problem = least(dro.max_expectation(price * extra, [extra >= demand - x]))
        assert problem.solve() == approx(0, abs=1e-9) and problem.status == cp.OPTIMAL


CLAIMS = np.random.default_rng(11).lognormal(0, 1, 100)


@pytest.mark.parametrize("method", ["bundle", "sgd"])
def test_an_optimum_in_tiny_units_is_not_taken_for_zero(method):
    x, unit = cp.Variable(nonneg=True), 1e-15
    problem = least_mean(outcome(CLAIMS) * unit * cp.inv_pos(x) + x / unit)
    assert problem.solve(method=method) == approx(2 * CLAIMS.mean() ** 0.5, rel=2e-3)


def test_the_planes_find_their_way_into_a_far_or_a_near_limit():
    x, claims = cp.Variable(nonneg=True), outcome(CLAIMS)
    far = least(x, dro.max_expectation(cp.exp(2 * claims - x / 1e7)) <= 1e-3)
    assert far.solve(method="bundle") == approx(1e7 * np.log(1e3 * np.exp(2 * CLAIMS).mean()))
    near = least(x, dro.min_expectation(cp.log(1 + 1e9 * claims * x)) >= 6)
    assert np.log1p(1e9 * CLAIMS * near.solve(method="bundle")).mean() == approx(6, rel=1e-5)


def test_a_named_solver_s_false_bound_is_beaten():
    x = cp.Variable(bounds=[0, 1])
    problem = least(-x, dro.max_cvar(outcome(1e9 * CLAIMS) * x, 0.9) <= 1e8)
    best = approx(-0.1 / np.sort(CLAIMS)[-10:].mean(), rel=2e-3)
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        assert problem.solve(solver=cp.SCIPY) == best or problem.status != cp.OPTIMAL


def test_a_large_penalty_in_place_of_a_bound():
    y, rows = cp.Variable(), 1e8 * CLAIMS
    problem = least(dro.max_expectation(cp.abs(outcome(rows) - y)) + 1e6 * cp.pos(y - 5e7))
    assert problem.solve() == approx(np.abs(rows - 5e7).mean(), rel=1e-4)


def test_a_square_of_a_term_under_a_divergence_ball():
    x, xi = cp.Variable(), dro.RandomVariable(dro.DivergenceAmbiguity(CLAIMS))
    shortage = dro.max_expectation(cp.pos(xi - x))
    assert least(x, cp.square(shortage) <= 0.25).solve() == approx(
        least(x, shortage <= 0.5).solve(), rel=1e-4
    )


def test_cash_may_be_rounded_like_the_other_weights():
    rows = np.random.default_rng(0).uniform(-0.1, 0.12, (100, 2))
    w = cp.Variable(3, nonneg=True, value=np.full(3, 0.3333333))
    problem = least_mean(-outcome(rows[:50]) @ w[:2], cp.sum(w) == 1)
    assert dro.certify(problem, rows[50:], support=(-0.1, 0.12)).estimate == approx(
        -rows[50:].sum(axis=1).mean() / 3, rel=1e-5
    )


def trend(degree):
    """Return a polynomial's error in calendar years, and its least maximum by SciPy."""
    years, rng = np.arange(1995, 2025.0), np.random.default_rng(degree)
    t, powers = (years - 2010) / 9, np.vander(years, degree + 1)
    sales = 1e6 * (3 + t + 0.5 * t**2 + 0.3 * t**3 + 0.1 * rng.normal(size=30))
    basis, below = np.vander(t, degree + 1), -np.ones((30, 1))
    rows, costs = np.block([[basis, below], [-basis, below]]), np.eye(degree + 2)[-1]
    best = optimize.linprog(costs, rows, np.r_[sales, -sales], bounds=(None, None)).fun
    xi, x = outcome(np.c_[powers, sales]), cp.Variable(degree + 1)
    return dro.max_over_support(cp.abs(xi[:-1] @ x - xi[-1])), best


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_the_default_method_finds_the_floor_of_a_valley(degree):
    error, best = trend(degree)
    height = cp.Variable()
    problem = cp.Problem(cp.Minimize(2 * height), [error <= height])
    assert problem.solve() == approx(2 * best, rel=1e-3)
    assert problem.constraints[0].dual_value == approx(2, rel=1e-3)


@pytest.mark.parametrize("method", ["bundle", "sgd"])
@pytest.mark.parametrize("as_a_limit", [False, True])
def test_no_claim_rests_on_the_side_of_a_valley(method, as_a_limit):
    error, best = trend(3)
    problem = cp.Problem(cp.Minimize(error), [error <= 1.02 * best] if as_a_limit else [])
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = dro.solve(problem, method, max_iters=100)
    assert result.status != cp.INFEASIBLE
    assert said or result.value == approx(best, rel=5e-3)
    assert result.gap is None or not result.value - result.gap > 1.001 * best


def test_a_long_only_portfolio_with_a_fund_of_its_other_assets():
    returns = np.random.default_rng(0).normal([0.01, 0.02, -0.05, -0.04], 0.05, (200, 4))
    values = []
    for rows in returns, np.c_[returns, returns.mean(axis=1).round(7)]:
        x = cp.Variable(rows.shape[1], nonneg=True)
        risk = dro.max_cvar(-outcome(rows) @ x, 0.9)
        values.append(cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1]).solve())
    assert values[1] == approx(values[0], abs=1e-6)
