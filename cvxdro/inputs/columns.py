"""Column names: read them from frames, and match two tables by them."""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxdro.errors import DataError, shorten

Columns = tuple[Hashable, ...] | None


def library_of(values: Any) -> str:
    """Attributes would mislead: a pandas frame has one for each of its columns."""
    homes = (kind.__module__.split(".")[0] for kind in type(values).__mro__)
    return next((home for home in homes if home in ("pandas", "polars")), "")


def is_frame(values: Any) -> bool:
    return bool(library_of(values)) and len(getattr(values, "shape", ())) == 2


def unnested(values: Any) -> Any:
    """A polars series of structs is a frame in all but name."""
    if library_of(values) == "polars" and not is_frame(values) and hasattr(values.dtype, "fields"):
        return values.struct.unnest()
    return values


def names_of(samples: Any) -> Columns:
    samples = unnested(samples)
    if is_frame(samples):
        return tuple(samples.columns)
    name = getattr(samples, "name", None) if library_of(samples) else None
    return None if name is None or name == "" else (name,)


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


def positions_in(given: Columns, wanted: Columns, owner: str) -> list[int] | None:
    """Where each wanted column is among the given ones, or None to go by position."""
    if given is None or wanted is None or given == wanted:
        return None
    # pandas numbers columns that have no names.
    numbered = any(names == tuple(range(len(names))) for names in (given, wanted))
    if numbered and not set(wanted) <= set(given):
        return None
    return [position_of(name, given, owner) for name in wanted]


def selected(values: Any, wanted: Columns, owner: str) -> Any:
    """A frame's columns, or the entries of one labelled row, in the wanted order."""
    values = unnested(values)
    if is_frame(values):
        order = positions_in(names_of(values), wanted, owner)
        if order is None:
            return values
        return values.iloc[:, order] if library_of(values) == "pandas" else values[:, order]
    if wanted is None:
        return values
    if isinstance(values, Mapping):
        return [values[list(values)[position_of(name, tuple(values), owner)]] for name in wanted]
    if library_of(values) == "pandas" and len(wanted) > 1 and hasattr(values, "index"):
        order = positions_in(tuple(values.index), wanted, owner)
        return values if order is None else values.iloc[order]
    return values


def some_rows(samples: Any, clean: Any, rows: Any) -> Any:
    """A copy of some rows. A frame stays one, so that a model can use its column names."""
    samples = unnested(samples)
    if not is_frame(samples):
        return clean[rows]
    return samples.iloc[rows].copy() if library_of(samples) == "pandas" else samples[rows]


def labels_of(values: Any) -> Columns:
    """The names on one row, or on a frame's columns."""
    if is_frame(values):
        return names_of(values)
    if isinstance(values, Mapping):
        return tuple(values)
    return tuple(values.index) if library_of(values) == "pandas" else None


def marked(chosen: Any, columns: Columns, width: int, argument: str) -> NDArray[np.bool_]:
    """Booleans for some columns, given by name, by position or as booleans."""
    listed = (
        [chosen] if isinstance(chosen, str) or not isinstance(chosen, Iterable) else list(chosen)
    )
    if len(listed) == width and all(isinstance(item, bool | np.bool_) for item in listed):
        return np.array(listed)
    found = np.zeros(width, dtype=bool)
    for item in listed:
        if isinstance(item, bool | np.bool_) or (
            isinstance(item, Integral) and abs(int(item) + 0.5) > width
        ):
            raise DataError(
                f"{argument} has {item!r}, but there are {width} column(s). Give names, positions "
                "from 0, or one boolean for each column."
            )
        owner = f"For {argument}, the random variable"
        found[int(item) if isinstance(item, Integral) else position_of(item, columns, owner)] = True
    return found
