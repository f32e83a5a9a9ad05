"""The domain of a cost holds at every outcome of the support, not only at a set's points."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro

LOW, HIGH = -0.5, 0.6


def thin_tails():
    """Return a set with so little mass near a loss that only the domain limits a bet."""

    def density(t):
        return np.where(t > 0.1, 2.0, 1e-6)

    band = dro.FunctionBand(lambda t: density(t) / 2, lambda t: 2 * density(t), support=(LOW, HIGH))
    return dro.ConfidenceBandAmbiguity(band, n_points=40)


def three_assets(lowest):
    samples = np.random.default_rng(0).normal(0.15, 0.05, (500, 3))
    band = dro.KDEBand(samples, support=(lowest, HIGH), delta=0.001)
    return dro.RandomVariable(dro.ConfidenceBandAmbiguity(band, n_points=600))


def growth(wealth, *constraints, subject_to=()):
    return cp.Problem(cp.Maximize(dro.min_expectation(wealth, subject_to)), list(constraints))


@pytest.mark.parametrize("method", ["saa", "bundle", "sgd"])
@pytest.mark.parametrize("utility", [cp.log, cp.sqrt])
def test_a_bet_stops_where_the_worst_outcome_takes_everything(method, utility):
    x = cp.Variable()
    problem = growth(utility(1 + x * dro.RandomVariable(thin_tails())))
    problem.solve(method=method, **({"max_iters": 300} if method == "sgd" else {}))
    assert x.value <= -1 / LOW * (1 + 1e-9)
    assert x.value == pytest.approx(-1 / LOW, rel=0.05 if method == "sgd" else 1e-4)


@pytest.mark.parametrize("method", ["saa", "bundle"])
def test_a_portfolio_survives_the_corner_that_no_point_is_near(method):
    returns, x = three_assets(LOW), cp.Variable(3, nonneg=True)
    assert dro.solve(growth(cp.log(1 + returns @ x)), method).status == cp.OPTIMAL
    assert x.value.sum() == pytest.approx(-1 / LOW, rel=1e-4)


def test_a_binding_domain_leaves_the_duals_of_other_constraints():
    xi, x, y = dro.RandomVariable(thin_tails()), cp.Variable(), cp.Variable()
    cap, top_up = y <= 1, dro.Recourse()
    covered = top_up <= xi
    growth(cp.log(1 + x * xi) + 3 * y + 2 * top_up, cap, subject_to=[covered]).solve()
    assert x.value == pytest.approx(-1 / LOW, rel=1e-4)
    assert cap.dual_value == pytest.approx(3, rel=1e-4)
    assert covered.dual_value.sum() == pytest.approx(2, rel=1e-4)


def test_a_domain_that_repeats_the_budget_takes_no_share_of_its_dual_value():
    returns, x = three_assets(-1.0), cp.Variable(3, nonneg=True)
    full, less = (growth(cp.log(1 + returns @ x), cp.sum(x) == budget) for budget in (1, 0.999))
    slope = (full.solve() - less.solve()) / 0.001
    assert full.constraints[0].dual_value == pytest.approx(slope, rel=5e-3)


def test_a_recourse_must_be_able_to_stay_in_the_domain():
    xi, x, spent = dro.RandomVariable(thin_tails()), cp.Variable(), dro.Recourse()
    growth(cp.sqrt(spent), subject_to=[spent <= 1 + x * xi]).solve()
    assert x.value == pytest.approx(-1 / LOW, rel=1e-4)


def test_the_domain_follows_a_parameter():
    x, cash = cp.Variable(), cp.Parameter()
    problem = growth(cp.log(cash + x * dro.RandomVariable(thin_tails())))
    for cash.value in (1.0, 3.0):
        problem.solve()
        assert x.value == pytest.approx(-cash.value / LOW, rel=1e-4)


def test_an_open_end_forbids_a_short_position():
    samples = np.random.default_rng(0).gamma(2, 0.1, 500) + LOW
    own = dro.CDFBandAmbiguity(samples, support=(LOW, np.inf), tails="light", n_points=60)
    xi, x = dro.RandomVariable(own), cp.Variable()
    growth(cp.log(1 + x * xi) + xi).solve()
    assert x.value == pytest.approx(0, abs=1e-6)


def test_samples_that_are_all_the_outcomes_are_the_only_limit():
    x = cp.Variable()
    own = dro.EmpiricalAmbiguity([-0.1, 0.3])
    growth(cp.log(1 + x * dro.RandomVariable(own))).solve()
    assert x.value == pytest.approx(10 / 3, rel=1e-3)


def test_a_domain_that_is_not_convex_in_the_outcome_draws_a_warning():
    xi, x = dro.RandomVariable(thin_tails()), cp.Variable()
    with pytest.warns(UserWarning, match="atom's domain.*may fail between") as said:
        growth(cp.log(1 + x * (cp.square(xi) - 0.05))).solve()
    assert not any("subject_to" in str(each.message) for each in said)


def test_certify_tells_of_a_bet_that_is_ruined_beyond_the_points():
    samples = np.random.default_rng(0).normal(0.15, 0.05, 500)
    band = dro.ShapeRestrictedBand(samples, support=(LOW, HIGH), mode=0.15)
    own, x = dro.ConfidenceBandAmbiguity(band, n_points=40), cp.Variable()
    problem = growth(cp.sqrt(1 + x * dro.RandomVariable(own)))
    problem.solve()
    assert np.isfinite(dro.certify(problem).value)

    x.value = np.array(-2 / (LOW + own.points.min()))
    with pytest.warns(UserWarning, match="atom's domain"), pytest.raises(dro.ModelError):
        dro.certify(problem)
