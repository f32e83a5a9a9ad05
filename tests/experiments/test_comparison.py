import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from tests.support import METHODS, flat_set, least_mean, newsvendor, outcome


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


def test_runs_by_label_go_on_after_a_failure():
    runs = {
        "Clarabel": {},
        "missing": {"solver": "NO_SUCH_SOLVER"},
        "SCS": {"solver": "SCS"},
        "typo": {"method": "bundle", "batch_size": 16},
        "small batches": {"method": "sgd", "batch_size": 16},
    }
    problem = least_mean(cp.abs(cp.Variable() - outcome()))
    comparison = dro.compare(problem, runs)
    rows = {row["label"]: row for row in comparison.table}
    assert "NO_SUCH_SOLVER" in rows.pop("missing")["error"]
    assert "batch_size" in rows.pop("typo")["error"]
    for row in rows.values():
        assert row["status"] == "optimal" and row["value"] == pytest.approx(1.625, rel=1e-3)
        assert row["iterations"] > 0 and row["gap"] >= 0
        assert min(row["build_seconds"], row["solve_seconds"]) >= 0
    assert problem.value == pytest.approx(1.625, rel=1e-3)
    labels = [label.get_text() for label in comparison.plot().get_yticklabels()]
    assert sorted(labels) == sorted(runs)
