"""What a set knows of its data, as one value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cvxdro import inputs
from cvxdro.errors import DataError
from cvxdro.inputs import Array, Support, columns, frames
from cvxdro.inputs.columns import Columns
from cvxdro.inputs.recipe import present_value


class TailCutoff(NamedTuple):
    """Where the cells of an open tail end, and the most probability that lies beyond."""

    outcome: float
    probability: float


@dataclass(frozen=True, eq=False)
class Observations:
    """The rows that a set was built from, and what the user said of them. Any may be missing."""

    samples: Array | None = None  # (N,) or (N, m); a matrix is one flat row
    columns: Columns = None
    weights: Array | None = None  # of the samples; None if they are equal
    matrix: tuple[int, ...] | None = None  # the shape of one outcome, if it has several axes
    stated_support: Support | None = None  # the box that the user vouched for; never a guess
    n_censored: int = 0
    censored: Array | None = None  # which samples those are
    dependence: str = ""  # the serial correlation that the samples show, in words
    cutoffs: Sequence[TailCutoff] = ()
    index: Any = None  # the samples' row labels, if they came from pandas

    @property
    def weighted(self) -> tuple[Array, Array] | None:
        """The samples with their weights, if there are any samples."""
        if self.samples is None:
            return None
        equal = np.full(len(self.samples), 1 / len(self.samples))
        return self.samples, equal if self.weights is None else self.weights

    @cached_property
    def outcomes(self) -> Array | None:
        """The samples, in which no row of weight 0 shows."""
        return None if self.samples is None else without_weightless(self.samples, self.weights)

    def but(self, **changes: Any) -> "Observations":
        """Return the same with some changes. Other samples, even sorted ones, lose the index."""
        if "samples" in changes:
            changes.setdefault("index", None)
        return replace(self, **changes)

    def box(self, support: Any, **options: Any) -> Support:
        """Return a support, checked against the samples and in the order of the columns."""
        return inputs.as_support(
            support, self.outcomes, self.columns, matrix=self.matrix, **options
        )


def without_weightless(rows: Array, weights: Array | None) -> Array:
    """Return the rows, with the heaviest in the place of each one that has no weight.

    Such a row is no outcome, so no constraint or cost may see it. The others keep their places.
    """
    if weights is None or weights.all():
        return rows
    kept = rows[np.where(weights > 0, np.arange(len(rows)), weights.argmax())]
    kept.flags.writeable = False
    return kept


def observed(
    samples: Any,
    *,
    weights: Any = None,
    at_least: int = 2,
    must_vary: bool = False,
    name: str = "samples",
) -> tuple[Array, Observations]:
    """Return clean samples, and the same with their labels, shape and weights."""
    samples = columns.in_one_order(frames.eager(samples), None, name)
    clean = inputs.as_samples(samples, at_least=at_least, must_vary=must_vary, name=name)
    shape = np.shape(samples[0]) if isinstance(samples, list | tuple) else np.shape(samples)[1:]
    if (weights := present_value(weights, np.ones)) is not None:
        weights = inputs.as_weights(columns.in_row_order(weights, samples, "weights"), len(clean))
    matrix = tuple(shape) if len(shape) > 1 else None
    names, index = frames.column_labels(samples), frames.row_index(samples)
    index = None if index is None else index.copy(deep=True)
    return clean, Observations(clean, names, weights, matrix, index=index)


def observed_column(
    samples: Any, owner: str, *, must_vary: bool = True
) -> tuple[Array, Observations]:
    """Return `observed` for one column, in the order that it came in."""
    clean, data = observed(samples, must_vary=must_vary)
    if clean.ndim != 1:
        raise DataError(
            f"{owner} takes one column, but samples has shape {clean.shape}. "
            "Pass one column, or use KDEBand for several."
        )
    return clean, data
