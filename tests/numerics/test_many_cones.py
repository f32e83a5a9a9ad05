"""Costs with an exponential cone at each of a thousand points or more, against SciPy."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, special

import cvxdro as dro

COSTS = {
    "log": (lambda w: -cp.log(w), lambda w: -np.log(w)),
    "exp": (lambda w: cp.exp(-4 * w), lambda w: np.exp(-4 * w)),
    "entropy": (lambda w: -cp.entr(w) - 1.2 * w, lambda w: -special.entr(w) - 1.2 * w),
}


@pytest.mark.parametrize(
    ("name", "points", "n_points"),
    [("log", "grid", 1000), ("exp", "uniform", 1000), ("entropy", "grid", 5000)],
)
def test_the_default_method_solves_a_bet(name, points, n_points):
    returns = np.random.default_rng(0).normal(0.1, 0.1, 5000)
    band = dro.ShapeRestrictedBand(returns, support=(-0.5, 0.6), mode=0.1, alpha=0.01)
    own, x = dro.ConfidenceBandAmbiguity(band, points=points, n_points=n_points), cp.Variable()
    written, in_numbers = COSTS[name]
    problem = cp.Problem(cp.Minimize(dro.max_expectation(written(1 + x * dro.RandomVariable(own)))))

    def worst_mean(bet):
        costs = in_numbers(1 + bet * own.points)
        return own.worst_case(costs) @ costs

    best = optimize.minimize_scalar(worst_mean, bounds=(0, 2), options={"xatol": 1e-9})
    assert problem.solve() == pytest.approx(best.fun, rel=1e-6)
    assert problem.status == cp.OPTIMAL
