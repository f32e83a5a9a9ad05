import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, stats

import cvxdro as dro
from tests.support import (
    REFERENCE,
    assert_bundle_agrees,
    newsvendor,
    newsvendor_cost,
    portfolio,
    returns,
)


def test_empirical_newsvendor_is_the_quantile():
    problem, order, _ = newsvendor(dro.EmpiricalAmbiguity(np.arange(1, 31)))
    assert assert_bundle_agrees(problem) == pytest.approx(
        newsvendor_cost(29, np.arange(1, 31)).mean()
    )
    assert order.value == pytest.approx(29)


def test_kolmogorov_smirnov_reference():
    problem, order, _ = newsvendor(
        dro.KolmogorovSmirnovAmbiguity(REFERENCE, support=(0, 250), alpha=0.2)
    )
    assert assert_bundle_agrees(problem) == pytest.approx(179.0, rel=0.01)
    assert order.value == pytest.approx(243.9, rel=0.01)


@pytest.mark.parametrize("samples", [REFERENCE, [0, 0, 5, 5, 5, 9, 250, 250]])
@pytest.mark.parametrize("sign", [1, -1])
def test_kolmogorov_smirnov_mean_shifts_the_cdf(samples, sign):
    line = np.arange(250) + 0.5
    cdf = np.searchsorted(samples, line) / len(samples) - sign * stats.kstwo.ppf(0.9, len(samples))
    xi = dro.RandomVariable(dro.KolmogorovSmirnovAmbiguity(samples, support=(0, 250)))
    assert sign * dro.max_expectation(sign * xi).value == pytest.approx(
        np.sum(1 - np.clip(cdf, 0, 1))
    )


@pytest.mark.parametrize(("norm", "dual"), [(1, "inf"), (2, 2), (np.inf, 1)])
def test_wasserstein_portfolio_is_a_regularised_mean(norm, dual):
    samples, w, t = returns(40), cp.Variable(10, nonneg=True), cp.Variable()
    mean = cp.sum(cp.maximum(-samples @ w + 10 * t, -51 * samples @ w - 40 * t)) / 40
    expected = cp.Problem(cp.Minimize(mean + 0.01 * 51 * cp.norm(w, dual)), [cp.sum(w) == 1]).solve(
        cp.CLARABEL
    )
    for support in (None, (-50, np.inf)):
        ball = dro.WassersteinAmbiguity(samples, radius=0.01, norm=norm, support=support)
        assert portfolio(ball)[0].solve() == pytest.approx(expected, abs=1e-6)


GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 21)] * 2), axis=-1).reshape(-1, 2)
CORNERS = np.array([[0.2, 0.9], [0.5, 0.5], [0.75, 0.1]])
COSTS = [
    lambda xi, x: cp.maximum(xi @ x, 1 - 2 * xi[0]) + cp.sum_squares(x),
    lambda xi, x: cp.norm1(xi - x) - cp.minimum(xi[0], x[1]) / 2,
    lambda xi, x: np.array([1.0, 3.0]) @ cp.pos(xi - x) + cp.max(cp.multiply(xi, x)),
    lambda xi, x: x[0] * cp.abs(xi[1] - 0.4) + cp.norm_inf(2 * xi - x),
]


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_wasserstein_equals_optimal_transport_on_a_grid(cost, norm):
    xi = dro.RandomVariable(
        dro.WassersteinAmbiguity(CORNERS, radius=0.35, norm=norm, support=(0, 1))
    )
    x = cp.Variable(2, nonneg=True, value=np.array([0.6, 0.3]))
    term = dro.max_expectation(cost(xi, x))
    distances = np.linalg.norm(GRID - CORNERS[:, None], norm, axis=2).ravel()
    plan = optimize.linprog(
        -np.tile(dro.evaluate(term, GRID), 3),
        [distances],
        [0.35],
        np.kron(np.eye(3), np.ones(len(GRID))),
        [1 / 3] * 3,
    )
    # In the 2-norm the best point on a wall need not be on the grid.
    assert -plan.fun - 1e-6 <= term.value <= -plan.fun + (2e-3 if norm == 2 else 1e-6)
    worst = term.distribution
    assert worst.probabilities @ dro.evaluate(term, worst.points) == pytest.approx(
        term.value, abs=1e-5
    )
    problem = cp.Problem(cp.Minimize(term), [x == x.value])
    assert problem.solve() == pytest.approx(-plan.fun, abs=2e-3) and problem.status == "optimal"


def test_wasserstein_cvar_and_escaping_mass():
    xi, x = dro.RandomVariable(dro.WassersteinAmbiguity([1, 2, 3, 4], radius=0.1)), cp.Variable()
    assert cp.Problem(cp.Minimize(x), [dro.max_cvar(xi - x, 0.5) <= 0]).solve() == pytest.approx(
        3.7
    )
    assert dro.max_expectation(xi).distribution.points.mean() == pytest.approx(2.6, abs=1e-5)
    with pytest.raises(dro.ModelError, match="No distribution attains"):
        _ = dro.max_expectation(cp.pos(xi - 10)).distribution


@pytest.mark.parametrize(
    ("cost", "reason"),
    [
        (lambda xi, x: cp.square(xi - x), "not built from affine"),
        (lambda xi, x: x + cp.minimum(xi, 2), "concavely"),
        (lambda xi, x: x * cp.abs(xi), "sign of the factor"),
        (lambda xi, x: x + xi * xi, "more than once"),
        (lambda xi, x: x + cp.norm1(xi - np.arange(12)), "limit"),
    ],
)
def test_wasserstein_says_why_it_refuses(cost, reason):
    with pytest.raises(dro.ModelError, match=reason):
        dro.max_expectation(
            cost(dro.RandomVariable(dro.WassersteinAmbiguity([1, 2], radius=1)), cp.Variable())
        )


@pytest.mark.parametrize("method", ["sgd", "bundle"])
def test_wasserstein_needs_saa(method):
    with pytest.raises(dro.ModelError, match='WassersteinAmbiguity. Use method="saa"'):
        newsvendor(dro.WassersteinAmbiguity(REFERENCE, radius=1))[0].solve(method=method)


def test_a_ball_picks_wrongly_where_a_density_band_does_not():
    samples, d, x = np.random.default_rng(0).random(50), 0.002, cp.Variable(nonneg=True)
    band = dro.ShapeRestrictedBand(samples, support=(0, 1), mode=0)
    ball = dro.WassersteinAmbiguity(samples, radius=1 / 50, support=(0, 1))
    for ambiguity, choice in ((dro.ConfidenceBandAmbiguity(band, n_points=5000), 1), (ball, 0)):
        spike = cp.pos(dro.RandomVariable(ambiguity) - 1 + d) / d**2
        cp.Problem(cp.Minimize(dro.max_expectation(x * spike + (1 - x) * 2)), [x <= 1]).solve()
        assert x.value == pytest.approx(choice, abs=1e-6)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e9, 0), (1, 1e6)])
@pytest.mark.parametrize("walls", [True, False])
def test_wasserstein_in_any_units(scale, shift, walls):
    samples, support = np.arange(1, 30), (shift, 50 * scale + shift) if walls else None
    ball = dro.WassersteinAmbiguity(scale * samples + shift, radius=scale, support=support)
    expected = newsvendor_cost(28, samples).mean() + 19
    assert newsvendor(ball)[0].solve() / scale == pytest.approx(expected, rel=1e-6)
