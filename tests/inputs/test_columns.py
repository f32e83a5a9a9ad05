"""Columns are matched by name wherever both sides have names."""

import datetime

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx

import cvxdro as dro
from tests.support import WIDE_KERNEL_BAND, least_mean, outcome

TABLE = np.random.default_rng(3).normal([2, 90], [1, 4], (40, 2))
DATA = {"rows": TABLE[:, 0], "clone": TABLE[:, 1]}  # names that frames also have as methods
frames = pytest.mark.parametrize(
    "frame", [pd.DataFrame(DATA), pl.DataFrame(DATA)], ids=["pd", "pl"]
)


@frames
def test_evaluate(frame):
    cost = outcome(frame) @ np.array([1, 0.5])
    for other in (pd.DataFrame(DATA | {"note": "text"}), pl.DataFrame(DATA)):
        shuffled = other[list(other.columns)[::-1]]
        assert dro.evaluate(cost, shuffled) == approx(TABLE @ [1, 0.5])
    assert dro.evaluate(cost, pd.DataFrame(TABLE)) == approx(dro.evaluate(cost, TABLE))
    with pytest.raises(dro.DataError, match="no column 'clone'"):
        dro.evaluate(cost, frame[["rows"]])
    assert dro.evaluate(outcome(frame["clone"]), frame) == approx(TABLE[:, 1])


@frames
@pytest.mark.parametrize("prepare", [lambda f: f, lambda f: f.to_numpy()], ids=["frame", "array"])
def test_tune_follows_reordered_columns(frame, prepare):
    def model(rows, order):
        return least_mean(cp.norm1(cp.Variable(2) - outcome(prepare(rows[order]))))

    scores = dro.tune(model, frame, {"order": [["rows", "clone"], ["clone", "rows"]]}).table[
        "score"
    ]
    assert scores[0] == approx(scores[1], rel=1e-4) and scores[0] < 6


def test_rescaled_rows_are_not_scored():
    def model(rows, k=1):
        return least_mean(cp.norm1(cp.Variable(2) - outcome(rows / 100)))

    with pytest.raises(dro.ModelError, match="score="):
        dro.tune(model, TABLE, {"k": [1]})
    trials = dro.run_trials({"m": model}, lambda rng, n: rng.random((n, 2)), [5], 1, test_size=9)
    assert "score=" in trials.table[0]["error"]


def test_tune_with_a_random_variable_for_each_column():
    def model(rows, weight):
        first, second = outcome(rows["rows"]), outcome(rows["clone"])
        return least_mean(weight * first - second)

    tuning = dro.tune(model, pd.DataFrame(DATA), {"weight": [3]}, folds=4)
    assert tuning.table["score"] == approx([TABLE.mean(axis=0) @ [3, -1]])


def test_a_labelled_series_beside_a_random_variable():
    xi, prices = outcome(pd.DataFrame(DATA)), pd.Series({"clone": 3.0, "rows": 2.0})
    expected = TABLE.mean(axis=0) @ [2, 3]
    for cost in (prices @ xi, xi @ prices, cp.sum(xi @ prices.to_frame())):
        assert dro.max_expectation(cost).value == approx(expected)
    for gap in (xi - prices, -(prices - xi)):
        assert dro.max_expectation(gap[0]).value == approx(TABLE[:, 0].mean() - 2)
    with pytest.raises(dro.DataError, match="no column 'rows'"):
        prices.rename({"rows": "other"}) @ xi


def test_a_support_by_name():
    high = pd.Series({"clone": 200, "rows": 9})
    ball = dro.WassersteinAmbiguity(pd.DataFrame(DATA), radius=1, support=(-5, high))
    assert list(ball.support[1]) == [9, 200]


@pytest.mark.parametrize("support", [None, (-20, 200)])
@WIDE_KERNEL_BAND
def test_a_constant_column_leaves_the_rest_of_a_kernel_band_alone(support):
    with_cash = dro.KDEBand(np.insert(TABLE, 1, 0.02, axis=1), support=support)
    without = dro.KDEBand(TABLE, support=support)
    assert with_cash.bounds([2, 0.02, 90])[1] == approx(without.bounds([2, 90])[1])
    xi = dro.RandomVariable(dro.ConfidenceBandAmbiguity(with_cash))
    assert dro.max_cvar(xi[1], 0.9).value == approx(0.02)
    assert "constant" in with_cash.assumptions


def test_polars_structs():
    assert dro.EmpiricalAmbiguity(pl.DataFrame(DATA).to_struct()).points == approx(TABLE)
    dated = pl.DataFrame({"day": [datetime.date(2025, 3, 1)] * 2, "sold": [1, 2]}).to_struct()
    for nested in (dated, dated.to_frame()):
        with pytest.raises(dro.DataError, match="non-numeric"):
            dro.EmpiricalAmbiguity(nested)


def test_dollar_signs_in_a_grid_stay_text():
    tuning = dro.tune(lambda rows, plan: least_mean(outcome(rows)), [1, 2, 3], {"plan": ["$1_$2"]})
    ax = tuning.plot()
    ax.figure.canvas.draw()
    assert [label.get_text() for label in ax.get_xticklabels()] == [r"\$1_\$2"]
