import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from matplotlib import pyplot

import cvxdro as dro
from cvxdro.evaluation.decision import Decision
from cvxdro.experiments.comparing.reference_points import ReferencePoints
from cvxdro.modeling.model import Model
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


def test_the_best_run_prints_first_and_each_curve_ends_at_its_regret():
    problem = newsvendor(flat_set(points="uniform", n_points=8))[0]
    steps = {"method": "sgd", "step": "published", "max_iters": 40, "tol": 0}
    found = dro.compare(problem, {"cuts": {"method": "bundle"}, "steps": steps, "sgd": {}})
    assert list(found.table["label"]) == ["cuts", "steps", "sgd"]
    head, *rows = (re.split("  +", line) for line in str(found).splitlines()[:4])
    assert head == ["run", "order", "worst case", "behind the best", "seconds", "stopped"]
    assert [row[0] for row in rows] == list(found.table["label"][found.table["value"].argsort()])
    assert "40 steps" in [row[-1] for row in rows]
    ax = found.plot(kind="convergence")
    ends = [line.get_ydata()[-1] for line in ax.lines[:2]]
    assert ends == pytest.approx(found.table["regret"][:2])
    pyplot.close(ax.figure)


def covering(ambiguity):
    level, load = cp.Variable(), cp.sum(dro.RandomVariable(ambiguity))
    return cp.Problem(cp.Minimize(level), [dro.max_expectation(cp.square(load) - level) <= 0])


def test_a_decision_that_breaks_a_constraint_is_not_the_best():
    problem = covering(flat_set(1, 1, n_points=2))  # E load² is 1/3, and 5/16 on two points
    found = dro.compare(problem, ["saa", "sgd"])
    assert found.best == "sgd" and found.table[0]["regret"] is None
    assert found.table["violation"] == pytest.approx([1 / 48, 0], abs=1e-5)
    with pytest.warns(dro.CvxdroWarning, match="n_points"):
        assert dro.compare(problem, ["saa"]).best is None


@pytest.mark.parametrize("support", [(0, 1), (np.zeros(2), np.ones(2))])
def test_a_violation_within_the_fine_points_error_does_not_count(support):
    problem = covering(flat_set(1, 1, support, n_points=2**15 if np.ndim(support[0]) else 80))
    (row,) = dro.compare(problem, ["bundle"]).table
    assert row["violation"] == row["regret"] == 0


def test_functions_stand_for_methods():
    def middle(oracle, at=3.0):
        oracle.record(np.array([-1.0]))  # it breaks the constraint
        return np.array([at])

    def raises(oracle):
        raise RuntimeError("a bug of mine")

    x = cp.Variable()
    problem = least_mean(cp.abs(x - outcome()) + 2 * x, x >= 0)
    found = dro.compare(problem, [middle, raises], options={"middle": {"at": 0.0}})
    assert found.best == "middle" and list(found.table["method"]) == ["middle", "raises"]
    assert "a bug of mine" in found.table[1]["error"]
    study = dro.benchmark(lambda n: problem, {"n": [1]}, {"mine": middle}, repeats=1)
    # The loss is 3.125 at 0, which is the optimum, 7.625 at 3, and 2.125 at -1.
    assert study.history["value"][-2:] == pytest.approx([2.125, 7.625])
    assert study.history["excess"][-2:] == pytest.approx([np.nan, 4.5], nan_ok=True)
    with pytest.raises(dro.ModelError, match="label of its own"):
        dro.compare(problem, [lambda oracle: 0, lambda oracle: 1])


def test_the_readme_shows_what_its_example_prints(capsys):
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    code, shown = (
        re.search(f"```{kind}\n(.*?)```", readme, re.S)[1] for kind in ("python", "text")
    )
    exec(code, {})

    def words(text):
        """Return its words and its figures, without the seconds."""
        found = re.sub(r"\b\d+\.\d{3}(?= +(optimal|5,000))", "", text).split()
        found = [word.rstrip(".") for word in found]
        return [float(word) if re.fullmatch(r"\d+\.\d+", word) else word for word in found]

    assert words(capsys.readouterr().out) == pytest.approx(words(shown), abs=0.11)


@pytest.mark.parametrize("short, counts", [(3e-6, False), (3e-5, True)])
def test_on_exact_points_a_violation_counts_as_it_does_in_a_solve(short, counts):
    reserve = cp.Variable()
    limit = dro.max_expectation(outcome([-1.0, 1.0]) - reserve) <= 0  # its spread is 1
    model = Model(cp.Problem(cp.Minimize(reserve), [limit]))
    decision = Decision.of(model, {reserve: np.array(-short)})
    assert ReferencePoints(model).score(decision).violation == pytest.approx(short * counts)
