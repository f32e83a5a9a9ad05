import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

import cvxdro as dro
from tests.support import REFERENCE, flat_set, newsvendor, reference_band, returns

ARRAY = np.array(REFERENCE)


@pytest.mark.parametrize(
    "samples",
    [
        tuple(REFERENCE),
        REFERENCE[::-1],
        ARRAY.astype(np.uint8),
        ARRAY.astype(np.float16),
        ARRAY.astype(object),
        ARRAY[:, None],
        np.ma.array(ARRAY),
        pd.Series(REFERENCE, index=range(50, 30, -1)),
        pd.Series(REFERENCE, dtype="Int64"),
        pd.DataFrame({"demand": REFERENCE}),
        pl.Series(REFERENCE),
        pl.DataFrame({"demand": REFERENCE}),
    ],
)
def test_containers_give_the_same_band(samples):
    np.testing.assert_array_equal(reference_band(samples).intervals, reference_band().intervals)


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ([1, np.nan, 3, np.inf], "2 NaN or infinite entries; the first is nan at row 1"),
        ([1, None, 3], "1 non-numeric or missing entry; the first is None at row 1"),
        ([1, 2, "3"], "1 non-numeric.*'3' at row 2"),
        (np.ma.array([1, 2, 3], mask=[0, 0, 1]), "1 masked entry.*row 2"),
        (pd.Series([1, None, 3], dtype="Int64"), "row 1"),
        (pl.Series([1, None, 3]), "row 1"),
        (pd.date_range("2020-01-01", periods=3), "3 non-numeric"),
        (pd.to_timedelta([1, 2, 3], unit="D"), "3 non-numeric"),
        ([datetime.date(2020, 1, 1)] * 2, "non-numeric"),
        ([1j, 2], "non-numeric"),
        ([[1, 2], [3]], "rows of one length"),
        ([], "0 row"),
        ([5], "1 row"),
        (5, "shape"),
        ([5, 5, 5], "All 3 samples equal 5"),
        ([5, 300, 400], "2 of the samples lie outside.*300"),
        (np.ones((5, 2)) + np.arange(5)[:, None], "one column"),
        (np.broadcast_to(1.0, (10**10,)), "limit"),
    ],
)
def test_bad_samples(samples, message):
    with pytest.raises(dro.DataError, match=message):
        dro.ShapeRestrictedBand(samples, support=(0, 250))


@pytest.mark.parametrize(
    "change",
    [
        {"alpha": 95},
        {"alpha": "0.1"},
        {"alpha": np.nan},
        {"mode": 300},
        {"mode": (120, 80)},
        {"mode": "100"},
        {"support": (250, 0)},
        {"support": (0, np.inf)},
        {"support": 250},
        {"group_size": 20},
        {"group_size": 2.5},
        {"max_density": -1},
        {"resolution": 0},
        {"seed": -1},
    ],
)
def test_bad_arguments_are_named(change):
    with pytest.raises(dro.DataError, match=next(iter(change))):
        reference_band(**change)


@pytest.mark.parametrize("change", [{"points": "random"}, {"n_points": 0}, {"n_points": 10**12}])
def test_bad_points(change):
    with pytest.raises(dro.DataError, match=next(iter(change))):
        flat_set(**change)


def test_frames_of_returns():
    prices = pd.DataFrame(np.cumprod(1 + returns(30)[:, :2], axis=0), columns=["a", "b"])
    with pytest.raises(dro.DataError, match="2 NaN.*row 0, column 'a'.*dropna"):
        dro.KDEBand(prices.pct_change())
    with pytest.raises(dro.DataError, match="30 non-numeric.*column 'date'"):
        dro.KDEBand(prices.assign(date=pd.date_range("2020-01-01", periods=30)))
    days = [datetime.date(2020, 1, day) for day in range(1, 31)]
    with pytest.raises(dro.DataError, match="30 non-numeric.*column 'date'"):
        dro.KDEBand(pl.DataFrame({"a": prices["a"].to_numpy(), "date": days}))


def test_leaves_the_data_and_the_global_generator_alone():
    samples = ARRAY[::-1].astype(float)
    before, state = samples.copy(), np.random.get_state()[1:3]  # noqa: NPY002
    empirical = dro.EmpiricalAmbiguity(samples)
    newsvendor(dro.ConfidenceBandAmbiguity(dro.KDEBand(samples), points="sobol"))[0].solve(
        method="sgd"
    )
    reference_band(samples, resolution=1)
    np.testing.assert_array_equal(samples, before)
    np.testing.assert_equal(np.random.get_state()[1:3], state)  # noqa: NPY002
    samples[:] = 0
    np.testing.assert_array_equal(empirical.points, before)
