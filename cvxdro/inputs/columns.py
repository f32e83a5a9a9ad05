"""Match labels: those of columns, and those of rows.

Labels are matched or refused, never ignored.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxdro.errors import DataError, shorten, warn
from cvxdro.inputs import frames

Columns = frames.Labels


def position_of(name: Hashable, columns: Columns, owner: str) -> int:
    if columns is None:
        raise DataError(
            f"{owner} has no column names, so {name!r} means nothing there. Give the samples as "
            "a data frame, or use the column's position."
        )
    if columns.count(name) != 1:
        found = "more than one" if name in columns else "no"
        raise DataError(
            f"{owner} has {found} column {name!r}; its columns are {shorten(list(columns))}."
        )
    return columns.index(name)


def only_numbered(first: Sequence[Hashable], second: Sequence[Hashable]) -> bool:
    """Return whether one side has pandas' default 0, 1, 2, ..., which name nothing on the other."""
    numbered = any(tuple(labels) == tuple(range(len(labels))) for labels in (first, second))
    return numbered and set(first).isdisjoint(second)


def positions_in(given: Columns, wanted: Columns, owner: str) -> list[int] | None:
    """Return where each wanted column is among the given ones, or None to go by position."""
    if given is None or wanted is None or given == wanted or only_numbered(given, wanted):
        return None
    return [position_of(name, given, owner) for name in wanted]


def selected(values: Any, wanted: Columns, owner: str) -> Any:
    """Return a frame's columns, or the entries of one labelled row, in the wanted order."""
    values = frames.eager(values)
    if wanted is None or (order := positions_in(labels_of(values), wanted, owner)) is None:
        return list(values.values()) if wanted and isinstance(values, Mapping) else values
    if isinstance(values, Mapping):
        entries = list(values.values())
        return [entries[place] for place in order]
    return frames.by_position(values)[(slice(None), order) if frames.is_frame(values) else order]


def in_one_order(rows: Any, wanted: Columns, owner: str) -> Any:
    """Return a list of series or frames with the labels of each in one order.

    That is the `wanted` one for series, or else that of the first.
    """
    if not (
        isinstance(rows, list | tuple)
        and rows
        and all(frames.row_index(k) is not None for k in rows)
    ):
        return rows
    orders = frames.axis_labels(rows[0])
    orders = (wanted,) if wanted and len(orders) == 1 else orders
    found = []
    for row in rows:
        entries = row.to_numpy()
        for axis, (labels, order) in enumerate(zip(frames.axis_labels(row), orders)):
            if labels and order and labels != order and set(labels) == set(order):
                entries = np.take(entries, positions_in(labels, order, owner) or [], axis)
        found.append(entries)
    return found


def labels_of(values: Any) -> Columns:
    """Return the names on one row, or on a frame's columns."""
    if frames.is_frame(values):
        return frames.column_labels(values)
    return tuple(values) if isinstance(values, Mapping) else frames.row_labels(values)


def in_row_order(values: Any, samples: Any, argument: str) -> Any:
    """Return something said of each row, in the order of the samples' index if both have one."""
    values = frames.eager(values)
    index, wanted = frames.row_index(values), frames.row_index(samples)
    if index is None or wanted is None or index.equals(wanted) or only_numbered(index, wanted):
        return values
    places = index.get_indexer(wanted) if index.is_unique else np.full(len(wanted), -1)
    if places.min() < 0:
        fault = f"lacks {wanted[places.argmin()]!r}" if index.is_unique else "has repeated labels"
        raise DataError(
            f"The index of {argument} {fault}, so it cannot be matched with that of the samples. "
            f"Give both one index, or pass {argument}.to_numpy() to pair them by position."
        )
    return frames.take_rows(values, places)


def is_integer(key: Any) -> bool:
    return isinstance(key, Integral) and not isinstance(key, bool)


def located(
    keys: Sequence[Any], columns: Columns, width: int, owner: str, remedy: str
) -> list[int]:
    """Return the positions of columns that are given by name or by position.

    Integers are positions, unless one of them can only be a name. `remedy` says how to give names.
    """
    numbers = [key for key in keys if is_integer(key)]
    named = columns is not None and all(number in columns for number in numbers)
    if named and any(not -width <= number < width for number in numbers):
        return [position_of(key, columns, owner) for key in keys]
    for number in numbers:
        if not -width <= number < width:
            names = "" if columns is None else f", named {shorten(list(columns), 60)}"
            raise _NoSuchColumn(f"{owner} has {width} column(s){names}, and none is {number}.")
        if columns and number in columns and columns[number] != number:
            warn(
                f"{number} is ambiguous, and is taken as the position of the column "
                f"{columns[number]!r}. For the column named {number}, write {remedy}."
            )
    return [int(key) if is_integer(key) else position_of(key, columns, owner) for key in keys]


class _NoSuchColumn(DataError, IndexError):
    """It is also the error that an index out of range gives anywhere else."""


def listed(chosen: Any, columns: Columns) -> list[Any]:
    """Return one column or several as a list. A tuple is one column if it is a name."""
    is_a_name = isinstance(chosen, tuple) and columns is not None and chosen in columns
    if is_a_name or isinstance(chosen, str) or not isinstance(chosen, Iterable):
        return [chosen]
    return list(chosen.values() if isinstance(chosen, Mapping) else chosen)


def marked(chosen: Any, columns: Columns, width: int, argument: str) -> NDArray[np.bool_]:
    """Return booleans for some columns, which are given by name, by position or as booleans."""
    owner = f"For {argument}, the random variable"
    keys = listed(chosen, columns)
    if keys and all(isinstance(entry, bool | np.bool_) for entry in keys):
        labelled = chosen if labels_of(chosen) else keys
        flags = np.array(list(selected(labelled, columns, argument)), dtype=bool)
        if len(flags) != width:
            raise DataError(
                f"{argument} has {len(flags)} booleans, but there are {width} column(s). Give "
                "names, positions from 0, or one boolean for each column."
            )
        return flags
    found = np.zeros(width, dtype=bool)
    if frames.is_pandas_index(chosen) and columns is not None:
        found[[position_of(name, columns, owner) for name in keys]] = True
    else:
        found[located(keys, columns, width, owner, f"{argument}=frame.columns[...]")] = True
    return found
