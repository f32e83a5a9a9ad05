"""What a recourse may react to: an affine rule, a rule for each sample, or a scenario tree."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.cvxpy_internals import OpaqueAtom
from cvxdro.errors import DataError, ModelError, shorten, warn
from cvxdro.inputs import Array, columns, frames
from cvxdro.inputs.observations import Observations
from cvxdro.numerics.pieces import picking


class AffineRule:
    """intercept + slopes @ outcome, as ordinary variables. It is made for one random variable."""

    def __init__(self, name: str, shape: tuple[int, ...], depends_on: Any, random: Any) -> None:
        self.random, self._shape = random, shape
        ambiguity, size = random.base_set, int(np.prod(shape))
        self._seen = np.flatnonzero(_visible(depends_on, (*shape, random.size), ambiguity.data))
        # Measured from a typical outcome, the intercept stays of the size of the choice.
        samples = ambiguity.data.outcomes
        self._centre = np.zeros(random.size) if samples is None else np.ravel(samples.mean(axis=0))
        self._level = cp.Variable(size, name=f"{name}_level")
        self.variables, choice = [self._level], self._level
        if self._seen.size:
            self.variables.append(cp.Variable(self._seen.size, name=f"{name}_slopes"))
            entry, column = np.divmod(self._seen, random.size)
            outcome = cp.reshape(random, (random.size,), order="C") - self._centre
            moves = cp.multiply(picking(column, random.size) @ outcome, self.variables[1])
            choice = choice + picking(entry, size).T @ moves
        self.expression = cp.reshape(choice, shape, order="C")

    @property
    def slopes(self) -> Array | None:
        if self._level.value is None:
            return None
        slopes = np.zeros((*self._shape, self.random.size))
        slopes.flat[self._seen] = self.variables[-1].value if self._seen.size else 0.0
        return slopes

    @property
    def intercept(self) -> Array | None:
        slopes = self.slopes
        if slopes is None:
            return None
        return np.asarray(self._level.value.reshape(self._shape) - slopes @ self._centre)


class SampleRow(OpaqueAtom):
    """One row of a table. The row's number is a column of the outcome."""

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape[1:]

    def numeric(self, values: Any) -> Array:
        return values[0][round(float(values[1]))]

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return True


class PerSampleRule:
    """y_i + Y_i (ξ − ξ_i) + v_i u for each sample i, in the outcome (ξ, u, i) of `SeenMoves`."""

    def __init__(self, name: str, shape: tuple[int, ...], random: Any, longer: Any) -> None:
        self.random, self._shape = random, shape
        self._samples = random.base_set.anchors.reshape(-1, random.size)
        size, (count, width) = int(np.prod(shape)), self._samples.shape
        self._level = cp.Variable((count, size), name=f"{name}_level")
        self._slopes = cp.Variable((count, size * (width + 1)), name=f"{name}_slopes")
        number = longer[width + 1]
        moves = longer[: width + 1] - SampleRow(np.c_[self._samples, np.zeros(count)], number)
        entry, column = np.divmod(np.arange(size * (width + 1)), width + 1)
        products = cp.multiply(picking(column, width + 1) @ moves, SampleRow(self._slopes, number))
        choice = SampleRow(self._level, number) + picking(entry, size).T @ products
        self.expression = cp.reshape(choice, shape, order="C")

    @property
    def slopes(self) -> Array | None:
        if self._slopes.value is None:
            return None
        return self._slopes.value.reshape(len(self._samples), *self._shape, -1)

    @property
    def intercept(self) -> Array | None:
        return None if self._level.value is None else self._level.value.reshape(-1, *self._shape)


class Tree:
    """Rows that agree in the columns that an entry sees share a *node*, and so a choice."""

    def __init__(self, name: str, shape: tuple[int, ...], depends_on: Any, random: Any) -> None:
        ambiguity, self.random, self._name = random.base_set, random, name
        if not ambiguity.only_at_points:
            raise ModelError(
                f"{name} has depends_on and no rule, which needs a set on the rows of a scenario "
                'tree, such as DivergenceAmbiguity. Under this one, pass rule="affine".'
            )
        self._seen = _visible(depends_on, (*shape, random.size), ambiguity.data).reshape(
            -1, random.size
        )
        self._points = ambiguity.points.reshape(len(ambiguity.points), -1)
        partial = [self._numbers(self._points, seen) for seen in self._seen if not seen.all()]
        rows = len(np.unique(self._points, axis=0))
        if rows > 1 and any(numbers.max() + 1 == rows for numbers in partial):
            warn(
                f"No two outcomes agree in the columns that {name} depends on, so it knows the "
                'whole outcome. Round those columns to form a tree, or pass rule="affine".'
            )

    @staticmethod
    def _numbers(table: Array, seen: Array) -> Array:
        visible = np.c_[np.zeros(len(table)), table[:, seen] + 0.0]
        return np.unique(visible, axis=0, return_inverse=True)[1].ravel()

    def nodes(self, points: Array) -> Array:
        """Return the node of each entry at each point, stacked entry by entry."""
        numbers = [self._numbers(points.reshape(len(points), -1), seen) for seen in self._seen]
        starts = np.cumsum([0, *(of_entry.max() + 1 for of_entry in numbers)])
        return np.concatenate([start + of_entry for start, of_entry in zip(starts, numbers)])

    def choices_at(self, points: Array, values: Array | None) -> Array:
        """Return the solved `values` at other outcomes, stacked. Each must be at a known node."""
        if values is None:
            raise ModelError(
                f"{self._name} has no values on its tree yet. Solve the problem first."
            )
        count = len(self._points)
        nodes = self.nodes(np.r_[self._points, points.reshape(len(points), -1)])
        nodes, choices = nodes.reshape(len(self._seen), -1), np.full(nodes.max() + 1, np.nan)
        choices[nodes[:, :count]] = values.reshape(count, -1).T
        if (unknown := np.isnan(found := choices[nodes[:, count:]]).any(axis=0)).any():
            raise ModelError(
                f"The outcome {shorten(points[unknown.argmax()])} is at no node of the tree of "
                f'{self._name}, so nothing says what is chosen there. Use rule="affine".'
            )
        return found.ravel()


def _visible(depends_on: Any, shape: tuple[int, ...], data: Observations) -> Array:
    """Return which columns each entry of a rule may see, as booleans shaped like its slopes."""
    names, matrix = data.columns, data.matrix
    if matrix and np.shape(depends_on) == matrix and np.asarray(depends_on).dtype == bool:
        depends_on = np.ravel(depends_on)
    if depends_on is None:
        return np.ones(shape, dtype=bool)
    flags = frames.is_frame(depends_on) or np.asarray(depends_on, dtype=object).ndim > 1
    if flags and not (names and all(isinstance(each, tuple) for each in depends_on)):
        mask = np.asarray(columns.selected(depends_on, names, "depends_on"))
        if mask.dtype == bool and mask.size == np.prod(shape) and (matrix or len(shape) == 1):
            mask = mask.reshape(shape)
        if mask.dtype != bool or mask.shape != shape:
            raise DataError(
                f"depends_on must be columns, or booleans of shape {shape} like the slopes; got "
                f"{shorten(depends_on, 60)}."
            )
        return mask
    return np.broadcast_to(columns.marked(depends_on, names, shape[-1], "depends_on"), shape)


def check_rule(rule: Any, depends_on: Any, attributes: dict[str, Any]) -> None:
    if rule is not None and not (isinstance(rule, str) and rule in ("affine", "per-sample")):
        raise ModelError(
            f'rule must be "affine", "per-sample" or None, got {shorten(repr(rule), 40)}.'
        )
    if rule == "per-sample" and depends_on is not None:
        raise ModelError(
            'A rule for each sample knows the whole sample. With depends_on, use rule="affine".'
        )
    if rule and (attributes.get("integer") or attributes.get("boolean")):
        raise ModelError(
            "An affine rule cannot be an integer at every outcome. Use a cvxpy.Variable for a "
            "choice made beforehand, or a Recourse with no rule on a set that has points."
        )
