"""The rows that are handed to a model. A column that it does not use may hold anything."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from cvxdro import inputs
from cvxdro.errors import DataError, shorten
from cvxdro.inputs import Array, columns, frames


class GivenRows:
    """A frame, which stays one so that a model can use its names, or else an array."""

    def __init__(
        self, samples: Any, name: str = "samples", at_least: int = 2, labels: Sequence[int] = ()
    ) -> None:
        self.name, self.original = name, frames.eager(samples)
        self.labels = labels  # the columns that say when and whose a row is
        self.names = frames.column_labels(self.original)
        self.native = (
            self.original if frames.is_frame(self.original) else _as_array(self.original, name)
        )
        if len(self) < at_least:
            raise DataError(
                f"{name} has {len(self)} row(s) and needs at least {at_least}. Pass one row for "
                "each observation."
            )

    def __len__(self) -> int:
        return len(self.native)

    @property
    def width(self) -> int:
        return int(np.prod(self.native.shape[1:]))

    def take(self, rows: Any) -> Any:
        """Return a copy of some rows, as a model gets them."""
        return frames.take_rows(self.native, rows)

    def with_columns(self, changes: Mapping[int, Array]) -> "GivenRows":
        """Return the same table with other numbers in some columns."""
        return GivenRows(frames.with_columns(self.native, changes), self.name, 1, self.labels)

    def _columns(self, places: Sequence[int]) -> Any:
        flat = self.native if frames.is_frame(self.native) else self.native.reshape(len(self), -1)
        return frames.by_position(flat)[:, list(places)]

    def numbers(self, places: Sequence[int]) -> Array:
        """Return some columns as a table of floats, or refuse their first entry that is none."""
        return inputs.as_floats(self._columns(places), self.name)

    @cached_property
    def numeric_columns(self) -> dict[int, Array]:
        """The columns that can be read as numbers, by position. A gap is NaN."""
        found = {}
        for place in range(self.width):
            column = self._columns([place])
            if not frames.hides_dates(column) and (raw := np.asarray(column)).dtype.kind in "biufO":
                with suppress(TypeError, ValueError):
                    found[place] = np.ravel(raw).astype(float, copy=False)
        return found


def _as_array(samples: Any, name: str) -> Array:
    """Return clean floats. Only a table of several columns may have bad entries in some."""
    try:
        clean = inputs.as_floats(samples, name)
    except DataError:
        if isinstance(samples, np.ndarray) and samples.ndim == 2 and samples.shape[1] > 1:
            return samples.copy()
        raise
    return clean if clean.ndim > 2 else inputs.as_samples(clean, at_least=0, must_vary=False)


def for_each_row(given: Any, rows: Any, argument: str) -> Any:
    """Return a column of `rows` if `given` names one, and else `given` in the order of the rows."""
    names = frames.column_labels(rows) if frames.is_frame(rows) else None
    if np.isscalar(given) or (isinstance(given, tuple) and given in (names or ())):
        place = columns.position_of(given, names, f"For {argument}, the table")
        given = frames.by_position(rows)[:, place]
    return columns.in_row_order(given, rows, argument)


def group_numbers(groups: Any, rows: Any, count: int) -> Array | None:
    """Return each row's group as a number from 0, in the order in which the groups first appear.

    `groups` is the name of a column of `rows`, or a label for each of the `count` rows.
    """
    if groups is None:
        return None
    groups = for_each_row(groups, rows, "groups")
    labels = groups.to_list() if hasattr(groups, "to_list") else groups
    labels = labels.tolist() if isinstance(labels, np.ndarray) else labels
    numbers: dict[Any, int] = {}
    try:
        found = np.array([numbers.setdefault(label, len(numbers)) for label in labels], dtype=int)
    except TypeError:
        found = np.zeros(0, dtype=int)
    if len(found) != count:
        raise DataError(
            f"groups must be a column's name, or one label for each of the {count:,} rows; got "
            f"{shorten(groups, 60)}."
        )
    if missing := [label for label in numbers if is_missing(label)]:
        raise DataError(
            f"groups has the missing label {missing[0]!r}. Give each such row a group, or drop it."
        )
    require_one_spelling(numbers, "groups")
    return found


def require_one_spelling(labels: Iterable[Any], owner: str) -> None:
    """Refuse distinct labels that differ only in spaces, invisible marks or letter case."""
    first: dict[str, Any] = {}
    for label in labels:
        visible = "".join(each for each in str(label) if unicodedata.category(each) != "Cf")
        spelling = " ".join(unicodedata.normalize("NFKC", visible).casefold().split())
        spelling = re.sub(r"(?<!\d) | (?!\d)", "", spelling)  # "1 11" is not "11 1"
        if (other := first.setdefault(spelling, label)) != label:
            raise DataError(
                f"{owner} has both {other!r} and {label!r}. If they are the same, spell them "
                "alike, as with .replace(...). If not, number the labels, as with pandas.factorize."
            )


def is_missing(label: Any) -> bool:
    """Return whether a label is None, or is not equal to itself, as NaN, NaT and NA are not."""
    same = label == label
    return label is None or not (isinstance(same, bool | np.bool_) and same)


def group_means(values: Array, groups: Array | None) -> Array:
    return values if groups is None else np.bincount(groups, values) / np.bincount(groups)


def row_weights(groups: Array | None, count: int) -> Array:
    """Return probabilities for the rows under which each group counts alike."""
    if groups is None:
        return np.full(count, 1 / count)
    sizes = np.bincount(groups)
    return 1 / (np.count_nonzero(sizes) * sizes[groups])


def renumbered(groups: Array | None, rows: Array) -> Array | None:
    """Return the groups of some rows, numbered from 0 again."""
    return None if groups is None else np.unique(groups[rows], return_inverse=True)[1]
