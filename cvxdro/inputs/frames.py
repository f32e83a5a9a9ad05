"""All that differs between pandas and polars. The rest of the package treats frames alike.

Narwhals does not serve here: it refuses repeated column names, and has no row labels.
"""

import math
import re
import sys
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxdro.errors import DataError

MAX_SAMPLE_ENTRIES = 20_000_000
OLDEST_PANDAS = (2, 1)  # the first whose operators give way to another library
Labels = tuple[Hashable, ...] | None


def library_of(values: Any) -> str:
    """Return "pandas", "polars" or "". Attributes would mislead: columns are attributes too."""
    homes = (kind.__module__.split(".")[0] for kind in type(values).__mro__)
    return next((home for home in homes if home in ("pandas", "polars")), "")


def pandas() -> Any:
    """Return pandas, which the package needs only to hand a result over as a frame."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame needs pandas. Install it with: pip install pandas") from error
    return pandas


def is_frame(values: Any) -> bool:
    return bool(library_of(values)) and len(getattr(values, "shape", ())) == 2


def is_pandas_index(values: Any) -> bool:
    return library_of(values) == "pandas" and hasattr(type(values), "get_indexer")


def eager(values: Any) -> Any:
    """Return a sparse matrix, a polars LazyFrame or a series of structs as a plain table."""
    if sp.issparse(values):
        if (count := math.prod(values.shape)) > MAX_SAMPLE_ENTRIES:
            raise DataError(
                f"A sparse matrix is read as a dense one, and this would have {count:,} entries. "
                f"The limit is {MAX_SAMPLE_ENTRIES:,}: pass some of its rows or columns."
            )
        return values.toarray()
    if library_of(values) != "polars":
        return values
    if hasattr(values, "collect"):
        return values.collect()
    is_struct = not is_frame(values) and hasattr(values.dtype, "fields")
    return values.struct.unnest() if is_struct else values


def column_labels(values: Any) -> Labels:
    """Return a frame's column names, or a series' own name."""
    if is_frame(values):
        return tuple(values.columns)
    name = getattr(values, "name", None) if library_of(values) else None
    return None if name is None or name == "" else (name,)


def row_index(values: Any) -> Any:
    """Return the pandas index of a series or a frame, and None for anything else."""
    labelled = library_of(values) == "pandas" and hasattr(type(values), "iloc")
    return values.index if labelled else None


def row_labels(values: Any) -> Labels:
    index = row_index(values)
    return None if index is None else tuple(index)


def axes_of(values: Any) -> tuple[Any, ...]:
    """Return the index along each axis of a series or a frame; None where it has none."""
    return (row_index(values), values.columns) if is_frame(values) else (row_index(values),)


def axis_labels(values: Any) -> tuple[Labels, ...]:
    return tuple(None if axis is None else tuple(axis) for axis in axes_of(values))


def require_a_recent_pandas() -> None:
    """Refuse a pandas that would turn `series - xi` into a series of expressions, in silence."""
    version = getattr(sys.modules.get("pandas"), "__version__", "")
    if version and tuple(map(int, re.findall(r"\d+", version)[:2])) < OLDEST_PANDAS:
        raise ImportError(
            f"cvxdro needs pandas {'.'.join(map(str, OLDEST_PANDAS))} or later if pandas is used, "
            f"and this is pandas {version}. Upgrade it with: pip install --upgrade pandas"
        )


def by_position(values: Any) -> Any:
    """Return what indexes a frame or a series as NumPy would an array."""
    return values.iloc if row_index(values) is not None else values


def take_rows(values: Any, rows: Any) -> Any:
    """Return a copy of some rows of an array, a series or a frame, given by their positions."""
    taken = by_position(values)[np.asarray(rows, dtype=int)]
    return taken.copy() if library_of(values) == "pandas" else taken


def copy_of(values: Any) -> Any:
    """Return a copy of an array, a series or a frame, which a user's function may change."""
    return take_rows(values, range(len(values)))


def with_columns(table: Any, changes: Mapping[int, np.ndarray]) -> Any:
    """Return a copy of a frame or an array with other numbers in the columns at some positions."""
    if library_of(table) == "polars":
        series = type(table[:, 0])
        return table.with_columns(
            [series(table.columns[k], column) for k, column in changes.items()]
        )
    copy = table.copy()
    for place, values in changes.items():
        if library_of(table):
            copy.isetitem(place, values)
        else:
            copy.reshape(len(copy), -1)[:, place] = values
    return copy


def hides_dates(values: Any) -> bool:
    """Return whether NumPy would get numbers for dates, as it does from polars."""
    if library_of(values) != "polars":
        return False
    dtypes = values.dtypes if is_frame(values) else [values.dtype]
    return any(dtype.is_temporal() or dtype.is_nested() for dtype in dtypes)


def ranks_of_categories(column: Any) -> np.ndarray | None:
    """Return each entry's place in the order that a column's type states, or NaN for a gap."""
    dtype = getattr(column, "dtype", None)
    if library_of(column) == "polars" and type(dtype).__name__ == "Enum":
        return column.to_physical().to_numpy().astype(float)
    if library_of(column) == "pandas" and getattr(dtype, "ordered", False):
        codes = np.asarray(getattr(column, "array", column).codes)
        return np.where(codes < 0, np.nan, codes)
    return None


def repeated(column: Any, label: Any, count: int) -> Any:
    """Return a label `count` times, in a column's own type. An unknown category is added to it."""
    dtype = column.dtype
    known = getattr(dtype, "categories", None) if type(dtype).__name__ != "Categorical" else None
    wider = [*known, label] if known is not None and label not in list(known) else None
    if library_of(column) == "polars":
        return type(column)([label] * count, dtype=type(dtype)(wider) if wider else dtype)
    if library_of(column) == "pandas" and known is not None:
        dtype = type(dtype)(wider, dtype.ordered) if wider else dtype
        return pandas().Categorical([label] * count, dtype=dtype)
    return [label] * count


def entries(values: Any) -> np.ndarray:
    """Return a polars frame's or series' entries as Python objects."""
    return np.asarray(values.rows() if is_frame(values) else values.to_list(), dtype=object)


def with_categories_of(template: Any, table: Any) -> Any:
    """Return a table whose columns have the template's categories, where their entries are some.

    A dict or a row has only the labels, which would be compared and encoded as plain text.
    """
    if not library_of(template) or library_of(table) != library_of(template):
        return table
    if is_frame(template):
        table = table.clone() if library_of(table) == "polars" else table.copy(deep=False)
        for place, pair in enumerate(zip(*(_columns(each) for each in (template, table)))):
            if (column := with_categories_of(*pair)) is not pair[1]:
                is_polars = library_of(table) == "polars"
                (table.replace_column if is_polars else table.isetitem)(place, column)
        return table
    known = getattr(template.dtype, "categories", None)
    if (
        known is None
        or not hasattr(known, "to_list")
        or not {*table.to_list()} <= {*known.to_list()}
    ):
        return table
    return (
        table.cast(template.dtype)
        if library_of(table) == "polars"
        else table.astype(template.dtype)
    )


def _columns(frame: Any) -> list[Any]:
    return [by_position(frame)[:, place] for place in range(frame.shape[1])]


def like(template: Any, table: np.ndarray) -> Any:
    """Return numbers as the type of `template`, and with its column names."""
    names = column_labels(template)
    if not library_of(template):
        return table
    if is_frame(template):
        keyword = "columns" if library_of(template) == "pandas" else "schema"
        labels = template.columns if keyword == "columns" else list(names or ())
        extra = {} if keyword == "columns" else {"orient": "row"}
        return type(template)(table.reshape(len(table), -1), **{keyword: labels}, **extra)
    if library_of(template) == "pandas":
        return type(template)(table, name=template.name)
    return type(template)(template.name, table)
