"""SGD where the points are drawn from a worst case, and under worst-case constraints."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import cvxdro as dro

PAST = 250 * np.random.default_rng(0).beta(3, 4, 100)
SETS = {
    "unimodal": lambda: dro.UnimodalAmbiguity(dro.ShapeRestrictedBand(PAST, support=(0, 250))),
    "cdf": lambda: dro.CDFBandAmbiguity(PAST, support=(0, 250)),
    "ks": lambda: dro.KolmogorovSmirnovAmbiguity(PAST, support=(0, 250)),
    "kl": lambda: dro.DivergenceAmbiguity(np.c_[PAST, PAST[::-1]], radius=0.2),
    "tv": lambda: dro.DivergenceAmbiguity(PAST, divergence="tv", radius=0.1),
}


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("limited", [False, True])
def test_it_agrees_with_clarabel_with_and_without_its_lower_bound(name, limited):
    demand = dro.RandomVariable(SETS[name]())
    order = cp.Variable(demand.shape, nonneg=True)
    short = dro.max_expectation(cp.sum(cp.pos(demand - order)))
    cost = dro.max_expectation(cp.sum(cp.maximum(4 * (demand - order), order - demand)))
    problem = cp.Problem(cp.Minimize(cp.sum(order) if limited else cost), [short <= 5] * limited)
    exact = problem.solve()
    for options in {}, {"tol": 0, "max_iters": 600}:
        assert problem.solve(method="sgd", **options) == approx(exact, rel=5e-3)
        assert not limited or short.value <= 5 * (1 + 1e-6)


def test_the_steps_are_random_and_an_impossible_limit_is_found():
    demand, order = dro.RandomVariable(SETS["cdf"]()), cp.Variable()
    miss = dro.max_expectation(cp.abs(demand - order))
    problem = cp.Problem(cp.Minimize(miss))
    runs = {problem.solve(method="sgd", tol=0, max_iters=40, batch_size=4, seed=k) for k in (0, 1)}
    assert len(runs) == 2
    assert dro.solve(cp.Problem(cp.Minimize(order), [miss <= 1]), "sgd").status == cp.INFEASIBLE
