"""The advice in a message is followed here, to see that it helps."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import cvxdro as dro
from cvxdro.modeling.model import Model
from cvxdro.solvers.saa.advice import advice_for
from tests.support import least_mean, outcome, typical

LIGHT, HEAVY = typical(stats.expon(scale=10), 200), typical(stats.lomax(1.5, scale=10), 400)


def worst_mean(rows, cost=lambda xi: xi, kind=dro.CDFBandAmbiguity, **options):
    return dro.max_expectation(cost(dro.RandomVariable(kind(rows, **options)))).value


def test_a_far_end_recommends_a_light_tail_where_that_works():
    with pytest.warns(dro.CvxdroWarning, match='pass tails="light"'):
        far = worst_mean(LIGHT, support=(0, 1e6))
    assert 10 < worst_mean(LIGHT, support=(0, None), tails="light") < 15 < far


@pytest.mark.parametrize(
    "rows, cost, options",
    [
        (HEAVY, lambda xi: xi, {}),
        (LIGHT, lambda xi: cp.exp(xi / 9), {}),
        (np.minimum(LIGHT, 8), lambda xi: xi, {"censored": LIGHT > 8}),
    ],
)
def test_a_far_end_recommends_no_light_tail_that_would_be_refused(rows, cost, options):
    with pytest.warns(dro.CvxdroWarning, match="no assumption of a light tail would help"):
        worst_mean(rows, cost, support=(0, 50 * rows.max()), **options)
    with pytest.raises((dro.CvxdroWarning, dro.ModelError, dro.DataError), match="finite end"):
        worst_mean(rows, cost, support=(0, None), tails="light", **options)


@pytest.mark.parametrize("rows", [HEAVY, np.round(HEAVY)], ids=["amounts", "counts"])
def test_a_capped_layer_has_a_finite_certificate_on_a_heavy_tail(rows):
    def layer(xi):
        return cp.minimum(cp.pos(xi - 20), 20)

    with pytest.raises(dro.DataError, match="clip the samples"):
        worst_mean(rows, layer, support=(0, None))
    true, clipped = 20 * (3**-0.5 - 5**-0.5), np.minimum(rows, 40)
    assert true < worst_mean(clipped, layer, support=(0, 40)) < 2 * true
    options = {"support": (0, 40), "point_masses": [40]}
    assert true < worst_mean(clipped, layer, dro.UnimodalAmbiguity, **options) < 2 * true


def test_a_free_recourse_under_a_ball_is_sent_to_a_rule_for_each_sample():
    ball = dro.WassersteinAmbiguity([10.0, 12, 15], radius=0.5, support=(0, 100))
    demand, order = dro.RandomVariable(ball), cp.Variable()

    def least(**options):
        short = dro.Recourse(nonneg=True, **options)
        cost = dro.max_expectation(order + 3 * short, [short >= demand - order])
        return cp.Problem(cp.Minimize(cost)).solve()

    with pytest.raises(dro.ModelError, match='Give that Recourse rule="per-sample"'):
        least()
    with pytest.raises(dro.ModelError, match="no rule, so use a set that has points"):
        least(integer=True)
    exact = least_mean(order + 3 * cp.pos(demand - order)).solve()
    assert least(rule="per-sample") == approx(exact, rel=1e-5) and least(rule="affine") > 2 * exact


@pytest.mark.parametrize(
    "xi, advice",
    [
        (outcome(), 'method="bundle"'),
        (outcome([1e9, 1e9 + 1, 1e9 + 3]), "Subtract a typical value"),
        (
            dro.RandomVariable(dro.WassersteinAmbiguity([1, 2], radius=1, support=(0, 1e9))),
            "Narrow",
        ),
        (dro.RandomVariable(dro.WassersteinAmbiguity([1, 2], radius=1)), "Another solver"),
    ],
)
def test_a_failed_solve_names_only_a_cause_that_the_model_shows(xi, advice):
    assert advice in advice_for(Model(least_mean(cp.abs(xi - cp.Variable()))), is_rescaled=True)


def test_a_price_of_unknown_sign_is_sent_to_the_support():
    def least(**options):
        price = dro.RandomVariable(dro.WassersteinAmbiguity([20, 90], radius=2, **options))
        return least_mean(price * cp.square(x := cp.Variable()), x >= 1).solve()

    with pytest.raises(cp.DCPError, match=r"support=\(0, None\)"):
        least()
    assert least(support=(0, None)) == approx(57, rel=1e-5)


def test_a_part_of_a_semidefinite_outcome_may_be_wrapped():
    x, matrices = cp.Variable(2), [np.diag([1.0, 3, 9]), np.diag([5.0, 3, 9])]
    risk = cp.quad_form(x, cp.psd_wrap(outcome(matrices)[:2, :2]))
    assert least_mean(risk, cp.sum(x) == 1).solve() == approx(1.5, rel=1e-5)


def test_a_classifier_with_no_edge_is_optimal():
    rng = np.random.default_rng(0)
    row, w = (
        dro.RandomVariable(dro.DivergenceAmbiguity(rng.normal(size=(60, 2)), radius=0.2)),
        cp.Variable(2),
    )
    assert least_mean(cp.logistic(row @ w), cp.norm(w) <= 4).solve() == approx(np.log(2))
