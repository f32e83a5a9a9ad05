"""Other libraries work beside cvxdro as they do without it, and do not change its answers."""

import inspect
import pickle
import subprocess
import sys

import cvxpy as cp
import joblib
import numpy as np
import pytest
from pytest import approx
from sklearn.ensemble import RandomForestRegressor

import cvxdro as dro
from tests.support import outcome

ROWS = np.random.default_rng(0).uniform(0, 9, 14)


def printed(program, given=b""):
    done = subprocess.run([sys.executable, "-c", program], input=given, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode().split()


def test_pandas_may_come_last_and_the_random_variable_from_a_pickle():
    program = """
import pickle, sys
xi = pickle.load(sys.stdin.buffer)
print("scipy.stats" in sys.modules and "joblib" in sys.modules)
import cvxpy as cp, pandas as pd, cvxdro as dro
print(dro.max_expectation(cp.sum(pd.Series([1.0, 2.0]) - xi)).value)
"""
    heavy, value = printed(program, pickle.dumps(outcome([[1, 2], [3, 8]])))
    assert heavy == "False" and float(value) == approx(-4)


def test_a_band_leaves_highs_free_to_use_other_threads():
    dro.ShapeRestrictedBand(ROWS, support=(0, 9)).bounds([3.0])
    problem = cp.Problem(cp.Minimize(cp.Variable(bounds=[1, 2])))
    assert problem.solve(cp.HIGHS, threads=2) == approx(1)


@pytest.mark.parametrize("unit", [1e-4, 1.0])
def test_an_installed_integer_solver_changes_no_answer(unit):
    rows = np.array([[1.0, 3, -2], [2, -1, 4], [-1, 2, 1]])
    held = cp.Variable(3, boolean=True)
    risk = dro.max_expectation(cp.norm(cp.multiply(outcome(unit * rows), held)))
    problem = cp.Problem(cp.Minimize(risk), [cp.sum(held) == 2])
    assert problem.solve() / unit == approx(np.linalg.norm(rows[:, :2], axis=1).mean(), rel=1e-4)
    assert pickle.loads(pickle.dumps(problem)).status == cp.OPTIMAL


def test_nested_work_stays_in_its_job_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")

    def catalogue(rows=ROWS, items=10):
        xi = [dro.RandomVariable(dro.EmpiricalAmbiguity(rows)) for _ in range(items)]
        terms = [dro.max_expectation(cp.abs(each - cp.Variable())) for each in xi]
        problem = cp.Problem(cp.Minimize(sum(terms)))
        problem.solve(n_jobs=2)
        return problem

    policy = dro.Policy(catalogue, RandomForestRegressor(2, n_jobs=2))

    def forecast(rows, items=10):
        return policy.fit(np.arange(len(rows)), rows).decide(3.0)

    def all_four(n_jobs):
        score = {"score": lambda problem, rows: problem.value, "n_jobs": n_jobs}
        return [
            *dro.tune(forecast, ROWS, {"items": [10]}, **score).table["score"],
            *dro.run_trials({"m": forecast}, lambda rng, n: rng.random(n), [9], 1, **score).table[
                "test_cost"
            ],
            *dro.backtest({"p": policy}, ROWS, features=ROWS[::-1], start=13, n_jobs=n_jobs).costs[
                "p"
            ],
            *dro.benchmark(catalogue, {"items": [10]}, ["saa"], repeats=1, n_jobs=n_jobs).table[
                "value"
            ],
        ]

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    cluster = distributed.LocalCluster(1, **options)
    with cluster, distributed.Client(cluster), joblib.parallel_config(backend="dask"):
        on_the_cluster = all_four(2)
    assert on_the_cluster == approx(all_four(1), rel=1e-5)


def test_a_constant_keeps_its_signature():
    assert list(inspect.signature(cp.Constant).parameters) == ["value", "name"]
