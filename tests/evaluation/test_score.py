"""One score gives a decision's objective and its violations, on points or on rows."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import cvxdro as dro
from cvxdro.evaluation.decision import Decision
from cvxdro.evaluation.rows.pool import Pool, score_of
from cvxdro.evaluation.rows.tallies import Tallies
from cvxdro.expressions import trees
from cvxdro.modeling.model import Model
from tests.support import flat_variable, outcome


@given(st.integers(0, 10**6), st.floats(0, 12))
def test_the_score_on_rows_is_numpy_s(seed, stock):
    rows, xi, x = np.random.default_rng(seed).uniform(0, 10, 20), outcome(), cp.Variable()
    gain = dro.min_expectation(cp.minimum(xi, x), [x <= xi + 5])
    limits = [dro.max_cvar(xi - x, 0.75) <= 1, dro.min_probability(xi <= x) >= 0.62, x <= 11]
    problem = cp.Problem(cp.Maximize(cp.sqrt(gain) - 0.1 * x), limits)
    score = score_of(Tallies(Decision.of(Model(problem), {x: np.array(stock)}), {xi: rows}, 20))

    assert score.objective == approx(np.sqrt(np.minimum(rows, stock).mean()) - 0.1 * stock)
    excesses = [np.sort(rows)[-5:].mean() - stock - 1, 0.62 - np.mean(rows <= stock)]
    excesses += [stock - 11, stock - rows.min() - 5]
    found = sorted(each.excess for each in score.violations)
    assert found == approx(sorted(each for each in excesses if each > 0))
    assert score.violation == approx(max(*excesses, 0))


@pytest.mark.parametrize("stock, violation", [(0.5, 0.125), (0.7, 0.0)])
def test_the_score_on_a_set_s_points(stock, violation):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(2 * x), [dro.max_expectation(flat_variable()) <= x])
    score = Decision.of(Model(problem), {x: np.array(stock)}).score()
    assert (score.objective, score.violation) == approx((2 * stock, violation), abs=1e-6)


def test_no_tree_is_rebuilt_for_each_row(monkeypatch):
    xi, x, calls, substitute = outcome(), cp.Variable(value=2.0), [], trees.substitute
    term = dro.max_expectation(cp.abs(x - xi))
    decision = Decision.of(Model(cp.Problem(cp.Minimize(cp.square(term) + x), [term <= 1])))
    monkeypatch.setattr(trees, "substitute", lambda *args: calls.append(1) or substitute(*args))
    rows = np.linspace(0, 9, 5000)
    assert decision.row_losses({xi: rows}) == approx((rows - 2) ** 2 + 2)
    limit = Tallies(decision, {xi: rows}, len(rows)).limits()[0]
    assert Pool([limit.tally]).values_by_row()[:, 0] == approx(np.abs(rows - 2) - 1)
    assert len(calls) < 10
