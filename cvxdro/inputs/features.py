"""Features go to a forecaster as they came. Here they are only paired with the outcomes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxdro.errors import DataError, shorten
from cvxdro.inputs import columns, frames


def as_features(features: Any) -> Any:
    """Return something whose rows can be taken by position. Text and gaps stay as they are."""
    if sp.issparse(features):
        return features.tocsr()
    features = frames.eager(features)
    if features is None or frames.library_of(features):
        return features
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
    index, wanted = frames.row_index(features), frames.row_index(outcomes)
    if (
        index is None
        or wanted is None
        or index.equals(wanted)
        or columns.only_numbered(index, wanted)
    ):
        return features
    row = next((k for k, pair in enumerate(zip(index, wanted)) if pair[0] != pair[1]), None)
    if row is None:  # the same labels in another type, such as instants in another time zone
        return features
    raise DataError(
        f"The index of features differs from that of outcomes: row {row} is {index[row]!r} in one "
        f"and {wanted[row]!r} in the other. Pass features.loc[outcomes.index]."
    )


def like_fitted(features: Any, fitted: Any) -> Any:
    """Return new features as a table with the columns of those that were fitted on.

    One row may come as a dict, a pandas series or a flat list.
    """
    if features is None or fitted is None:
        return as_features(features)
    if len(fitted.shape) == 1:
        return _one_feature(features, fitted)
    labelled_row = isinstance(features, Mapping) or frames.row_index(features) is not None
    if frames.is_frame(fitted) and labelled_row and not frames.is_frame(features):
        features = type(fitted)([dict(features)])
    features = as_features(features)
    if len(fitted.shape) == 2 and len(features.shape) == 1:
        features = np.asarray(features).reshape(-1, fitted.shape[1])
    plain = isinstance(features, np.ndarray) and features.dtype.kind in "biuf"
    if frames.is_frame(fitted) and plain and features.shape[1:] == fitted.shape[1:]:
        return frames.like(fitted, features)
    if frames.is_frame(fitted) and frames.is_frame(features):
        features = columns.selected(features, frames.column_labels(fitted), "features")
        return frames.with_categories_of(fitted, features)
    return features


def _one_feature(features: Any, fitted: Any) -> Any:
    """Return new values of a single feature, with the type and the name of the fitted ones."""
    features = frames.eager(features)
    if isinstance(features, Mapping) or frames.is_frame(features):
        features = columns.selected(features, frames.column_labels(fitted), "features")
    values: Any = list(features.values()) if isinstance(features, Mapping) else features
    if frames.library_of(values) and not frames.is_frame(values):
        values = values.to_list()
    return frames.with_categories_of(fitted, frames.like(fitted, as_features(np.ravel(values))))


def row_of(features: Any, place: int) -> Any:
    """Return one row, whose entries can be read by name if the features have names."""
    if frames.is_frame(features) and frames.library_of(features) == "polars":
        return features.row(place, named=True)
    if frames.is_frame(features) and len(set(features.dtypes)) > 1:
        return features.iloc[[place]].astype(object).iloc[0]  # or whole numbers would be floats
    return frames.by_position(features)[place]
