"""Read a column as times, and say whether a column that nobody named looks like them."""

import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cvxdro.errors import DataError, shorten, warn
from cvxdro.inputs import frames
from cvxdro.inputs.table import is_missing

# Text is read with its separators turned into spaces. Some dates fit several of these.
DAYS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%y %m %d", "%d %m %y", "%m %d %y", "%Y %m", "%m %Y")
NAMED_MONTHS = (
    "%d %b %Y",
    "%b %d %Y",
    "%d %b %y",
    "%b %d %y",
    "%d %B %y",
    "%b %Y",
    "%d %B %Y",
    "%B %d %Y",
    "%B %Y",
)
CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
COMPACT = re.compile(r"(19|20)\d\d[01]\d[0-3]\d")  # 20250317
# Python 3.10 reads only some of ISO 8601, so it is read here, alike on every version.
ISO = re.compile(
    r"(?P<year>\d{4})-?(?:(?P<month>\d\d)-?(?P<day>\d\d)|W(?P<week>\d\d)-?(?P<weekday>\d)?)"
    r"(?:\D(?P<hour>\d\d|\d(?=:))(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d)(?:[.,](?P<part>\d+))?)?)?"
    r" ?(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d){0,2})?)?"
)
MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
HINT_OF_A_DATE = re.compile(
    rf"(?<!\d)(19|20)\d\d(?!\d)|\d\W?{MONTH}\b|\b{MONTH}\W*\d|\bq[1-4]\W*\d\d\b"
    r"|^\d\d/\d\d$",
    re.IGNORECASE,
)
CLOCK_ALONE = re.compile(  # 17:30, 17h30, 5:30:00 PM or 5pm
    r"(\d?\d)(?=[:h]| ?[ap]m)(?:[:h](\d\d)?)?(?::(\d\d(?:\.\d+)?))? ?([ap]m)?", re.IGNORECASE
)
DECIMAL = re.compile(r"[-+]?\d*[.,]?\d*")
MICROSECONDS = "datetime64[us]"
RUNS = 3  # rises for each fall: so many are no shuffle
SAMPLE = 5  # entries that show whether a column holds times

Reader = Callable[[Any], datetime.datetime]


class Times(NamedTuple):
    """One reading of a column. An entry that is blank, or is no time, is NaT."""

    instants: np.ndarray  # what puts them in order: in UTC, where they have a zone
    labels: np.ndarray  # as the local clock showed them

    @property
    def missing(self) -> np.ndarray:
        return self.instants != self.instants


def entries_of(column: Any) -> np.ndarray:
    """Return a column as NumPy dates or numbers, or else as objects, which keep their zones."""
    if getattr(getattr(column, "dtype", None), "time_zone", None):  # polars
        return np.array(column.to_list(), dtype=object)
    values = np.asarray(column)
    return values.astype(object) if values.dtype.kind in "US" else values


def readings(column: Any) -> list[Times]:
    """Return the ways to read a column as times: none, one, or more if day and month can swap."""
    values = entries_of(column)
    if values.dtype.kind == "M":
        return [Times(values, values)]
    if values.dtype.kind not in "Oiu":
        return []
    some = [each for each in values[:: 1 + len(values) // SAMPLE] if not is_blank(each)]
    some = some or [each for each in values if not is_blank(each)][:SAMPLE]
    readers = next(filter(None, map(_readers, some)), [])
    found = [_read(values, reader) for reader in readers]
    fewest = min((each.missing.sum() for each in found), default=0)
    strays = fewest - sum(map(is_blank, values)) if found else 0
    if strays > (len(values) - fewest if values.dtype.kind == "O" else 0):
        return []
    best = [each for each in found if each.missing.sum() == fewest]
    if len(best) == 1 and isinstance(some[0], str) and not re.search(r"\d{4}", some[0]):
        _require_the_day_first(best[0], values, some[0])
        _require_a_plain_century(best[0], some[0])
    return list({each.instants.tobytes(): each for each in best}.values())


def _require_the_day_first(reading: Times, values: np.ndarray, example: str) -> None:
    """Refuse dates such as 22-Jan-01 if they are far more evenly spaced with the year first."""
    forms = (f"%y {month} %d{clock}" for month in ("%b", "%B") for clock in CLOCKS)
    for reader in (each for form in forms if _moment(each := partial(_written, form), example)):
        other = _read(values, reader)
        is_whole = other.missing.sum() == reading.missing.sum()
        if is_whole and 2 * _unevenness(other) < _unevenness(reading):
            raise DataError(
                f"Dates such as {example!r} can be read with the day or the year first. Write the "
                "years with four digits."
            )


def _unevenness(reading: Times) -> float:
    """Return the longest gap between two days, over the usual one."""
    gaps = np.diff(np.unique(reading.labels[~reading.missing].astype("datetime64[D]"))).astype(int)
    return float(gaps.max() / np.median(gaps)) if gaps.size else 1.0


def _require_a_plain_century(reading: Times, example: str) -> None:
    """Refuse years of two digits if they lie closer together in other centuries.

    They were read as 1969 to 2068, which would put 68 a century after 69.
    """
    years = np.unique(reading.labels[~reading.missing].astype("datetime64[Y]").astype(int))
    if np.diff(years).max(initial=0) >= 100 - np.ptp(years):
        raise DataError(
            f"Dates such as {example!r} have two digits for the year, and nothing says which "
            "century each is in. Write the years with four digits."
        )


def as_times(column: Any, name: str) -> Times:
    """Return the times that a user named. Plain numbers, such as weeks, are times too."""
    values = entries_of(column)
    if (ranks := frames.ranks_of_categories(column)) is not None:
        # Categories are often sorted as text. Dates that say otherwise know better.
        dates = readings(values)
        contradict = len(dates) == 1 and _is_in_another_order(dates[0].instants, ranks)
        found = dates if contradict else [Times(ranks, values)]
        if not dates and _are_dates_in_the_order_of_text(values[np.argsort(ranks)]):
            warn(
                f"{name} looks like dates, but its categories are in alphabetical order, and that "
                "is taken for the order of time. Turn it into dates, or reorder its categories."
            )
    elif _end_in_a_year(values):
        raise DataError(
            f"{name} has numbers such as {values[0]}, which look like dates with the year last and "
            "do not sort as dates. Turn it into dates, as with "
            'pandas.to_datetime(column.astype(str).str.zfill(8), format="%d%m%Y"), or with '
            '"%m%d%Y" if the month is first.'
        )
    elif values.dtype.kind in "iufm":
        found = [Times(values, values)]
    else:
        found = readings(values)
    if len(found) != 1:
        fault = "can be read with the day or the month first" if found else "does not hold dates"
        raise DataError(
            f"{name} {fault}; it starts with {shorten(repr(values[0]), 40)}. Turn it into dates, "
            "as with pandas.to_datetime(column, format=...), or into numbers that rise."
        )
    if found[0].missing.any():
        raise no_time(name, values, int(found[0].missing.argmax()))
    return found[0]


def warn_if_numbers_start_again(
    numbers: np.ndarray, series: np.ndarray, column: Any, name: str
) -> None:
    """Warn of plain numbers that start again, as weeks do each year."""
    if entries_of(column).dtype.kind not in "iuf" or readings(column):
        return
    order = np.argsort(series, kind="stable")
    steps = np.diff(numbers[order].astype(float)) * (np.diff(series[order]) == 0)
    steps *= 1 if np.sum(steps > 0) >= np.sum(steps < 0) else -1  # the newest row may come first
    distinct = np.unique(numbers.astype(float))
    if 0 < RUNS * np.sum(steps < 0) <= np.sum(steps > 0):
        ends, remedy = numbers[order][np.argmax(steps < 0) + np.arange(2)], "sort the rows by it"
    elif _wrap_around_a_century(distinct):
        ends, remedy = distinct[np.diff(distinct).argmax() + np.arange(2)], "pass its ranks"
    else:
        return
    warn(
        f"{name} jumps from {ends[0]:g} to {ends[1]:g}. The rows are sorted by it, so if it starts "
        "again, as weeks or two-digit years do, a row is decided from its future. Then use full "
        f"dates. If it is right, {remedy}."
    )


def _wrap_around_a_century(numbers: np.ndarray) -> bool:
    """Return whether sorted numbers are near 0 and near 100, as 05 and 99 are, with none between.

    The year may be followed by a month, or by a month and a day.
    """
    gap, are_whole = np.diff(numbers).max(initial=0), np.all(numbers == numbers.round())
    fits = (numbers[0] >= 0 and 0.9 * end <= numbers[-1] < end < 2 * gap for end in (1e2, 1e4, 1e6))
    return bool(are_whole and any(fits))


def _end_in_a_year(values: np.ndarray) -> bool:
    """Return whether numbers are dates such as 1022022, which would sort before 2012022."""
    if values.dtype.kind not in "iuf" or readings(values):
        return False
    values = values.astype(float)
    with np.errstate(invalid="ignore"):
        pairs, years = np.sort(np.divmod(values // 10_000, 100), axis=0), values % 10_000
    are_days = (pairs[0] >= 1) & (pairs[0] <= 12) & (pairs[1] <= 31)
    return bool(np.all(are_days & (years >= 1900) & (years < 2100)) and np.ptp(values))


def _is_in_another_order(instants: np.ndarray, ranks: np.ndarray) -> bool:
    ordered = instants[np.argsort(ranks)]
    return bool(np.any(ordered[1:] < ordered[:-1]))


def _are_dates_in_the_order_of_text(labels: np.ndarray) -> bool:
    """That order is right only for labels that start with the year."""
    texts = list(dict.fromkeys(map(str, labels)))
    is_sorted = texts == sorted(texts) and not all(
        re.match(r"(FY ?)?\d{4}", each) for each in texts
    )
    return is_sorted and labels.dtype.kind == "O" and looks_like_dates(labels)


def _count_time_backwards(values: np.ndarray) -> bool:
    """Return whether whole numbers from 1900 up only fall, as years or 202402 do, newest first."""
    if values.dtype.kind not in "iufO" or len(values) < SAMPLE:
        return False
    try:
        numbers = values.astype(float)
    except (ValueError, TypeError):
        return False
    are_whole = np.all((numbers >= 1900) & (numbers == numbers.round()))
    return bool(are_whole and np.all(np.diff(numbers) <= 0) and numbers[-1] < numbers[0])


def looks_like_dates(column: Any) -> bool:
    """Return whether each entry has a year, or a month's name and a number."""
    values = entries_of(column)
    some = [each for each in values[:: 1 + len(values) // SAMPLE] if not is_blank(each)]
    is_dated = all(isinstance(each, str) and HINT_OF_A_DATE.search(each) for each in some)
    return (
        (is_dated and len(set(some)) > 1) or _end_in_a_year(values) or _count_time_backwards(values)
    )


def are_clock_times_that_fall(column: Any) -> bool:
    """Return whether a column has times with no date, and some come before the last one."""
    values = entries_of(column)
    if values.dtype.kind == "m":  # in a column, lengths of time may be durations in any order
        falls = values[1:] < values[:-1]
        return bool(falls.any() and (frames.is_pandas_index(column) or falls.all()))
    if values.dtype.kind != "O":
        return False
    seconds = []
    for entry in (each for each in values if not is_blank(each)):
        if not (found := CLOCK_ALONE.fullmatch(str(entry).strip())):
            return False
        hour, minute, second = (float(each or 0) for each in found.groups()[:3])
        if found[4]:
            hour = hour % 12 + 12 * (found[4].lower() == "pm")
        seconds.append(3600 * hour + 60 * minute + second)
    return bool(np.any(np.diff(seconds) < 0))


def no_time(name: str, values: np.ndarray, row: int) -> DataError:
    entry = "a blank" if is_blank(values[row]) else shorten(repr(values[row]), 40)
    return DataError(
        f"{name} has {entry} in row {row}, which is no date or time like the others. Correct it, "
        "or drop the row if it is a note, a header or a total. If the column holds other labels, "
        "and the rows are in the order of time, pass time=range(len(outcomes))."
    )


def in_words(label: Any) -> str:
    is_date = isinstance(label, np.datetime64)
    return str(np.datetime_as_string(label, unit="auto") if is_date else label)


def is_blank(entry: Any) -> bool:
    return is_missing(entry) or (isinstance(entry, str) and not entry.strip())


def _readers(entry: Any) -> list[Reader]:
    """Return every function that reads this entry."""
    if _moment(_as_it_is, entry):
        return [_as_it_is]
    if COMPACT.fullmatch(str(entry)):
        return [lambda each: datetime.datetime.strptime(str(each), "%Y%m%d")]
    if not isinstance(entry, str) or DECIMAL.fullmatch(entry) or not re.search(r"\d", entry):
        return []
    if _moment(_iso, entry):
        return [_iso]
    forms = (day + clock for day in DAYS + NAMED_MONTHS for clock in CLOCKS)
    return [reader for form in forms if _moment(reader := partial(_written, form), entry)]


def _as_it_is(entry: Any) -> datetime.datetime:
    entry = getattr(entry, "start_time", entry)  # of a pandas period
    if isinstance(entry, np.datetime64):
        entry = entry.astype(MICROSECONDS).item()
    if isinstance(entry, datetime.datetime):
        return entry
    return datetime.datetime.combine(entry, datetime.time())


def _iso(text: str) -> datetime.datetime:
    if not (found := ISO.fullmatch(str.strip(text))):
        raise ValueError(text)
    year, month, day, week, weekday, *clock = (int(each or 0) for each in found.groups()[:8])
    if found["week"]:
        date = datetime.date.fromisocalendar(year, week, weekday or 1)
    else:
        date = datetime.date(year, month, day)
    microseconds, zone = int((found["part"] or "").ljust(6, "0")[:6]), None
    if found["zone"]:
        offset = re.sub(r"[A-Z:]", "", found["zone"]) or "+"
        zone = datetime.datetime.strptime(offset.ljust(5, "0"), "%z").tzinfo
    hour, minute, second = clock
    return datetime.datetime.combine(date, datetime.time(hour, minute, second, microseconds, zone))


def _written(form: str, text: str) -> datetime.datetime:
    return datetime.datetime.strptime(re.sub(r"[-/., ]+", " ", text).strip(), form)


def _moment(reader: Reader, entry: Any) -> datetime.datetime | None:
    with suppress(ValueError, TypeError):
        return None if is_blank(entry) else reader(entry)
    return None


def _read(values: np.ndarray, reader: Reader) -> Times:
    # Text is slow to parse, and a long table repeats it.
    parsed = {each: _moment(reader, each) for each in {v for v in values if isinstance(v, str)}}
    moments = [parsed[v] if isinstance(v, str) else _moment(reader, v) for v in values]
    labels = np.array([each and each.replace(tzinfo=None) for each in moments], dtype=MICROSECONDS)
    offsets = [(each and each.utcoffset()) or datetime.timedelta() for each in moments]
    return Times(labels - np.array(offsets, dtype="timedelta64[us]"), labels)
