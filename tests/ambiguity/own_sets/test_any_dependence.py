"""The worst way in which random variables can move together, against a program over couplings."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import cvxdro as dro
from examples.benchmarks.joint_sets import couplings
from tests.support import METHODS, outcome, worst_by_primal

TIMES = [np.array([3.0, 4, 5, 8]), np.array([2.0, 4, 6]), np.array([7.0, 9, 10, 11, 14])]


def over_couplings(margins, cost, level=None):
    points, sums = couplings([each[:, None] for each in margins])
    return worst_by_primal(cost(*points.T), lambda p: [of @ p == 1 / len(of) for of in sums], level)


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.sampled_from([None, 0.6]))
def test_random_maxima_of_sums(seed, level):
    rng = np.random.default_rng(seed)
    margins, slopes, shifts = (
        rng.normal(size=(3, 3)),
        rng.integers(-2, 3, (3, 3)),
        rng.normal(size=3),
    )
    a, b, c = map(outcome, margins)
    cost = cp.max(slopes @ cp.hstack([a, cp.abs(b), c]) + shifts) + cp.pos(a - c)
    term = dro.max_cvar(cost, level or 0, dependence="any")

    def true(a, b, c):
        return (slopes @ [a, np.abs(b), c] + shifts[:, None]).max(axis=0) + np.maximum(a - c, 0)

    assert term.value == approx(over_couplings(margins, true, level), abs=1e-5)


def project(**kind):
    a, b, c = map(outcome, TIMES)
    bought = cp.Variable(name="bought", **kind)
    late = dro.max_expectation(cp.pos(cp.maximum(a + b, c - bought) - 10), dependence="any")
    return cp.Problem(cp.Minimize(0.3 * bought + late), [bought >= 0, bought <= 6]), late, (a, b, c)


def project_cost(days):
    late = lambda a, b, c: np.maximum(np.maximum(a + b, c - days) - 10, 0)  # noqa: E731
    return 0.3 * days + over_couplings(TIMES, late)


@pytest.mark.parametrize(("method", "integer"), [*((m, False) for m in METHODS), ("saa", True)])
def test_a_project(method, integer):
    """All times are whole, and so is the best number of days."""
    best = min(map(project_cost, range(7)))
    assert project(integer=integer)[0].solve(method=method) == approx(best, rel=2e-3)


def test_rows_cost_what_the_user_wrote_and_each_variable_has_its_distribution():
    problem, late, randoms = project()
    assert dro.reformulate(problem).solve(cp.CLARABEL) == approx(problem.solve(), rel=1e-5)
    days = problem.var_dict["bought"].value
    rows = dict(zip(randoms, [[3, 9], [2, 4], [14, 7]]))
    assert dro.evaluate(late, rows) == approx([4 - days, 3], abs=1e-5)
    assert late.distribution_of(randoms[1]).probabilities == approx([1 / 3] * 3, abs=1e-6)
    with pytest.raises(dro.DataError, match="recorded together"):
        dro.certify(problem, rows | {randoms[0]: [3.5, 4.5, 9]}, max_cost=50)


def test_a_set_for_each_column_certifies_their_total():
    """At worst the columns rise together, so the CVaR of their sum is the sum of their CVaRs."""
    rng = np.random.default_rng(1)
    a, b = (
        dro.RandomVariable(
            dro.UnimodalAmbiguity(rng.gamma(9, 3, n), support=(0, 100), mode=24, alpha=0.05)
        )
        for n in (60, 90)
    )
    problem = cp.Problem(
        cp.Minimize(room := cp.Variable()),
        [dro.max_cvar(a + b - room, 0.75, dependence="any") <= 0],
    )
    assert problem.solve() == approx(
        dro.max_cvar(a, 0.75).value + dro.max_cvar(b, 0.75).value, rel=1e-4
    )
    assert dro.certify(problem).alpha == approx(0.1)


def test_tuning_scores_the_joint_rows():
    table = pd.DataFrame(np.random.default_rng(0).gamma(9, 3, (40, 2)), columns=["a", "b"])

    def model(rows, radius):
        a, b = (dro.RandomVariable(dro.WassersteinAmbiguity(rows[k], radius=radius)) for k in "ab")
        return cp.Problem(
            cp.Minimize(
                dro.max_expectation(cp.abs(a + b - 50) + cp.Variable(nonneg=True), dependence="any")
            )
        )

    scores = dro.tune(model, table, {"radius": [0.1, 1]}, folds=2).table["score"]
    assert scores == approx([np.abs(table.sum(axis=1) - 50).mean()] * 2, rel=1e-5)


def test_what_it_cannot_take_is_refused():
    a, b, *more = (outcome([1.0, 2]) for _ in range(12))
    with pytest.raises(dro.ModelError, match='dependence="any" takes'):
        dro.max_expectation(cp.pos(a + b))
    with pytest.raises(dro.DataError, match="independent"):
        dro.max_expectation(cp.pos(a + b), dependence="independent")
    with pytest.raises(dro.ModelError, match="one maximum of sums"):
        dro.max_expectation(cp.square(a + b), dependence="any")
    with pytest.raises(dro.ModelError, match="limit is 256"):
        dro.max_expectation(sum(cp.pos(a + each - 3) for each in more), dependence="any")


def test_joint_rows_are_matched_by_their_index():
    a, b = outcome([1.0, 2]), outcome([1.0, 2])
    term = dro.max_expectation(cp.abs(a - b), dependence="any")
    problem, days = cp.Problem(cp.Minimize(term)), pd.Series([3.0, 5, 9], index=list("xyz"))
    rows = {a: days, b: days[::-1]}
    assert not dro.evaluate(term, rows).any() and not dro.evaluate(problem, rows).any()
    certificate = dro.certify(problem, rows, max_cost=10)
    assert certificate.value == dro.certify(problem, {a: days, b: days}, max_cost=10).value
    assert "recorded together" in str(certificate)
    with pytest.raises(dro.DataError, match="index"):
        dro.evaluate(term, {a: days, b: days.set_axis(list("uvw"))})


def three_stated_sets():
    limits = {
        (1, 2, 4, 7): lambda p: [cp.norm1(p - np.array([0.3, 0.3, 0.3, 0.1])) <= 0.2],
        (2, 3, 5): lambda p: [cp.sum(cp.rel_entr(p, np.array([0.5, 0.3, 0.2]))) <= 0.05],
        (0.5, 3, 6, 9): lambda p: [np.array([0.5, 3, 6, 9]) @ p == 3.5, p <= 0.5],
    }
    return [dro.RandomVariable(dro.DiscreteAmbiguity(*each)) for each in limits.items()]


def test_bundle_closes_its_gap_where_a_multiplier_s_slopes_cancel():
    (a, b, c), x = three_stated_sets(), cp.Variable(bounds=[0, 10])
    risk = dro.max_cvar(2 * x - 5 * cp.minimum(a + b, x + c), 0.8, dependence="any")
    problem = cp.Problem(cp.Minimize(risk))
    assert problem.solve(method="bundle") == approx(-10, rel=1e-4)
    with pytest.warns(dro.CvxdroWarning, match="stopped"):
        assert problem.solve(method="bundle", max_iters=7) == approx(risk.value, rel=1e-5)


def test_integers_whose_relaxation_is_whole_are_proved_optimal():
    (a, b, c), x = three_stated_sets(), cp.Variable(2, integer=True, bounds=[0, 10])
    longest = dro.max_expectation(cp.maximum(a - x[0], b - x[1], c), dependence="any")
    assert dro.solve(cp.Problem(cp.Minimize(longest + 0.4 * cp.sum(x)))).status == "optimal"
