import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from tests.support import METHODS, flat_set, newsvendor


def test_compare_scores_on_common_points_and_keeps_the_best():
    problem, order, _ = newsvendor(flat_set(points="uniform", n_points=8))
    comparison = dro.compare(problem, ("sgd", "saa", "bundle"))
    table, exact = comparison.table, newsvendor(flat_set(n_points=5000))[0].solve()
    assert comparison.best == "sgd" and table["value"][0] == pytest.approx(exact, rel=1e-3)
    np.testing.assert_allclose(table["regret"], table["value"] - table["value"][0])
    assert order.value == comparison.results["sgd"].decision[order]
    assert problem.value == comparison.results["sgd"].value
    assert table["distance"][1] == pytest.approx(
        abs(order.value - comparison.results["saa"].decision[order])
    )
    assert all(word in str(comparison) for word in (*METHODS, "regret", "seconds"))


def test_compare_on_an_infeasible_model():
    problem, order, _ = newsvendor(flat_set())
    comparison = dro.compare(cp.Problem(problem.objective, [order <= -1]))
    assert list(comparison.table["status"]) == ["infeasible"] * 2
