"""A backtest must never see the future, nor split a series, through how a table is written."""

import enum

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx

import cvxdro as dro
from cvxdro.inputs import times
from tests.support import least_mean, outcome


def median(rows):
    return least_mean(cp.abs(outcome(rows["y"]) - cp.Variable(name="x")))


def last_values(table, **options):
    result = dro.backtest({"last": dro.Policy(median, window=1)}, table, start=1, **options)
    return result.decisions["last"]["x"]


def by_year(years):
    return pd.DataFrame({"t": [f"25 Jun {year % 100:02}" for year in years], "y": 1.0 * years})


@pytest.mark.parametrize("time", ["t", None])
@pytest.mark.parametrize("first, last", [(1963, 1975), (1930, 2020)])
def test_years_of_two_digits_across_1969_are_refused(first, last, time):
    with pytest.raises(dro.DataError, match="which century"):
        last_values(by_year(np.arange(first, last)), time=time)


@pytest.mark.parametrize("first", [1958, 1997, 2020])
def test_other_years_of_two_digits_are_in_order(first):
    years = np.arange(first, first + 6)
    assert last_values(by_year(years)[::-1], time="t") == approx(years[:-1], abs=1e-3)


@pytest.mark.parametrize(
    "text, instant",
    [
        ("2024-01-03 00:00:00+00", "2024-01-03T00:00"),
        ("2024-01-03T00:00:00.000000+0100", "2024-01-02T23:00"),
        ("2024-01-03T01:00:00.1234567Z", "2024-01-03T01:00:00.123456"),
        ("2024-01-03 10:00:00,5", "2024-01-03T10:00:00.5"),
        ("20240103T010203", "2024-01-03T01:02:03"),
        ("2024-W01-3", "2024-01-03"),
        ("2024-01-03T05-05:30", "2024-01-03T10:30"),
    ],
)
def test_iso_times_are_read_alike_on_every_python(text, instant):
    assert times.as_times([text], "t").instants[0] == np.datetime64(instant)


@pytest.mark.parametrize(
    "other", ["Old Mill ", "old mill", "Old  Mill", "Old\xa0Mill", "\ufeffOld Mill"]
)
def test_another_spelling_starts_no_series_or_group(other):
    shops = ["Old Mill", other, "Old Mill", "Quay", "Quay", "Pier"]
    table = pd.DataFrame({"t": range(6), "shop": shops, "y": [1.0, 2, 4, 8, 3, 5]})
    with pytest.raises(dro.DataError, match="spell them alike"):
        dro.backtest(median, table, time="t", by="shop", start=2)
    with pytest.raises(dro.DataError, match="spell them alike"):
        dro.tune(lambda rows, unused: median(rows), table, {"unused": [0]}, groups="shop")
    policy = dro.Policy(median).fit(None, table.drop(1), by="shop")
    with pytest.raises(dro.DataError, match="spell them alike"):
        policy.decide(series=other)


def test_ordered_categories_are_times():
    months, values = ["Jan", "Feb", "Mar"], [4.0, 0, 1]
    shuffled = ["Mar", "Jan", "Feb"]
    for table in (
        pl.DataFrame({"t": pl.Series(shuffled, dtype=pl.Enum(months)), "y": values}),
        pd.DataFrame({"t": pd.Categorical(shuffled, months, ordered=True), "y": values}),
    ):
        assert last_values(table, time="t") == approx([0, 1], abs=1e-6)


def test_the_members_of_an_enum_name_series():
    shop = enum.Enum("Shop", "QUAY MILL")
    table = pd.DataFrame({"t": [0, 0, 1, 1], "shop": [*shop] * 2, "y": [1.0, 5, 2, 7]})
    assert sorted(last_values(table, time="t", by="shop")) == approx([1, 5])


@pytest.mark.parametrize(
    "form", ["%b-%y", "%m.%Y", "%YM%m", "%d%b%Y", "%a, %d %b %Y", "%Y-%m-%d 08:00 CET"]
)
def test_dates_that_cannot_be_read_are_not_passed_over(form):
    months = pd.date_range("2021-01-01", periods=4, freq="MS")[::-1].strftime(form)
    with pytest.warns(dro.CvxdroWarning, match="looks like dates"):
        last_values(pd.DataFrame({"t": months, "y": [1.0, 2, 4, 8]}))


def test_dates_in_categories_that_are_sorted_as_text_go_by_the_calendar():
    days = pd.Categorical(["15 Dec 2023", "02 Jan 2024", "09 Feb 2024"], ordered=True)
    assert last_values(pd.DataFrame({"t": days, "y": [1.0, 2, 4]}), time="t") == approx([1, 2])


DAYS = pd.date_range("2022-01-01", periods=70)


@pytest.mark.parametrize("column", [DAYS.strftime("%y-%b-%d"), DAYS.strftime("%d%m%Y").astype(int)])
def test_dates_that_would_sort_wrongly_are_refused(column):
    with pytest.raises(dro.DataError, match="year (first|last)"):
        times.as_times(column, "t")


@pytest.mark.parametrize("step", ["D", "B", "W", "MS", "QS"])
def test_the_day_is_first_where_that_fits(step):
    days = pd.date_range("2019-01-01", periods=40, freq=step)
    assert list(times.as_times(days.strftime("%d-%b-%y"), "t").instants) == list(days)


def test_months_in_alphabetical_categories_draw_a_warning():
    months = pd.Categorical(["Jun-98", "Jul-98", "Aug-98"], ordered=True)
    with pytest.warns(dro.CvxdroWarning, match="alphabetical"):
        times.as_times(pd.Series(months), "t")
    quarters = pd.Series(pd.Categorical(["2015Q1", "2015Q2"], ordered=True))
    assert list(times.as_times(quarters, "t").instants) == [0, 1]


def test_years_that_fall_draw_a_warning_and_small_integers_do_not():
    table = pd.DataFrame({"year": np.arange(2020, 2014, -1), "y": np.arange(6, dtype="int8")})
    with pytest.warns(dro.CvxdroWarning, match="'year' of outcomes looks like dates"):
        last_values(table)
    assert last_values(table, time="year") == approx([5, 4, 3, 2, 1])


@pytest.mark.parametrize("write", ["%H:%M", "%I:%M %p", "%H:%M:%S", "%I%p", "%Hh%M", None])
def test_times_of_day_that_fall_draw_a_warning(write):
    moments = pd.date_range("2021-01-01 10:30", periods=4, freq="h")
    table = pd.DataFrame(
        {"t": moments.strftime(write) if write else moments.time, "y": [1, 2, 4, 8]}
    )
    assert last_values(table) == approx([1, 2, 4])
    with pytest.warns(dro.CvxdroWarning, match="do not always rise"):
        last_values(table[::-1])
    assert last_values(table[::-1], time=range(4)) == approx([8, 4, 2])


def test_elapsed_times_that_fall_draw_a_warning_and_durations_do_not():
    hours = pd.to_timedelta([0, 1, 3, 2], "h")
    with pytest.warns(dro.CvxdroWarning, match="do not always rise"):
        last_values(pd.DataFrame({"y": [1, 2, 4, 8]}, index=hours))
    assert last_values(pd.DataFrame({"wait": hours, "y": [1, 2, 4, 8]})) == approx([1, 2, 4])


def test_an_hour_may_have_one_digit():
    table = pd.DataFrame({"t": ["2023-12-31 17:00", "2024-01-01 10:00", "2024-01-01 0:00"]})
    assert last_values(table.assign(y=[1, 2, 4]), time="t") == approx([1, 4])


@pytest.mark.parametrize("numbers", [[49, 50, 51, 52, 1, 2], [991229, 991230, 991231, 101, 102]])
def test_numbers_that_start_again_warn(numbers):
    table = pd.DataFrame({"t": numbers, "y": np.arange(len(numbers), dtype=float)})
    ordered = table.sort_values("t")
    for rows in [table, table[::-1], *[ordered] * (max(numbers) > 100)]:
        with pytest.warns(dro.CvxdroWarning, match="starts again"):
            last_values(rows, time="t")
    assert last_values(ordered, time=ordered["t"].rank()) == approx(ordered["y"][:-1], abs=1e-3)


def test_a_list_of_labelled_rows_or_matrices_goes_by_name():
    row = pd.Series({"bond": 1.0, "stock": 9.0})
    assert dro.max_expectation(outcome([row, row[::-1]])[0]).value == approx(1)
    named = dro.max_expectation(outcome(row.to_frame().T)["bond"])
    assert dro.evaluate(named, [row[::-1]] * 2) == approx([1, 1])
    matrix = pd.DataFrame(np.diag(row), index=row.index, columns=row.index)
    assert dro.max_expectation(outcome([matrix, matrix.iloc[::-1, ::-1]])[0, 0]).value == approx(1)


def test_a_missing_space_starts_no_new_series():
    table = pd.DataFrame({"t": [1, 2, 3], "shop": ["Shop 1", "Shop 1", "Shop1"], "y": 1.0})
    with pytest.raises(dro.DataError, match="spell them alike"):
        last_values(table, time="t", by="shop")


@pytest.mark.parametrize(("column", "options"), [("t", {}), ("shop", {"by": "shop"})])
def test_features_in_another_order_than_the_outcomes_are_refused(column, options):
    days = np.repeat(pd.date_range("2024-01-01", periods=3), 2)
    table = pd.DataFrame({"t": days, "shop": list("abbaab"), "y": np.arange(6.0)})
    other = table[[column]].iloc[[2, 1, 0, 3, 4, 5]].reset_index(drop=True)
    with pytest.raises(dro.DataError, match=f"'{column}' of features disagree"):
        last_values(table, features=other, time="t", **options)


@pytest.mark.parametrize(
    "numbers",
    [
        [202403, 202402, 202401, 202312, 202311],
        ["202403", "202402", "202401", "202312", "202311"],
        [2024, 2024, 2024, 2023, 2023],
        [45352, 45323, 45292, 45261, 45231],
    ],
)
def test_numbers_that_count_time_backwards_warn(numbers):
    with pytest.warns(dro.CvxdroWarning, match="looks like dates"):
        last_values(pd.DataFrame({"date": numbers, "y": np.arange(5.0)}))
