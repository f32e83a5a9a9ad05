import cvxpy as cp
import joblib
import numpy as np
import pandas as pd
import pytest

import cvxdro as dro
from tests.support import newsvendor, newsvendor_cost


def sampler(rng, n):
    return 250 * rng.beta(5, 2, n)


def empirical(samples):
    return newsvendor(dro.EmpiricalAmbiguity(samples))[0]


def robust(samples):
    return newsvendor(dro.KolmogorovSmirnovAmbiguity(samples, support=(0, 250), n_points=2))[0]


def numbers(**options):
    trials = dro.run_trials(
        {"empirical": empirical, "robust": robust}, sampler, [10, 30], 3, test_size=500, **options
    )
    assert set(trials.table["status"]) == {"optimal"}
    return np.r_[trials.table["test_cost"], trials.table["certificate"]]


def test_table_and_summary():
    drawn = []

    def recording(rng, n):
        drawn.append(sampler(rng, n))
        return drawn[-1]

    trials = dro.run_trials({"empirical": empirical}, recording, [10], 6, test_size=500)
    expected = [
        newsvendor_cost(fit.max(), test).mean() for fit, test in zip(drawn[::2], drawn[1::2])
    ]
    frame, (summary,) = pd.DataFrame(trials.table), trials.summary
    np.testing.assert_allclose(frame["test_cost"], expected, rtol=1e-5)
    assert (summary["p20"], summary["p80"]) == pytest.approx(
        np.percentile(expected, [20, 80]), rel=1e-5
    )
    assert summary["held"] == np.mean(frame["test_cost"] <= frame["certificate"]) < 1


def test_workers_do_not_change_the_numbers():
    assert numbers(n_jobs=2) == pytest.approx(numbers(), rel=1e-7)
    assert numbers(seed=1) != pytest.approx(numbers(), rel=0.01)


def test_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
        with distributed.get_task_stream(client) as stream:
            remote = numbers(n_jobs=-1)
        with pytest.warns(dro.CvxdroWarning, match="change the rows"):
            tuning = dro.tune(
                lambda s, shift: empirical(s + shift), np.arange(30), {"shift": [0, 50]}, n_jobs=-1
            )
    assert len(stream.data) >= 12 and remote == pytest.approx(numbers(), rel=1e-7)
    assert tuning.best_params == {"shift": 0}


def test_failures_are_recorded_and_ctrl_c_keeps_the_rest():
    calls = []

    def fragile(samples):
        calls.append(1)
        if len(calls) in (2, 4):
            raise RuntimeError("boom") if len(calls) == 2 else KeyboardInterrupt
        return empirical(samples)

    with pytest.warns(dro.CvxdroWarning, match="3 of 9"):
        trials = dro.run_trials({"<b>": fragile}, sampler, [10], 9, test_size=100)
    assert trials.interrupted and list(trials.table["error"]) == [None, "RuntimeError: boom", None]
    assert (trials.summary[0]["trials"], trials.summary[0]["failed"]) == (2, 1)
    assert "&lt;b&gt;" in trials._repr_html_()


def test_the_picture_says_where_trials_failed():
    def capped(rows, cap):
        stock = cp.Variable()
        need = dro.max_expectation(dro.RandomVariable(dro.EmpiricalAmbiguity(rows)))
        return cp.Problem(cp.Minimize(stock), [need <= stock, stock <= cap])

    caps = {"cap": [-1, 0.5, 2]}
    trials = dro.run_trials(
        {"m": capped}, lambda rng, n: rng.random(n), [3], 6, grid=caps, test_size=50
    )
    ax, failed = trials.plot(y="held"), trials.summary["failed"]
    assert failed[0] == 6 > failed[1] > failed[2] == 0
    assert [each.get_text() for each in ax.texts] == [f"{k} of 6 failed" for k in failed[:2]]
    assert ax.get_xlim()[0] < -1
