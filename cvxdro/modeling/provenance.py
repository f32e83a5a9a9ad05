"""Find which columns of the rows given to a model its set was built from."""

from typing import Any

import numpy as np

from cvxdro.ambiguity.base import Ambiguity
from cvxdro.inputs import Array, as_floats
from cvxdro.inputs.columns import is_frame, names_of


def source_columns(ambiguity: Ambiguity, given: Any) -> list[int] | None:
    """For each of the set's columns, the given one whose values it holds, if there is one.

    The set may hold only some of the rows. Names are tried first, and then positions.
    """
    if ambiguity.samples is None:
        return None
    own = ambiguity.samples.reshape(len(ambiguity.samples), -1)
    table = as_floats(given, "samples").reshape(len(given), -1)
    names, labels = ambiguity.columns, names_of(given) if is_frame(given) else None
    guesses = [list(range(own.shape[1]))] if own.shape[1] == table.shape[1] else []
    if names and labels and set(names) <= set(labels):
        guesses.insert(0, [labels.index(name) for name in names])
    if len(own) == len(table):
        known = [np.sort(column).tobytes() for column in table.T + 0.0]
        wanted = [np.sort(column).tobytes() for column in own.T + 0.0]
        if all(known.count(column) == 1 for column in wanted):
            guesses.insert(0, [known.index(column) for column in wanted])
    elif own.shape[1] == 1:
        holding = [[k] for k, column in enumerate(table.T) if np.isin(own, column).all()]
        guesses += holding if len(holding) == 1 else []
    return next((guess for guess in guesses if among(own, table[:, guess]).all()), None)


def among(rows: Array, table: Array) -> Array:
    """Which rows are also rows of the table."""
    return np.isin(row_keys(rows), row_keys(table))


def row_keys(rows: Array) -> Array:
    """One sortable item for each row, equal where the rows are."""
    table = np.ascontiguousarray(rows.reshape(len(rows), -1) + 0.0)
    return table[:, 0] if table.shape[1] == 1 else table.view(f"V{table[0].nbytes}")[:, 0]
