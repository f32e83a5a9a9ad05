"""Regressors that wrap others, or are frozen, and the settings that workers must keep."""

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from pytest import approx
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, MultiTaskLasso
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import cvxdro as dro
from cvxdro.experiments.parallel import run_jobs
from tests.support import least_mean, outcome

X = pd.DataFrame({"a": np.random.default_rng(0).uniform(20, 80, 40)})
Y = pd.DataFrame({"y": 2 * X["a"], "z": 3 * X["a"]})


def median(rows):
    xi = outcome(rows)
    return least_mean(cp.sum(cp.abs(xi - cp.Variable(xi.shape))))


@pytest.mark.parametrize("names", ["y", ["y", "z"]])
@pytest.mark.parametrize(
    "learner",
    [
        TransformedTargetRegressor(func=np.negative, inverse_func=np.negative),
        TransformedTargetRegressor(LinearRegression(), func=np.negative, inverse_func=np.negative),
        make_pipeline(FunctionTransformer(np.negative), LinearRegression()),
        MultiOutputRegressor(LinearRegression()),
        GridSearchCV(MultiTaskLasso(), {"alpha": [1e-6]}, cv=2),
    ],
)
def test_a_wrapped_regressor_takes_one_feature(learner, names):
    rows = dro.Policy(median, learner).fit(X["a"], Y[names]).rows_for(50.0)
    assert np.ravel(rows.mean()) == approx([100, 150][: np.size(names)], rel=1e-4)


@pytest.mark.parametrize(
    "learner", [KNeighborsRegressor(), make_pipeline(StandardScaler(), KNeighborsRegressor())]
)
def test_frozen_neighbours_are_among_the_policy_s_own_rows(learner):
    frozen = FrozenEstimator(learner.fit(X[::-2], Y["y"][::-2]))
    rows = dro.Policy(median, frozen, scenarios="neighbors").fit(X, Y["y"]).rows_for(X[:1])
    nearest = (X["a"] - X["a"][0]).abs().nsmallest(5).index
    assert sorted(rows) == approx(sorted(Y["y"][nearest]))


def test_a_frozen_forecast_of_one_column_does_not_stand_for_two():
    with pytest.raises(dro.ModelError, match="reads 2 column"):
        dro.Policy(median, FrozenEstimator(LinearRegression().fit(X, Y["y"]))).fit(X, Y)
    policy = dro.Policy(median, FrozenEstimator(LinearRegression().fit(X, Y))).fit(X, Y)
    assert list(policy.rows_for({"a": 50.0}).mean()) == approx([100, 150])


@pytest.mark.parametrize("library", [pd, pl])
def test_scenarios_keep_the_type_of_the_series_column(library):
    names = list("ab") * 20
    column = pd.Categorical(names) if library is pd else pl.Series(names, dtype=pl.Enum(["a", "b"]))
    table = library.DataFrame({"s": column, "y": Y["y"].to_numpy()})
    policy = dro.Policy(lambda rows: median(rows["y"]), LinearRegression())
    policy.fit(X.to_numpy(), table, by="s")
    assert policy.rows_for([50.0], series="a")["s"].dtype == table["s"].dtype
    assert set(policy.rows_for([50.0], series="new")["s"]) == {"new"}


def test_workers_keep_scikit_learn_s_configuration_for_one_job():
    def settings():
        found = run_jobs(sklearn.get_config, [()] * 2, n_jobs=2, description="", progress=False)
        return {each["transform_output"] for each in found}

    with sklearn.config_context(transform_output="pandas"):
        assert settings() == {"pandas"}
    assert settings() == {"default"}


def test_a_step_that_draws_from_numpy_s_own_generator_is_seeded_too():
    jitter = FunctionTransformer(lambda rows: rows + np.random.rand(*rows.shape) * (len(rows) > 9))  # noqa: NPY002
    policy = {"p": dro.Policy(median, make_pipeline(jitter, LinearRegression()))}
    first, second = (dro.backtest(policy, Y["y"], features=X, start=38) for _ in range(2))
    assert first.costs["p"] == approx(second.costs["p"], rel=1e-9)


SIZES = ["small", "medium", "large"]


@pytest.mark.parametrize(
    "sizes",
    [
        pd.DataFrame({"size": pd.Categorical(SIZES * 10, categories=SIZES, ordered=True)}),
        pl.DataFrame({"size": pl.Series(SIZES * 10, dtype=pl.Enum(SIZES))}),
    ],
)
def test_today_s_category_keeps_its_order_when_it_comes_as_a_dict(sizes):
    steps = FunctionTransformer(
        lambda rows: np.c_[rows["size"] >= "medium", rows["size"] >= "large"]
    )
    policy = dro.Policy(median, make_pipeline(steps, LinearRegression())).fit(
        sizes, [10.0, 20, 30] * 10
    )
    assert policy.decide({"size": "large"}).variables()[0].value == approx(30, abs=1e-4)
