"""Any scikit-learn regressor makes scenarios, from the columns that the model reads."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from sklearn.ensemble import StackingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import estimator_checks

import cvxdro as dro
from tests.experiments.test_time_and_state import of_sales, stockroom

HEAT = np.arange(20.0)


def test_only_the_columns_that_the_model_reads_are_forecast():
    def priced(rows):
        return stockroom(rows["sold"], state=rows["returned"].mean())

    table = pd.DataFrame({"ticket": HEAT**2, "sold": 3 * HEAT, "returned": HEAT})
    rows = dro.Policy(priced, LinearRegression()).fit(HEAT, table).rows_for(30.0)
    assert np.array(rows) == approx(np.c_[HEAT**2, np.full(20, 90), np.full(20, 30)])


def test_a_column_that_is_read_only_on_some_days_is_forecast_on_those():
    def model(rows, today):
        return stockroom(rows["hot" if today["heat"] > 25 else "mild"])

    table, known = pd.DataFrame({"hot": 3 * HEAT, "mild": HEAT}), pd.DataFrame({"heat": HEAT})
    policy = dro.Policy(model, LinearRegression()).fit(known, table)
    assert policy.predict(pd.DataFrame({"heat": [22, 30]}))["buy"] == approx([22, 90], abs=1e-3)


def test_scaled_errors_are_small_on_quiet_days_and_large_on_busy_ones():
    size = np.repeat([2.0, 20.0], 60)
    sold = size * np.tile([0.5, 1.5], 60)
    policy = dro.Policy(stockroom, LinearRegression(), scenarios="scaled").fit(size, sold)
    assert [policy.rows_for(each).std() for each in (2.0, 20.0)] == approx([1, 10], rel=0.1)


def test_neighbours_keep_their_weights():
    learner = KNeighborsRegressor(3, weights="distance")
    policy = dro.Policy(stockroom, learner, scenarios="neighbors").fit(HEAT, HEAT**2)
    assert policy.rows_for(4.2).mean() == approx(policy.forecaster_.predict([[4.2]])[0], abs=0.1)


def test_a_category_may_be_seen_once():
    kind = pd.Series(["a", "b"] * 8 + ["c"], name="kind")
    learner = make_pipeline(OneHotEncoder(), DecisionTreeRegressor())
    policy = dro.Policy(of_sales, learner).fit(kind, pd.DataFrame({"sold": [1, 5] * 8 + [9]}))
    assert policy.decide({"kind": "c"}).var_dict["buy"].value == approx(9, abs=1e-4)


@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(SelectKBest(f_regression, k=1), Ridge()),
        StackingRegressor([("ridge", Ridge())], cv=2),
        GridSearchCV(KNeighborsRegressor(), {"n_neighbors": [1, 2, 3]}, cv=ShuffleSplit(1)),
    ],
)
def test_several_columns_are_forecast_and_every_run_gives_the_same(learner):
    known, sold = np.random.default_rng(0).random((2, 30, 2))
    policy = dro.Policy(lambda rows: stockroom(rows.sum(axis=1)), learner)
    first, second = (policy.fit(known, sold).rows_for(known[0]) for _ in range(2))
    assert first.shape == (30, 2) and np.array_equal(first, second)


@pytest.mark.parametrize(
    "check",
    [
        "estimator_cloneable",
        "estimator_repr",
        "no_attributes_set_in_init",
        "get_params_invariance",
        "set_params",
        "do_not_raise_errors_in_init_or_set_params",
        "estimator_tags_renamed",
        "valid_tag_types",
        "estimators_fit_returns_self",
        "estimators_overwrite_params",
        "dont_overwrite_parameters",
    ],
)
def test_scikit_learn_s_checks(check):
    getattr(estimator_checks, f"check_{check}")("Policy", dro.Policy(stockroom, Ridge()))


def test_an_unfitted_policy_raises_both_errors():
    for kind in NotFittedError, dro.ModelError:
        with pytest.raises(kind):
            dro.Policy(stockroom).decide()
