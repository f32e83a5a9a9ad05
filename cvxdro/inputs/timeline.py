"""The rows of a history by period and by series. It alone says what was known before a period."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from cvxdro import inputs
from cvxdro.errors import DataError, shorten, warn
from cvxdro.inputs import Array, columns, frames, times
from cvxdro.inputs.features import paired
from cvxdro.inputs.table import GivenRows, require_one_spelling
from cvxdro.inputs.times import Times


@dataclass(frozen=True)
class Timeline:
    """Outcomes and features, sorted by time and then by series.

    `period` and `series` have a number for each row, which indexes `times` and `names`.
    """

    outcomes: Any
    features: Any
    period: Array
    series: Array
    times: Times
    names: list[Hashable]  # of the series; just None if there is one
    labels: dict[str, int]  # where the columns `time` and `by` are among the outcomes

    @classmethod
    def of(
        cls, features: Any, outcomes: Any, time: Any, by: Any, *, order_matters: bool = True
    ) -> "Timeline":
        """Return the history. Without `time`, each row is a period, in the order given."""
        table = frames.eager(outcomes)
        if not frames.library_of(table):
            table = _as_array(table)
        if not len(table):
            raise DataError("outcomes has no rows. Pass one row for each observation.")
        features, count = paired(features, table), len(table)
        if time is not None:
            column, words = _column("time", time, table, features)
            when = times.as_times(column, words)
        elif by is not None and order_matters:
            raise DataError("by= needs time= too, to say which rows are of the same period.")
        else:
            dates = _dates_in_order(table, features) if order_matters else None
            when = dates or Times(np.arange(count), np.arange(count))
        _, first, period = np.unique(when.instants, return_index=True, return_inverse=True)
        names, series = _series_of(by, table, features)
        if time is not None and order_matters:
            times.warn_if_numbers_start_again(when.instants, series, column, words)
        header = frames.column_labels(table) if frames.is_frame(table) else None
        stated = {"time": time, "by": by}
        labels = {
            k: header.index(v) for k, v in stated.items() if header and _is_name(v) and v in header
        }
        when = Times(when.instants[first], when.labels[first])
        whole = cls(table, features, period, series, when, names, labels)
        return whole.take(np.lexsort((series, period)))

    def __len__(self) -> int:
        return len(self.period)

    def take(self, rows: Any) -> "Timeline":
        """Return a copy of some rows. Periods and series keep their numbers."""
        return replace(
            self,
            outcomes=frames.take_rows(self.outcomes, rows),
            features=self.features_at(rows),
            period=self.period[rows],
            series=self.series[rows],
        )

    def rows_in(self, first: int, stop: int, series: int | None = None) -> Array:
        """Return the positions of the rows from period `first` up to `stop`, without that one."""
        if series is None:
            return np.arange(*np.searchsorted(self.period, [first, stop]))
        rows, periods = self._by_series[series]
        return rows[slice(*np.searchsorted(periods, [first, stop]))]

    def before(self, stop: int, window: int | None, series: int | None = None) -> "Timeline":
        """Return the rows of the periods before `stop`: all, or those of the last `window`."""
        return self.take(self.rows_in(0 if window is None else stop - window, stop, series))

    @cached_property
    def _by_series(self) -> list[tuple[Array, Array]]:
        ends = np.cumsum(np.bincount(self.series, minlength=len(self.names)))
        each = np.split(np.argsort(self.series, kind="stable"), ends[:-1])
        return [(rows, self.period[rows]) for rows in each]

    def features_at(self, rows: Any) -> Any:
        return None if self.features is None else frames.take_rows(self.features, rows)

    def table(self, rows: Any = None) -> GivenRows:
        """Return some outcomes, or all, in the form whose columns can be read as numbers."""
        outcomes = self.outcomes if rows is None else frames.take_rows(self.outcomes, rows)
        return GivenRows(outcomes, "outcomes", at_least=1, labels=list(self.labels.values()))

    def first_period(self, start: Any, gap: int) -> int:
        """Return the period that `start` means. A whole number always counts periods."""
        count = len(self.times.labels)
        if count < gap + 2:
            raise DataError(
                f"outcomes has {count} period(s), and needs at least {gap + 2}: one to decide, "
                "and one that was known by then."
            )
        if isinstance(start, Integral | float) or self.times.labels.dtype.kind != "M":
            return inputs.as_count(start, "start, which counts periods,", gap + 1, count - 1)
        instant, label = (each[0] for each in times.as_times([start], "start"))
        zoned = instant != label or getattr(start, "tzinfo", None) is not None
        later = self.times.instants >= instant if zoned else self.times.labels >= label
        if not later.any() or later.argmax() <= gap:
            raise DataError(
                f"start must be from {self.when(gap + 1)} to {self.when(count - 1)}; got {start}."
            )
        return int(later.argmax())

    def when(self, period: int) -> str:
        return times.in_words(self.times.labels[period])


def _as_array(outcomes: Any) -> Array:
    """Return a copy as an array. A gap stays, since it may be in a row that nothing reads."""
    with suppress(ValueError):
        raw = np.array(outcomes)
        if raw.dtype.kind == "f" and raw.ndim == 1 and not np.ma.is_masked(outcomes):
            return raw.astype(float)
    return GivenRows(outcomes, "outcomes", at_least=1).native


def _is_name(value: Any) -> bool:
    return np.isscalar(value) or isinstance(value, tuple)


def _columns_of(table: Any, owner: str) -> Iterator[tuple[Hashable, Any, str]]:
    """Yield each level of the index and each column: its name, its entries, and words for it."""
    index = frames.row_index(table)
    for level in range(0 if index is None else index.nlevels):
        name = index.names[level]
        words = f"The index of {owner}" if name is None else f"The index {name!r} of {owner}"
        yield "index" if name is None else name, index.get_level_values(level), words
    if frames.is_frame(table):
        for place, name in enumerate(frames.column_labels(table) or ()):
            yield name, frames.by_position(table)[:, place], f"The column {name!r} of {owner}"
    elif frames.library_of(table):
        yield table.name, table, f"The column {table.name!r} of {owner}"
    elif isinstance(table, np.ndarray) and table.dtype.kind in "OM":
        for place, column in enumerate(table.reshape(len(table), -1).T):
            yield place, column, f"Column {place} of {owner}"


def _every_column(outcomes: Any, features: Any) -> list[tuple[Hashable, Any, str]]:
    return [*_columns_of(outcomes, "outcomes"), *_columns_of(features, "features")]


def _column(argument: str, value: Any, outcomes: Any, features: Any) -> tuple[Any, str]:
    """Return the entries that `time` or `by` stands for, and words for them."""
    if not _is_name(value):
        if np.shape(value) != (len(outcomes),):
            raise DataError(f"{argument} must be a column's name, or have one entry for each row.")
        return columns.in_row_order(value, outcomes, argument), argument
    known = _every_column(outcomes, features)
    if found := [(entries, words) for name, entries, words in known if name == value]:
        if value != "index":  # that only stands for a name, and `paired` has compared the indexes
            _require_the_same_rows(argument, found)
        return found[0]
    names = list(dict.fromkeys(name for name, _, _ in known))
    raise DataError(
        f"{argument}={value!r} is no column or index level. There are {shorten(names, 100)}."
    )


def _require_the_same_rows(argument: str, found: list[tuple[Any, str]]) -> None:
    """Refuse outcomes and features that both have a column, and order or group their rows apart."""
    (first, ours), *others = found
    for second, theirs in others:
        try:
            agree = np.array_equal(_ranks(argument, first), _ranks(argument, second))
        except DataError:  # a column that holds no times contradicts none
            continue
        if not agree:
            raise DataError(
                f"{ours} and t{theirs[1:]} disagree, so a row of one is not the same row of the "
                "other. Sort both tables alike, or merge them on that column and then split them."
            )


def _ranks(argument: str, column: Any) -> Array:
    """Return each row's place in time, or the first row of its series."""
    if argument == "time":
        return np.unique(times.as_times(column, argument).instants, return_inverse=True)[1]
    first: dict[str, int] = {}
    return np.array([first.setdefault(str(each), row) for row, each in enumerate(column)])


def _series_of(by: Any, outcomes: Any, features: Any) -> tuple[list[Hashable], Array]:
    """Return the names of the series in order, and each row's place among them."""
    if by is None:
        return [None], np.zeros(len(outcomes), dtype=int)
    column, words = _column("by", by, outcomes, features)
    entries = column.to_list() if hasattr(column, "to_list") else np.asarray(column).tolist()
    for row in (k for k, entry in enumerate(entries) if times.is_blank(entry)):
        raise DataError(f"{words} has a blank in row {row}. Name its series, or drop the row.")
    try:
        names = sorted(set(entries), key=lambda name: (isinstance(name, str), name))
    except TypeError:  # such as the members of an enum, which have no order
        names = sorted(set(entries), key=str)
    require_one_spelling(names, words)
    places = {name: place for place, name in enumerate(names)}
    return names, np.array([places[entry] for entry in entries])


def _dates_in_order(outcomes: Any, features: Any) -> Times | None:
    """Return dates to label the rows with. Refuse if any dates contradict the rows' order."""
    found, unread, clocks = None, [], []
    for name, column, words in _every_column(outcomes, features):
        readings = times.readings(column)
        unread += [words] * (not readings and times.looks_like_dates(column))
        clocks += [words] * times.are_clock_times_that_fall(column)
        for reading in readings:
            _require_only_dates(reading, times.entries_of(column), words, outcomes)
            dated = reading.instants[~reading.missing]
            if np.any(dated[1:] <= dated[:-1]):
                fault = "are out of order" if np.any(dated[1:] < dated[:-1]) else "repeat"
                remedy = (
                    f"Say what holds the time, as in time={name!r}, and the rows are sorted by it. "
                    "For several series, pass by= too."
                )
                if len(readings) > 1:
                    fault += " in one of the ways that they can be read"
                    remedy = "Turn it into dates, as with pandas.to_datetime(column, format=...)."
                raise DataError(
                    f"{words} holds dates that {fault}, so a row might be decided from its own "
                    f"day or a later one. {remedy}"
                )
        if found is None and len(readings) == 1 and not readings[0].missing.any():
            found = readings[0]
    if unread and found is None:
        warn(
            f"{unread[0]} looks like dates, but cannot be read as such. So the rows are taken in "
            "the order given, and if the oldest is not first, a row is decided from its future. "
            "Turn it into dates, as with pandas.to_datetime(column, format=...), or drop it. "
            "Numbers that rise with time can be named as time=."
        )
    elif clocks and found is None:
        warn(
            f"{clocks[0]} holds times that do not always rise, and no date says which row "
            "is older. So the rows are taken in the order given. If that is the order of time, "
            "pass time=range(len(outcomes)). If not, join each to its date, and name that as time=."
        )
    return found


def _require_only_dates(reading: Times, entries: Array, words: str, outcomes: Any) -> None:
    """Refuse text among dates, and a row of totals whose date is blank."""
    for row in np.flatnonzero(reading.missing):
        if not times.is_blank(entries[row]):
            raise times.no_time(words, entries, int(row))
    if reading.missing[-1] and not reading.missing[:-1].any():
        for column in GivenRows(outcomes, "outcomes", at_least=1).numeric_columns.values():
            if column[-1] and np.isclose(column[-1], np.nansum(column[:-1])):
                raise times.no_time(words, entries, len(entries) - 1)


def series_in(by: Any, outcomes: Any, features: Any) -> list[Hashable] | None:
    """Return each row's series, if the rows have the column `by`."""
    if by is not None and _is_name(by):
        for name, entries, _ in _every_column(frames.eager(outcomes), features):
            if name == by:
                return list(entries)
    return None
