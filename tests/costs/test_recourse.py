import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from tests.support import METHODS, flat_variable, reference_band


def top_up(demand, **attributes):
    order, extra = cp.Variable(nonneg=True), dro.Recourse(**{"nonneg": True} | attributes)
    return order, extra, order + 3 * extra, [order + extra >= demand]


@pytest.mark.parametrize("make", [dro.ConfidenceBandAmbiguity, dro.UnimodalAmbiguity])
@pytest.mark.parametrize("repeat_constraints", [True, False])
@pytest.mark.parametrize("cap", [1000, 250])
def test_equals_the_closed_form_second_stage(make, repeat_constraints, cap):
    demand = dro.RandomVariable(make(reference_band(), n_points=60))
    order, extra, cost, covered = top_up(demand)
    closed = order + 3 * cp.pos(demand - order)
    expected = cp.Problem(
        cp.Minimize(dro.max_expectation(closed)), [dro.max_cvar(closed, 0.9) <= cap]
    ).solve()
    risk = dro.max_cvar(cost, 0.9, subject_to=covered if repeat_constraints else ())
    term = dro.max_expectation(cost, subject_to=covered)
    assert cp.Problem(cp.Minimize(term), [risk <= cap]).solve() == pytest.approx(expected, rel=1e-6)
    assert risk.value == pytest.approx(dro.max_cvar(closed, 0.9).value, rel=1e-6)
    np.testing.assert_allclose(
        extra.values, np.maximum(demand.ambiguity.points - order.value, 0), atol=1e-3
    )
    for thing in (cost, term, risk):
        np.testing.assert_allclose(
            dro.evaluate(thing, [400, 10, 400]), dro.evaluate(closed, [400, 10, 400]), rtol=1e-6
        )
    order.value = 20.0
    assert risk.value == pytest.approx(dro.max_cvar(closed, 0.9).value, rel=1e-6)


def test_terms_share_one_policy():
    xi, effort = dro.RandomVariable(dro.EmpiricalAmbiguity([1, 3])), dro.Recourse(nonneg=True)
    spent, missed = (
        dro.max_expectation(effort, [effort <= xi]),
        dro.max_expectation(cp.pos(xi - effort)),
    )
    assert cp.Problem(cp.Minimize(spent), [missed <= 0.5]).solve() == pytest.approx(1.5, abs=1e-6)
    assert missed.value == pytest.approx(0.5, abs=1e-6)


def test_matrix_recourse_against_a_loop():
    points = np.random.default_rng(0).uniform(1, 3, (6, 3))
    prices, stock = np.array([[1.0, 2, 4], [3, 1, 2]]), cp.Variable(2)

    def stage(flow, demand):
        rows = [
            cp.sum(flow, axis=0) == demand,
            cp.sum(flow, axis=1) <= stock,
            cp.norm(flow[0]) <= 2,
        ]
        return cp.sum(cp.multiply(prices, flow)), rows

    stages = [stage(cp.Variable((2, 3), bounds=[0, 2.5]), point) for point in points]
    loop = cp.Problem(
        cp.Minimize(cp.sum(stock) + sum(c for c, _ in stages) / 6),
        [r for _, rows in stages for r in rows],
    )
    flow = dro.Recourse((2, 3), bounds=[0, 2.5])
    cost, rows = stage(flow, dro.RandomVariable(dro.EmpiricalAmbiguity(points)))
    ours = cp.Problem(cp.Minimize(cp.sum(stock) + dro.max_expectation(cost, rows))).solve()
    assert ours == pytest.approx(loop.solve(cp.CLARABEL), rel=1e-6)
    np.testing.assert_allclose(flow.values.sum(axis=1), points, atol=1e-5)
    assert rows[0].dual_value.shape == (6, 3)
    assert stock.value.sum() + dro.evaluate(cost, points).mean() == pytest.approx(ours, rel=1e-5)


def test_cone_constraints_go_point_by_point():
    xi, y = dro.RandomVariable(dro.EmpiricalAmbiguity([[3, 4], [6, 8]])), dro.Recourse()
    with pytest.warns(dro.CvxdroWarning, match="one point at a time"):
        assert cp.Problem(
            cp.Minimize(dro.max_expectation(y, [cp.SOC(y, xi)]))
        ).solve() == pytest.approx(7.5)


def test_integer_recourse_and_profits():
    xi, trucks = dro.RandomVariable(dro.EmpiricalAmbiguity([0.5, 2.2])), dro.Recourse(integer=True)
    assert cp.Problem(
        cp.Minimize(dro.max_expectation(trucks, [trucks >= xi]))
    ).solve() == pytest.approx(2)
    sold = dro.Recourse()
    profit = 2 * sold
    assert dro.min_expectation(profit, [sold <= xi]).value == pytest.approx(2.7)
    np.testing.assert_allclose(dro.evaluate(profit, [1, 5]), [2, 10], rtol=1e-6)


def test_each_random_variable_has_its_own_recourse():
    a, b, y, z = (
        flat_variable(n_points=20),
        flat_variable(0, 2, n_points=20),
        dro.Recourse(),
        dro.Recourse(),
    )
    assert cp.Problem(
        cp.Minimize(dro.max_expectation(y + z, [y >= a, z >= b]))
    ).solve() == pytest.approx(11 / 8)
    with pytest.raises(dro.ModelError, match="couples"):
        dro.max_expectation(y, [y >= a, y >= b])


def test_evaluate_marks_infeasible_outcomes_and_refuses_to_guess():
    demand = flat_variable(n_points=10)
    order, extra, cost, covered = top_up(demand, nonneg=False, bounds=[0, 1])
    term, order.value = dro.max_expectation(cost, covered), 1.0
    np.testing.assert_allclose(dro.evaluate(term, [0, 5, 1.5]), [1, np.inf, 2.5], rtol=1e-6)
    dro.max_expectation(cost, [extra >= demand])
    with pytest.raises(dro.ModelError, match="Pass the term"):
        dro.evaluate(cost, [0.5])


@pytest.mark.parametrize("method", METHODS)
def test_subject_to_without_recourse(method):
    xi, x = flat_variable(n_points=50), cp.Variable()
    cp.Problem(cp.Minimize(dro.max_expectation(x - xi, [x >= xi]))).solve(method=method)
    assert x.value == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("method", ["sgd", "bundle"])
def test_only_saa_takes_recourse(method):
    _, _, cost, covered = top_up(flat_variable())
    with pytest.raises(dro.ModelError, match='Recourse.*"saa"'):
        cp.Problem(cp.Minimize(dro.max_expectation(cost, covered))).solve(method=method)


def dispatch():
    load = dro.RandomVariable(dro.EmpiricalAmbiguity([2.0, 5, 9]))
    gas, coal = dro.Recourse(nonneg=True), dro.Recourse(bounds=[0, 4])
    return gas, coal, [gas + coal >= load]


@pytest.mark.parametrize("term, sign", [(dro.max_expectation, 1), (dro.min_expectation, -1)])
def test_a_part_of_a_cost_is_evaluated_at_the_recourse_of_the_whole(term, sign):
    gas, coal, met = dispatch()
    term(sign * (3 * gas + coal), met)
    assert dro.evaluate(coal, [2, 5, 9]) == pytest.approx([2, 4, 4], abs=1e-6)
    assert dro.evaluate(3 * gas, [2, 5, 9]) == pytest.approx([0, 3, 15], abs=1e-6)


def test_one_of_two_costs_that_share_a_recourse_draws_a_warning():
    gas, coal, met = dispatch()
    emissions, _ = dro.max_expectation(coal, met), dro.max_expectation(3 * gas + coal, met)
    with pytest.warns(dro.CvxdroWarning, match="for this cost alone"):
        dro.evaluate(emissions, [2, 5, 9])
    assert dro.evaluate(emissions, [2, 5, 9], subject_to=met) == pytest.approx([0] * 3, abs=1e-6)
