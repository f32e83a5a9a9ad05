"""`update`, and parameters as moments and weights. The reference is a set that is built anew."""

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx

import cvxdro as dro
from tests.support import least_mean, newsvendor

OLD, NEW = (100 * np.random.default_rng(k).beta(3, 4, n) for k, n in enumerate((40, 60)))
BOX = {"support": (0, 100)}
SETS = {
    "divergence": dro.DivergenceAmbiguity,
    "unimodal": lambda rows: dro.UnimodalAmbiguity(rows, mode=40, **BOX),
    "on a band": lambda rows: dro.UnimodalAmbiguity(
        band=dro.ShapeRestrictedBand(rows, mode=40, **BOX)
    ),
    "band": lambda rows: dro.ConfidenceBandAmbiguity(dro.ShapeRestrictedBand(rows, mode=40, **BOX)),
    "kernel": lambda rows: dro.ConfidenceBandAmbiguity(dro.KDEBand(rows, **BOX), n_points=200),
    "ks": lambda rows: dro.KolmogorovSmirnovAmbiguity(samples=rows, **BOX),
    "with facts": lambda rows: (
        dro.CDFBandAmbiguity(rows, **BOX) & dro.MomentAmbiguity(mean=43, covariance=400)
    ),
}


@pytest.mark.parametrize("declare", SETS.values(), ids=SETS)
def test_a_problem_follows_and_an_earlier_result_does_not(declare):
    ambiguity = declare(OLD)
    problem, _, term = newsvendor(ambiguity)
    first = dro.solve(problem)
    before = first.on_fresh_points(repeats=2).value, dro.evaluate(first, [5, 95])
    ambiguity.update(NEW)
    fresh, order, fresh_term = newsvendor(declare(NEW))
    order.value = first.decision["order"]
    assert term.value == approx(fresh_term.value, rel=1e-6)
    assert problem.solve() == approx(fresh.solve(), rel=1e-5)
    assert first.on_fresh_points(repeats=2).value == approx(before[0], rel=1e-9)
    assert dro.evaluate(first, [5, 95]) == approx(before[1])


def test_the_old_band_is_unchanged_and_the_certificate_is_the_new_set_s():
    band = dro.ShapeRestrictedBand(OLD, mode=40, **BOX)
    problem, fresh = (
        newsvendor(ambiguity := dro.UnimodalAmbiguity(band))[0],
        newsvendor(dro.UnimodalAmbiguity(dro.ShapeRestrictedBand(NEW, mode=40, **BOX)))[0],
    )
    ambiguity.update(NEW)
    problem.solve(), fresh.solve()
    assert len(band.samples) == len(OLD) and len(ambiguity.band.samples) == len(NEW)
    assert dro.certify(problem).value == approx(dro.certify(fresh).value, rel=1e-5)


def test_rows_that_were_put_in_or_solved_on_are_not_held_out():
    problem = newsvendor(ambiguity := dro.EmpiricalAmbiguity(OLD))[0]
    problem.solve()
    ambiguity.update(NEW)
    for rows in (OLD, NEW):
        with pytest.raises(dro.DataError, match="fitted on"):
            dro.certify(problem, rows, **BOX)
    problem.solve()
    assert dro.certify(problem, OLD, **BOX).value > 0


def test_a_sign_that_the_old_rows_had_is_given_up():
    xi = dro.RandomVariable(ambiguity := dro.EmpiricalAmbiguity([1.0, 2]))
    x = cp.Variable(bounds=[1, 2])
    problems = least_mean(xi * x + cp.abs(xi)), least_mean(xi * cp.square(x))
    assert [each.solve() for each in problems] == approx([3, 1.5], rel=1e-5)
    ambiguity.update([-1.0, -2])
    assert problems[0].solve() == approx(-1.5, rel=1e-5)
    with pytest.raises(cp.DCPError):
        problems[1].solve()


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, lambda d: np.c_[d["a"], d["b"]]])
def test_columns_go_by_name_and_so_do_options(kind):
    old = pd.DataFrame({"a": [1.0, 2], "b": [10.0, 20]})
    ball = dro.WassersteinAmbiguity(
        old, radius=100, support={"b": (0, 50), "a": (0, 9)}, fixed=["a"]
    )
    xi = dro.RandomVariable(ball)
    term = dro.max_expectation(xi["a"] + 2 * xi["b"])
    ball.update(kind({"b": [30.0, 40], "a": [3.0, 4]}))
    assert term.value == approx(3.5 + 100)


@pytest.mark.parametrize(
    ("declare", "recourse"),
    [
        (lambda rows: dro.WassersteinAmbiguity(rows, radius=0.1), {"rule": "per-sample"}),
        (dro.EmpiricalAmbiguity, {"rule": "affine"}),
        (dro.EmpiricalAmbiguity, {"depends_on": [0]}),
        (dro.EmpiricalAmbiguity, {}),
    ],
)
def test_a_recourse_follows(declare, recourse):
    def model(ambiguity):
        xi, x, y = (
            dro.RandomVariable(ambiguity),
            cp.Variable(),
            dro.Recourse(nonneg=True, **recourse),
        )
        return cp.Problem(cp.Minimize(dro.max_expectation(x + 1.5 * y, [x + y >= cp.sum(xi)])))

    new = [[3, 1], [3, 5], [7, 2], [7, 9], [7, 4]]
    problem = model(ambiguity := declare([[0, 1], [0, 2], [1, 3], [1, 5]]))
    first = dro.solve(problem)
    ambiguity.update(new)
    assert problem.solve() == approx(model(declare(new)).solve(), rel=1e-5)
    assert first.on_fresh_points(repeats=2).value == approx(first.value, rel=1e-5)


@pytest.mark.parametrize(
    ("ambiguity", "rows", "per_row", "words"),
    [
        (dro.CDFBandAmbiguity(OLD, **BOX), [1.0, 2, 300], {}, "support"),
        (dro.EmpiricalAmbiguity(OLD), np.ones((3, 2)), {}, "same columns"),
        (dro.EmpiricalAmbiguity(OLD, weights=OLD), NEW, {}, "Pass weights="),
        (dro.CDFBandAmbiguity(OLD, censored=OLD > 60, **BOX), NEW, {}, "Pass censored="),
        (dro.MomentAmbiguity(OLD), NEW, {"weights": NEW}, "takes no weights"),
        (dro.MomentAmbiguity(mean=1, covariance=1), NEW, {}, "not built from samples"),
        (dro.DiscreteAmbiguity(OLD, lambda p: []), NEW, {}, "Build a new one"),
    ],
)
def test_what_is_refused_changes_nothing(ambiguity, rows, per_row, words):
    term = dro.max_expectation(dro.RandomVariable(ambiguity))
    before = term.value
    with pytest.raises((dro.DataError, dro.ModelError), match=words):
        ambiguity.update(rows, **per_row)
    assert term.value == approx(before)
    with pytest.raises(AttributeError, match="update"):
        ambiguity.samples = NEW


def test_an_intersection_follows_its_sets_or_is_refused():
    ball = dro.DivergenceAmbiguity([1.0, 2, 6], radius=1, divergence="tv")
    rows = dro.EmpiricalAmbiguity([1.0, 2, 6])
    term = dro.max_expectation(dro.RandomVariable(ball & rows))
    ball.update([2.0, 4])
    with pytest.raises(dro.ModelError, match="very same points"):
        _ = term.value
    rows.update([2.0, 4], weights=[3, 1])
    assert term.value == approx(2.5)


def test_parameters_as_moments():
    """By Scarf, the least worst case is √19 deviations."""
    mean, variance = cp.Parameter(), cp.Parameter(nonneg=True)
    problem, order, _ = newsvendor(dro.MomentAmbiguity(mean=mean, covariance=variance))
    results = []
    for mean.value, variance.value in ((100, 400), (5000, 1)):
        results.append(dro.solve(problem))
        assert order.value == approx(mean.value + 9 * np.sqrt(variance.value / 19), rel=1e-4)
    assert [each.on_fresh_points().value for each in results] == approx(
        np.sqrt(19) * np.array([20, 1]), rel=1e-5
    )
    with pytest.raises(dro.ModelError, match=r"Pass its \.value"):
        dro.reformulate(problem)


def test_a_parameter_as_weights():
    weights = cp.Parameter(3, nonneg=True)
    xi = dro.RandomVariable(dro.EmpiricalAmbiguity([1, 2, 90], weights=weights))
    mean, top = dro.max_expectation(xi), dro.max_over_support(xi)
    assert mean.value is None
    for weights.value, expected in (
        (np.array([1, 1, 2]), [45.75, 90]),
        (np.array([3, 1, 0]), [1.25, 2]),
    ):
        assert [mean.value, top.value] == approx(expected)


def test_a_model_may_put_its_rows_into_one_problem():
    radius = cp.Parameter(nonneg=True)
    problem = newsvendor(ball := dro.DivergenceAmbiguity(OLD, radius=radius))[0]

    def reused(rows, r=0.1):
        ball.update(rows)
        radius.value = r
        return problem

    def anew(rows, r=0.1):
        return newsvendor(dro.DivergenceAmbiguity(rows, radius=r))[0]

    def figures(model):
        tuned = dro.tune(model, NEW, {"r": [0.01, 0.5]}, folds=2)
        found = [*tuned.table["score"], tuned.problem.value]
        found.append(dro.fit_and_certify(model, NEW, **BOX).value)
        return [*found, *dro.backtest({"p": model}, NEW, start=54, refit=2).costs["p"]]

    assert figures(reused) == approx(figures(anew), rel=1e-4)


def test_new_rows_that_contradict_a_fact_are_noticed():
    z = cp.Variable()
    ball = dro.DivergenceAmbiguity(OLD, radius=0.1)
    demand = dro.RandomVariable(ball & dro.ExpectationAmbiguity(z, means=[z == 43]))
    stock = cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(stock), [dro.max_cvar(demand - stock, 0.9) <= 0])
    assert problem.solve() > 43
    ball.update(OLD + 30)
    with pytest.raises(dro.EmptyAmbiguityError):
        problem.solve()
    with pytest.raises(dro.ModelError, match="update on each"):
        (ball & dro.MomentAmbiguity(OLD)).update(NEW)


def test_an_assigned_radius_is_checked_and_has_no_guarantee():
    ball = dro.DivergenceAmbiguity(OLD)
    with pytest.raises(dro.DataError, match="radius"):
        ball.radius = -1
    assert ball.guarantee == "asymptotic"
    ball.radius = 0.3
    ball.update(NEW)
    assert (ball.guarantee, ball.radius) == ("none", 0.3)


@pytest.mark.parametrize(
    ("ambiguity", "name"),
    [
        (dro.MomentAmbiguity(OLD), "covariance"),
        (dro.EmpiricalAmbiguity(OLD), "weights"),
        (dro.CDFBandAmbiguity(OLD, **BOX), "alpha"),
        (dro.KolmogorovSmirnovAmbiguity(OLD, **BOX), "radius"),
        (dro.WassersteinAmbiguity(OLD, radius=1), "price"),
    ],
)
def test_an_option_that_would_be_ignored_cannot_be_assigned(ambiguity, name):
    with pytest.raises(AttributeError, match=f"The {name} of this set"):
        setattr(ambiguity, name, 0.5)


def test_an_earlier_certificate_reads_as_it_did():
    problem = newsvendor(ambiguity := dro.CDFBandAmbiguity(OLD, **BOX))[0]
    problem.solve()
    text = str(certificate := dro.certify(problem))
    ambiguity.update(NEW)
    assert str(certificate) == text


def test_data_that_would_be_ignored_cannot_be_assigned():
    band, ball = dro.ShapeRestrictedBand(OLD, **BOX), dro.DivergenceAmbiguity(OLD, radius=1)
    both = ball & dro.ExpectationAmbiguity(z := cp.Variable(), means=[z <= 44])
    for owner, name, value in [
        (dro.ConfidenceBandAmbiguity(band), "band", band),
        (band, "samples", NEW),
        (band, "alpha", 0.01),
        (ball, "points", NEW),
        (ball, "price", 3.0),
        (both, "radius", 0.01),
        (ball & dro.DivergenceAmbiguity(OLD, radius=2), "radius", 0.01),
    ]:
        with pytest.raises(AttributeError, match=f"The {name} of"):
            setattr(owner, name, value)


def test_the_rows_of_the_latest_solve_are_fitted_for_any_problem_on_its_decision():
    problem = newsvendor(ambiguity := dro.EmpiricalAmbiguity(OLD))[0]
    problem.solve()
    ambiguity.update(NEW)
    ambiguity.update(NEW + 0.5)
    with pytest.raises(dro.DataError, match="fitted|built"):
        dro.certify(cp.Problem(problem.objective), OLD, **BOX)
    problem.solve()
    certificate = dro.certify(cp.Problem(problem.objective), OLD, **BOX)
    assert certificate.value > certificate.estimate


def test_the_rows_behind_a_warm_start_count_as_fitted():
    problem = newsvendor(ambiguity := dro.EmpiricalAmbiguity(OLD))[0]
    problem.solve()
    for rows in (NEW, NEW + 0.5):
        ambiguity.update(rows)
        dro.solve(problem, "bundle", warm_start=True)
    with pytest.raises(dro.DataError, match="fitted|built"):
        dro.certify(problem, OLD, **BOX)


def test_the_rows_that_tuned_a_set_count_as_fitted():
    sets = []

    def model(rows, radius):
        sets.append(dro.DivergenceAmbiguity(rows, radius=radius))
        return newsvendor(sets[-1])[0]

    problem = dro.tune(model, OLD, {"radius": [0.01, 0.1]}).problem
    for rows in (NEW, NEW + 0.5):
        sets[-1].update(rows)
        problem.solve()
    with pytest.raises(dro.DataError, match="fitted|built"):
        dro.certify(problem, OLD, **BOX)
    certificate = dro.certify(problem, NEW + 0.25, **BOX)
    assert certificate.value > certificate.estimate


def test_an_intersection_with_no_guarantee_takes_none_from_its_updated_sets():
    balls = [dro.DivergenceAmbiguity(OLD, divergence=each) for each in ("kl", "hellinger")]
    term = dro.max_expectation(dro.RandomVariable(balls[0] & balls[1]))
    for ball in balls:
        ball.update(NEW)
    assert term.value > NEW.mean()
    assert [ball.guarantee for ball in balls] == ["asymptotic"] * 2
