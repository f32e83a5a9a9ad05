"""Two sets together, against the primal program that has the constraints of both."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import cvxdro as dro
from tests.support import METHODS, newsvendor, newsvendor_cost, risk_of, worst_by_primal, worst_term

PAST = np.random.default_rng(0).gamma(9, 3, 40).clip(max=60)
BAND = dro.ShapeRestrictedBand(PAST, support=(0, 60), mode=24)


def mean_of(value):
    z = cp.Variable(name="z")
    return dro.ExpectationAmbiguity(z, means=[z == value])


def in_the_band(band, p):
    return [p >= band.lower_mass, p <= band.upper_mass]


@pytest.mark.parametrize("method", METHODS)
def test_a_band_with_a_known_mean_and_variance(method):
    band = dro.ConfidenceBandAmbiguity(BAND)
    t = band.points
    problem, order, term = newsvendor(band & dro.MomentAmbiguity(mean=27, covariance=81))
    value = problem.solve(method=method)

    def worst(at):
        rows = lambda p: [*in_the_band(band, p), t @ p == 27, (t - 27) ** 2 @ p <= 81]  # noqa: E731
        return worst_by_primal(newsvendor_cost(at, t), rows)

    assert value == approx(worst(order.value), rel=2e-3)
    assert term.value == approx(worst(order.value), rel=1e-4)
    assert min(worst(order.value + step) for step in (-1, 1)) > value * (1 - 2e-3)
    p = term.distribution.probabilities
    assert (t @ p, p @ newsvendor_cost(order.value, t)) == approx((27, term.value), rel=1e-4)


@pytest.mark.parametrize("level", [None, 0.8])
def test_with_no_mode_a_fact_bounds_the_worst_case_of_each_mode(level):
    """Constraints on the points are met mode by mode. A price also allows a mixture of modes."""
    unimodal = dro.UnimodalAmbiguity(PAST, support=(0, 60), n_points=20)
    t = unimodal.points
    exact, priced, plain = (
        worst_term(cp.abs(dro.RandomVariable(each) - 30), level)
        for each in (
            unimodal & dro.DiscreteAmbiguity(t, lambda p: [t @ p == 24]),
            unimodal & mean_of(24),
            unimodal,
        )
    )
    assert exact.value - 1e-4 <= priced.value < plain.value - 1e-2
    p = exact.distribution.probabilities
    assert (t @ p, risk_of(np.abs(t - 30), p, level)) == approx((24, exact.value), rel=1e-4)


def test_a_ball_with_a_known_mean_moves_half_its_radius_each_way():
    both = mean_of(25) & dro.WassersteinAmbiguity([10.0, 20, 30, 40], radius=2)
    assert dro.max_expectation(cp.pos(dro.RandomVariable(both) - 25)).value == approx(6, rel=1e-5)


@pytest.mark.parametrize("level", [None, 0.8])
def test_two_sets_on_the_same_points(level):
    both = dro.DivergenceAmbiguity(PAST, radius=0.2) & dro.DiscreteAmbiguity(
        PAST, lambda p: [p <= 1.5 / 40]
    )
    rows = lambda p: [cp.sum(cp.rel_entr(p, 1 / 40)) <= 0.2, p <= 1.5 / 40]  # noqa: E731
    term = worst_term(cp.abs(dro.RandomVariable(both) - 30), level)
    assert term.value == approx(worst_by_primal(np.abs(PAST - 30), rows, level), rel=1e-5)


@pytest.mark.parametrize("method", ["saa", "bundle"])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
@pytest.mark.parametrize("off", [0, 1e-9])
def test_a_fact_that_the_set_only_just_meets_changes_nothing(method, unit, off):
    rows = dro.EmpiricalAmbiguity(unit * PAST)
    both = rows & mean_of(unit * PAST.mean() * (1 + off))
    assert newsvendor(both)[0].solve(method=method) == approx(newsvendor(rows)[0].solve(), rel=1e-4)


def test_a_fact_may_be_a_parameter():
    mean, band = cp.Parameter(), dro.ConfidenceBandAmbiguity(BAND, n_points=60)
    problem = newsvendor(band & mean_of(mean))[0]
    mean.value = 26
    plain = dro.reformulate(problem)
    for mean.value in (26, 29):
        expected = newsvendor(band & mean_of(float(mean.value)))[0].solve()
        found = [each.solve() for each in (problem, pickle.loads(pickle.dumps(problem)))]
        assert [*found, plain.solve(cp.CLARABEL)] == approx([expected] * 3, rel=1e-4)
    mean.value = 59
    with pytest.raises(dro.EmptyAmbiguityError, match="contradicts what you state"):
        problem.solve()


def test_a_certificate_keeps_its_level_and_lists_the_fact():
    problem = newsvendor(dro.UnimodalAmbiguity(BAND) & mean_of(27))[0]
    value = problem.solve()
    certificate = dro.certify(problem)
    assert certificate.alpha == BAND.alpha and certificate.value == approx(value, rel=0.02)
    assert "z == 27.0 on average, as you stated" in str(certificate)


def test_the_alphas_of_two_sets_add():
    first, second = (
        dro.ConfidenceBandAmbiguity(
            dro.FunctionBand.from_table([0, 1], [0, 0], top, alpha=0.03), n_points=50
        )
        for top in ([3, 1], [1, 3])
    )
    problem = newsvendor(first & second)[0]
    problem.solve()
    assert dro.certify(problem).alpha == approx(0.06)


def test_an_estimated_moment_gives_no_guarantee():
    problem = newsvendor(dro.UnimodalAmbiguity(BAND) & dro.MomentAmbiguity(PAST))[0]
    problem.solve()
    with pytest.raises(dro.ModelError, match="estimated from samples is no fact"):
        dro.certify(problem)
    by_hand = newsvendor(dro.UnimodalAmbiguity(BAND) & mean_of(PAST.mean()))[0]
    by_hand.solve()
    with pytest.warns(dro.CvxdroWarning, match="meet what you state"):
        dro.certify(by_hand)


def test_a_row_costs_what_the_user_wrote():
    problem, order, _ = newsvendor(dro.UnimodalAmbiguity(BAND) & mean_of(27))
    assert list(dro.solve(problem).decision) == [order]
    assert dro.evaluate(problem, [5, 55]) == approx(newsvendor_cost(order.value, np.array([5, 55])))


def test_moments_are_matched_to_the_columns_by_name():
    rows = pd.DataFrame({"a": [0.0, 4, 0, 4], "b": [0.0, 0, 10, 10]})
    mean = pd.Series({"b": 7.0, "a": 1.0})
    moments = dro.MomentAmbiguity(mean=mean, covariance=100 * np.eye(2))
    xi = dro.RandomVariable(dro.DiscreteAmbiguity(rows, lambda p: []) & moments)
    assert dro.max_expectation(cp.square(xi["a"])).value == approx(4, rel=1e-4)


@pytest.mark.parametrize(
    ("other", "error", "words"),
    [
        (dro.WassersteinAmbiguity(PAST, radius=1), dro.ModelError, r"DiscreteAmbiguity\(a.points"),
        (dro.EmpiricalAmbiguity(PAST + 1), dro.ModelError, r"DiscreteAmbiguity\(a.points"),
        (
            dro.MomentAmbiguity(mean=[1, 2], covariance=np.eye(2)),
            dro.DataError,
            "different columns",
        ),
        (dro.DiscreteAmbiguity(PAST, lambda p: [p[0] >= 0.5]), dro.EmptyAmbiguityError, "in both"),
        (mean_of(40), dro.EmptyAmbiguityError, "contradicts"),
    ],
)
def test_other_pairs_are_refused(other, error, words):
    with pytest.raises(error, match=words):
        newsvendor(dro.EmpiricalAmbiguity(PAST) & other)


def test_rows_that_gave_a_moment_are_not_held_out():
    flat = dro.ConfidenceBandAmbiguity(dro.FunctionBand.from_table([0, 60], [0, 0], [0.1, 0.1]))
    problem = newsvendor(flat & dro.MomentAmbiguity(PAST))[0]
    problem.solve()
    with pytest.raises(dro.DataError, match="fitted on"):
        dro.certify(problem, PAST, support=(0, 60))


def test_two_bands_on_one_support_get_common_points():
    table = dro.FunctionBand.from_table([0, 60], [0, 0], [0.04, 0.02], alpha=0.05)
    first, second = (dro.ConfidenceBandAmbiguity(each) for each in (BAND, table))
    problem, order, _ = newsvendor(first & second)
    value, t = problem.solve(), first.points
    cap = table.bounds(t)[1] * first.cells.widths
    rows = lambda p: [*in_the_band(first, p), p <= cap]  # noqa: E731
    assert value == approx(worst_by_primal(newsvendor_cost(order.value, t), rows), rel=5e-3)
    assert dro.certify(problem).alpha == approx(BAND.alpha + 0.05)
    with pytest.raises(dro.DataError, match="Wrap it"):
        BAND & mean_of(27)


def test_constraints_on_another_set_s_points_are_held_to_its_labels():
    ball = dro.DivergenceAmbiguity(pd.DataFrame({"a": [0.0, 2], "b": [2.0, 0]}), radius=1)
    mean = pd.Series({"b": 1.5, "a": 0.5})
    with pytest.raises(dro.DataError, match="'b', 'a'"):
        ball & dro.DiscreteAmbiguity(ball.points, lambda p: [ball.points.T @ p == mean])


def test_the_order_of_two_sets_of_facts_does_not_matter():
    z = cp.Variable()
    box = dro.ExpectationAmbiguity(z, support=[z >= 0, z <= 100])
    near = dro.ExpectationAmbiguity(z, means=[cp.abs(z - 27) <= 6])
    moments = dro.MomentAmbiguity(mean=27, covariance=81)
    for first, second, expected in ((mean_of(27), box, 27 * 0.73), (moments, near, 3)):
        for both in (first & second, second & first):
            excess = dro.max_expectation(cp.pos(dro.RandomVariable(both) - 27))
            assert excess.value == approx(expected, rel=1e-4)


def test_moments_with_a_support_from_another_set():
    """Scarf's worst demands are positive here, so the support changes nothing."""
    z = cp.Variable()
    both = dro.MomentAmbiguity(mean=100, covariance=81) & dro.ExpectationAmbiguity(
        z, support=[z >= 0]
    )
    assert newsvendor(both)[0].solve() == approx(9 * np.sqrt(19), rel=1e-4)


def test_a_cvar_under_a_wide_ball_with_a_covariance_is_that_of_the_moments():
    ball = dro.WassersteinAmbiguity([[1.0, 0], [-1, 0]], radius=10, order=2, norm=2)
    xi = dro.RandomVariable(ball & dro.MomentAmbiguity(mean=np.zeros(2), covariance=np.eye(2)))
    assert dro.max_cvar(cp.sum(xi), 0.9).value == approx(3 * np.sqrt(2), rel=1e-4)
