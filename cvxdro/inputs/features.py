"""Features go to a forecaster as they came. Here they are only paired with the outcomes."""

import datetime
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxdro.errors import DataError, shorten
from cvxdro.inputs import columns, frames


def as_features(features: Any) -> Any:
    """Return something whose rows can be taken by position. Text and gaps stay as they are."""
    features = frames.eager(features)
    if features is None or frames.library_of(features):
        return features
    if sp.issparse(features):
        return features.tocsr()
    table = np.asarray(features)
    if not table.ndim:
        raise DataError(f"features must be a table with rows; got {shorten(repr(features), 60)}.")
    return np.asarray(features, dtype=object) if table.dtype.kind in "US" else table


def paired(features: Any, outcomes: Any) -> Any:
    """Return the features, if their rows are those of the outcomes."""
    features = as_features(features)
    if features is None:
        return None
    if features.shape[0] != len(outcomes):
        raise DataError(
            f"features has {features.shape[0]:,} rows and outcomes has {len(outcomes):,}. Pass one "
            "row of features for each outcome."
        )
    own, wanted = frames.row_index(features), frames.row_index(outcomes)
    if own is None or wanted is None or own.equals(wanted) or columns.only_numbered(own, wanted):
        return features
    row = next((k for k, pair in enumerate(zip(own, wanted)) if pair[0] != pair[1]), 0)
    raise DataError(
        f"The index of features differs from that of outcomes: row {row} is {own[row]!r} in one "
        f"and {wanted[row]!r} in the other. Pass features.loc[outcomes.index]."
    )


def like_fitted(features: Any, fitted: Any) -> Any:
    """Return new features as a table with the columns of those that were fitted on.

    One row may come as a dict, a pandas series or a flat list.
    """
    if features is None or fitted is None:
        return as_features(features)
    labelled_row = isinstance(features, Mapping) or frames.row_index(features) is not None
    if frames.is_frame(fitted) and labelled_row and not frames.is_frame(features):
        features = type(fitted)([dict(features)])
    features = as_features(features)
    if len(fitted.shape) == 2 and len(features.shape) == 1:
        features = np.asarray(features).reshape(-1, fitted.shape[1])
    if frames.is_frame(fitted) and frames.is_frame(features):
        return columns.selected(features, frames.column_labels(fitted), "features")
    return features


def row_of(features: Any, place: int) -> Any:
    """Return one row, whose entries can be read by name if the features have names."""
    if frames.is_frame(features) and frames.library_of(features) == "polars":
        return features.row(place, named=True)
    return frames.by_position(features)[place]


def require_time_order(table: Any, name: str) -> None:
    """Refuse an index of dates that ever falls, and a column of dates that only falls."""
    index = frames.row_index(table)
    levels = [] if index is None else [index.get_level_values(k) for k in range(index.nlevels)]
    backwards = [np.any(dates[1:] < dates[:-1]) for dates in _dates_among(levels)][:1]
    if frames.is_frame(table):
        each = (frames.by_position(table)[:, k] for k in range(table.shape[1]))
        backwards += [np.all(d[1:] <= d[:-1]) and d[-1] < d[0] for d in _dates_among(each)]
    if any(backwards):
        raise DataError(
            f"The dates of {name} run backwards, so a decision would be made from the future. Put "
            "the oldest row first, with sort_index() or a sort by the date column."
        )


def dates_of(table: Any) -> Any:
    """Return the rows' dates, from the index or from the only column of dates, or else None."""
    index = frames.row_index(table)
    found = list(_dates_among([] if index is None else [index]))
    if not found and frames.is_frame(table):
        found = list(_dates_among(frames.by_position(table)[:, k] for k in range(table.shape[1])))
    return found[0] if len(found) == 1 else None


def _dates_among(sequences: Any) -> Iterator[np.ndarray]:
    """Yield the sequences that hold dates, periods or ISO dates as text, as NumPy dates."""
    for sequence in sequences:
        values = np.asarray(sequence)
        first = values[0] if len(values) else None
        if values.dtype.kind == "M":
            yield values
        elif isinstance(first, datetime.datetime) or hasattr(first, "start_time"):
            moments: list[Any] = [getattr(each, "start_time", each) for each in values]
            yield np.array([each.timestamp() for each in moments]).astype("datetime64[s]")
        elif isinstance(first, datetime.date) or (isinstance(first, str) and first[4:5] == "-"):
            with suppress(ValueError, TypeError):
                yield values.astype("datetime64[s]")
