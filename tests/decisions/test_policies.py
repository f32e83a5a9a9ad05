"""Policies: their scenarios, their decisions, and their life as scikit-learn estimators."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import BayesianRidge, LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor

import cvxdro as dro

HEAT = np.arange(40.0)


def newsvendor(rows, declare=dro.EmpiricalAmbiguity):
    demand = dro.RandomVariable(declare(rows))
    order = cp.Variable(demand.shape, nonneg=True, name="order")
    cost = cp.sum(cp.maximum(3 * (demand - order), order - demand))
    return cp.Problem(cp.Minimize(dro.max_expectation(cost)))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("forecaster", [LinearRegression(), BayesianRidge()])
def test_a_perfect_forecast_orders_the_demand_of_each_column(frame, forecaster):
    sold = frame({"soup": 100 - 2 * HEAT, "note": ["x"] * 40, "ice": 3 * HEAT})
    policy = dro.Policy(lambda rows: newsvendor(rows[["ice", "soup"]]), forecaster)
    policy.fit(frame({"heat": HEAT}), sold)
    rows = policy.rows_for({"heat": 5.0})
    assert type(rows) is frame and list(rows.columns) == ["soup", "note", "ice"]
    orders = policy.predict(frame({"heat": [1.0, 45.0]}))["order"]
    assert orders == approx(np.array([[3, 98], [135, 10]]), abs=1e-3)
    assert not hasattr(forecaster, "coef_")


def test_neighbors_are_the_rows_of_like_days_at_the_end_of_a_pipeline():
    days = pd.DataFrame({"day": ["mon", "sat"] * 3, "gap": np.nan})
    for learner in KNeighborsRegressor(3), DecisionTreeRegressor():
        steps = make_pipeline(make_column_transformer((OneHotEncoder(), ["day"])), learner)
        policy = dro.Policy(newsvendor, steps, scenarios="neighbors")
        policy.fit(days, [5, 50, 7, 70, 6, 60])
        assert sorted(policy.rows_for(days.iloc[1])) == [50, 60, 70]
        assert policy.predict(days[["gap", "day"]][:2])["order"] == approx([7, 70], abs=1e-4)


def test_a_forests_scenarios_have_its_forecast_as_their_mean():
    rng = np.random.default_rng(0)
    known, forest = rng.random((300, 2)), RandomForestRegressor(20, min_samples_leaf=10)
    forest.set_params(bootstrap=False, max_features=1)
    policy = dro.Policy(newsvendor, forest, scenarios="neighbors")
    policy.fit(known, 100 * known[:, 0] + rng.normal(0, 5, 300))
    forecast = policy.forecaster_.predict([[0.3, 0.5]])[0]
    assert policy.rows_for([0.3, 0.5]).mean() == approx(forecast, abs=0.5)


def test_errors_come_from_unseen_rows_and_are_clipped():
    rng = np.random.default_rng(0)
    policy = dro.Policy(newsvendor, KNeighborsRegressor(1), support=(None, 120))
    rows = policy.fit(rng.random((300, 1)), rng.normal(100, 10, 300)).rows_for([[0.5]])
    assert rows.std() > 10 and rows.max() == 120


def test_gaps_in_the_features_reach_the_forecaster():
    known = np.where(HEAT % 2, np.nan, 1.0)[:, None]
    learner = HistGradientBoostingRegressor(min_samples_leaf=2, learning_rate=1, max_iter=3)
    policy = dro.Policy(newsvendor, learner).fit(known, 10 + 20 * (HEAT % 2))
    assert policy.predict([[np.nan], [1.0]])["order"] == approx([30, 10], abs=1e-3)


def test_a_model_that_asks_for_today_gets_it():
    def stall(rows, today):
        problem = newsvendor(rows)
        return cp.Problem(problem.objective, [problem.var_dict["order"] <= today["room"]])

    policy = dro.Policy(stall).fit(pd.DataFrame({"room": [9.0] * 5}), [10, 20, 30, 40, 50])
    rooms = pd.DataFrame({"room": [25.0, 99.0]})
    assert policy.predict(rooms)["order"] == approx([25, 40], abs=1e-4)
    assert policy.score(rooms, [30, 30]) == approx(-(15 + 10) / 2, abs=1e-4)


def test_scenarios_carry_no_guarantee_but_past_rows_do():
    def careful(rows):
        return newsvendor(rows, lambda own: dro.CDFBandAmbiguity(own, support=(0, 120)))

    sold = np.random.default_rng(0).uniform(20, 80, 40)
    assert dro.certify(dro.Policy(careful).fit(None, sold).decide()).guarantee == "finite-sample"
    problem = dro.Policy(careful, Ridge(), support=(0, 120)).fit(HEAT[:, None], sold).decide([3])
    with pytest.raises(dro.ModelError, match="backtest"):
        dro.certify(problem)
    assert dro.max_regret(problem).guarantee == "none"


def test_it_is_a_scikit_learn_estimator():
    policy = dro.Policy(newsvendor, Ridge())
    grid, folds = {"forecaster__alpha": [1e-3, 1e9]}, TimeSeriesSplit(2, test_size=3)
    search = GridSearchCV(policy, grid, cv=folds).fit(HEAT[:, None], 2 * HEAT)
    assert search.best_params_ == {"forecaster__alpha": 1e-3}
    with pytest.raises(dro.ModelError, match="fit"):
        clone(search.best_estimator_).decide([1])


def test_what_cannot_work_is_refused():
    with pytest.raises(dro.ModelError, match="residuals"):
        dro.Policy(newsvendor, Ridge(), scenarios="neighbors").fit(HEAT[:, None], HEAT)
    with pytest.raises(dro.DataError, match="features"):
        dro.Policy(newsvendor, Ridge()).fit(None, HEAT)
    with pytest.raises(dro.DataError, match="predict"):
        dro.Policy(newsvendor, Ridge()).fit(HEAT[:, None], HEAT).decide([[1], [2]])


def test_scikit_learn_is_an_extra():
    program = "import sys; sys.modules['sklearn'] = None; import cvxdro as dro\n"
    program += "dro.Policy(print, object()).fit([[1], [2]], [1, 2])"
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "cvxdro[forecast]" in run.stderr.splitlines()[-1]
