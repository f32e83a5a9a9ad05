"""One rule for every constraint: noise is repaired, and anything more is refused."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import cvxdro as dro
from cvxdro.evaluation import repairing
from cvxdro.evaluation.decision import Decision
from cvxdro.modeling.model import Model
from tests.support import least_mean, outcome

ROWS = np.random.default_rng(0).uniform(20, 80, 60)


def repaired(problem, values):
    return repairing.solution(Decision.of(Model(problem), values))


def ruled(value, shape=(), constraints=lambda x: [], **attributes):
    def model(rows):
        x = cp.Variable(shape, name="x", **attributes)
        return least_mean(cp.sum(cp.abs(x - outcome(rows))), *constraints(x))

    return (
        dro.Policy(model, rule=lambda rows: {"x": value})
        .fit(None, ROWS)
        .decide()
        .var_dict["x"]
        .value
    )


# Each has constraints on four entries in the unit u, and how far NumPy finds a point outside.
SETS = {
    "simplex": (lambda x, u: [x >= 0, cp.sum(x) == u], lambda y: max(-y.min(), abs(y.sum() - 1))),
    "chain": (lambda x, u: [cp.diff(x) <= 0], lambda y: np.diff(y).max()),
    "turnover": (lambda x, u: [cp.norm1(x - u) <= u / 9], lambda y: abs(y - 1).sum() - 1 / 9),
    "cone": (lambda x, u: [cp.SOC(x[0], x[1:])], lambda y: np.linalg.norm(y[1:]) - y[0]),
    "one point": (lambda x, u: [cp.sum_squares(x - u) <= 0], lambda y: abs(y - 1).max() / 100),
    "only zero": (lambda x, u: [x >= 0, cp.sum(x) <= 0], lambda y: abs(y).max()),
    "semidefinite": (
        lambda x, u: [cp.bmat([[x[0], x[1]], [x[1], x[2]]]) >> 0, x[0] + x[2] == u],
        lambda y: -np.linalg.eigvalsh([[y[0], y[1]], [y[1], y[2]]])[0],
    ),
    "exponential": (
        lambda x, u: [cp.ExpCone(x[0], x[1], x[2]), x[1] >= u],
        lambda y: y[0] - y[1] * np.log(y[2] / y[1]),
    ),
    "power": (
        lambda x, u: [cp.PowCone3D(x[0], x[1], x[2], 0.3)],
        lambda y: abs(y[2]) - y[0] ** 0.3 * y[1] ** 0.7,
    ),
}


@pytest.mark.parametrize("name", SETS)
@given(st.integers(0, 10**6), st.sampled_from([1e-6, 1.0, 1e9]), st.sampled_from([1e-9, 1e-4]))
def test_a_point_near_a_set_ends_in_it_after_a_short_move(name, seed, unit, noise):
    (rows, outside), rng, x = SETS[name], np.random.default_rng(seed), cp.Variable(4)
    on_the_edge = {
        "simplex": [0.5, 0.5, 0, 0],
        "turnover": [1 + 1 / 9, 1, 1, 1],
        "cone": [5, 3, 4, 0],
        "only zero": [0, 0, 0, 0],
        "semidefinite": [0.5, 0.5, 0.5, 0],
        "exponential": [0, 1, 1, 0],
    }.get(name, [1, 1, 1, 1])
    start = on_the_edge + noise * rng.normal(size=4)
    problem = least_mean(cp.norm1(x - outcome()), *rows(x, unit))
    decision, broken = repaired(problem, {x: unit * start})
    assert not broken and outside(decision.values[x] / unit) <= 1e-10
    assert np.abs(decision.values[x] / unit - start).max() <= 30 * noise


def test_a_long_chain_of_equalities_is_repaired_as_one():
    stock, order, rng = cp.Variable(201), cp.Variable(200, nonneg=True), np.random.default_rng(0)
    rows = [stock[1:] == stock[:-1] + order - 1, stock >= 0, stock[0] == 0]
    problem = least_mean(cp.sum(order) * outcome() + cp.sum(stock), *rows)
    values = {stock: np.zeros(201), order: 1 + 1e-6 * rng.normal(size=200)}
    decision, broken = repaired(problem, values)
    assert not broken and decision.values[stock].min() >= 0
    assert np.diff(decision.values[stock]) == approx(decision.values[order] - 1, abs=1e-11)


@pytest.mark.parametrize(
    "ambiguity",
    [
        dro.EmpiricalAmbiguity(ROWS),
        dro.WassersteinAmbiguity(ROWS, radius=2, support=(0, 100)),
        dro.MomentAmbiguity(ROWS),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_worst_case_limit_is_met_under_a_set_with_points_or_without(ambiguity):
    x = cp.Variable(nonneg=True)
    short = dro.max_expectation(cp.pos(dro.RandomVariable(ambiguity) - x))
    problem = cp.Problem(cp.Minimize(x), [short <= 4])
    best = problem.solve()
    decision, broken = repaired(problem, {x: np.array(best - 0.1)})
    assert not broken and best - 1e-3 <= decision.values[x] <= best + 0.01


@pytest.mark.parametrize("solver", [cp.SCS, cp.CLARABEL])
def test_a_solver_s_answer_in_an_l1_ball_and_a_semidefinite_cone_is_feasible(solver):
    rng, x, matrix = np.random.default_rng(0), cp.Variable(30), cp.Variable((4, 4), PSD=True)
    cost = cp.norm1(x - outcome(rng.normal(size=(20, 30)))) + cp.trace(
        matrix @ rng.normal(size=(4, 4))
    )
    least_mean(cost, cp.norm1(x - 0.1) <= 1, cp.trace(matrix) == 1).solve(solver=solver)
    assert np.abs(x.value - 0.1).sum() <= 1 + 1e-11 and np.trace(matrix.value) == approx(1, 1e-11)
    assert np.linalg.eigvalsh(matrix.value)[0] >= -1e-11


@pytest.mark.parametrize("second", [{"nonneg": True}, {"bounds": [0, 100]}], ids=str)
def test_a_rule_must_be_whole_for_an_integer_with_a_second_attribute(second):
    with pytest.raises(dro.ModelError, match="whole"):
        ruled(50.5, integer=True, **second)
    assert ruled(50 + 1e-9, integer=True, **second) == 50


@pytest.mark.parametrize("attribute", ["symmetric", "diag", "PSD"])
def test_a_rule_must_keep_a_matrix_s_structure(attribute):
    with pytest.raises(dro.ModelError, match="breaks"):
        ruled(np.array([[4, 2.5], [0, 4]]), (2, 2), **{attribute: True})


def test_a_rule_must_stay_in_an_atom_s_domain():
    with pytest.raises(dro.ModelError, match="domain"):
        ruled(-5, constraints=lambda x: [cp.inv_pos(x) <= 1])
    assert ruled(-1e-12, constraints=lambda x: [cp.power(x, 1.5) <= 1]) == 0


@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_nonneg_constraint_of_any_shape(shape):
    assert np.all(ruled(30, shape, lambda x: [cp.NonNeg(30 - x)]) == 30)
    with pytest.raises(dro.ModelError, match="by 1"):
        ruled(31, shape, lambda x: [cp.NonNeg(30 - x)])


def test_certify_does_not_vouch_for_an_unpaid_charge():
    x, z = cp.Variable(nonneg=True, value=50.0), cp.Variable(boolean=True, value=np.array(0.0))
    problem = cp.Problem(
        cp.Minimize(9 * z + dro.max_expectation(cp.abs(x - outcome(ROWS)))), [x <= 1e8 * z]
    )
    with pytest.raises(dro.ModelError, match="by 50"):
        dro.certify(problem, ROWS + 1, support=(0, 100))


@pytest.mark.parametrize("excess, passes", [(1e-6, True), (100.0, False)])
def test_a_shift_does_not_make_a_violation_noise(excess, passes):
    x, rows = cp.Variable(value=1.7e9 + excess), 1.7e9 + ROWS
    problem = least_mean(cp.pos(x - outcome(rows) - 500), x <= 1.7e9)
    assert passes != bool(repairing.solution(Decision.of(Model(problem)), noise_only=True)[1])


@pytest.mark.parametrize(
    "values, rows, is_noise",
    [
        ([1.7e9, 1.7e9], lambda t: [t[1] >= t[0] + 3600], False),
        ([1e6, 5.0], lambda t: [t[1] <= 0.01], False),
        ([1.0, -1e-14], lambda t: [t >= 0], True),
        ([0.7, 0.3 + 1e-9], lambda t: [cp.sum(t) == 1], True),
    ],
)
def test_an_entry_that_the_loss_does_not_feel_is_judged_by_itself(values, rows, is_noise):
    problem = least_mean(
        cp.abs(cp.Variable(value=50.0) - outcome(ROWS)), *rows(cp.Variable(2, value=values))
    )
    assert is_noise != bool(repairing.solution(Decision.of(Model(problem)), noise_only=True)[1])
