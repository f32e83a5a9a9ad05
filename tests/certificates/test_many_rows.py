"""Certificates from so many rows that the bounds on the masses are very narrow."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro


def newsvendor(rows, level=0.0):
    demand = dro.RandomVariable(dro.UnimodalAmbiguity(rows, support=(0, 1)))
    order = cp.Variable(nonneg=True)
    cost = cp.maximum(3 * (demand - order), order - demand)
    term = dro.max_cvar(cost, level) if level else dro.max_expectation(cost)
    return cp.Problem(cp.Minimize(term))


def on_rows(problem, rows, level=0.0):
    order = problem.variables()[0].value
    return np.sort(np.maximum(3 * (rows - order), order - rows))[round(level * len(rows)) :].mean()


@pytest.mark.parametrize("level", [0.0, 0.9])
@pytest.mark.parametrize("count", [100_000, 1_000_000])
def test_an_unknown_mode(count, level):
    """HiGHS could not prove that a mode far from the true one does not fit."""
    rows = np.random.default_rng(0).beta(3, 4, count)
    problem = newsvendor(rows, level)
    problem.solve()
    assert 1 <= dro.certify(problem).value / on_rows(problem, rows, level) <= 1.03


def test_a_million_rows_of_which_half_are_held_out():
    rows = np.random.default_rng(0).beta(3, 4, 1_000_000)
    certificate = dro.fit_and_certify(newsvendor, rows, support=(0, 1), fit=0.5)
    assert 1 <= certificate.value / on_rows(certificate.problem, rows) <= 1.01
